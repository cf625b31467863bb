"""The B-spline basis of a smooth, before centring and penalties."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array, distinct_rows, row_products
from stanbdctm.design import splines
from stanbdctm.design.context import Reading, Training
from stanbdctm.design.covariates import Factor, Numeric, learn_covariate
from stanbdctm.design.terms.base import GRID_POINTS
from stanbdctm.errors import FormulaError, InputError
from stanbdctm.formula.parse import Special

SURFACE_POINTS = 30
CROWDED = 0.8
"""A covariate has a long tail if a seventh of its range holds this share of its values."""

Warp = tuple[float, float] | None
"""The centre and width of asinh((x - centre) / width), which draws in a long tail."""


@dataclass(frozen=True)
class SplineBasis:
    """Plain B-splines: a tensor product of the margins, then of the `by` covariate."""

    margins: tuple[Numeric, ...]
    knots: tuple[Array, ...]
    warps: tuple[Warp, ...]
    by: Numeric | Factor | None = None

    @classmethod
    def learn(cls, spec: Special, training: Training) -> "SplineBasis":
        """Space knots evenly over each covariate's range."""
        margins, knots, warps = [], [], []
        for source, size in zip(spec.expressions, spec.sizes, strict=True):
            margin = Numeric.learn(training.expression(source), training, single=True)
            values = margin.expression.numbers(training.frame)[training.weights > 0]
            distinct = np.unique(values)
            count = len(distinct)
            if count < (2 if training.fold else 4):
                raise InputError(
                    f"{spec.label} needs 4 distinct values of {source}, and there "
                    + (
                        f"are {count}. Write {source} or C({source}) instead."
                        if count > 1
                        else "is one. Remove the term."
                    )
                )
            margins.append(margin)
            warps.append(_warp(distinct))
            knots.append(splines.even_knots(0, 1, size))
        by = learn_covariate(spec.by, training) if spec.by else None
        if by is not None and by.width != 1:
            raise FormulaError(f"In {spec.label}, by= must be one column.")
        learned = cls(tuple(margins), tuple(knots), tuple(warps), by)
        columns = math.prod(spec.sizes) * learned.copies
        limits.DESIGN_COLUMNS.check(columns, spec.label, "Choose a smaller k.")
        return learned

    @property
    def copies(self) -> int:
        """How many curves there are."""
        return len(self.by.levels) if isinstance(self.by, Factor) else 1

    def inputs(self, reading: Reading) -> Array:
        """The margins' values, then the `by` covariate's."""
        covariates = [*self.margins, *([self.by] if self.by else [])]
        return np.hstack([covariate.inputs(reading) for covariate in covariates])

    def matrix(self, inputs: Array) -> Array:
        """The basis functions at each row."""
        bases = [
            splines.basis(knots, _along(x, margin, warp))
            for margin, knots, warp, x in zip(
                self.margins, self.knots, self.warps, inputs.T, strict=False
            )
        ]
        if isinstance(self.by, Factor):
            bases.insert(0, np.eye(self.copies)[inputs[:, -1].astype(int)])
        elif self.by:
            bases.append(inputs[:, -1:])
        return reduce(row_products, bases)

    def gram(self, training: Training) -> tuple[Array, Array]:
        """The basis functions' mean products, and their means, over the training rows."""
        inputs = self.inputs(Reading(training.frame))
        first, number = distinct_rows(inputs)
        share = np.bincount(number, training.weights) / training.weights.sum()
        gram = mean = np.zeros(())
        for block in np.array_split(np.arange(len(first)), 1 + len(first) // 20_000):
            matrix = self.matrix(inputs[first[block]])
            gram = gram + matrix.T @ (share[block, None] * matrix)
            mean = mean + share[block] @ matrix
        return gram, mean

    def grid(self) -> tuple[pd.DataFrame, Array]:
        """Even points over the training range, as a table and as inputs."""
        count = GRID_POINTS if len(self.margins) == 1 else SURFACE_POINTS
        axes = [_axis(m, warp, count) for m, warp in zip(self.margins, self.warps, strict=True)]
        if self.by:
            axes.insert(0, np.arange(self.copies) if isinstance(self.by, Factor) else np.ones(1))
        points = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
        points = points[1:] + points[:1] if self.by else points
        grid = {m.expression.name: x for m, x in zip(self.margins, points, strict=False)}
        if isinstance(self.by, Factor):
            grid[self.by.expression.name] = np.array(self.by.levels, dtype=object)[points[-1]]
        return pd.DataFrame(grid), np.column_stack(points).astype(float)


def _warp(distinct: Array) -> Warp:
    """Even knots would leave a long-tailed covariate's curve no room to bend where rows are."""
    if len(distinct) < 20 or np.histogram(distinct, 7)[0].max() < CROWDED * len(distinct):
        return None
    fifth = len(distinct) // 5
    start = np.argmin(distinct[fifth:] - distinct[:-fifth])
    low, high = distinct[start], distinct[start + fifth]
    return float(low + high) / 2, float(high - low) / 2


def _along(x: Array, margin: Numeric, warp: Warp) -> Array:
    """Where each value lies in the training range, from 0 to 1."""
    values = np.concatenate([margin.low, margin.high, x])
    if warp:
        values = np.arcsinh((values - warp[0]) / warp[1])
    return np.asarray((values[2:] - values[0]) / (values[1] - values[0]))


def _axis(margin: Numeric, warp: Warp, count: int) -> Array:
    ends = np.concatenate([margin.low, margin.high])
    if not warp:
        return np.linspace(ends[0], ends[1], count)
    low, high = np.arcsinh((ends - warp[0]) / warp[1])
    return np.clip(warp[0] + warp[1] * np.sinh(np.linspace(low, high, count)), ends[0], ends[1])
