"""Linear terms, centred and scaled for the sampler and reported in the user's units."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.columns import Columns
from stanbdctm.design.context import Reading, Training
from stanbdctm.design.covariates import Factor, Numeric
from stanbdctm.design.parameters import Parameter, Penalty
from stanbdctm.design.priors import Prior
from stanbdctm.design.terms.base import GRID_POINTS, Term
from stanbdctm.errors import InputError


@dataclass(frozen=True)
class Standardized:
    """Design columns less `centre`, over `unit`."""

    columns: Columns
    centre: Array
    unit: Array

    @classmethod
    def learn(cls, columns: Columns, training: Training, centred: bool = True) -> "Standardized":
        """The unit is the standard deviation, or half the range of a two-valued column.

        A rare dummy has a tiny standard deviation, which would make its prior far too wide.
        """
        matrix = columns.matrix(columns.inputs(Reading(training.frame)))
        seen = matrix[training.weights > 0]
        low, high = seen.min(axis=0), seen.max(axis=0)
        constant = high - low <= 1e-13 * np.maximum(abs(low), abs(high))
        if constant.any() and not training.fold:
            raise InputError(
                f"{columns.names[int(np.argmax(constant))]} is constant, so its effect cannot be "
                "told from the thresholds. Remove it from the formula."
            )
        two_valued = ((seen == low) | (seen == high)).all(axis=0)
        centre = training.mean(matrix) if centred else np.zeros(len(low))
        unit = np.sqrt(training.mean((matrix - centre) ** 2))
        unit = np.where(two_valued & centred, (high - low) / 2, unit)
        if training.part == "scale":
            # The scale is 1 at a factor's reference level, as in R's clm.
            centre = np.where(two_valued & (low == 0) & (high == 1), 0, centre)
        return cls(columns, centre, np.where(constant, 1, unit))

    def matrix(self, inputs: Array) -> Array:
        """The standardized columns."""
        return (self.columns.matrix(inputs) - self.centre) / self.unit

    def grid(self, term: str) -> tuple[pd.DataFrame, Array]:
        """Points that show one term, and the standardized columns there, zero for other terms.

        A number runs over its range and is centred. A factor shows its levels, as coded.
        Anything else shows each column's coefficient.
        """
        own = self.columns.only([term])
        mine = np.isin(self.columns.names, own.names)
        match own.covariates:
            case [Numeric(expression, low, high)] if len(low) == 1:
                points = np.linspace(low[0], high[0], GRID_POINTS)
                grid, values = {expression.name: points}, points[:, None] - self.centre[mine]
            case [Factor(expression, levels)]:
                grid = {expression.name: np.array(levels, dtype=object)}
                values = own.matrix(np.arange(len(levels))[:, None])
            case _:
                grid, values = {"coefficient": np.array(own.names)}, np.eye(len(own.names))
        matrix = np.zeros((len(values), len(mine)))
        matrix[:, mine] = values / self.unit[mine]
        return pd.DataFrame(grid), matrix


@dataclass(frozen=True)
class Linear(Term):
    """Linear terms that share a prior. A user's own prior applies in the user's units."""

    template: ClassVar[str] = "linear"
    design: Standardized
    prior: Prior
    in_user_units: bool = False
    penalty: Penalty | None = None

    @classmethod
    def learn(cls, columns: Columns, training: Training) -> list["Linear"]:
        """One block for the terms at the default prior, and one for each other term."""
        book = training.priors
        role = "scale coefficient" if training.part == "scale" else "coefficient"
        blocks, plain = [], {}
        for term in columns.terms:
            label = training.label(term)
            selected = training.part != "scale" and book.selected(label)
            prior = book.get(label, role, selected)
            if selected or book.replaced(label):
                name = training.identifier("b", term)
                design = Standardized.learn(columns.only([term]), training)
                penalty = Penalty(name, len(design.unit), prior) if selected else None
                blocks.append(cls(term, name, design, prior, not selected, penalty))
            else:
                plain[term] = prior
        if plain:
            design = Standardized.learn(columns.only(list(plain)), training)
            name, prior = training.identifier("linear"), next(iter(plain.values()))
            blocks.insert(0, cls(" + ".join(plain), name, design, prior))
        return blocks

    def inputs(self, reading: Reading) -> Array:
        return self.design.columns.inputs(reading)

    def value(self, inputs: Array, draws: Draws) -> Array:
        return self.design.matrix(inputs) @ draws[f"{self.name}_coef"].T

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return {f"{self.name}_X": self.design.matrix(inputs)}

    def stan_data(self) -> dict[str, Any]:
        units = {f"{self.name}_unit": self.design.unit} if self.in_user_units else {}
        return {f"{self.name}_K": len(self.design.unit), **units}

    def parameters(self) -> list[Parameter]:
        if self.penalty:
            return self.penalty.parameters()
        return [Parameter(f"{self.name}_coef", self.design.unit.shape)]

    def summary(self, draws: Draws) -> dict[str, Array]:
        coefficients = draws[f"{self.name}_coef"] / self.design.unit
        return dict(zip(self.design.columns.names, coefficients.T, strict=True))

    def origin(self, draws: Draws) -> Array:
        return draws[f"{self.name}_coef"] @ (self.design.centre / self.design.unit)

    def effect_labels(self) -> list[str]:
        return self.design.columns.terms

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, matrix = self.design.grid(label)
        return grid, matrix @ draws[f"{self.name}_coef"].T
