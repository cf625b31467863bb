"""What each kind of term supplies to the plain program, beyond its `stan_data`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.plain.cells import Cell, factor_name, numbered, of_columns, of_covariate
from stanbdctm.design.plain.coefficients import Coefficients, standardizing
from stanbdctm.design.plain.differences import Differences, differences
from stanbdctm.priors.parameters import Parameter
from stanbdctm.terms import splines
from stanbdctm.terms.bases.base import Basis
from stanbdctm.terms.bases.spline import SplineBasis
from stanbdctm.terms.covariates import Factor
from stanbdctm.terms.kinds.base import Term
from stanbdctm.terms.kinds.group import Group
from stanbdctm.terms.kinds.monotone import Monotone
from stanbdctm.terms.kinds.offset import Exposure, Offset
from stanbdctm.terms.kinds.series import Series
from stanbdctm.terms.kinds.smooth import Smooth
from stanbdctm.terms.kinds.specific_linear import SpecificLinear
from stanbdctm.terms.kinds.specific_smooth import SpecificSmooth
from stanbdctm.terms.standardized import Standardized


@dataclass(frozen=True)
class Supply:
    """A term's items for each row, and its further data.

    Where its `parameters` are not the fast program's, `to_fast` gives draws of those.
    """

    cells: list[Cell]
    data: dict[str, Any] = field(default_factory=dict)
    differences: Differences | None = None
    parameters: list[Parameter] | None = None
    to_fast: Callable[[Draws], Draws] | None = None


@singledispatch
def supply(term: Term, inputs: Array) -> Supply:
    """What a term supplies, given its inputs at the training rows."""
    raise NotImplementedError(f"{type(term).__name__} has no plain form.")


@supply.register
def _coefficients(term: Coefficients, inputs: Array) -> Supply:
    name, design = term.name, term.design

    def to_fast(draws: Draws) -> Draws:
        coef = np.linalg.solve(term.to_units, draws[f"{name}beta"].T).T
        ends = np.cumsum([len(block.design.unit) for block in term.blocks])
        names = [f"{block.name}_coef" for block in term.blocks]
        return dict(zip(names, np.split(coef, ends[:-1], axis=1), strict=True))

    cells = list(of_columns(f"{name}X", design.columns, inputs, design.places))
    return Supply(cells, to_fast=to_fast if term.direct else None)


def _columns(name: str, design: Standardized, inputs: Array) -> Supply:
    """Raw columns, and what standardizes them."""
    cells = of_columns(f"{name}_raw", design.columns, inputs, range(len(design.centre)))
    data = {f"{name}_mean": design.centre, f"{name}_standardize": standardizing(design)}
    return Supply(list(cells), data)


@supply.register
def _specific_linear(term: SpecificLinear, inputs: Array) -> Supply:
    return _columns(term.name, term.design, inputs)


@supply.register
def _group(term: Group, inputs: Array) -> Supply:
    name = ":".join(map(factor_name, term.factors))
    groups = numbered(f"{term.name}_at", name, inputs[:, 0], term.group_labels)
    slopes = _columns(term.name, term.slopes, inputs[:, 1:]) if term.slopes else Supply([])
    return replace(slopes, cells=[groups, *slopes.cells])


@supply.register
def _offset(term: Offset, inputs: Array) -> Supply:
    values = np.exp(inputs) if isinstance(term, Exposure) else inputs
    return Supply([of_covariate(term.name, term.covariate, values[:, 0])])


def _basis(name: str, basis: Basis | Factor, inputs: Array) -> Supply:
    """A factor's levels, or each margin's values and knots and then any `by`."""
    if not isinstance(basis, SplineBasis):
        factor = basis if isinstance(basis, Factor) else basis.covariates[0]
        return Supply([of_covariate(f"{name}_at", factor, inputs[:, 0])])
    cells, data = [], {f"{name}_by_origin": np.asarray(basis.by_origin)}
    for k, (margin, warp) in enumerate(zip(basis.margins, basis.warps, strict=True)):
        number, ends = k + 1 if len(basis.margins) > 1 else "", np.append(margin.low, margin.high)
        if warp:
            data[f"{name}_warp{number}"] = np.array(warp)
            ends = np.arcsinh((ends - warp[0]) / warp[1])
        data[f"{name}_knots{number}"] = ends[0] + basis.knots[k] * (ends[1] - ends[0])
        cells.append(of_covariate(f"{name}_x{number}", margin, inputs[:, k]))
    if basis.by:
        cells.append(of_covariate(f"{name}_by", basis.by, inputs[:, -1]))
    return Supply(cells, data)


@supply.register
def _smooth(term: Smooth | SpecificSmooth, inputs: Array) -> Supply:
    name, basis, found = term.name, term.basis, None
    own = _basis(name, basis, inputs)
    if type(basis) is SplineBasis:
        sizes = [len(knots) - splines.DEGREE - 1 for knots in basis.knots]
        found = differences(term.transform, term.penalty, sizes)
    data = own.data | {f"{name}_rotation": term.transform}
    if found:
        unit = found.unit if np.ptp(found.unit) > 1e-9 * found.unit[0] else found.unit[:1]
        found = replace(found, unit=unit)
        data |= {f"{name}_unit": unit.squeeze(), f"{name}_lines": found.rest}
    return Supply(own.cells, data, found)


@supply.register
def _monotone(term: Monotone, inputs: Array) -> Supply:
    own = _basis(term.name, term.along, inputs)
    return replace(own, data=own.data | {f"{term.name}_centre": term.centre})


@supply.register
def _series(term: Series, inputs: Array) -> Supply:
    name, cells = term.name, [of_covariate(f"{term.name}_x", term.time, inputs[:, 1])]
    if term.by:
        column = factor_name(term.by.factors[0])
        cells.append(numbered(f"{name}_by", column, inputs[:, 0], term.by.group_labels))
    step = term.period or term.step
    data = {"time": term.times, "series": term.owners.astype(int) + 1, "step": step}
    return Supply(
        cells,
        {f"{name}_{key}": values for key, values in data.items()},
        parameters=[*term.parameters()[:-1], Parameter(f"{name}_course", term.times.shape)],
        to_fast=lambda draws: {f"{name}_coef": draws[f"{name}_course"] @ term.waves.matrix()},
    )
