"""Collapses the training rows, and fills the program's data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.design.design import ANYTHING, Design, Inputs, take
from stanbdctm.program.outline import KIND_NAMES, Outline
from stanbdctm.terms.context import Reading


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
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame, weights: Array) -> "Collapsed":
        """Collapse the rows of positive weight."""
        frame, weights = frame[weights > 0], weights[weights > 0]
        inputs, source = design.inputs(Reading(frame)), np.arange(len(frame))
        low, high = design.response.ranges(frame)
        covariates = distinct_rows(np.zeros(len(frame)), *inputs.values())[1]
        if design.response.smallest:
            low = np.append(low, np.full(len(low), design.response.smallest))
            high = np.append(high, np.full(len(high), np.inf))
            weights, source = np.append(weights, -weights), np.tile(source, 2)
        first, number = distinct_rows(covariates[source], low, high)
        kind = design.ends(low[first], high[first])[0]
        # Rows that only the zero part reads come first. A row that allows every outcome goes.
        order = np.lexsort((high[first], low[first], np.where(kind == ANYTHING, -1, kind)))
        order = order[(low[first] > 0)[order] | np.isfinite(high[first])[order]]
        position = np.full(len(first), -1)
        position[order] = np.arange(len(order))
        kept, totals = first[order], np.bincount(number, weights)[order]
        kinds = tuple(KIND_NAMES[one] for one in np.unique(kind[order]) if one != ANYTHING)
        return cls(
            take(inputs, source[kept]), low[kept], high[kept], totals, position[number], kinds
        )

    @property
    def largest(self) -> int:
        """The largest outcome that a row names."""
        return int(max(self.low.max(), self.high[np.isfinite(self.high)].max(initial=0)))


def stan_data(outline: Outline, rows: Collapsed) -> dict[str, Any]:
    """All the program's data but the hints, `prior_only` and `slice_size`."""
    design, lowest = outline.design, outline.family.lowest
    _, lower, upper = design.ends(rows.low, rows.high)
    data: dict[str, Any] = {
        "N": len(rows.low),
        "y": rows.low.astype(int) + lowest,
        "weight": rows.weights,
    }
    if outline.censored:
        data["or_more"] = np.isinf(rows.high).astype(int)
    if outline.intervals:
        data["y_high"] = np.where(np.isinf(rows.high), rows.low, rows.high).astype(int) + lowest
    data |= design.baseline.stan_data(
        np.union1d(lower, upper), int(design.on_spline(np.zeros(1))[0])
    )
    if design.has_hurdle:
        data["first_step"] = np.diff(design.baseline.summed(np.array([0.0, 1.0])), axis=0)[0]
    shaping = [rows.inputs[term.name] for term in design.shape]
    first, pattern = distinct_rows(rows.low, rows.high, *shaping)
    if outline.patterns:
        data |= {"M": len(first), "pattern": pattern + 1}
    for term in design.terms:
        inputs = rows.inputs[term.name]
        data |= term.stan_data() | term.row_data(inputs if term.acts == "adds" else inputs[first])
    return data


def plain(data: dict[str, Any]) -> dict[str, Any]:
    """The data as lists and Python numbers, ready for JSON."""
    return {name: np.asarray(value).tolist() for name, value in data.items()}
