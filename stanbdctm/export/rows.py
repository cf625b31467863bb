"""The exported program's quantities for each row: log likelihood, replicates and predictions."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.design import splines
from stanbdctm.design.baseline import CountBaseline
from stanbdctm.design.context import Reading
from stanbdctm.design.design import Design, Inputs, frequencies
from stanbdctm.design.specification import whole_number
from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.group import Group
from stanbdctm.errors import InputError
from stanbdctm.posterior.predictive import read_rows
from stanbdctm.program.outline import Outline
from stanbdctm.sampling.problem import Problem


@dataclass
class RowQuantities:
    """What `export/rows.stan.jinja` computes, its data, and the tables that label its output.

    `new` is the outline for the new rows. Where they have unseen groups, it holds the term in
    `widened` in place of the trained one.
    """

    problem: Problem
    log_likelihood: bool = False
    replicates: bool = False
    new: Outline | None = None
    fresh: bool = False
    widened: dict[str, Group] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add_training(self, frame: pd.DataFrame, log_likelihood: bool, replicates: bool) -> None:
        """The log likelihood and a replicate, as asked, for each row of positive weight."""
        design, rows = self.problem.design, self.problem.rows
        self.log_likelihood, self.replicates = log_likelihood, replicates
        weights = frequencies(frame, design.spec.weights)
        frame, weights = frame[weights > 0], weights[weights > 0]
        self.data["R"] = len(frame)
        self.tables["rows.csv"] = _numbered(frame.index).assign(weight=weights)
        if log_likelihood:
            position = np.where(rows.position < 0, len(rows.low), rows.position) + 1
            self.data["distinct"] = position[: len(frame)]
            if design.response.smallest:
                self.data["untruncated"] = position[len(frame) :]
        if replicates:
            self._add_rows("row_", design, design.inputs(Reading(frame)))
            if isinstance(design.baseline, CountBaseline):
                self.data |= _cubic_pieces(design.baseline)
            if smallest := design.response.smallest:
                self.data["below_smallest"] = design.rise(np.array([smallest - 1.0]))[0]

    def add_new(self, new: Any, max_count: int | None, new_groups: str) -> None:
        """The probability of each outcome in each row of `new`."""
        design = self.problem.design
        frame, inputs = read_rows(design, new, design.spec.covariate_columns(), new_groups, 0)
        self.data["new_N"], self.fresh = len(frame), new_groups == "fresh"
        self.tables["new_rows.csv"] = _numbered(frame.index)
        if design.response.levels is None:
            self._add_counts(max_count, len(frame))
        elif max_count is not None:
            raise InputError('max_count= is for family="count".')
        parts: dict[str, Any] = {
            part: tuple(self._widen(term, inputs) for term in getattr(design, part))
            for part in ("shift", "hurdle", "scale")
        }
        self.new = replace(self.problem.outline, design=replace(design, **parts))
        self._add_rows("new_", self.new.design, inputs)

    def _add_counts(self, max_count: int | None, size: int) -> None:
        design, rows = self.problem.design, self.problem.rows
        if max_count is None:
            max_count = int(max(rows.low.max(), rows.high[np.isfinite(rows.high)].max(initial=0)))
        count = whole_number(max_count, "max_count", design.response.smallest) + 1
        cells = count * max(size, len(design.baseline.spacing))
        limits.TABLE_CELLS.check(cells, "new_prob", "Pass a smaller max_count.")
        self.data |= {"new_J": count, "new_rise": design.rise(np.arange(float(count)))}
        self.tables["outcomes.csv"] = _outcomes(range(count))

    def _widen(self, term: Term, inputs: Inputs) -> Term:
        """Number a term's unseen groups after its known ones, in `inputs`, under a new name."""
        if not isinstance(term, Group) or (inputs[term.name][:, 0] >= 0).all():
            return term
        wider, own = replace(term, name=f"wider_{term.name}"), inputs[term.name].copy()
        unseen = own[:, 0] < 0
        own[unseen, 0] = len(term.groups) + pd.factorize(own[unseen, 0])[0]
        inputs[wider.name], self.widened[term.name] = own, wider
        self.data[f"{wider.name}_K"] = int(own[:, 0].max()) + 1
        return wider

    def _add_rows(self, prefix: str, design: Design, inputs: Inputs) -> None:
        for term in design.terms:
            own = term.row_data(inputs[term.name])
            self.data |= {prefix + name: values for name, values in own.items()}
        if design.response.smallest:
            self.data["smallest"] = design.response.smallest
        if design.response.levels is not None:
            self.tables["outcomes.csv"] = _outcomes(design.response.levels)


def _numbered(index: pd.Index) -> pd.DataFrame:
    labels = [f"label {level + 1}" for level in range(index.nlevels)]
    table = index.to_frame(index=False, name=labels if index.nlevels > 1 else "label")
    table.insert(0, "number", np.arange(1, len(index) + 1))
    return table


def _outcomes(labels: Any) -> pd.DataFrame:
    return _numbered(pd.Index(labels))


def _cubic_pieces(baseline: CountBaseline) -> dict[str, Any]:
    """The baseline's loadings at any count, at a size that does not grow with the largest one."""
    breaks = np.union1d([0], baseline.knots[splines.DEGREE : -splines.DEGREE])
    nodes = np.linspace(0, 1, 4)
    points = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes
    rise = baseline.rise((np.expm1(points) if baseline.log_scale else points).ravel())
    powers = np.vander(nodes, increasing=True)
    return {
        "pieces": len(points),
        "breaks": breaks,
        "cubic": np.linalg.solve(powers, rise.reshape(len(points), len(nodes), -1)),
        "last": baseline.last,
        "last_step": np.diff(baseline.rise(baseline.last + np.arange(2.0)), axis=0)[0],
    }
