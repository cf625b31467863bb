"""The bases of smooths, with their penalties: P-splines, cyclic splines and maps.

Every basis gives its matrix at any rows, and the eigendecomposition of its penalty. The B-splines
and their difference penalties are those of sections 2.4 to 2.6 of the paper.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from stanbdctm import arguments
from stanbdctm.arrays import Array, distinct_rows, row_products
from stanbdctm.data import suspects, table
from stanbdctm.errors import FormulaError, InputError, some, suggest
from stanbdctm.formula.expression import Expression
from stanbdctm.formula.parse import Special
from stanbdctm.terms.context import (
    GRID_POINTS,
    Covariate,
    Factor,
    Numeric,
    Pairs,
    Reading,
    Training,
    learn_covariate,
)

DEGREE = 3
SURFACE_POINTS = 30

INFORMED = 0.01
"""The data inform a direction that has this share of the Gram matrix's trace."""

CROWDED = 0.8
"""A covariate has a long tail if a seventh of its range holds this share of its values."""

_CALENDAR = (7, 12, 24, 52, 60, 365)
"""The lengths of cycles whose steps are also numbered from 0, as the hours 0 to 23 are."""

Warp = tuple[float, float] | None
"""The centre and width of asinh((x - centre) / width), which draws in a long tail."""


def padded_knots(inner: Array) -> Array:
    """Knots continued past both ends at the end spacings, as a P-spline needs."""
    steps = np.arange(1, DEGREE + 1)
    before = inner[0] - (inner[1] - inner[0]) * steps[::-1]
    return np.concatenate([before, inner, inner[-1] + (inner[-1] - inner[-2]) * steps])


def even_knots(low: float, high: float, size: int) -> Array:
    """Equally spaced knots for `size` cubic B-splines."""
    return padded_knots(np.linspace(low, high, size - DEGREE + 1))


def basis(knots: Array, x: Array, derivative: int = 0) -> Array:
    """The B-splines at `x`, which is held at the edge beyond the knots' range."""
    from scipy.interpolate import BSpline

    splines = BSpline(knots, np.eye(len(knots) - DEGREE - 1), DEGREE)
    return np.asarray(splines(np.clip(x, knots[DEGREE], knots[-DEGREE - 1]), derivative))


def continued_basis(knots: Array, x: Array) -> Array:
    """The B-splines, each continued along its tangent beyond the knots' range, as in mgcv."""
    beyond = x - np.clip(x, knots[DEGREE], knots[-DEGREE - 1])
    values, outside = basis(knots, x), beyond != 0
    values[outside] += beyond[outside, None] * basis(knots, x[outside], derivative=1)
    return values


def penalty_eigen(size: int, order: int) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a random walk's penalty D'D, for differences D.

    The first `order` vectors are the polynomials in its null space, the constant first.
    """
    differences = np.diff(np.eye(size), order, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[:order] = 0
    vectors[:, :order] = np.linalg.qr(np.vander(np.arange(size), order, increasing=True))[0]
    return values, fixed_signs(vectors)


def principal_axes(gram: Array) -> Array:
    """The rotation that makes `gram` diagonal, largest entry first."""
    return fixed_signs(np.linalg.eigh(gram)[1][:, ::-1])


def two_penalty_axes(gram: Array, share: Array) -> tuple[Array, Array]:
    """A rotation for coefficients with two penalties, and the first one's share after it.

    It makes `gram` diagonal in the directions that the data inform, and the penalties diagonal
    in the rest, so that each coefficient is nearly independent of the others a posteriori.
    """
    axes = principal_axes(gram)
    weak = np.sum(axes * (gram @ axes), axis=0) < INFORMED * np.trace(gram)
    rest = axes[:, weak]
    axes[:, weak] = rest @ principal_axes(rest.T @ (share[:, None] * rest))
    return axes, axes.T @ (share[:, None] * axes)


def fixed_signs(vectors: Array) -> Array:
    """Eigenvectors with signs that do not depend on the linear algebra library."""
    return vectors * np.where(np.sqrt(np.arange(1, len(vectors) + 1)) @ vectors < 0, -1, 1)


def straight_steps(knots: Array) -> Array:
    """The increments of the coefficients of a straight line that rises by one over the knots.

    A line's coefficients are the Greville abscissae (t[j + 1] + t[j + 2] + t[j + 3]) / 3.
    """
    greville_steps = (knots[DEGREE + 1 : -1] - knots[1 : -DEGREE - 1]) / DEGREE
    return np.asarray(greville_steps / (knots[-DEGREE - 1] - knots[DEGREE]))


@dataclass(frozen=True)
class Spectrum:
    """One curve's penalty, by its eigenvectors and eigenvalues.

    Vectors of value zero are the null space, and the first of them is the constant. Where two
    penalties add up to the values, `first` is the first one's part of each.
    """

    vectors: Array
    values: Array
    first: Array | None = None


class Basis(ABC):
    """Basis functions of some covariates, before centring. They sum to one in every row."""

    margins: tuple[Numeric, ...]
    by: Covariate | None

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        """What `inputs` holds: the margins, then the `by` covariate."""
        return (*self.margins, *([self.by] if self.by else []))

    @property
    def copies(self) -> int:
        """How many curves there are."""
        return len(self.by.levels) if isinstance(self.by, Factor) else 1

    @property
    def lines(self) -> list[str]:
        """The covariates whose straight lines are in the null space."""
        return []

    def inputs(self, reading: Reading) -> Array:
        """The covariates' values."""
        return np.hstack([covariate.inputs(reading) for covariate in self.covariates])

    @abstractmethod
    def matrix(self, inputs: Array) -> Array:
        """The basis functions at each row, one curve's after another's."""

    @abstractmethod
    def spectrum(self) -> Spectrum:
        """The penalty of one curve."""

    @abstractmethod
    def grid(self) -> tuple[pd.DataFrame, Array]:
        """Points that show the curves, as a table and as inputs."""

    def gram(self, training: Training) -> tuple[Array, Array]:
        """B'WB and B'w over the training rows, for weights w that sum to one."""
        inputs = self.inputs(Reading(training.frame))
        first, number = distinct_rows(inputs)
        share = np.bincount(number, training.weights) / training.weights.sum()
        gram = mean = np.zeros(())
        for block in np.array_split(np.arange(len(first)), 1 + len(first) // 20_000):
            matrix = self.matrix(inputs[first[block]])
            gram = gram + matrix.T @ (share[block, None] * matrix)
            mean = mean + share[block] @ matrix
        return gram, mean


@dataclass(frozen=True)
class SplineBasis(Basis):
    """B-splines in one or two covariates, with second-order difference penalties.

    It is the tensor product of the margins' B-splines, then of `by`: a factor's dummies, or a
    number less `by_origin`.
    """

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
            warps.append(_long_tail_warp(distinct))
            knots.append(even_knots(0, 1, size))
        by = learn_covariate(spec.by, training) if spec.by else None
        if by is not None and by.width != 1:
            raise FormulaError(f"In {spec.label}, by= must be one column.")
        origin = _by_origin(by, spec, training)
        learned = cls(tuple(margins), tuple(knots), tuple(warps), by, origin)
        columns = math.prod(spec.sizes) * learned.copies
        arguments.DESIGN_COLUMNS.check(columns, spec.label, "Choose a smaller k.")
        return learned

    @property
    def lines(self) -> list[str]:
        plain = [m for m, warp in zip(self.margins, self.warps, strict=True) if not warp]
        return [] if self.by else [margin.expression.source for margin in plain]

    def marginal(self, number: int, x: Array) -> Array:
        """One margin's basis functions. Its knots take the training range as 0 to 1."""
        margin, warp = self.margins[number], self.warps[number]
        values = np.concatenate([margin.low, margin.high, x])
        if warp:
            values = np.arcsinh((values - warp[0]) / warp[1])
        low, high = values[:2]
        return continued_basis(self.knots[number], (values[2:] - low) / (high - low))

    def matrix(self, inputs: Array) -> Array:
        bases = [self.marginal(i, inputs[:, i]) for i in range(len(self.margins))]
        if isinstance(self.by, Factor):
            bases.insert(0, np.eye(self.copies)[inputs[:, -1].astype(int)])
        elif self.by:
            bases.append(inputs[:, -1:] - self.by_origin)
        return reduce(row_products, bases)

    def spectrum(self) -> Spectrum:
        """For two margins, the mean of K1 x I and I x K2 (section 2.6 of the paper)."""
        eigen = [penalty_eigen(len(knots) - DEGREE - 1, 2) for knots in self.knots]
        if len(eigen) == 1:
            return Spectrum(eigen[0][1], eigen[0][0])
        (along, left), (across, right) = eigen
        first = np.repeat(along, len(across)) / 2
        return Spectrum(np.kron(left, right), first + np.tile(across, len(along)) / 2, first)

    def grid(self) -> tuple[pd.DataFrame, Array]:
        count = GRID_POINTS if len(self.margins) == 1 else SURFACE_POINTS
        axes = [_grid_axis(*pair, count) for pair in zip(self.margins, self.warps, strict=True)]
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


def _by_origin(by: Numeric | Factor | None, spec: Special, training: Training) -> float:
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


def _long_tail_warp(distinct: Array) -> Warp:
    """The middle and half-width of the shortest interval with a fifth of the distinct values.

    Even knots would leave a long-tailed covariate's curve no room to bend where rows are.
    """
    if len(distinct) < 20 or np.histogram(distinct, 7)[0].max() < CROWDED * len(distinct):
        return None
    fifth = len(distinct) // 5
    start = np.argmin(distinct[fifth:] - distinct[:-fifth])
    low, high = distinct[start], distinct[start + fifth]
    return float(low + high) / 2, float(high - low) / 2


def _grid_axis(margin: Numeric, warp: Warp, count: int) -> Array:
    """Points over the training range that are evenly spaced after the warp."""
    ends = np.concatenate([margin.low, margin.high])
    if not warp:
        return np.linspace(ends[0], ends[1], count)
    low, high = np.arcsinh((ends - warp[0]) / warp[1])
    return np.clip(warp[0] + warp[1] * np.sinh(np.linspace(low, high, count)), ends[0], ends[1])


@dataclass(frozen=True)
class CyclicBasis(SplineBasis):
    """B-splines and second-order differences that both wrap around a period.

    The margin's range is the period. A value outside it counts as its place within.
    """

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        plain, (start, end) = super().learn(spec, training), spec.option
        (margin,) = plain.margins
        values = margin.expression.numbers(training.frame)
        steps = end - start + 1
        numbered = (start == 1 or steps in _CALENDAR) and (values == np.round(values)).all()
        if numbered and (margin.low[0], margin.high[0]) == (start, end):
            training.refuse(
                f"In {spec.label}, the two ends of cyclic= are one point, so {start:g} and {end:g} "
                f"would get the same effect. For {steps:g} different steps, write "
                f"cyclic=(0, {steps:g}). If the two are one point, write "
                f"cyclic=({start - 1:g}, {end - 1:g}), which is the same cycle."
            )
        period = replace(margin, low=np.array([start]), high=np.array([end]))
        knots = even_knots(0, 1, spec.sizes[0] + DEGREE)
        return replace(plain, margins=(period,), knots=(knots,), warps=(None,))

    @property
    def lines(self) -> list[str]:
        return []

    def inputs(self, reading: Reading) -> Array:
        values = self.margins[0].expression.numbers(reading.frame, reading.notes)
        return np.hstack([values, *([self.by.inputs(reading)] if self.by else [])])

    def marginal(self, number: int, x: Array) -> Array:
        start, end = self.margins[0].low[0], self.margins[0].high[0]
        splines = basis(self.knots[0], (x - start) / (end - start) % 1)
        splines[:, :DEGREE] += splines[:, -DEGREE:]
        return splines[:, :-DEGREE]

    def spectrum(self) -> Spectrum:
        identity = np.eye(len(self.knots[0]) - 2 * DEGREE - 1)
        differences = np.roll(identity, 1, axis=1) - 2 * identity + np.roll(identity, -1, axis=1)
        values, vectors = np.linalg.eigh(differences.T @ differences)
        return Spectrum(fixed_signs(vectors), np.append(0, values[1:]))


@dataclass(frozen=True)
class RegionBasis(Basis):
    """An indicator for each region of a map, with a Markov random field as the penalty.

    Every region counts, with rows or without. `pairs` has the neighbours by their numbers.
    """

    margins = ()
    by = None
    region: Factor
    pairs: Array

    @classmethod
    def learn(cls, source: str, training: Training) -> Self:
        """Take the map that `neighbours=` gives for this column."""
        expression = training.expression(source)
        if expression.name not in training.neighbours:
            raise InputError(
                f"mrf({source}) needs a map. Pass neighbours={{{expression.name!r}: pairs}}, "
                "with a pair of labels for each two regions that touch."
            )
        named = [label for pair in training.neighbours[expression.name] for label in pair]
        named = _spelt_alike(named)
        regions = tuple({table.text(label): label for label in named}.values())
        arguments.REGIONS.check(len(regions), f"The map of {source}")
        if len(regions) < 2:
            raise InputError(f"The map of {source} has fewer than two regions.")
        places = table.codes_of(np.array(named, dtype=object), regions).reshape(-1, 2)
        _refuse_second_spellings(expression, regions, training)
        if (places[:, 0] == places[:, 1]).all():
            training.refuse(
                f"No two regions touch in the map of {source}. Each pair in neighbours= names two "
                f"regions that touch. If all are islands, write (1 | {source}) in place of mrf()."
            )
        return cls(Factor(expression, regions), places)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.region,)

    def inputs(self, reading: Reading) -> Array:
        values = self.region.expression.labels(reading.frame)
        codes = table.codes_of(values, self.region.levels)
        if (codes < 0).any():
            unknown = table.levels_of(values[codes < 0])
            raise InputError(
                f"{self.region.expression.source} has {some(unknown)} "
                f"({table.rows(reading.frame.index, codes < 0)}), which the map in neighbours= "
                f"lacks.{suggest(unknown[0], self.region.levels)} An island is listed as a pair "
                "with itself, or with an empty list."
            )
        return codes[:, None].astype(float)

    def matrix(self, inputs: Array) -> Array:
        return np.equal(inputs, np.arange(len(self.region.levels))).astype(float)

    def spectrum(self) -> Spectrum:
        """Within each connected component, the sum of squared differences between neighbours.

        For its Laplacian L, the covariance is 1 + pinv(L) / mean(diag(pinv(L))): a level with
        variance one, and a field with a mean variance of one. So an island has an independent
        effect, of the size that other regions have.
        """
        from scipy.sparse.csgraph import connected_components, laplacian

        size = len(self.region.levels)
        touching, covariance = np.zeros((2, size, size))
        touching[self.pairs[:, 0], self.pairs[:, 1]] = 1
        touching = np.maximum(touching, touching.T)
        count, component = connected_components(touching)
        for number in range(count):
            block = np.ix_(component == number, component == number)
            within = self._pseudo_inverse(laplacian(touching[block]))
            covariance[block] = 1 + within / (np.diag(within).mean() or 1)
        # Any root of the covariance serves, and this one needs no eigenvectors.
        vectors = np.zeros((size, size))
        contrasts = covariance[1:, 1:] - covariance[1:, :1] - covariance[0, 1:]
        vectors[:, 0], vectors[1:, 1:] = 1, np.linalg.cholesky(contrasts + covariance[0, 0])
        return Spectrum(vectors, np.append(0.0, np.ones(size - 1)))

    def _pseudo_inverse(self, laplacian: Array) -> Array:
        """pinv(L) = inv(L + 1/n) - 1/n, since the null space of a connected graph is constant."""
        from scipy.linalg import lapack

        constant = 1 / len(laplacian)
        upper = np.triu(lapack.dpotri(lapack.dpotrf(laplacian + constant)[0])[0])
        return np.asarray(upper + np.triu(upper, 1).T - constant)

    def shares(self, training: Training) -> Array:
        """Each region's share of the training rows."""
        regions = self.inputs(Reading(training.frame))[:, 0].astype(int)
        share = np.bincount(regions, training.weights, len(self.region.levels))
        return share / training.weights.sum()

    def gram(self, training: Training) -> tuple[Array, Array]:
        return np.diag(share := self.shares(training)), share

    def grid(self) -> tuple[pd.DataFrame, Array]:
        labels = np.array(self.region.levels, dtype=object)
        places = np.arange(len(labels), dtype=float)[:, None]
        return pd.DataFrame({self.region.expression.name: labels}), places


def _spelt_alike(labels: list[table.Label]) -> list[table.Label]:
    """Each number as the text that spells it, since one column may hold 1 where another has 01."""
    words = [label for label in dict.fromkeys(labels) if isinstance(label, str)]
    places = table.codes_of(np.array(labels, dtype=object), words)
    return [words[at] if at >= 0 else label for label, at in zip(labels, places, strict=True)]


def _refuse_second_spellings(
    column: Expression, regions: tuple[table.Label, ...], training: Training
) -> None:
    """A region needs no rows, so a second spelling of one would silently split its neighbours."""
    words = [label for label in regions if isinstance(label, str) and np.isnan(table.number(label))]
    alike: list[list[Any]] = [*table.by_number(regions).values(), *suspects.respellings(words)]
    with_rows = set(map(table.text, table.levels_of(column.labels(training.frame))))
    if shown := [some(s) for s in alike if len(s) > 1 and not with_rows >= set(map(table.text, s))]:
        training.refuse(
            f"The map of {column.source} has labels that differ only in spelling: "
            f"{'; '.join(shown[:3])}. If they mean one region, spell them as the table does. If "
            "they are two, give the one without rows a name of its own."
        )


def checked_maps(given: Any) -> dict[str, Pairs] | None:
    """`neighbours=` as pairs of plain labels. An island is paired with itself."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError('neighbours= is a dict from a column to its map, as {"region": pairs}.')
    return {str(name): _pairs(str(name), one_map) for name, one_map in given.items()}


def _pairs(name: str, given: Any) -> Pairs:
    wrong = InputError(
        f"The map of {name} in neighbours= must be pairs of labels, a table with two columns, or "
        "a dict from each region to a list of its neighbours."
    )
    if isinstance(given, Mapping):
        if not all(map(_is_list, given.values())):
            raise wrong
        given = [(one, other) for one, others in given.items() for other in (one, *others)]
    elif isinstance(given, pd.DataFrame):
        given = given.itertuples(index=False)
    pairs = [tuple(pair) if _is_list(pair) else () for pair in given] if _is_list(given) else []
    if not pairs or any(len(pair) != 2 or _is_list(pair[1]) or pd.isna(pair[0]) for pair in pairs):
        raise wrong
    return tuple((table.label(a), table.label(a if pd.isna(b) else b)) for a, b in pairs)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


BASES: dict[str, type[Basis]] = {
    "spline basis": SplineBasis,
    "cyclic basis": CyclicBasis,
    "region basis": RegionBasis,
}
"""The bases, by their tags in a saved fit."""
