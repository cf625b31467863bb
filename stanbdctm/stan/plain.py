"""The plain program: the same posterior as the fast one, written for a reader.

Its templates are in `stan_templates/plain/`. One that is not there is the fast program's. Its data
are in the table's units, so each kind of term supplies some beyond its `stan_data`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import singledispatch
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.data import table
from stanbdctm.design.design import Design
from stanbdctm.families.count import Count
from stanbdctm.priors.parameters import Parameter
from stanbdctm.stan import plain_data
from stanbdctm.stan.fast import Outline, plain, render
from stanbdctm.stan.plain_data import Cell, Coefficients, Differences, covariate_cell, factor_cell
from stanbdctm.terms import bases
from stanbdctm.terms.bases import Basis, SplineBasis
from stanbdctm.terms.context import Factor, Numeric, Reading
from stanbdctm.terms.field import SparseField
from stanbdctm.terms.group import Group
from stanbdctm.terms.linear import Linear
from stanbdctm.terms.monotone import Monotone
from stanbdctm.terms.offset import Exposure, Offset
from stanbdctm.terms.series import Eigenbasis, Series
from stanbdctm.terms.smooth import Smooth
from stanbdctm.terms.specific import SpecificLinear, SpecificSmooth
from stanbdctm.terms.standardized import Standardized
from stanbdctm.terms.term import Term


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

    cells = list(plain_data.column_cells(f"{name}X", design.columns, inputs, design.places))
    return Supply(cells, to_fast=to_fast if term.direct else None)


def _columns(name: str, design: Standardized, inputs: Array) -> Supply:
    """Raw columns, and what standardizes them."""
    cells = plain_data.column_cells(
        f"{name}_raw", design.columns, inputs, range(len(design.centre))
    )
    data = {f"{name}_mean": design.centre, f"{name}_standardize": plain_data.standardizing(design)}
    return Supply(list(cells), data)


@supply.register
def _specific_linear(term: SpecificLinear, inputs: Array) -> Supply:
    return _columns(term.name, term.design, inputs)


@supply.register
def _group(term: Group, inputs: Array) -> Supply:
    name = ":".join(map(plain_data.factor_name, term.factors))
    groups = factor_cell(f"{term.name}_at", name, inputs[:, 0], term.group_labels)
    slopes = _columns(term.name, term.slopes, inputs[:, 1:]) if term.slopes else Supply([])
    return replace(slopes, cells=[groups, *slopes.cells])


@supply.register
def _offset(term: Offset, inputs: Array) -> Supply:
    values = np.exp(inputs) if isinstance(term, Exposure) else inputs
    return Supply([covariate_cell(term.name, term.covariate, values[:, 0])])


def _basis(name: str, basis: Basis | Factor, inputs: Array) -> Supply:
    """A factor's levels, or each margin's values and knots and then any `by`."""
    if not isinstance(basis, SplineBasis):
        factor = basis if isinstance(basis, Factor) else basis.covariates[0]
        return Supply([covariate_cell(f"{name}_at", factor, inputs[:, 0])])
    cells, data = [], {f"{name}_by_origin": np.asarray(basis.by_origin)}
    for k, (margin, warp) in enumerate(zip(basis.margins, basis.warps, strict=True)):
        number, ends = k + 1 if len(basis.margins) > 1 else "", np.append(margin.low, margin.high)
        if warp:
            data[f"{name}_warp{number}"] = np.array(warp)
            ends = np.arcsinh((ends - warp[0]) / warp[1])
        data[f"{name}_knots{number}"] = ends[0] + basis.knots[k] * (ends[1] - ends[0])
        cells.append(covariate_cell(f"{name}_x{number}", margin, inputs[:, k]))
    if basis.by:
        cells.append(covariate_cell(f"{name}_by", basis.by, inputs[:, -1]))
    return Supply(cells, data)


@supply.register
def _smooth(term: Smooth | SpecificSmooth, inputs: Array) -> Supply:
    name, basis, differences = term.name, term.basis, None
    of_basis = _basis(name, basis, inputs)
    if type(basis) is SplineBasis:
        sizes = [len(knots) - bases.DEGREE - 1 for knots in basis.knots]
        differences = plain_data.differences(term.transform, term.penalty, sizes)
    data = of_basis.data | {f"{name}_rotation": term.transform}
    if differences:
        unit = (
            differences.unit
            if np.ptp(differences.unit) > 1e-9 * differences.unit[0]
            else differences.unit[:1]
        )
        differences = replace(differences, unit=unit)
        data |= {f"{name}_unit": unit.squeeze(), f"{name}_lines": differences.rest}
    return Supply(of_basis.cells, data, differences)


@supply.register
def _sparse_field(term: SparseField, inputs: Array) -> Supply:
    return _basis(term.name, term.basis, inputs)


@supply.register
def _monotone(term: Monotone, inputs: Array) -> Supply:
    of_basis = _basis(term.name, term.along, inputs)
    return replace(of_basis, data=of_basis.data | {f"{term.name}_centre": term.centre})


@supply.register
def _series(term: Series, inputs: Array) -> Supply:
    name, cells = term.name, [covariate_cell(f"{term.name}_x", term.time, inputs[:, 1])]
    if term.by:
        column = plain_data.factor_name(term.by.factors[0])
        cells.append(factor_cell(f"{name}_by", column, inputs[:, 0], term.by.group_labels))
    step = term.period or term.step
    data = {"time": term.times, "series": term.owners.astype(int) + 1, "step": step}
    return Supply(
        cells,
        {f"{name}_{key}": values for key, values in data.items()},
        parameters=[*term.parameters()[:-1], Parameter(f"{name}_course", term.times.shape)],
        to_fast=lambda draws: {f"{name}_coef": draws[f"{name}_course"] @ term.waves.matrix()},
    )


@dataclass(frozen=True, eq=False)
class Plain:
    """A design with each formula's linear terms joined, its rows, and what its terms supply."""

    design: Design
    frame: pd.DataFrame
    supplies: dict[str, Supply]

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame) -> Self:
        """For some rows of positive weight."""
        for name, formula in design.spec.predictors().items():
            terms = design.predictors[name].terms
            if blocks := [term for term in terms if isinstance(term, Linear)]:
                order = [":".join(term) for term in formula.linear]
                joined = Coefficients.of(name and f"{name}_", blocks, order)
                others = [term for term in terms if not isinstance(term, Linear)]
                changes: dict[str, Any] = {name or "shift": (joined, *others)}
                design = replace(design, **changes)
        return cls(design, frame, _supplies(design, frame))

    def covariates(self, frame: pd.DataFrame | None = None) -> list[Cell]:
        """The terms' items for each row, by default of the training rows."""
        supplies = self.supplies if frame is None else _supplies(self.design, frame)
        return [cell for of_term in supplies.values() for cell in of_term.cells]

    def cells(self) -> list[Cell]:
        """All the items for each row."""
        return plain_data.response_cells(self.design, self.frame) + self.covariates()

    def data(self) -> dict[str, Any]:
        """All that the program can ask for. It declares only some of these."""
        design, response = self.design, self.design.response
        (low, high), first = response.ranges(self.frame), int(design.outcomes.ordinal)
        data = design.family.stan_data(design.setting, low, high) | design.family.prediction_data()
        if isinstance(family := design.family, Count):
            # What a(y) is made from, and the size of each step of the log gaps' walk.
            ends = np.vstack([family.first_slope, family.tail_step])
            data |= {"knots": family.knots, "slopes": -np.diff(ends, axis=1, prepend=0, append=0)}
            data["walk_step"] = np.linalg.norm(np.diff(family.walk, axis=0), axis=1)
        for part in design.parts:
            data |= part.stan_data(low, high, np.ones(len(low)))
        for term in design.terms:
            data |= term.stan_data() | self.supplies[term.name].data
        if np.isfinite(response.top):
            data["top"] = int(response.top) + first
        data |= {"N": len(low), "smallest": response.smallest + first}
        return data | plain_data.items(self.cells())

    def parameters(self) -> list[Parameter]:
        """The program's parameters. It has no guides."""
        parameters = self.design.distribution_parameters()
        for term in self.design.terms:
            parameters += self.supplies[term.name].parameters or term.parameters()
        return [parameter for parameter in parameters if not parameter.name.endswith("_guide")]

    def renamed(self) -> dict[str, str]:
        """The names of results that differ from the fast program's, by those."""
        joined = [term for term in self.design.terms if isinstance(term, Coefficients)]
        return {fast: name for term in joined for fast, name in term.renamed().items()}

    def to_fast(self, draws: Draws, random: np.random.Generator) -> dict[str, Array]:
        """The draws, with those of the fast program's parameters among them."""
        converted = dict(draws)
        for term in self.design.terms:
            if convert := self.supplies[term.name].to_fast:
                converted |= convert(draws)
            if (penalty := getattr(term, "penalty", None)) and penalty.share is not None:
                converted[f"{term.name}_guide"] = penalty.guides(draws, random)
        return converted


def _supplies(design: Design, frame: pd.DataFrame) -> dict[str, Supply]:
    reading = Reading(frame)
    return {term.name: supply(term, term.inputs(reading)) for term in design.terms}


STYLES = ("plain", "fast")
_DATA_BLOCK = re.compile(r"^data \{$.*?^\}$", re.MULTILINE | re.DOTALL)


class Program:
    """A Stan program, from `Model.program`."""

    def __init__(self, code: str, data: Callable[[], dict[str, Any]]) -> None:
        self._code, self._data = code, data

    def __repr__(self) -> str:
        return self._code

    @property
    def code(self) -> str:
        """Its text."""
        return self._code

    @cached_property
    def data(self) -> dict[str, Any]:
        """Its data, ready for JSON."""
        return plain(self._data())


@dataclass(frozen=True)
class PlainOutline(Outline):
    """With a number of `outcomes`, it is the program that gives their probabilities at any rows."""

    style: ClassVar[str] = "plain"
    plain: Plain = field(kw_only=True)
    prior_only: bool = False
    outcomes: int = 0

    @classmethod
    def of(cls, plain: Plain, **options: Any) -> Self:
        """The outline of a design's plain program."""
        return cls(plain.design, (), len(plain.frame), plain=plain, **options)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The design's parameters, with no coupling."""
        return self.design.parameters()

    @property
    def supplies(self) -> dict[str, Supply]:
        """What each term supplies, by its name."""
        return self.plain.supplies

    @property
    def predicting(self) -> bool:
        """Whether it is that program."""
        return self.outcomes > 0

    @property
    def has_row_form(self) -> bool:
        """Its likelihood is the row form."""
        return True

    def code(self) -> str:
        """The Stan program."""
        return render(self)

    def data(self) -> dict[str, Any]:
        """The data that the program declares, in its order."""
        block = re.sub("//.*", "", _DATA_BLOCK.findall(self.code())[0])
        offered = self.plain.data() | {"n_outcomes": self.outcomes}
        return {name: offered[name] for name in re.findall(r"(\w+);", block)}


# A wave: other rows, fitted with the knots, scales and priors of a first table


BEYOND_KNOTS = 0.1
"""A value is far outside the knots once it is beyond them by this share of their span."""


def wave_legend(plain: Plain) -> pd.DataFrame:
    """`columns.csv`, which tells `with_rows` the groups, the times, and how far knots reach."""
    roles: dict[str, str] = {}
    reach: dict[str, Array] = {}
    every = plain.cells()
    for term in plain.design.terms:
        if isinstance(term, Group | Series):
            roles |= {f"{term.name}_at": "group", f"{term.name}_by": "group"}
            roles[f"{term.name}_x"] = "time"
        basis = getattr(term, "basis", getattr(term, "along", None))
        if type(basis) is SplineBasis:  # A cyclic one has no outside.
            margins = plain.supplies[term.name].cells[: len(basis.margins)]
            reach |= {cell.item: _widened(cell.values) for cell in margins}
    if isinstance(plain.design.family, Count) and plain.design.response.top_code is None:
        reach["y"] = np.round(np.expm1(_widened(np.log1p(every[0].values)))) + [-1, 1]
    legend = plain_data.as_legend([replace(c, role=roles.get(c.item, c.role)) for c in every])
    return legend.join(pd.DataFrame(reach, ["lowest", "highest"]).T, on="item")


def _widened(values: Array) -> Array:
    margin = BEYOND_KNOTS * np.ptp(values)
    return np.array([values.min() - margin, values.max() + margin])


def for_wave(record: Any, wave: pd.DataFrame, new_groups: bool) -> Any:
    """A design, or a piece of one, with the wave's ranges. A basis keeps its own."""
    if isinstance(record, tuple):
        return tuple(for_wave(item, wave, new_groups) for item in record)
    if isinstance(record, Numeric):
        values = record.expression.numbers(wave)
        return replace(record, low=values.min(axis=0), high=values.max(axis=0))
    if isinstance(record, Basis) or not is_dataclass(record) or isinstance(record, type):
        return record
    pieces = {f.name: for_wave(getattr(record, f.name), wave, new_groups) for f in fields(record)}
    record = replace(record, **pieces)
    if new_groups and isinstance(record, Series):
        return _with_times_of(wave, record)
    return _with_groups_of(wave, record) if new_groups and isinstance(record, Group) else record


def _with_groups_of(wave: pd.DataFrame, term: Group) -> Group:
    """As `with_rows` numbers them: known groups in their order, then new ones as they come."""
    known = term.inputs(Reading(wave, "zero"))[:, 0]
    rows = wave.iloc[np.argsort(np.where(known < 0, np.inf, known), kind="stable")]
    labels = [np.asarray(factor.labels(rows), dtype=object) for factor in term.factors]
    codes, levels = zip(*map(pd.factorize, labels), strict=True)
    groups = pd.DataFrame(np.column_stack(codes)).drop_duplicates().to_numpy()
    return replace(term, levels=tuple(tuple(map(table.label, of)) for of in levels), groups=groups)


def _with_times_of(wave: pd.DataFrame, term: Series) -> Series:
    """The autoregression at the wave's times. Its step stays, and so its memory's meaning."""
    owners, times = np.unique(term.inputs(Reading(wave)), axis=0).T
    gaps = np.where(np.diff(owners, prepend=np.nan) == 0, np.diff(times, prepend=0), np.inf)
    steps = np.round(gaps / term.period) if term.period else gaps / term.step
    return replace(term, owners=owners, times=times, waves=Eigenbasis.over(steps))
