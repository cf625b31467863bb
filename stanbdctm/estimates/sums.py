"""The one mechanism of all estimates: a weighted sum over rows of a measure, draw by draw.

A slope is the difference of two such sums, a small step to either side of each row's value.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import isqrt
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows, summing
from stanbdctm.data import dates, table
from stanbdctm.design.design import take
from stanbdctm.engines.engine import in_threads
from stanbdctm.errors import InputError
from stanbdctm.estimates.correction import Correction
from stanbdctm.estimates.population import Population, Quantity
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.measures import Measure
from stanbdctm.records import Prepared
from stanbdctm.terms.context import Numeric

STEP = 1e-3
"""The length of a slope's step, as a share of the spacing of the training values around the row."""

_ROWS_TOGETHER = 2000
"""Reading a table costs milliseconds however small it is, so small ones are stacked to this."""

_DRAWS_FOR_MEANS = 100

_ROWS_ALONE, _SPARE_CELLS = 1000, 10_000_000
"""Threads share the rows in tasks. Each task needs its own copy of the
totals, so four times the rows get only twice the tasks, and the copies have a limit."""


@dataclass(frozen=True)
class Sums:
    """A quantity of one population under one posterior.

    With a `correction`, the draws in an array of totals are followed by its direction b.
    """

    quantity: Quantity
    measure: Measure
    posterior: Posterior
    population: Population
    new_groups: str
    groups: str
    correction: Correction | None = None

    def read(
        self, rows: pd.DataFrame, quiet: bool = False
    ) -> tuple[pd.DataFrame, dict[str, Array]]:
        """The clean rows, and their terms' inputs."""
        return self.posterior.design.read(rows, self.new_groups, quiet=quiet, groups=self.groups)

    def add(
        self, totals: Array, rows: pd.DataFrame, factor: Array | float = 1.0, quiet: bool = False
    ) -> None:
        """Add the quantity, with each row's measure times `factor`, to groups by outcomes by draws.

        Rows with the same inputs are evaluated once, and summed beforehand within each group.
        """
        group, inputs = self.population.group, self.read(rows, quiet)[1]
        first, number = distinct_rows(np.zeros(len(rows)), *inputs.values())
        cells, cell = np.unique(number * self.population.groups + group, return_inverse=True)
        numbers, groups = np.divmod(cells, self.population.groups)
        shares = summing(cell) @ (self.shares(rows) * np.reshape(factor, (-1, 1)))
        replicate = np.arange(self.posterior.size if shares.shape[1] > 1 else 1) % shares.shape[1]
        tasks = max(1, min(isqrt(len(first) // _ROWS_ALONE), _SPARE_CELLS // totals.size))
        ends = np.arange(tasks + 1) * len(first) // tasks
        totals, directions = np.split(totals, [self.posterior.size], axis=-1)
        sums = [totals, *np.zeros((tasks - 1, *totals.shape))]
        means = np.zeros((len(self.measure), len(first) if self.correction else 0), np.float32)
        every = max(1, self.posterior.size // _DRAWS_FOR_MEANS)

        def fill(task: int) -> None:
            some, places = first[ends[task] : ends[task + 1]], numbers - ends[task]
            for at, block in self.posterior.blocks(take(inputs, some), len(some)):
                in_block = slice(*np.searchsorted(places, [at.start, at.stop]))
                present, within = np.unique(groups[in_block], return_inverse=True)
                adding, weights = summing(within), shares[in_block][:, replicate]
                for i, values in enumerate(self.measure.values(block)):
                    weighted = weights * values[places[in_block] - at.start]
                    sums[task][present, i] += adding @ weighted
                    if self.correction:
                        means[i, ends[task] :][at] = values[:, ::every].mean(axis=1)

        in_threads(fill, range(tasks))
        for further in sums[1:]:
            totals += further
        if self.correction:
            columns = self.correction.columns(take(inputs, first), len(first))[numbers]
            for i, variances in enumerate(self.correction.support.variance(means)):
                weighted = shares.mean(axis=1) * variances[numbers]
                directions[:, i] += summing(groups) @ (weighted[:, None] * columns)

    def add_under(self, totals: Array, settings: list[Any]) -> None:
        """Add the quantity under each setting, to settings by groups by outcomes by draws."""
        together = 1
        if _stackable(settings):
            together = max(1, _ROWS_TOGETHER // len(self.population.frame))
        for start in range(0, len(settings), together):
            some, their_totals = (
                settings[start : start + together],
                totals[start : start + together],
            )
            if len(some) == 1 or not self._add_together(their_totals, some):
                for total, setting in zip(their_totals, some, strict=True):
                    self.add(total, self.population.rows(setting))

    def _add_together(self, totals: Array, settings: list[dict[str, Any]]) -> bool:
        """Whether it worked. If not, one setting at a time gives an error in the user's rows."""
        population = self.population.repeated(settings)
        stacked = np.zeros((population.groups, *totals.shape[2:]))
        try:
            replace(self, population=population).add(stacked, population.frame)
        except InputError:
            return False
        totals += stacked.reshape(totals.shape)
        return True

    def shares(self, rows: pd.DataFrame) -> Array:
        """Each row's weight in its group's sum, for each replicate."""
        weights, group = self.population.weights, self.population.group
        if self.quantity.per is None:
            return weights
        sizes: Array | int = 1
        if self.quantity.per == "exposure":
            name = str(self.posterior.design.spec.exposure_column)
            exposures = table.new_rows(rows, [name], None)[name]
            sizes = table.as_numbers(exposures.array, name, rows.index)[:, None]
        return np.asarray(weights / (summing(group) @ (weights * sizes))[group])


def _stackable(settings: list[Any]) -> bool:
    """Whether there are several, and all give single values to the same columns."""
    return len(settings) > 2 and all(
        isinstance(setting, dict)
        and setting.keys() == settings[0].keys()
        and not any(map(pd.api.types.is_list_like, setting.values()))
        for setting in settings
    )


def either_side(
    model: Prepared, frame: pd.DataFrame, name: str
) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
    """Clean rows with the column a little lower and a little higher, and the distance between.

    No step crosses an end of the training range, beyond which a term such as sqrt(x) may have no
    value. Dates count in days.
    """
    design = model.design
    covariates = [c for t in design.terms for c in t.covariates if name in c.expression.columns]
    numeric = [covariate for covariate in covariates if isinstance(covariate, Numeric)]
    labels = name in design.group_columns or model.frame[name].dtype == bool
    if labels or len(numeric) < len(covariates):
        raise InputError(
            f"The model reads {name} as labels or cuts it into classes, so it has no slope. "
            "Compare its values with contrast() or average()."
        )
    for term in design.terms:
        if term.rough and any(name in c.expression.columns for c in term.covariates):
            raise InputError(
                f"{term.label} changes at random from one time to the next, so {name} has no "
                "slope. Compare two times with contrast(), or read a trend from the summary."
            )
    zone = dates.zone_of(model.frame[name].dtype)
    x, seen = (
        table.as_numbers(rows[name].array, name, rows.index, zone) for rows in (frame, model.frame)
    )
    seen = np.unique(seen[model.weights > 0])
    step = STEP * _spacing(seen, x)
    floor = np.select([x > seen[-1], x >= seen[0]], [seen[-1], seen[0]], -np.inf)
    ceiling = np.select([x < seen[0], x <= seen[-1]], [seen[0], seen[-1]], np.inf)
    if len(seen) == 1:
        floor, ceiling = x - np.inf, x + np.inf

    def moved(steps: float) -> pd.DataFrame:
        rows = frame.copy(deep=False)
        rows[name] = np.clip(x + steps * step, floor, ceiling)
        return rows

    lower, higher = moved(-1), moved(1)
    for covariate in numeric:
        _refuse_jumps(covariate, name, [moved(-8), lower, moved(0), higher, moved(8)])
    return lower, higher, higher[name].to_numpy() - lower[name].to_numpy()


def _spacing(seen: Array, x: Array) -> Array:
    """How far apart the training values lie near each x, looking less far towards the ends.

    One length would not do for all rows: log(income) bends within a unit of zero, and hardly at
    all in a million.
    """
    if len(seen) == 1:
        return np.full(len(x), abs(seen[0]) or 1.0)
    last = len(seen) - 1
    rank = np.searchsorted(seen, x).clip(0, last)
    reach = np.minimum(rank, last - rank).clip(2, max(2, last // 50))
    low, high = np.maximum(rank - reach, 0), np.minimum(rank + reach, last)
    before, after = seen[rank] - seen[low], seen[high] - seen[rank]
    nearer = np.minimum(np.where(rank > 0, before, after), np.where(rank < last, after, before))
    return np.asarray(np.maximum(nearer / 2, 1e-9 * (seen[-1] - seen[0] + np.abs(x))))


def _refuse_jumps(covariate: Numeric, name: str, frames: list[pd.DataFrame]) -> None:
    """Over an eighth of the way a smooth function moves about an eighth as much, and a jump all."""
    values = (covariate.expression.numbers(frame) for frame in frames)
    moves = [np.abs(there - here).sum(axis=1) for here, there in pairwise(values)]
    near = moves[1] + moves[2]
    rounding = 1e-10 * np.abs([covariate.low, covariate.high]).max()
    if (jumps := near > 0.3 * np.sum(moves, axis=0) + rounding).any():
        raise InputError(
            f"{covariate.expression.source} jumps or is infinitely steep in "
            f"{table.rows(frames[0].index, jumps)}, so {name} has no slope there. Use contrast() "
            "for a change of a given size, or leave those rows out of new=."
        )
