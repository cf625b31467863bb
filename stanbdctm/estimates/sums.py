"""The one mechanism of all estimates: a weighted sum over rows of a measure, draw by draw."""

from dataclasses import dataclass, replace
from math import isqrt
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows, summing
from stanbdctm.design.design import take
from stanbdctm.engines.threads import in_threads
from stanbdctm.errors import InputError
from stanbdctm.estimates.correction import Correction
from stanbdctm.estimates.population import Population
from stanbdctm.estimates.quantities import Quantity
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.quantities import Measure
from stanbdctm.tables import intake, table

_ROWS_TOGETHER = 2000
"""Reading a table costs milliseconds however small it is, so small ones are stacked to this."""

_DRAWS_FOR_MEANS = 100

_ROWS_ALONE, _SPARE_CELLS = 1000, 10_000_000
"""Threads share the rows in tasks. Each task needs its own grid of means and its own copy of the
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
                own = slice(*np.searchsorted(places, [at.start, at.stop]))
                reached, within = np.unique(groups[own], return_inverse=True)
                adding, weights = summing(within), shares[own][:, replicate]
                for i, values in enumerate(self.measure.values(block)):
                    sums[task][reached, i] += adding @ (weights * values[places[own] - at.start])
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
        most = _ROWS_TOGETHER // len(self.population.frame) if _stackable(settings) else 1
        for start in range(0, len(settings), max(most, 1)):
            some = settings[start : start + max(most, 1)]
            if len(some) == 1 or not self._add_together(totals[start : start + len(some)], some):
                for own, setting in zip(totals[start:], some, strict=False):
                    self.add(own, self.population.rows(setting))

    def _add_together(self, totals: Array, settings: list[dict[str, Any]]) -> bool:
        """Whether it worked. If not, one setting at a time gives an error in the user's rows."""
        population = self.population.repeated(settings)
        found = np.zeros((population.groups, *totals.shape[2:]))
        try:
            replace(self, population=population).add(found, population.frame)
        except InputError:
            return False
        totals += found.reshape(totals.shape)
        return True

    def shares(self, rows: pd.DataFrame) -> Array:
        """Each row's weight in its group's sum, for each replicate."""
        weights, group = self.population.weights, self.population.group
        if self.quantity.per is None:
            return weights
        sizes = self._exposures(rows)[:, None] if self.quantity.per == "exposure" else 1
        return np.asarray(weights / (summing(group) @ (weights * sizes))[group])

    def _exposures(self, rows: pd.DataFrame) -> Array:
        name = str(self.posterior.design.spec.exposure_column)
        return table.as_numbers(intake.new_rows(rows, [name], None)[name].array, name, rows.index)


def _stackable(settings: list[Any]) -> bool:
    """Whether there are several, and all give single values to the same columns."""
    return len(settings) > 2 and all(
        isinstance(setting, dict)
        and setting.keys() == settings[0].keys()
        and not any(map(pd.api.types.is_list_like, setting.values()))
        for setting in settings
    )
