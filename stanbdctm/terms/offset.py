"""Terms whose coefficient is fixed at one: `offset(x)`, and the log of `exposure=`."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws, count_of
from stanbdctm.data import table
from stanbdctm.errors import FormulaError, InputError, some
from stanbdctm.formula.parse import Call, Special
from stanbdctm.formula.syntax import quoted
from stanbdctm.terms.context import GRID_POINTS, Covariate, Numeric, Reading, Training
from stanbdctm.terms.term import Term, View

FAR = 3.0
"""An exposure is far out if it is this many times the longest in training, or as much shorter."""


@dataclass(frozen=True)
class Offset(Term):
    """`offset(x)`, centred so that the intercept's prior does not depend on its origin."""

    template: ClassVar[str] = "offset"
    words: ClassVar[tuple[str, ...]] = ("offset",)
    known_as: ClassVar[str] = "offset()"
    logged: ClassVar[bool] = False
    covariate: Numeric
    centre: float

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        arguments, options = call.arguments()
        if len(arguments) != 1 or options:
            raise FormulaError(f"Cannot read {call.text}. Write offset(x).")
        return [Special(cls, f"offset({arguments[0]})", (arguments[0],))]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        """Learn the centre. Without an intercept nothing could give it back, so it is left in."""
        covariate = Numeric.learn(training.expression(spec.expressions[0]), training, single=True)
        centre = training.mean(covariate.expression.numbers(training.frame))[0]
        name = training.identifier("offset", covariate.expression.columns[0])
        centred = training.intercept and training.name != "scale"
        return cls(spec.label, name, covariate, float(centre) if centred else 0.0)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.covariate,)

    def inputs(self, reading: Reading) -> Array:
        return self.covariate.expression.numbers(reading.frame)

    def far_out(self, frame: pd.DataFrame) -> Array:
        """Whether each row is past the training range by a factor of over `FAR` in the mean."""
        values = self.covariate.expression.numbers(frame)[:, 0]
        low, high = self.covariate.low[0], self.covariate.high[0]
        if self.logged:
            return np.asarray((values > high * FAR) | (values < low / FAR))
        return np.asarray((values > high + np.log(FAR)) | (values < low - np.log(FAR)))

    def value(self, inputs: Array, draws: Draws) -> Array:
        return np.broadcast_to(inputs - self.centre, (len(inputs), count_of(draws)))

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return self.named(value=inputs[:, 0] - self.centre)

    def stan_data(self) -> dict[str, Any]:
        return self.named(origin=self.centre)

    def origin(self, draws: Draws) -> float:
        return self.centre

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        points = np.linspace(self.covariate.low, self.covariate.high, GRID_POINTS)
        return pd.DataFrame(self.covariate.axis(points[:, 0])), self.value(points, draws)

    def view(self, label: str) -> View:
        return View((self.covariate,), style="known")


@dataclass(frozen=True)
class Exposure(Offset):
    """The log of the column that `exposure=` names."""

    words: ClassVar[tuple[str, ...]] = ()
    logged: ClassVar[bool] = True

    @classmethod
    def of(cls, column: str) -> Special:
        """The term that the argument adds to the main formula."""
        source = quoted(column)
        return Special(cls, f"exposure({source})", (source,))

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        term = super().learn(spec, training)
        logs = term.inputs(Reading(training.frame))
        centre = float(np.log(training.mean(np.exp(logs))[0]))
        return replace(term, centre=centre if training.intercept else 0.0)

    def inputs(self, reading: Reading) -> Array:
        values = super().inputs(reading)
        if (bad := values[:, 0] <= 0).any():
            raise InputError(
                f"The exposure {self.covariate.expression.name!r} must be positive, but has "
                f"{some(values[bad, 0])} ({table.rows(reading.frame.index, bad)}). A row with no "
                "exposure says nothing about a rate: correct or remove those rows."
            )
        self._note_far_rows(values[:, 0], reading)
        return np.log(values)

    def _note_far_rows(self, values: Array, reading: Reading) -> None:
        """A short exposure of exactly 1 is the usual way to ask for a rate, so it passes."""
        name = self.covariate.expression.name
        low, high = self.covariate.low[0], self.covariate.high[0]
        far = self.far_out(reading.frame) & ((values != 1) | (values > high))
        if far.any():
            reading.notes[self.label] = (
                f"The exposure {name} is far outside its training range, {low:g} to {high:g}, in "
                f"{table.rows(reading.frame.index, far)}. No training row shows how the counts "
                "spread at such an exposure, so probabilities, quantiles and prediction intervals "
                "there are an extrapolation."
            )

    def effect_labels(self) -> list[str]:
        return []
