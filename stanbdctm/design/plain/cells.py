"""What goes in each of the plain program's items that have a row for each observation."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design import weights
from stanbdctm.design.design import Design
from stanbdctm.formula.expression import Expression
from stanbdctm.tables import table
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.covariates import Covariate, Factor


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


def numbered(item: str, name: str, positions: Array, levels: Sequence[table.Label]) -> Cell:
    """A factor whose levels are numbered from 1."""
    texts = tuple(map(table.text, levels))
    return Cell(item, name, positions.astype(int), texts, np.arange(len(texts)) + 1)


def of_covariate(item: str, covariate: Covariate, values: Array) -> Cell:
    """A number as it is, or a factor by the numbers of its levels."""
    expression = covariate.expression
    if isinstance(covariate, Factor):
        return numbered(item, factor_name(expression), values, covariate.levels)
    constants = {key: own for key, own in expression.learned.items() if key != "zone"}
    times = [constants.pop(key) for key in list(constants) if key.startswith("time:")]
    learned = json.dumps(constants, default=_listed) if constants else ""
    return Cell(item, expression.name + " in days" * bool(times), values, learned=learned)


def _listed(constant: Any) -> Any:
    return constant.tolist() if hasattr(constant, "tolist") else str(constant)


def factor_name(expression: Expression) -> str:
    """The column itself, where `C()` only chooses its coding."""
    coded = re.match(r"C\((\w+)[,)]", expression.source)
    return coded[1] if coded else expression.name


def of_columns(item: str, columns: Columns, inputs: Array, places: Sequence[int]) -> Iterator[Cell]:
    """The design columns at some places, as the columns of a matrix."""
    values, covariates = columns.by_source(inputs), columns.covariates
    by_source = {covariate.expression.source: covariate for covariate in covariates}
    widths = [
        [own.contrasts.get(source, values[source]).shape[1] for source in own.sources]
        for own in columns.products
    ]
    # The columns of a product's first covariate vary fastest.
    every = [
        (product, indices[::-1])
        for product, own in zip(columns.products, widths, strict=True)
        for indices in np.ndindex(*own[::-1])
    ]
    for number, (product, indices) in enumerate((every[place] for place in places), 1):
        for source, index in zip(product.sources, indices, strict=True):
            covariate, contrast = by_source[source], product.contrasts.get(source)
            cell = of_covariate(item, covariate, values[source][:, index * (contrast is None)])
            if contrast is not None:
                cell = replace(cell, coding=contrast[:, index])
            elif covariate.width > 1:
                cell = replace(cell, expression=f"{cell.expression}[{index}]")
            yield replace(cell, column=number)


def of_response(design: Design, frame: pd.DataFrame) -> list[Cell]:
    """The response, and any weights."""
    spec, response = design.spec, design.response
    (low, high), names = response.ranges(frame), [own.name for own in response.expressions]

    def outcomes(item: str, name: str, values: Array) -> Cell:
        if response.levels is None:
            return Cell(item, name, np.where(np.isinf(values), -1, values).astype(int))
        return numbered(item, name, np.minimum(values, len(response.levels) - 1), response.levels)

    cells = [outcomes("y", names[0], low)]
    if response.kind == "interval":
        cells.append(outcomes("y_high", names[1], high))
    elif len(names) > 1:
        flags = response.expressions[1].numbers(frame)[:, 0]
        cells.append(Cell("or_more", names[1], flags.astype(int)))
    if spec.weights is not None:
        cells.append(Cell("frequency", spec.weights, weights.frequencies(spec, frame)))
    if spec.survey_weights is not None:
        stated = weights.checked_weights(frame, "survey_weights", spec.survey_weights)
        cells.append(Cell("survey_weight", spec.survey_weights, stated))
    return [replace(cell, role="response") for cell in cells]


def items(cells: Sequence[Cell]) -> dict[str, Array]:
    """Stan's data."""
    found: dict[str, dict[int, Array]] = {}
    for cell in cells:
        columns = found.setdefault(cell.item, {})
        columns[cell.column] = columns.get(cell.column, 1) * cell.numbers
    return {
        item: own[0] if 0 in own else np.column_stack(list(own.values()))
        for item, own in found.items()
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
