"""Collapses the training rows, and fills the program's data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.design.design import Design, Inputs, take
from stanbdctm.program.outline import Outline
from stanbdctm.terms.context import Reading


@dataclass(frozen=True)
class Collapsed:
    """The distinct rows of the likelihood, sorted by kind so that it has no branches.

    Where a part divides by P(Y >= t), each row brings a second with that range and the opposite
    weight. `frequencies` are the weights without those.
    """

    inputs: Inputs
    low: Array
    high: Array
    weights: Array
    frequencies: Array
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame, weights: Array) -> "Collapsed":
        """Collapse the rows of positive weight."""
        frame, weights = frame[weights > 0], weights[weights > 0]
        inputs, source = design.inputs(Reading(frame)), np.arange(len(frame))
        (low, high), given = design.response.ranges(frame), design.setting.given
        if given:
            divided = source[(low > 0) & (high >= given)]
            low = np.append(low, np.full(len(divided), given))
            high = np.append(high, np.full(len(divided), np.inf))
            weights, source = np.append(weights, -weights[divided]), np.append(source, divided)
        covariates = distinct_rows(np.zeros(len(frame)), *inputs.values())[1]
        first, number = distinct_rows(covariates[source], low, high)
        low, high = low[first], high[first]
        kind = design.family.kind_of(design.setting, low, high)
        order = np.lexsort((high, low, kind))
        order = order[((low > 0) | np.isfinite(high))[order]]  # A row that allows anything goes.
        return cls(
            take(inputs, source[first[order]]),
            low[order],
            high[order],
            np.bincount(number, weights)[order],
            np.bincount(number, np.maximum(weights, 0))[order],
            tuple(name for k, name in enumerate(design.family.kinds, 1) if k in kind[order]),
        )

    def patterns(self, design: Design) -> tuple[Array, Array]:
        """The first row with each response and set of cs() covariates, and each row's number."""
        return distinct_rows(self.low, self.high, *(self.inputs[t.name] for t in design.shape))

    @property
    def largest(self) -> int:
        """The largest outcome that a row names."""
        return int(max(self.low.max(), self.high[np.isfinite(self.high)].max(initial=0)))


def stan_data(outline: Outline, rows: Collapsed) -> dict[str, Any]:
    """All the program's data but the hints, `prior_only` and `slice_size`."""
    design = outline.design
    data = {"N": len(rows.low), **response_data(outline, rows.low, rows.high)}
    data["weight"] = rows.weights
    kind = design.family.kind_of(design.setting, rows.low, rows.high)
    data |= {f"N{k}": int(np.sum(kind <= k)) for k in range(3)}
    data |= design.family.stan_data(design.setting, rows.low, rows.high)
    for part in design.parts:
        data |= part.stan_data(rows.low, rows.high, rows.frequencies)
    first, pattern = rows.patterns(design)
    if outline.patterns:
        data |= {"M": len(first), "pattern": pattern + 1}
    for term in design.terms:
        inputs = rows.inputs[term.name]
        data |= term.stan_data() | term.row_data(inputs if term.acts == "adds" else inputs[first])
    return data


def response_data(outline: Outline, low: Array, high: Array) -> dict[str, Any]:
    """Some ranges of outcomes, as `response.stan.jinja` declares them."""
    data = {"y": low.astype(int) + outline.first_number}
    if outline.censored:
        data["or_more"] = np.isinf(high).astype(int)
    if outline.setting.intervals:
        data["y_high"] = np.where(np.isinf(high), low, high).astype(int) + outline.first_number
    return data


def plain(data: dict[str, Any]) -> dict[str, Any]:
    """The data as lists and Python numbers, ready for JSON."""
    return {name: np.asarray(value).tolist() for name, value in data.items()}
