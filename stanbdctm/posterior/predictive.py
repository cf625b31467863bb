"""The predictive distribution of each row of a table."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.design.context import Reading
from stanbdctm.design.design import Design, Inputs, take
from stanbdctm.design.specification import one_of, seed_of, whole_number
from stanbdctm.errors import InputError, warn
from stanbdctm.formula import table
from stanbdctm.posterior.summation import Summation
from stanbdctm.posterior.transformation import Posterior, Transformation


def read_rows(
    design: Design, data: Any, columns: list[str], new_groups: str, seed: int, quiet: bool = False
) -> tuple[pd.DataFrame, Inputs]:
    """The clean table and its terms' inputs. A missing value is an error."""
    one_of(new_groups, ("error", "zero", "fresh"), "new_groups")
    frame = table.select_columns(data, columns)
    complete, report = table.complete_rows(frame)
    if not complete.all():
        raise InputError(f"The table has missing values: {report}. Fill or remove those rows.")
    if not len(frame):
        raise InputError("The table has no rows.")
    reading = Reading(table.clean(frame), new_groups, seed)
    inputs = design.inputs(reading)
    for note in [] if quiet else reading.notes.values():
        warn(note)
    return reading.frame, inputs


def probability(value: Any, name: str) -> float:
    """An argument that must lie strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def outcome_values(design: Design) -> Array:
    """What each category counts as in a mean: its label if all are numbers, else 1, 2, ..."""
    levels = design.response.levels or ()
    if any(isinstance(level, str) for level in levels):
        return np.arange(1.0, len(levels) + 1)
    return np.array(levels, dtype=float)


def mean_of(block: Transformation, summation: Summation) -> Array:
    """The mean for each row and draw, as a sum of survival probabilities."""
    values = outcome_values(block.design)
    total = np.full(block.shape, values[0] if len(values) else 0.0)
    for outcome, weight, above in summation.survival(block):
        step = values[int(outcome) + 1] - values[int(outcome)] if len(values) else weight
        total += step * above
    return total


@dataclass(frozen=True, repr=False)
class Predictive:
    """Each row's distribution, averaged over the posterior. `Fit.predict` makes it.

    Nothing is computed until a method is called, and then a block of rows at a time.
    """

    _posterior: Posterior
    _inputs: Inputs
    _index: pd.Index
    _largest_count: int

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        return (
            f"Predictive distribution of {self._posterior.design.response.name} for "
            f"{len(self):,} rows, from {self._posterior.size:,} draws. "
            "See pmf(), cdf(), mean(), quantile() and sample()."
        )

    def pmf(self, max_count: int | None = None) -> pd.DataFrame:
        """P(Y = y), with a column for each outcome.

        Counts run to `max_count`, by default the largest in training, so their rows sum to one
        less the probability of anything larger.
        """
        return self._table(max_count, differences=True)

    def cdf(self, max_count: int | None = None) -> pd.DataFrame:
        """P(Y <= y), with the same columns as `pmf`."""
        return self._table(max_count, differences=False)

    def mean(self) -> pd.Series:
        """The mean. Categories count as their labels if those are numbers, else as 1, 2, ..."""
        summation = Summation.of(self._posterior)
        means = self._by_distinct_row(lambda block: mean_of(block, summation).mean(axis=1))
        return pd.Series(means, self._index, name="mean")

    def quantile(self, q: float) -> pd.Series:
        """The first outcome at which the distribution function reaches `q`."""
        q = probability(q, "q")

        def search(block: Transformation) -> Array:
            return block.search(
                lambda y: block.below(block.at(y)).mean(axis=1) >= q, block.shape[:1]
            )

        return pd.Series(self._labelled(self._by_distinct_row(search)), self._index, name=q)

    def sample(self, n: int = 1, seed: int | None = None) -> pd.DataFrame:
        """`n` simulated responses for each row. A column comes from one posterior draw."""
        n, random = whole_number(n, "n", 1), np.random.default_rng([seed_of(seed), 3])
        limits.TABLE_CELLS.check(n * len(self), "sample()", "Ask for fewer rows or samples.")
        size = self._posterior.size
        outcomes = simulate(
            self._posterior.only(random.choice(size, n, replace=n > size)),
            self._inputs,
            len(self),
            random,
        )
        if self._posterior.design.response.levels is None:
            return pd.DataFrame(outcomes, self._index)
        return pd.DataFrame(dict(enumerate(map(self._labelled, outcomes.T))), self._index)

    def _labelled(self, outcomes: Array) -> Any:
        levels = self._posterior.design.response.levels
        if levels is None:
            return outcomes
        if any(isinstance(level, str) for level in levels):
            return pd.Categorical.from_codes(outcomes, list(levels), ordered=True)
        return np.array(levels)[outcomes]

    def _by_distinct_row(self, compute: Callable[[Transformation], Array]) -> Array:
        first, number = distinct_rows(np.zeros(len(self)), *self._inputs.values())
        blocks = self._posterior.blocks(take(self._inputs, first), len(first))
        found = np.concatenate([compute(block) for _, block in blocks])
        return found if len(first) == len(number) else found[number]

    def _table(self, max_count: int | None, differences: bool) -> pd.DataFrame:
        design = self._posterior.design
        levels = design.response.levels
        if levels is not None and max_count is not None:
            raise InputError('max_count= is for family="count".')
        if levels is None:
            most = self._largest_count if max_count is None else max_count
            cuts = whole_number(most, "max_count", 0) + 1
            limits.TABLE_CELLS.check(cuts * len(self), "The table", "Pass a smaller max_count.")
        else:
            cuts = len(levels) - 1
        outcomes = np.arange(float(cuts))
        rise = design.rise(outcomes)

        def compute(block: Transformation) -> Array:
            # Column 0 is the start and the last one the end, where the answers are known.
            below, above = np.ones((2, block.shape[0], cuts + 2))
            below[:, 0] = above[:, -1] = 0
            for i in range(cuts):
                h = block.at(outcomes[i : i + 1], rise[i : i + 1])
                # A tail is summed from its own side, where small probabilities keep their digits.
                if below[:, i].min() < 0.999:
                    below[:, i + 1] = block.below(h).mean(axis=1)
                    above[:, i + 1] = 1 - below[:, i + 1]
                if below[:, i + 1].max() >= 0.999:
                    upper, tail = below[:, i + 1] >= 0.999, block.above(h).mean(axis=1)
                    above[upper, i + 1], below[upper, i + 1] = tail[upper], 1 - tail[upper]
            found = below[:, 1:]
            if differences:
                found = np.where(below[:, :-1] < 0.5, np.diff(below), -np.diff(above)).clip(0)
            return found[:, :-1] if levels is None else found

        columns = pd.Index(range(cuts) if levels is None else levels, name=design.response.name)
        return pd.DataFrame(self._by_distinct_row(compute), self._index, columns, copy=False)


def simulate(posterior: Posterior, inputs: Inputs, rows: int, random: np.random.Generator) -> Array:
    """An outcome number for each row and draw."""
    outcomes = np.empty((rows, posterior.size), dtype=np.int64)
    for place, block in posterior.blocks(inputs, rows):
        outcomes[place] = block.quantiles(random.random(block.shape))
    return outcomes
