"""`Predictive`, each row's distribution, and the tables in which all estimates are given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import arguments
from stanbdctm.arguments import Limit, one_of, probability, seed_of, whole_number
from stanbdctm.arrays import Array, cached_property, distinct_rows
from stanbdctm.design.design import Inputs, take
from stanbdctm.errors import InputError, warn
from stanbdctm.posterior.draws import Distribution, Posterior
from stanbdctm.posterior.measures import MEASURES, Measure, Summation, mean_of
from stanbdctm.posterior.pooled import by_rubins_rules, members
from stanbdctm.posterior.summary import describe

COLUMNS = ("mean", "sd", "lower", "upper", "median")
HELD_CELLS = Limit("numbers held at once", 100_000_000)


def check_options(level: float, summary: bool) -> None:
    """Refuse a bad `level` or `summary` before the work is done."""
    probability(level, "level")
    if not isinstance(summary, bool | np.bool_):
        raise InputError(f"summary= is True or False, not {summary!r}.")
    if level != 0.95 and not summary:
        warn("level= has no effect with summary=False, which gives the draws and no interval.")


def summarized(draws: Array, level: float) -> Array:
    """Rows by `COLUMNS` for rows by draws, a piece at a time because quantiles make a copy."""
    pieces = np.array_split(draws, min(len(draws), 1 + draws.size // 1_000_000))
    summaries = (describe(piece, level, median=True) for piece in pieces)
    return np.vstack([np.column_stack(list(columns.values())) for columns in summaries])


def tabulated(draws: Array, index: pd.Index, level: float, no_change: Any = None) -> pd.DataFrame:
    """`COLUMNS` for rows by draws, and `p_greater` if some rows compare two things.

    `no_change` is what a row would be if those were equal: one number, or one for each row, with
    NaN for a row that is no comparison.
    """
    table = as_table(summarized(draws, level), index, summary=True)
    if no_change is not None:
        null = np.reshape(no_change, (-1, 1))
        table["p_greater"] = np.where(np.isnan(null[:, 0]), np.nan, np.mean(draws > null, axis=1))
    return table


def as_table(values: Array, index: pd.Index, summary: bool) -> pd.DataFrame:
    """`values` has a row for each of `index`, which holds `COLUMNS` or else draws."""
    if summary:
        return pd.DataFrame(values, index, list(COLUMNS), copy=False)
    return pd.DataFrame(values.T, pd.RangeIndex(values.shape[1], name="draw"), index, copy=False)


def crossed(indexes: Sequence[pd.Index | None]) -> pd.Index | None:
    """Every combination of the labels that there are, with the last varying fastest."""
    present = [index for index in indexes if index is not None]
    if len(present) < 2:
        return present[0] if present else None
    levels, codes, names = [], [], []
    sizes = [len(index) for index in present]
    for i, index in enumerate(present):
        for depth, name in enumerate(index.names):
            # Levels in order of appearance keep the codes sorted, which pandas wants for `.loc`.
            numbers, labels = index.get_level_values(depth).factorize()
            numbers = numbers.astype(np.min_scalar_type(-len(labels) - 1))
            inner, outer = int(np.prod(sizes[i + 1 :])), int(np.prod(sizes[:i]))
            levels.append(labels)
            codes.append(np.tile(np.repeat(numbers, inner), outer))
            names.append(name)
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)


@dataclass(frozen=True, repr=False)
class Predictive:
    """Each row's distribution, averaged over the posterior. `Fit.predict` makes it.

    Nothing is computed until a method is called, and then a block of rows at a time.
    """

    _posterior: Posterior
    _inputs: Inputs
    _index: pd.Index
    _largest_count: int
    _seed: int | None = None

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        return (
            f"Predictive distribution of {self._posterior.design.response.name} for "
            f"{len(self):,} rows, from {self._posterior.size:,} draws. "
            "See estimate(), pmf(), cdf(), mean(), quantile() and sample()."
        )

    def estimate(
        self, of: str = "mean", at: Any = None, *, level: float = 0.95, summary: bool = True
    ) -> pd.DataFrame:
        """A quantity of each row's distribution, with its posterior sd and central interval.

        The interval is for the quantity. For the range of a new outcome, see `quantile`.

        Args:
            of: "mean"; "sd"; "quantile" at the level `at`; "probability" of the outcome `at`, or
                with no `at` of each outcome; "exceedance", which is P(Y > at), or with no `at`
                that of each threshold of ordered categories; or in a model of the zeros, "at_risk"
                and "conditional_mean", as in `Fit.average`.
            at: One value, or a list of them for a row each.
            level: The probability inside the interval.
            summary: False for the draws: a row for each, and a column for each estimate.

        Examples:
            >>> from stanbdctm import Model, load_dataset
            >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
            >>> fit = model.fit(seed=1, engine="embedded", progress=False, method="laplace")
            >>> fit.predict({"age": [20, 70]}).estimate("probability").shape
            (14, 5)
        """
        check_options(level, summary)
        if isinstance(of, str) and of.endswith(("_ratio", "win_probability")):
            raise InputError(f'of="{of}" compares two settings. Use Fit.contrast().')
        if isinstance(of, str) and of in ("rate", "total"):
            raise InputError(
                f'of="{of}" is a sum over rows. Use Fit.average(), with by= if need be.'
            )
        one_of(of, MEASURES, "of")
        measure = Measure.of(self._posterior, of, at, self._largest_count, of)
        rows, size = len(self) * len(measure), self._posterior.size
        if summary:
            advice = "Ask for fewer rows at a time, or list some outcomes in at=."
            HELD_CELLS.check(rows * len(COLUMNS), f"{rows:,} estimates", advice)
        else:
            advice = "Keep fewer with predict(..., draws=), or ask for fewer rows or outcomes."
            HELD_CELLS.check(rows * size, f"{rows:,} estimates of {size:,} draws", advice)

        def compute(block: Distribution) -> Array:
            each, tables = measure.values(block), members(self._posterior)
            if summary:
                each = (summarized(by_rubins_rules(v, tables, level), level) for v in each)
            return np.stack(list(each), axis=1)

        values = self._by_distinct_row(compute).reshape(rows, -1)
        return as_table(values, crossed([self._index, measure.labels]), summary)

    def pmf(self, max_count: int | None = None) -> pd.DataFrame:
        """P(Y = y), with a column for each outcome.

        Counts run to `max_count`, by default the most trials or else the largest in training, so
        their rows sum to one less the probability of anything larger.
        """
        return self._table(max_count, differences=True)

    def cdf(self, max_count: int | None = None) -> pd.DataFrame:
        """P(Y <= y), with the same columns as `pmf`."""
        return self._table(max_count, differences=False)

    def mean(self) -> pd.Series:
        """The mean. Categories count as their scores, their labels if numbers, or 1, 2, ..."""
        self._posterior.design.outcomes.check_mean()
        summation = Summation.of(self._posterior)
        means = self._by_distinct_row(lambda block: mean_of(block, summation).mean(axis=1))
        return pd.Series(means, self._index, name="mean")

    def quantile(self, q: float) -> pd.Series:
        """The first outcome at which the distribution function reaches `q`."""
        q = probability(q, "q")

        def search(block: Distribution) -> Array:
            return block.search(lambda y: block.below(y).mean(axis=1) >= q, block.shape[:1])

        outcomes = self._posterior.design.outcomes.column(self._by_distinct_row(search))
        return pd.Series(outcomes, self._index, name=q)

    def sample(self, n: int = 1, seed: int | None = None) -> pd.DataFrame:
        """`n` simulated responses for each row. A column comes from one posterior draw."""
        seed = self._seed if seed is None else seed
        n, random = whole_number(n, "n", 1), np.random.default_rng([seed_of(seed), 3])
        arguments.TABLE_CELLS.check(n * len(self), "sample()", "Ask for fewer rows or samples.")
        size = self._posterior.size
        posterior = self._posterior.only(random.choice(size, n, replace=n > size))
        outcomes = simulate(posterior, self._inputs, len(self), random)
        if not posterior.design.outcomes.ordinal:
            return pd.DataFrame(outcomes, self._index)
        columns = map(posterior.design.outcomes.column, outcomes.T)
        return pd.DataFrame(dict(enumerate(columns)), self._index)

    def _by_distinct_row(self, compute: Callable[[Distribution], Array]) -> Array:
        results = np.empty(0)
        for rows, block in self._distinct_blocks():
            values = compute(block)
            if not results.size:
                results = np.empty((len(self), *values.shape[1:]), values.dtype)
            results[rows] = values
        return self._with_repeats(results)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return distinct_rows(np.zeros(len(self)), *self._inputs.values())

    def _distinct_blocks(self) -> Iterator[tuple[Array, Distribution]]:
        """The first of each set of identical rows: their positions, and their distributions."""
        first = self._distinct[0]
        for place, block in self._posterior.blocks(take(self._inputs, first), len(first)):
            yield first[place], block

    def _with_repeats(self, results: Array) -> Array:
        """Fill in the other rows in pieces, so that a large answer is never held twice."""
        first, number = self._distinct
        repeats = np.flatnonzero(first[number] != np.arange(len(self)))
        for piece in np.array_split(repeats, 1 + results.size // 1_000_000):
            results[piece] = results[first[number[piece]]]
        return results

    def _table(self, max_count: int | None, differences: bool) -> pd.DataFrame:
        design = self._posterior.design
        last = design.outcomes.last_listed(max_count, self._largest_count)
        cells = (last + 1) * len(self)
        arguments.TABLE_CELLS.check(cells, "The table", "Pass a smaller max_count.")
        table = np.full((len(self), last + 1), 0.0 if differences else 1.0)
        for rows, block in self._distinct_blocks():
            # An outcome at a time, straight into the table, which may be most of the memory.
            for outcome, (mass, below) in zip(range(last + 1), _upwards(block), strict=False):
                table[rows, outcome] = mass if differences else below
        columns = pd.Index(design.outcomes.labels(range(last + 1)), name=design.response.name)
        return pd.DataFrame(self._with_repeats(table), self._index, columns, copy=False)


def _upwards(block: Distribution) -> Iterator[tuple[Array, Array]]:
    """Each row's P(Y = y) and P(Y <= y), for y from 0 until nothing is left.

    A tail is summed from its own side, where small probabilities keep their digits.
    """
    below, above = np.zeros(block.shape[0]), np.ones(block.shape[0])
    for outcome in count():
        before, left = below, above
        if outcome >= block.design.outcomes.highest:
            below, above = np.ones(len(below)), np.zeros(len(below))
        else:
            below = block.below(outcome).mean(axis=1) if before.min() < 0.999 else before
            above = 1 - below
            if (upper := below >= 0.999).any():
                above = np.where(upper, block.above(outcome).mean(axis=1), above)
                below = np.where(upper, 1 - above, below)
        yield np.where(before < 0.5, below - before, left - above).clip(0), below
        if not above.any():
            return


def simulate(posterior: Posterior, inputs: Inputs, rows: int, random: np.random.Generator) -> Array:
    """An outcome number for each row and draw: the quantile at a uniform level."""
    outcomes = np.empty((rows, posterior.size), dtype=np.int64)
    for place, block in posterior.blocks(inputs, rows):
        outcomes[place] = block.quantiles(random.random(block.shape))
    return outcomes
