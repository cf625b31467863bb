"""The plain program's data: rows in the table's units, coefficients and penalties.

An item is a variable of the data block with a row for each observation, and a `Cell` is one
expression's share of it. Linear terms are joined into one matrix with coefficients in the user's
units, and a spline's prior is stated on the differences of its coefficients, as in the paper.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg

from stanbdctm.arrays import Array
from stanbdctm.data import table
from stanbdctm.design import rows
from stanbdctm.design.design import Design
from stanbdctm.formula.expression import Expression
from stanbdctm.priors.book import FLAT, Prior
from stanbdctm.priors.parameters import Parameter, Penalty
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Covariate, Factor
from stanbdctm.terms.linear import Linear
from stanbdctm.terms.standardized import Standardized


@dataclass(frozen=True)
class Cell:
    """An expression's values in one column of an item. Those that share a column are multiplied.

    A factor's `values` are positions among its `levels`, and `coding` has each level's number.
    `column` counts from 1, and is 0 where the item is no matrix.
    """

    item: str
    expression: str
    values: Array
    levels: tuple[str, ...] = ()
    coding: Array | None = None
    column: int = 0
    learned: str = ""
    role: str = "covariate"

    @property
    def numbers(self) -> Array:
        """What Stan gets."""
        return self.values if self.coding is None else self.coding[self.values]


def factor_cell(item: str, name: str, positions: Array, levels: Sequence[table.Label]) -> Cell:
    """A factor whose levels are numbered from 1."""
    texts = tuple(map(table.text, levels))
    return Cell(item, name, positions.astype(int), texts, np.arange(len(texts)) + 1)


def covariate_cell(item: str, covariate: Covariate, values: Array) -> Cell:
    """A number as it is, or a factor by the numbers of its levels."""
    expression = covariate.expression
    if isinstance(covariate, Factor):
        return factor_cell(item, factor_name(expression), values, covariate.levels)
    constants = {key: value for key, value in expression.learned.items() if key != "zone"}
    times = [constants.pop(key) for key in list(constants) if key.startswith("time:")]
    learned = json.dumps(constants, default=_listed) if constants else ""
    return Cell(item, expression.name + (" in days" if times else ""), values, learned=learned)


def _listed(constant: Any) -> Any:
    return constant.tolist() if hasattr(constant, "tolist") else str(constant)


def factor_name(expression: Expression) -> str:
    """The column itself, where `C()` only chooses its coding."""
    coded = re.match(r"C\((\w+)[,)]", expression.source)
    return coded[1] if coded else expression.name


def column_cells(
    item: str, columns: Columns, inputs: Array, places: Sequence[int]
) -> Iterator[Cell]:
    """The design columns at some places, as the columns of a matrix."""
    values, covariates = columns.by_source(inputs), columns.covariates
    by_source = {covariate.expression.source: covariate for covariate in covariates}
    widths = [
        [product.contrasts.get(source, values[source]).shape[1] for source in product.sources]
        for product in columns.products
    ]
    # The columns of a product's first covariate vary fastest.
    every = [
        (product, indices[::-1])
        for product, width in zip(columns.products, widths, strict=True)
        for indices in np.ndindex(*width[::-1])
    ]
    for number, (product, indices) in enumerate((every[place] for place in places), 1):
        for source, index in zip(product.sources, indices, strict=True):
            covariate, contrast = by_source[source], product.contrasts.get(source)
            cell = covariate_cell(item, covariate, values[source][:, index * (contrast is None)])
            if contrast is not None:
                cell = replace(cell, coding=contrast[:, index])
            elif covariate.width > 1:
                cell = replace(cell, expression=f"{cell.expression}[{index}]")
            yield replace(cell, column=number)


def response_cells(design: Design, frame: pd.DataFrame) -> list[Cell]:
    """The response, and any weights."""
    spec, response = design.spec, design.response
    (low, high), names = response.ranges(frame), [e.name for e in response.expressions]

    def outcomes(item: str, name: str, values: Array) -> Cell:
        if response.levels is None:
            return Cell(item, name, np.where(np.isinf(values), -1, values).astype(int))
        return factor_cell(
            item, name, np.minimum(values, len(response.levels) - 1), response.levels
        )

    cells = [outcomes("y", names[0], low)]
    if response.kind == "interval":
        cells.append(outcomes("y_high", names[1], high))
    elif len(names) > 1:
        flags = response.expressions[1].numbers(frame)[:, 0]
        cells.append(Cell("or_more", names[1], flags.astype(int)))
    if spec.weights is not None:
        cells.append(Cell("frequency", spec.weights, rows.frequencies(spec, frame)))
    if spec.survey_weights is not None:
        stated = rows.checked_weights(frame, "survey_weights", spec.survey_weights)
        cells.append(Cell("survey_weight", spec.survey_weights, stated))
    return [replace(cell, role="response") for cell in cells]


def items(cells: Sequence[Cell]) -> dict[str, Array]:
    """Stan's data."""
    by_item: dict[str, dict[int, Array]] = {}
    for cell in cells:
        columns = by_item.setdefault(cell.item, {})
        columns[cell.column] = columns.get(cell.column, 1) * cell.numbers
    return {
        item: values[0] if 0 in values else np.column_stack(list(values.values()))
        for item, values in by_item.items()
    }


def as_table(cells: Sequence[Cell]) -> pd.DataFrame:
    """The rows, with a column for each expression."""
    numbers = {cell.expression: cell.values for cell in cells}
    labels = {cell.expression: np.take(cell.levels, cell.values) for cell in cells if cell.levels}
    return pd.DataFrame(numbers | labels)


def as_legend(cells: Sequence[Cell]) -> pd.DataFrame:
    """A line for each number, and for each level of a factor.

    A level that is 0 in a column is listed only where the item first has that factor.
    """
    lines: list[tuple[Any, ...]] = []
    listed = set()
    pieces: Counter[tuple[str, int]] = Counter()
    for cell in cells:
        pieces[place := (cell.item, cell.column)] += 1
        start = (cell.item, cell.column or "", pieces[place], cell.role, cell.expression)
        if cell.coding is None:
            lines.append((*start, "", "", cell.learned))
            continue
        first = (cell.item, cell.expression) not in listed
        listed.add((cell.item, cell.expression))
        shown = np.arange(len(cell.levels)) if first else np.flatnonzero(cell.coding)
        lines += [(*start, cell.levels[k], f"{cell.coding[k]:.17g}", "") for k in shown]
    names = ["item", "column", "piece", "role", "expression", "level", "value", "learned"]
    return pd.DataFrame(lines, columns=names)


@dataclass(frozen=True)
class Statement:
    """A prior on one `entry` of a vector, numbered from 1.

    Without a `block`, that vector is beta. A `scaled` prior's scale is divided by the column's.
    """

    label: str
    prior: Prior
    entry: int
    scaled: bool = False
    block: str = ""


@dataclass(frozen=True, kw_only=True)
class Coefficients(Linear):
    """One formula's linear `blocks` as one term, whose `name` is a prefix such as "hurdle_".

    Its columns are in the formula's order, and `to_units` takes the blocks' standardized
    coefficients to theirs.
    """

    template: ClassVar[str] = "coefficients"
    blocks: tuple[Linear, ...]
    to_units: Array

    @classmethod
    def of(cls, name: str, blocks: Sequence[Linear], order: Sequence[str]) -> Self:
        """Join the blocks. `order` has the formula's terms."""
        designs = [block.design for block in blocks]
        products = {p.names: p for design in designs for p in design.columns.products}
        covariates = {c.expression.source: c for d in designs for c in d.columns.covariates}
        place = {term: number for number, term in enumerate(order)}
        ordered = sorted(products.values(), key=lambda p: place.get(p.term, len(place)))
        columns = Columns(tuple(covariates.values()), tuple(ordered))
        row_of = {column: row for row, column in enumerate(columns.names)}
        centre, unit, pieces = np.zeros(len(row_of)), np.ones(len(row_of)), []
        for design in designs:
            rows = np.array([row_of[column] for column in design.columns.names])
            centre[rows], unit[rows[design.places]] = design.centre, design.unit
            pieces.append(np.zeros((len(row_of), len(design.unit))))
            pieces[-1][rows] = standardizing(design)
        to_units = np.hstack(pieces)
        used = np.flatnonzero(to_units.any(axis=1))
        design = Standardized(columns, centre, unit[used], own=tuple(used.tolist()))
        label = " + ".join(dict.fromkeys(design.owners))
        return cls(label, name, design, FLAT, blocks=tuple(blocks), to_units=to_units[used])

    @property
    def direct(self) -> bool:
        """Whether beta itself can be the parameter, since each entry is only rescaled."""
        alone = np.count_nonzero(self.to_units) == len(self.to_units) == self.to_units.shape[1]
        return alone and not any(block.penalty for block in self.blocks)

    def parameters(self) -> list[Parameter]:
        if self.direct:
            return [Parameter(f"{self.name}beta", (len(self.to_units),))]
        return [parameter for block in self.blocks for parameter in block.parameters()]

    def stan_data(self) -> dict[str, Any]:
        means = self.design.centre[self.design.places]
        data = {"X_mean": means, "X_scale": self.design.unit, "to_units": self.to_units}
        return {self.name + key: value for key, value in data.items()}

    def renamed(self) -> dict[str, str]:
        """The plain program's name for each coefficient, by the fast program's."""
        number = {column: k for k, column in enumerate(self.design.names, 1)}
        return {
            f"{block.name}_beta[{k}]": f"{self.name}beta[{number[column]}]"
            for block in self.blocks
            for k, column in enumerate(block.design.names, 1)
        }

    def statements(self) -> Iterator[Statement]:
        """Each column's prior, in the formula's order."""
        homes = {name: (b, k) for b in self.blocks for k, name in enumerate(b.design.names)}
        for row, column in enumerate(self.design.names):
            if column not in homes or homes[column][0].penalty:
                continue
            block, k = homes[column]
            if k in dict(block.row_priors):
                if prior := dict(block.row_priors)[k]:
                    yield Statement(column, prior, row + 1)
            elif np.count_nonzero(self.to_units[row]) == 1:
                scaled = not block.in_user_units and block.prior != FLAT
                yield Statement(column, block.prior, row + 1, scaled)
            else:
                yield Statement(column, block.prior, k + 1, block=block.name)


def standardizing(design: Standardized) -> Array:
    """The matrix that takes a design's centred columns to its standardized ones."""
    return (np.eye(len(design.unit)) if design.mixing is None else design.mixing) / design.unit


@dataclass(frozen=True)
class Differences:
    """The coefficients fill a matrix of `rows` by `columns`, one column after another.

    A difference in each column has the sd `unit`, where the learned sd is one. `rest` takes the
    parameters to any further standard normals, which no difference sees.
    """

    rows: int
    columns: int
    unit: Array
    rest: Array | None = None


def differences(rotation: Array, penalty: Penalty, sizes: list[int]) -> Differences | None:
    """The prior of splines with these margins, if it is a penalty on second differences alone.

    The parameters are independent normals, and `rotation` turns them into the coefficients. Where
    the second differences of those are independent too, the same prior can be stated on them.
    """
    rows, columns = sizes[-1], len(rotation) // sizes[-1]
    cube = rotation[:, -penalty.size :].reshape(columns, rows, -1)
    down = np.diff(cube, 2, axis=1).reshape(-1, penalty.size)
    if len(sizes) == 1 and penalty.share is None:
        unit = np.linalg.norm(down, axis=1)
        if not _close(down @ down.T, np.diag(unit**2)):
            return None
        rest = linalg.null_space(down).T
        return Differences(rows, columns, unit[:: rows - 2], rest if len(rest) else None)
    if sizes != [columns, rows] or penalty.share is None:
        return None
    across = np.diff(cube, 2, axis=0).reshape(-1, penalty.size)
    first, second = across.T @ across / 2, down.T @ down / 2
    variance = np.trace(first + second) / penalty.size
    whole = _close(first + second, variance * np.eye(penalty.size))
    if whole and _close(first, variance * penalty.share):
        return Differences(rows, columns, np.sqrt([variance]))
    return None


def _close(actual: Array, wanted: Array) -> bool:
    return bool(abs(actual - wanted).max() < 1e-8 * abs(wanted).max())
