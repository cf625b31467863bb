"""`ar(t)` and `ar(t, by=g)`: an effect that drifts through time, and forgets its past."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.errors import FormulaError, InputError, some
from stanbdctm.formula.expression import Coded, Expression
from stanbdctm.formula.parse import Call, Special
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Quantity
from stanbdctm.tables import table
from stanbdctm.terms.autoregression import FAR, Waves, filled_in
from stanbdctm.terms.context import Reading, Training
from stanbdctm.terms.covariates import Covariate, Factor, Numeric
from stanbdctm.terms.kinds.base import Term, View
from stanbdctm.terms.kinds.group import AVERAGED, NO_EFFECT, Group


@dataclass(frozen=True)
class Series(Term):
    """A stationary first-order autoregression, or one in each group with a shared sd and memory.

    It has a value at each of the training `times`, which are sorted within the groups that
    `owners` number. A `step` is the usual distance between them. `by` only reads the rows' groups.
    """

    template: ClassVar[str] = "series"
    words: ClassVar[tuple[str, ...]] = ("ar",)
    known_as: ClassVar[str] = "ar()"
    rough: ClassVar[bool] = True
    time: Numeric
    by: Group | None
    owners: Array
    times: Array
    step: float
    waves: Waves
    prior: Prior
    memory_prior: Prior

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        arguments, options = call.arguments()
        if len(arguments) != 1 or set(options) - {"by"}:
            raise FormulaError(
                f"Cannot read {call.text}. Write ar(time), or ar(time, by=site) for a series in "
                "each site. The order is always one."
            )
        by = options.get("by")
        return [Special(cls, f"ar({arguments[0]}{f', by={by}' if by else ''})", (*arguments,), by)]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        label, time = spec.label, _learn_time(spec, training)
        prior = training.prior(label, "smooth sd", training.selected(label), "the series' sd")
        name = training.identifier("ar", time.expression.columns[0])
        by, seen = None, training.frame[training.weights > 0]
        if spec.by:
            factor = training.expression(spec.by)
            levels = tuple(table.levels_of(factor.labels(seen)))
            groups = np.arange(len(levels))[:, None]
            by = Group(label, name, (factor,), (levels,), groups, True, None, prior, None, False)
        owners, times = np.unique(_places(time, by, Reading(seen)), axis=0).T
        gaps = np.diff(times)[np.diff(owners) == 0]
        if not len(gaps) and not training.fold:
            raise InputError(
                f"{label} needs a series with at least two times, but {time.expression.source} has "
                f"one value{f' in each group of {spec.by}' if by else ''}. Remove the term."
            )
        step = float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1.0
        waves = Waves.over(_gaps(owners, times) / step)
        memory_prior = training.prior(f"memory({label})", "memory")
        return cls(label, name, time, by, owners, times, step, waves, prior, memory_prior)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.time,)

    @property
    def groupings(self) -> tuple[Expression, ...]:
        return self.by.factors if self.by else ()

    def inputs(self, reading: Reading) -> Array:
        """Each row's series, with a group term's codes for new ones, and its time."""
        return _places(self.time, self.by, reading)

    def _neighbours(self, inputs: Array) -> tuple[Array, Array]:
        """For each row, the nearest known times of its series, and their places: 2 by rows.

        The first is at the row's time or before it, and the second after it.
        """
        after = np.searchsorted(self.owners + 1j * self.times, inputs @ [1, 1j], side="right")
        places = np.array([after - 1, after])
        exists = (places >= 0) & (places < len(self.times))
        places = np.where(exists, places, 0)
        exists &= self.owners[places] == inputs[:, 0]
        return np.where(exists, self.times[places], [[-np.inf], [np.inf]]), places

    def prepare(self, draws: Draws) -> Draws:
        return {**draws, "course": self.waves.matrix() @ draws[f"{self.name}_coef"].T}

    def value(self, inputs: Array, draws: Draws) -> Array:
        (series, times), (ends, places) = inputs.T, self._neighbours(inputs)
        values, absent = draws["course"][places[0]], np.isin(series, [NO_EFFECT, AVERAGED])
        values[absent] = 0
        new = (ends[0] != times) & ~absent
        values[new] = filled_in(
            series[new],
            (times[new] - self.time.low[0]) / self.step,
            (ends[:, new] - self.time.low[0]) / self.step,
            draws["course"][places[:, new]],
            draws[f"{self.name}_sd"],
            draws[f"{self.name}_memory"],
        )
        return np.asarray(values)

    def variance(self, inputs: Array, draws: Draws) -> Array | None:
        averaged = inputs[:, :1] == AVERAGED
        return averaged * draws[f"{self.name}_sd"] ** 2 if averaged.any() else None

    def parameters(self) -> list[Parameter]:
        def width(draws: Draws) -> Array:
            precisions = self.waves.precisions(draws[f"{self.name}_memory"])
            return draws[f"{self.name}_sd"][:, None] / np.sqrt(precisions)

        # A wave overlaps those of its own block, and across a cut those of the next.
        lengths, turns = np.diff(self.waves.cuts), 2 if self.waves.angle.any() else 1
        apart = np.concatenate([turns * np.arange(n) + b % turns for b, n in enumerate(lengths)])
        return [
            Parameter.scale(f"{self.name}_sd"),
            Parameter(f"{self.name}_memory", kind="positive", hyper=True, start=0.5),
            Parameter(f"{self.name}_coef", apart.shape, "shrunk", False, width, True, apart=apart),
        ]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return {f"{self.name}_at": self._neighbours(inputs)[1][0] + 1}

    def new_row_data(self, inputs: Array) -> dict[str, Any]:
        """Stan appends a zero to the known times, and then draws the new ones in order."""
        cells, cell = np.unique(inputs, axis=0, return_inverse=True)
        (series, times), (ends, places) = cells.T, self._neighbours(cells)
        new = (ends[0] != times) & (series != NO_EFFECT)
        at = np.where(series == NO_EFFECT, len(self.times), places[0])
        at[new] = len(self.times) + 1 + np.arange(new.sum())
        distances, since = abs(ends - times), _gaps(series, times)
        follows = np.flatnonzero(since < distances[0])
        distances[0, follows], places[0, follows] = since[follows], at[follows - 1]
        # Stan gets one new time at least, which no row need read.
        sides = np.column_stack([places[:, new], [0, 0]]) + 1
        steps = np.column_stack([distances[:, new] / self.step, [FAR, FAR]]).clip(max=FAR)
        return {
            f"{self.name}_U": sides.shape[1],
            f"{self.name}_sides": sides.T,
            f"{self.name}_distances": steps.T,
            f"{self.name}_at": at[cell.ravel()] + 1,
        }

    def stan_data(self) -> dict[str, Any]:
        gaps = _gaps(self.owners, self.times) / self.step
        data = {
            "K": len(gaps),
            "gap": gaps.clip(max=FAR),
            "B": len(self.waves.cuts) - 1,
            "cuts": self.waves.cuts,
            "W": self.waves.basis.shape[1],
            "basis": self.waves.basis,
            "G": len(self.waves.lags),
            "lags": self.waves.lags,
            "loadings": self.waves.loadings,
        }
        if self.waves.angle.any():
            data |= {"mirror": self.waves.mirror + 1, "angle": self.waves.angle}
        return {f"{self.name}_{name}": values for name, values in data.items()}

    def reported(self, draws: Draws, unit: str) -> list[Quantity]:
        """The label of rho states its distance, unless that is a plain one."""
        name, lag = self.name, "" if self.step == 1 else f"[{self.step:g}]"
        if any(key.startswith("time:") for key in self.time.expression.learned):
            lag = "[1 day]" if self.step == 1 else f"[{self.step:g} days]"
        rho = np.exp(-1 / draws[f"{name}_memory"])
        return [
            Quantity(f"sd({self.label})", f"{name}_sd", unit, draws[f"{name}_sd"]),
            Quantity(f"rho({self.label}){lag}", f"{name}_rho", "none", rho),
        ]

    def generated(self, unit: str) -> list[Quantity]:
        cells = zip(*(column.tolist() for _, column in self._grid().items()), strict=True)
        course = [
            Quantity(
                f"{self.label}[{', '.join(map(table.text, map(table.label, cell)))}]",
                f"{self.name}_course[{k}]",
                unit,
                kind="series effect",
            )
            for k, cell in enumerate(cells, 1)
        ]
        return course + super().generated(unit)

    def _grid(self) -> pd.DataFrame:
        grid = pd.DataFrame(self.time.axis(self.times))
        if self.by:
            labels = [self.by.levels[0][owner] for owner in self.owners.astype(int)]
            grid.insert(1, self.by.factors[0].name, labels, allow_duplicates=True)
        return grid

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        return self._grid(), draws["course"]

    def view(self, label: str) -> View:
        by = Factor(self.by.factors[0], self.by.levels[0]) if self.by else None
        return View((self.time,), by)

    def under_priors(self, draws: Draws) -> dict[str, Array]:
        memory = {f"memory({self.label})": draws[f"{self.name}_memory"]}
        return super().under_priors(draws) | memory

    def scale_prior(self) -> Prior:
        return self.prior


def _learn_time(spec: Special, training: Training) -> Numeric:
    expression = training.expression(spec.expressions[0])
    values = expression.evaluate(training.frame)
    if isinstance(values, Coded) or not table.looks_numeric(values):
        found = some(pd.unique(np.asarray(expression.labels(training.frame), dtype=object)))
        raise InputError(
            f"{spec.label} needs times that can be put in order and subtracted, but "
            f"{expression.source} holds the labels {found}. Give it numbers such as 1, 2, 3, or "
            "dates such as 2024-01-31. For an ordered categorical, take its .cat.codes."
        )
    return Numeric.learn(expression, training, single=True)


def _places(time: Numeric, by: Group | None, reading: Reading) -> Array:
    times = time.expression.numbers(reading.frame, reading.notes)
    return np.hstack([by.inputs(reading) if by else np.zeros_like(times), times])


def _gaps(series: Array, times: Array) -> Array:
    """Each sorted time's distance to the one before, which is infinite where a series starts."""
    return np.where(np.diff(series, prepend=np.nan) == 0, np.diff(times, prepend=0), np.inf)
