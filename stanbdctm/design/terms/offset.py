"""A term whose coefficient is fixed at one."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.context import Reading, Training
from stanbdctm.design.covariates import Numeric
from stanbdctm.design.terms.base import GRID_POINTS, Term
from stanbdctm.formula.parse import Special


@dataclass(frozen=True)
class Offset(Term):
    """`offset(x)`, centred so that the intercept's prior does not depend on its origin."""

    template: ClassVar[str] = "offset"
    covariate: Numeric
    centre: float

    @classmethod
    def learn(cls, spec: Special, training: Training) -> "Offset":
        """Learn the centre. In the scale nothing could give it back, so it is left in."""
        covariate = Numeric.learn(training.expression(spec.expressions[0]), training, single=True)
        centre = training.mean(covariate.expression.numbers(training.frame))[0]
        name = training.identifier("offset", covariate.expression.columns[0])
        return cls(spec.label, name, covariate, float(centre) * (training.part != "scale"))

    def inputs(self, reading: Reading) -> Array:
        return self.covariate.expression.numbers(reading.frame)

    def value(self, inputs: Array, draws: Draws) -> Array:
        return np.broadcast_to(inputs - self.centre, (len(inputs), len(draws["intercept"])))

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return {f"{self.name}_value": inputs[:, 0] - self.centre}

    def origin(self, draws: Draws) -> float:
        return self.centre

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        points = np.linspace(self.covariate.low, self.covariate.high, GRID_POINTS)
        grid = pd.DataFrame({self.covariate.expression.name: points[:, 0]})
        return grid, self.value(points, draws)
