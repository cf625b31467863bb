"""The design: one immutable value from which the program, its data and predictions follow."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.design.baseline import Baseline
from stanbdctm.design.context import Reading
from stanbdctm.design.parameters import Parameter
from stanbdctm.design.priors import Prior
from stanbdctm.design.response import Response
from stanbdctm.design.specification import Specification
from stanbdctm.design.terms.base import Term
from stanbdctm.errors import InputError, some
from stanbdctm.formula import table

Inputs = dict[str, Array]
"""Each term's inputs for some rows, by the term's name."""

BELOW, BETWEEN, ABOVE, ANYTHING = range(4)
"""Kinds of range: open below, closed, open above, and open at both ends."""


@dataclass(frozen=True)
class Cells:
    """Where ranges of outcomes lie on h, as loadings on the baseline's gaps.

    `rise` leads to the middle of a closed range, or to the one end of an open range. `spread`
    gives half a closed range's width. The hurdle's gap has the loadings `zero_*`.
    """

    kind: Array
    rise: Array
    spread: Array
    zero_rise: Array
    zero_spread: Array


@dataclass(frozen=True)
class Design:
    """h(y | x) = (baseline, with gaps changed by `shape`, - `shift`) / exp(`scale`).

    With a hurdle, h(0 | x) lies below h(1 | x) by a gap of its own, changed by `hurdle`.
    """

    spec: Specification
    response: Response
    baseline: Baseline
    shift: tuple[Term, ...]
    shape: tuple[Term, ...]
    hurdle: tuple[Term, ...]
    scale: tuple[Term, ...]
    priors: dict[str, Prior]

    @property
    def has_hurdle(self) -> bool:
        """Whether zeros have a gap of their own."""
        return self.spec.hurdle is not None

    @property
    def parts(self) -> dict[str, tuple[Term, ...]]:
        """The terms, by the prefix of their labels."""
        return {"": self.shift + self.shape, "hurdle: ": self.hurdle, "scale: ": self.scale}

    @property
    def terms(self) -> tuple[Term, ...]:
        """Every term, part by part."""
        return self.shift + self.shape + self.hurdle + self.scale

    @property
    def declared(self) -> list[Term]:
        """The terms in the order of their parameters: groups last, from coarse to fine."""
        return sorted(
            self.terms,
            key=lambda term: max((p.size for p in term.parameters() if p.by_group), default=0),
        )

    def parameters(self) -> list[Parameter]:
        """Stan's parameters, in the program's order."""
        found = self.baseline.parameters()
        if self.has_hurdle:
            found.append(Parameter("hurdle_gap", kind="positive"))
        if self.spec.link == "aranda-ordaz":
            found.append(Parameter("lambda", kind="positive"))
        return found + [parameter for term in self.declared for parameter in term.parameters()]

    def inputs(self, reading: Reading) -> Inputs:
        """Every term's inputs."""
        return {term.name: term.inputs(reading) for term in self.terms}

    def rise(self, outcomes: Array) -> Array:
        """The baseline's loadings at each outcome's upper end. A hurdle starts from h(1)."""
        return self.baseline.rise(np.maximum(outcomes, 1) if self.has_hurdle else outcomes)

    def cells(self, low: Array, high: Array) -> Cells:
        """The loadings of each range."""
        kind = kind_of(low, high)
        upper = np.where(np.isfinite(high), high, np.maximum(low - 1, 0))
        lower = np.where(low > 0, low - 1, upper)
        first, number = distinct_rows(lower, upper)
        bottom, top = self.rise(lower[first]), self.rise(upper[first])
        zero_bottom, zero_top = (lower == 0).astype(float), (upper == 0).astype(float)
        return Cells(
            kind,
            ((top + bottom) / 2)[number],
            (np.maximum(top - bottom, 0) / 2)[number],
            -(zero_bottom + zero_top) / 2,
            (zero_bottom - zero_top) / 2,
        )


def kind_of(low: Array, high: Array) -> Array:
    """Each range's kind."""
    closed = np.isfinite(high)
    return np.where(low > 0, np.where(closed, BETWEEN, ABOVE), np.where(closed, BELOW, ANYTHING))


def take(inputs: Inputs, rows: Array | slice) -> Inputs:
    """The inputs of some rows."""
    return {name: values[rows] for name, values in inputs.items()}


def frequencies(frame: pd.DataFrame, column: str | None) -> Array:
    """How many units each row stands for."""
    if column is None:
        return np.ones(len(frame), dtype=np.int64)
    weights = table.as_numbers(frame[column].to_numpy(), column, frame.index)
    bad = ~((weights >= 0) & (weights < 1e15) & (weights == np.floor(weights)))
    if bad.any():
        raise InputError(
            f"weights={column!r} must hold frequencies, 0, 1, 2, ..., but has "
            f"{some(weights[bad])} ({table.rows(frame.index, bad)}). Correct those rows."
        )
    return weights.astype(np.int64)
