"""B-splines in one or two covariates, with second-order difference penalties."""

import ast
import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array, row_products
from stanbdctm.errors import FormulaError, InputError
from stanbdctm.formula import syntax
from stanbdctm.formula.parse import Special
from stanbdctm.terms import splines
from stanbdctm.terms.bases.base import Basis, Spectrum
from stanbdctm.terms.context import Training
from stanbdctm.terms.covariates import GRID_POINTS, Factor, Numeric, learn_covariate

SURFACE_POINTS = 30
CROWDED = 0.8
"""A covariate has a long tail if a seventh of its range holds this share of its values."""

Warp = tuple[float, float] | None
"""The centre and width of asinh((x - centre) / width), which draws in a long tail."""


@dataclass(frozen=True)
class SplineBasis(Basis):
    """A tensor product of the margins' B-splines, then of `by`: a factor, or a number less
    `by_origin`."""

    margins: tuple[Numeric, ...]
    knots: tuple[Array, ...]
    warps: tuple[Warp, ...]
    by: Numeric | Factor | None = None
    by_origin: float = 0.0

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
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
        learned = cls(tuple(margins), tuple(knots), tuple(warps), by, _origin(by, spec, training))
        columns = math.prod(spec.sizes) * learned.copies
        limits.DESIGN_COLUMNS.check(columns, spec.label, "Choose a smaller k.")
        return learned

    @property
    def lines(self) -> list[str]:
        plain = [m for m, warp in zip(self.margins, self.warps, strict=True) if not warp]
        return [] if self.by else [margin.expression.source for margin in plain]

    def marginal(self, number: int, x: Array) -> Array:
        """One margin's basis functions."""
        place = _along(x, self.margins[number], self.warps[number])
        return splines.continued_basis(self.knots[number], place)

    def matrix(self, inputs: Array) -> Array:
        bases = [self.marginal(i, inputs[:, i]) for i in range(len(self.margins))]
        if isinstance(self.by, Factor):
            bases.insert(0, np.eye(self.copies)[inputs[:, -1].astype(int)])
        elif self.by:
            bases.append(inputs[:, -1:] - self.by_origin)
        return reduce(row_products, bases)

    def spectrum(self) -> Spectrum:
        """For two margins, the mean of K1 x I and I x K2 (section 2.6 of the paper)."""
        eigen = [splines.penalty_eigen(len(knots) - splines.DEGREE - 1, 2) for knots in self.knots]
        if len(eigen) == 1:
            return Spectrum(eigen[0][1], eigen[0][0])
        (along, left), (across, right) = eigen
        first = np.repeat(along, len(across)) / 2
        return Spectrum(np.kron(left, right), first + np.tile(across, len(along)) / 2, first)

    def grid(self) -> tuple[pd.DataFrame, Array]:
        count = GRID_POINTS if len(self.margins) == 1 else SURFACE_POINTS
        axes = [_axis(m, warp, count) for m, warp in zip(self.margins, self.warps, strict=True)]
        if self.by:
            one = np.array([self.by_origin + 1])
            axes.insert(0, np.arange(self.copies) if isinstance(self.by, Factor) else one)
        points = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
        points = points[1:] + points[:1] if self.by else points
        grid: dict[str, Any] = {}
        for margin, x in zip(self.margins, points, strict=False):
            grid |= margin.axis(x)
        if isinstance(self.by, Factor):
            grid[self.by.expression.name] = np.array(self.by.levels, dtype=object)[points[-1]]
        return pd.DataFrame(grid), np.column_stack(points).astype(float)


def read_sizes(source: str, margins: int, piece: str) -> tuple[int, ...]:
    """Each margin's number of basis functions, from the text of `k=`."""
    node = syntax.tree(source)
    items = node.elts if isinstance(node, ast.Tuple | ast.List) else [node] * margins
    sizes: list[Any] = [getattr(item, "value", None) for item in items]
    if len(sizes) != margins or any(type(size) is not int or size < 4 for size in sizes):
        raise FormulaError(f"In {piece}, k must be a whole number of at least 4.")
    limits.BASIS_SIZE.check(max(sizes), piece, "Choose a smaller k.")
    return tuple(sizes)


def _origin(by: Numeric | Factor | None, spec: Special, training: Training) -> float:
    """Beside a plain smooth, `by` counts from its average, or from the lower of two values.

    Otherwise the two curves would be nearly one where `by` is far from zero.
    """
    others = training.predictor.special
    plain = any(other.expressions == spec.expressions and not other.by for other in others)
    if not (isinstance(by, Numeric) and plain):
        return 0.0
    values = by.expression.numbers(training.frame)
    dummy = len(np.unique(values[training.weights > 0])) == 2
    return float(by.low[0] if dummy else training.mean(values)[0])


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
