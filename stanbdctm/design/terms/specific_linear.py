"""`cs(x)`: a linear term whose effect differs from one outcome to the next."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.design import splines
from stanbdctm.design.baseline import Baseline, CountBaseline
from stanbdctm.design.columns import Columns
from stanbdctm.design.context import Reading, Training
from stanbdctm.design.parameters import Parameter, Penalty
from stanbdctm.design.priors import Prior
from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.linear import Standardized
from stanbdctm.formula.parse import Special


@dataclass(frozen=True)
class SpecificLinear(Term):
    """How a linear effect grows across each gap of the baseline. Its value narrows the gaps.

    For categories each gap has its own coefficients. For counts they are fractions of the gap,
    with two penalties: a random walk from gap to gap, and a ridge towards the plain shift.
    `across` then maps the whitened coefficients to the gaps.
    """

    template: ClassVar[str] = "specific_linear"
    design: Standardized
    gaps: int
    across: Array | None
    prior: Prior
    in_user_units: bool
    penalty: Penalty | None

    @classmethod
    def learn(
        cls, spec: Special, columns: Columns, baseline: Baseline, training: Training
    ) -> "SpecificLinear":
        """Take the term's columns as the shift has coded them."""
        term = ":".join(spec.linear[0])
        design = Standardized.learn(columns.only([term]), training)
        book, gaps = training.priors, len(baseline.spacing)
        name, size = training.identifier("cs", term), len(design.unit) * gaps
        selected = book.selected(spec.label)
        if not isinstance(baseline, CountBaseline):
            prior = book.get(spec.label, "specific coefficient", selected)
            penalty = Penalty(name, size, prior) if selected else None
            return cls(
                spec.label, name, design, gaps, None, prior, book.replaced(spec.label), penalty
            )
        values, vectors = splines.penalty_eigen(gaps, 1)
        walk = values / values[1]
        across = vectors / np.sqrt((walk + 1) / 2)
        across /= np.sqrt(np.sum(across**2) / gaps)
        prior = book.get(spec.label, "shape sd", selected)
        penalty = Penalty(
            name, size, prior, np.diag(np.repeat(walk / (walk + 1), len(design.unit)))
        )
        return cls(spec.label, name, design, gaps, across.T, prior, False, penalty)

    def growth(self, draws: Draws) -> Array:
        """Standardized coefficients: draws by columns by gaps."""
        flat = draws[f"{self.name}_coef"]
        growth = flat.reshape(len(flat), self.gaps, -1).transpose(0, 2, 1)
        return growth if self.across is None else growth @ self.across

    def prepare(self, draws: Draws) -> Draws:
        return {"growth": self.growth(draws).transpose(1, 0, 2).copy()}

    def inputs(self, reading: Reading) -> Array:
        return self.design.columns.inputs(reading)

    def value(self, inputs: Array, draws: Draws) -> Array:
        return np.tensordot(self.design.matrix(inputs), draws["growth"], axes=1)

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return {f"{self.name}_X": self.design.matrix(inputs)}

    def stan_data(self) -> dict[str, Any]:
        columns = len(self.design.unit)
        data: dict[str, Any] = {f"{self.name}_P": columns, f"{self.name}_K": columns * self.gaps}
        if self.across is not None:
            data[f"{self.name}_across"] = self.across
        if self.in_user_units:
            data[f"{self.name}_unit"] = np.tile(self.design.unit, self.gaps)
        return data | (self.penalty.stan_data() if self.penalty else {})

    def parameters(self) -> list[Parameter]:
        if self.penalty:
            return self.penalty.parameters()
        return [Parameter(f"{self.name}_coef", (len(self.design.unit) * self.gaps,))]

    def summary(self, draws: Draws) -> dict[str, Array]:
        if self.across is None or self.penalty is None:
            return {}
        return self.penalty.summary(draws, self.label)

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, matrix = self.design.grid(self.design.columns.terms[0])
        return grid, np.tensordot(matrix, draws["growth"], axes=1)
