"""The design: one immutable value from which the program, its data and predictions follow."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array
from stanbdctm.design.specification import PARTS, Specification
from stanbdctm.distributions.families.base import Family
from stanbdctm.distributions.outcomes import Outcomes
from stanbdctm.distributions.response import Response
from stanbdctm.errors import warn
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter
from stanbdctm.tables import intake, table
from stanbdctm.terms.context import GROUPS, NEW_GROUPS, Reading
from stanbdctm.terms.kinds.base import Term
from stanbdctm.terms.kinds.specific import Specific
from stanbdctm.terms.standardized import Aliased

Inputs = dict[str, Array]
"""Each term's inputs for some rows, by the term's name."""

BELOW, BETWEEN, ABOVE, ANYTHING = range(4)
"""Kinds of range of outcomes: open below, closed, open above, and open at both ends."""


@dataclass(frozen=True)
class Design:
    """h(y | x) = (baseline, with gaps changed by `shape`, - `shift`) / exp(`scale`).

    With a hurdle, h(0 | x) lies below h(1 | x) by a gap of its own, changed by `hurdle`. With a
    zero part, `zero` adds up to the log odds of Y > 0, and h describes the counts from 1.
    """

    spec: Specification
    response: Response
    baseline: Family
    shift: tuple[Term, ...]
    shape: tuple[Specific, ...]
    hurdle: tuple[Term, ...]
    scale: tuple[Term, ...]
    priors: dict[str, Prior]
    aliased: tuple[Aliased, ...] = ()
    zero: tuple[Term, ...] = ()

    @property
    def outcomes(self) -> Outcomes:
        """The values that the response can take."""
        return self.response.outcomes

    @property
    def has_hurdle(self) -> bool:
        """Whether zeros have a gap of their own."""
        return self.spec.hurdle is not None

    @property
    def has_zero(self) -> bool:
        """Whether zeros have a regression of their own."""
        return self.spec.zero is not None

    @property
    def has_baseline(self) -> bool:
        """Whether the distribution is F of a transformation."""
        return self.baseline.likelihood == "transformation"

    def facts(self) -> dict[str, str]:
        """What a reader should know of the model beyond its formulas."""
        spec, link = self.spec, f", {self.spec.link} link" if self.has_baseline else ""
        facts = {
            "Model": self.baseline.title + link,
            "Effects": "on the log of the mean" if self.baseline.on_mean else None,
            "Exposure": spec.exposure,
            "Heaps": spec.heaps and (", ".join(map(str, self.baseline.jumps)) or "none were found"),
            "Survey weights": spec.survey_weights,
            "Strata": spec.strata,
            "Clusters": spec.clusters,
        }
        return {name: text for name, text in facts.items() if isinstance(text, str)}

    def ratio_name(self, prefix: str = "") -> tuple[str, int] | None:
        """What exp(sign * coefficient) is in the part with this prefix, and that sign."""
        if prefix:
            return {"zero: ": ("odds ratio", 1), "scale: ": ("ratio of scales", 1)}.get(prefix)
        if self.baseline.on_mean:
            return ("ratio of means", 1) if self.spec.exposure is None else ("rate ratio", 1)
        ratios = {"logit": ("odds ratio", 1), "cloglog": ("hazard ratio", -1)}
        return None if self.scale or self.spec.truncate else ratios.get(self.spec.link)

    @property
    def parts(self) -> dict[str, tuple[Term, ...]]:
        """The terms, by the prefix of their labels."""
        return {"": self.shift + self.shape} | {f"{p}: ": getattr(self, p) for p in PARTS}

    @property
    def terms(self) -> tuple[Term, ...]:
        """Every term, part by part."""
        return tuple(term for terms in self.parts.values() for term in terms)

    @property
    def declared(self) -> list[Term]:
        """The terms in the order of their parameters: groups last, from coarse to fine."""
        return sorted(
            self.terms,
            key=lambda term: max((p.size for p in term.parameters() if p.by_group), default=0),
        )

    @property
    def group_columns(self) -> set[str]:
        """The columns that name groups."""
        return {name for term in self.terms for own in term.groupings for name in own.columns}

    @property
    def only_groups(self) -> set[str]:
        """The columns that name groups and do nothing else."""
        covariates = [covariate for term in self.terms for covariate in term.covariates]
        return self.group_columns - {name for c in covariates for name in c.expression.columns}

    def parameters(self) -> list[Parameter]:
        """Stan's parameters, in the program's order."""
        found = self.baseline.parameters()
        if self.has_hurdle:
            found.append(Parameter("hurdle_gap", kind="positive"))
        if self.has_zero:
            label = "zero: intercept"
            found.append(Parameter.real("zero_intercept", self.priors[label], label))
        if self.spec.link == "aranda-ordaz":
            found.append(Parameter("lambda", kind="positive"))
        prefixes = {term.name: prefix for prefix, terms in self.parts.items() for term in terms}
        for term in self.declared:
            for parameter in term.parameters():
                labels = tuple(prefixes[term.name] + label for label in parameter.labels)
                found.append(replace(parameter, labels=labels))
        return found

    def inputs(self, reading: Reading) -> Inputs:
        """Every term's inputs."""
        for aliased in self.aliased:
            aliased.check(reading)
        return {term.name: term.inputs(reading) for term in self.terms}

    def read(
        self,
        data: Any,
        new_groups: str = "error",
        seed: int = 0,
        quiet: bool = False,
        response: bool = False,
        groups: str = "own",
    ) -> tuple[pd.DataFrame, Inputs]:
        """A user's table, cleaned, and its terms' inputs. `quiet` leaves out the warnings."""
        one_of(new_groups, NEW_GROUPS, "new_groups")
        one_of(groups, GROUPS, "groups")
        data, absent = table.as_frame(data), set()
        if groups != "own":
            absent = self.only_groups
        elif new_groups != "error":
            absent = self.only_groups - set(map(str, data.columns))
        wanted = [*self.response.columns * response, *self.spec.covariate_columns()]
        columns = [name for name in dict.fromkeys(wanted) if name not in absent]
        frame = intake.new_rows(data, columns, self.spec.missing_values)
        reading = Reading(frame, new_groups, seed, groups=groups)
        inputs = self.inputs(reading)
        for note in [] if quiet else reading.notes.values():
            warn(note)
        return reading.frame, inputs

    def on_spline(self, outcomes: Array) -> Array:
        """Where to evaluate the baseline for these outcomes. With a model of zeros, from 1 on."""
        return np.maximum(outcomes, 1) if self.has_hurdle or self.has_zero else outcomes

    def ends(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Each range's kind, and the outcomes at whose upper ends it starts and stops.

        An open range has one end, which is given twice. With a zero part these are of the counts
        from 1, for which a zero is no evidence.
        """
        lowest = int(self.has_zero)
        closed = np.isfinite(high) & (high >= lowest)
        kind = np.where(
            low > lowest, np.where(closed, BETWEEN, ABOVE), np.where(closed, BELOW, ANYTHING)
        )
        upper = np.where(closed, high, np.maximum(low - 1, lowest))
        return kind, np.where(kind == BETWEEN, low - 1, upper), upper


def take(inputs: Inputs, rows: Array | slice) -> Inputs:
    """The inputs of some rows."""
    return {name: values[rows] for name, values in inputs.items()}
