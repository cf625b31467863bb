"""Collapses the training rows, and fills the program's data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.design.context import Reading
from stanbdctm.design.design import ANYTHING, BELOW, BETWEEN, Design, Inputs, kind_of, take
from stanbdctm.program.outline import KIND_NAMES, Outline


@dataclass(frozen=True)
class Collapsed:
    """The distinct rows of the likelihood, sorted by kind so that it has no branches.

    Truncation adds rows of negative weight, one for each P(Y >= smallest | x) to divide by.
    `position` gives each original row's place here, then each one's truncation row's. It is -1
    for a row that adds nothing.
    """

    inputs: Inputs
    low: Array
    high: Array
    weights: Array
    position: Array

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame, weights: Array) -> "Collapsed":
        """Collapse the rows of positive weight."""
        frame, weights = frame[weights > 0], weights[weights > 0]
        inputs, source = design.inputs(Reading(frame)), np.arange(len(frame))
        low, high = design.response.ranges(frame)
        pattern = distinct_rows(np.zeros(len(frame)), *inputs.values())[1]
        if design.response.smallest:
            low = np.append(low, np.full(len(low), design.response.smallest))
            high = np.append(high, np.full(len(high), np.inf))
            weights, source = np.append(weights, -weights), np.tile(source, 2)
        first, number = distinct_rows(pattern[source], low, high)
        kind = kind_of(low[first], high[first])
        order = np.lexsort((high[first], low[first], kind))[: np.sum(kind != ANYTHING)]
        position = np.full(len(first), -1)
        position[order] = np.arange(len(order))
        kept, totals = first[order], np.bincount(number, weights)[order]
        return cls(take(inputs, source[kept]), low[kept], high[kept], totals, position[number])

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of range that occur."""
        return tuple(KIND_NAMES[kind] for kind in np.unique(kind_of(self.low, self.high)))


def stan_data(outline: Outline, rows: Collapsed) -> dict[str, Any]:
    """All the program's data but the hints, `prior_only` and `slice_size`."""
    design, kind = outline.design, kind_of(rows.low, rows.high)
    shape_inputs = [rows.inputs[term.name] for term in design.shape]
    first, number = distinct_rows(rows.low, rows.high, *shape_inputs)
    closed_first = np.argsort(kind[first] != BETWEEN, kind="stable")
    first, cell = first[closed_first], np.argsort(closed_first)[number]
    cells = design.cells(rows.low[first], rows.high[first])

    data: dict[str, Any] = design.baseline.stan_data() | {
        "N": len(kind),
        "N1": int(np.sum(kind == BELOW)),
        "N2": int(np.sum(kind <= BETWEEN)),
        "weight": rows.weights,
        "C": len(first),
        "cell": cell + 1,
    }
    if outline.has_gaps:
        data["rise"] = cells.rise
    if outline.between:
        data["spread"] = cells.spread
        if outline.shared_widths:
            data["spread"] = cells.spread[cells.kind == BETWEEN]
            data["W"] = len(data["spread"])
    zeros = slice(None)
    if design.has_hurdle:
        if not outline.threaded:
            zeros = slice(int(np.flatnonzero(cells.zero_rise[cell]).max(initial=0)) + 1)
        data["zero_rise"] = cells.zero_rise[cell[zeros]]
        data["zero_spread"] = cells.zero_spread[cell[zeros]]
        data["N0"] = len(data["zero_rise"])

    for terms, own in (
        (design.shift + design.scale, slice(None)),
        (design.shape, first),
        (design.hurdle, zeros),
    ):
        for term in terms:
            data |= term.stan_data() | term.row_data(rows.inputs[term.name][own])
    return data


def plain(data: dict[str, Any]) -> dict[str, Any]:
    """The data as lists and Python numbers, ready for JSON."""
    return {name: np.asarray(value).tolist() for name, value in data.items()}
