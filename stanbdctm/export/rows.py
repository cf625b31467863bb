"""The data and the labels of a bundle's optional quantities for each row."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arguments import one_of
from stanbdctm.program.data import response_data
from stanbdctm.program.outline import Outline
from stanbdctm.records import Prepared
from stanbdctm.terms.context import Reading


@dataclass
class RowQuantities:
    """The outline with those quantities, their data, and the tables that label them."""

    model: Prepared
    outline: Outline
    data: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add_training(self, log_likelihood: bool, replicates: bool) -> None:
        """The log likelihood and a replicate, as asked, for each row of positive weight."""
        design, weights = self.model.design, self.model.weights
        self.outline = replace(self.outline, log_likelihood=log_likelihood, replicates=replicates)
        frame, weights = self.model.frame[weights > 0], weights[weights > 0]
        self.data["R"] = len(frame)
        self.tables["rows.csv"] = numbered(frame.index).assign(weight=weights)
        inputs = design.inputs(Reading(frame))
        per_row = [term.row_data(inputs[term.name]) for term in design.terms]
        if log_likelihood:
            per_row.append(response_data(self.outline, *design.response.ranges(frame)))
        self._add_rows("row_", per_row)
        if replicates and design.outcomes.ordinal:
            self._list_outcomes(int(design.outcomes.highest))

    def add_new(self, new: Any, max_count: int | None, new_groups: str) -> None:
        """The probability of each outcome in each row of `new`."""
        one_of(new_groups, ("error", "zero", "fresh"), "In a bundle, new_groups")
        design, largest = self.model.design, self.model.problem.rows.largest
        frame, inputs = design.read(new, new_groups)
        last = design.outcomes.last_listed(max_count, largest, design.response.smallest)
        limits.TABLE_CELLS.check((last + 1) * len(frame), "new_prob", "Pass a smaller max_count.")
        self.outline = replace(self.outline, new_groups=new_groups)
        self.data |= {"new_N": len(frame), "new_J": last + 1}
        self.tables["new_rows.csv"] = numbered(frame.index)
        self._list_outcomes(last)
        self._add_rows("new_", [term.new_row_data(inputs[term.name]) for term in design.terms])

    def _list_outcomes(self, last: int) -> None:
        labels = self.model.design.outcomes.labels(range(last + 1))
        self.tables["outcomes.csv"] = numbered(pd.Index(labels))

    def _add_rows(self, prefix: str, terms: list[dict[str, Any]]) -> None:
        design = self.model.design
        self.data |= {prefix + name: values for own in terms for name, values in own.items()}
        self.data["smallest"] = design.response.smallest + self.outline.first_number
        self.data |= design.family.prediction_data()


def numbered(index: pd.Index) -> pd.DataFrame:
    """The labels behind Stan's indices."""
    labels = [f"label {level + 1}" for level in range(index.nlevels)]
    table = index.to_frame(index=False, name=labels if index.nlevels > 1 else "label")
    table.insert(0, "number", np.arange(1, len(index) + 1))
    return table
