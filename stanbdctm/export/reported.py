"""The exported program's summary quantities: the data that they need, and their labels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.design.design import Design
from stanbdctm.design.parameters import OMEGA_GRID
from stanbdctm.design.priors import SPIKE_AND_SLAB
from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.group import Group
from stanbdctm.design.terms.linear import Linear
from stanbdctm.design.terms.offset import Offset
from stanbdctm.design.terms.specific_linear import SpecificLinear

Entry = tuple[str, str, str, str]
"""A name in Stan, the user's label, what kind of quantity it is, and its unit."""


@dataclass(frozen=True)
class Reported:
    """What `export/reported.stan.jinja` computes for a design."""

    design: Design

    @property
    def cuts(self) -> range:
        """The outcomes whose thresholds are reported."""
        baseline = self.design.baseline
        last = baseline.last if self._ordinal else baseline.first
        return range(baseline.first, last + 1)

    @property
    def two_penalties(self) -> list[str]:
        """The names of the terms with the omega prior."""
        return [t.name for t in self.design.terms if any(p.guided for p in t.parameters())]

    @property
    def selected(self) -> list[str]:
        """The names of the terms with the spike-and-slab prior."""
        return [term.name for term in self.design.terms if term.scale_prior() == SPIKE_AND_SLAB]

    @property
    def shift_of(self) -> dict[str, str]:
        """For each linear `cs()` term, the name of the term with its proportional part."""
        return {name: shift.name for name, (shift, _) in self._shifts.items()}

    @property
    def _ordinal(self) -> bool:
        return self.design.spec.family == "ordinal"

    @cached_property
    def _shifts(self) -> dict[str, tuple[Linear, list[int]]]:
        found = {}
        for term in self.design.shape:
            for shift in self.design.shift:
                if self._ordinal and isinstance(term, SpecificLinear) and isinstance(shift, Linear):
                    own, names = term.design.columns.names, shift.design.columns.names
                    if own[0] in names:
                        found[term.name] = shift, [names.index(name) + 1 for name in own]
        return found

    def stan_data(self) -> dict[str, Any]:
        """The centres and units that lead back to the user's data."""
        baseline = self.design.baseline
        data: dict[str, Any] = {"T": len(self.cuts)}
        if len(baseline.spacing):
            data["threshold_rise"] = baseline.rise(np.array(self.cuts))
        if self.design.has_hurdle:
            data["first_step"] = np.diff(baseline.rise(np.array([0.0, 1.0])), axis=0)[0]
        for term in self.design.terms:
            if isinstance(term, Linear | SpecificLinear):
                data[f"{term.name}_centre"] = term.design.centre
                data[f"{term.name}_divisor"] = term.design.unit
            elif isinstance(term, Offset):
                data[f"{term.name}_centre"] = term.centre
            elif isinstance(term, Group) and term.slopes:
                data[f"{term.name}_to_units"] = term.to_user_units()
        return data | {f"{name}_columns": columns for name, (_, columns) in self._shifts.items()}

    def labels(self) -> pd.DataFrame:
        """The map from Stan's names. Entries of the kind "summary" are `Fit.summary`'s rows."""
        design, entries = self.design, []
        for prefix, terms in design.parts.items():
            unit = "log scale" if prefix == "scale: " else "h"
            for term in terms:
                found = self._entries(term, unit)
                entries += [(stan, prefix + label, *rest) for stan, label, *rest in found]
        if design.has_hurdle:
            entries.append(("hurdle_intercept", "hurdle: intercept", "summary", "h"))
        if design.spec.link == "aranda-ordaz":
            entries.append(("lambda", "link: lambda", "summary", "none"))
        for j, cut in enumerate(self.cuts, 1):
            label = f"threshold[{design.response.cut_label(cut)}]"
            entries.append((f"threshold[{j}]", label, "summary", "h"))
        if not self._ordinal:
            entries.append(("baseline_sd", "sd(baseline)", "summary", "log gap"))
        entries.sort(key=lambda entry: entry[2] != "summary")
        return pd.DataFrame(entries, columns=["stan", "label", "kind", "unit"])

    def _entries(self, term: Term, unit: str) -> Iterator[Entry]:
        name, label = term.name, term.label
        if isinstance(term, Linear):
            specific = [c for shift, own in self._shifts.values() if shift is term for c in own]
            for k, column in enumerate(term.design.columns.names, 1):
                if k not in specific:
                    yield f"{name}_beta[{k}]", column, "summary", _per(unit, column)
        elif isinstance(term, SpecificLinear) and self._ordinal:
            for k, column in enumerate(term.design.columns.names, 1):
                for j, cut in enumerate(self.cuts, 1):
                    at = f"{column}[{self.design.response.cut_label(cut)}]"
                    yield f"{name}_beta[{k},{j}]", at, "summary", _per(unit, column)
        elif isinstance(term, Group):
            yield from _group_entries(term, unit)
        elif not isinstance(term, Offset):
            specific_term = any(term is other for other in self.design.shape)
            yield f"{name}_sd", f"sd({label})", "summary", "log gap" if specific_term else unit
        if name in self.two_penalties:
            yield f"{name}_omega", f"omega({label})", "summary", "none"
            for k, omega in enumerate(OMEGA_GRID, 1):
                point = f"omega({label}) = {omega:.2f}"
                yield f"{name}_omega_prob[{k}]", point, "omega", "probability"
        if name in self.selected:
            yield f"{name}_inclusion", label, "inclusion", "probability"


def _group_entries(term: Group, unit: str) -> Iterator[Entry]:
    name, grouping = term.name, term.grouping
    effects = list(enumerate(term.effect_names, 1))
    for i, effect in effects:
        stan = f"{name}_beta_sd[{i}]" if term.slopes else f"{name}_sd"
        yield stan, f"sd({effect} | {grouping})", "summary", _per(unit, effect)
    for (i, first), (j, second) in combinations(effects, 2):
        yield f"{name}_beta_cor[{i},{j}]", f"cor({first}, {second} | {grouping})", "summary", "none"
    for i, effect in effects:
        for k, group in enumerate(term.group_labels, 1):
            stan = f"{name}_beta[{k},{i}]" if term.slopes else f"{name}_coef[{k}]"
            yield stan, f"{effect} | {grouping}[{group}]", "group effect", _per(unit, effect)


def _per(unit: str, column: str) -> str:
    return unit if column == "1" else f"{unit} per unit of {column}"
