"""For each miss that the check flags, its likeliest cause and the change to the model for it."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.checks.comparisons import (
    WITH_DISPERSION,
    Comparison,
    factor_columns,
    overdispersed,
    pile_at_the_top,
    shifting_columns,
)
from stanbdctm.checks.evidence import Evidence
from stanbdctm.design.design import Design
from stanbdctm.design.specification import Specification
from stanbdctm.errors import InputError
from stanbdctm.families.family import MAIN, find_heaps
from stanbdctm.formula.parse import Call, Special
from stanbdctm.formula.syntax import columns_in, quoted
from stanbdctm.terms.context import Factor
from stanbdctm.terms.kinds import GRAMMAR

_CLEAR_SHIFT = 3
_FEW_VALUES = 15
_MOST_LEVELS = 20
_FEW_CATEGORIES = 12
"""With more, `cs()` is slow and its many effects are hard to read."""

_LEARNED_SHAPE, _LEARNED_LINK = {"family": "count"}, {"link": "learned"}


@dataclass(frozen=True)
class Remedy:
    """A sentence for the user, and the same as a `change` to the arguments of `Model`."""

    text: str
    change: Mapping[str, Any]


Advise = Callable[[list[Comparison]], Remedy | None]
"""Gives the remedy for all the misses that have one cause, if the model can take one."""


@dataclass(frozen=True)
class Adviser:
    """Advice on the `misses`, given the `columns` along which they were sought.

    Misses with one cause get one remedy, which covers all their columns. `series` names the columns
    within whose levels a serial correlation was sought.
    """

    evidence: Evidence
    misses: list[Comparison]
    columns: Mapping[str, pd.Series]
    series: list[str]

    @property
    def _spec(self) -> Specification:
        return self.evidence.design.spec

    @property
    def _dispersed(self) -> dict[str, str]:
        """The change to the parametric family that has a dispersion."""
        return {"family": WITH_DISPERSION["poisson" if self._spec.trials is None else "binomial"]}

    def remedies(self) -> dict[Comparison, Remedy]:
        """The remedy for each miss."""
        causes: dict[Advise, list[Comparison]] = {}
        for miss in self.misses:
            causes.setdefault(self._cause(miss), []).append(miss)
        remedies: dict[Comparison, Remedy] = {}
        for advise, misses in causes.items():
            remedies |= dict.fromkeys(misses, advise(misses) or self._search)
        return remedies

    @property
    def _search(self) -> Remedy:
        """What is left to say when no change is known to help."""
        several = len(self._spec.covariate_columns()) > 1
        term = "an interaction of the covariates" if several else "a further covariate"
        return Remedy(f"Try {term}, or let stanbdctm.auto() search.", {})

    def _cause(self, miss: Comparison) -> Advise:
        """The likeliest cause of a miss, as the method that advises on it.

        One fault shows in many comparisons. So the faults that distort most are ruled out first:
        dependence, the exposure, a stated model of the zeros, the location, and last the shape.
        """
        spec = self._spec
        if miss.check == "serial":
            return self._dependence
        if miss.check == "clustering":
            return self._clusters
        if any(m.column == spec.exposure_column and self._lacks_term(m) for m in self.misses):
            return self._exposure  # A wrong exposure distorts every other comparison.
        # A hurdle only trades zeros for ones, so where it misses them all else suffers too. Under
        # zero=, no term of the main formula could move them.
        zeros = {other.column for other in self.misses if other.check == "zeros"}
        zeros_missed_here = miss.column in zeros or (zeros and not miss.along_a_column)
        if zeros_missed_here and (spec.hurdle is not None or spec.zero is not None):
            return self._zeros
        if miss.check == "mean" and not miss.along_a_column:
            # A shift along any covariate shows among the fitted means too, so that is judged.
            shifts = (m for m in self.misses if self._lacks_term(m) or self._oversmoothed(m))
            miss = next(shifts, miss)
        if self._lacks_term(miss):
            return self._missing_terms
        if self._ceiling(self.misses):
            return self._ceiling
        return self._finer_curves if self._oversmoothed(miss) else self._cause_in_shape(miss)

    def _cause_in_shape(self, miss: Comparison) -> Advise:
        """The same for a miss that no shift of the distribution explains."""
        design, missed = self.evidence.design, {other.check for other in self.misses}
        if design.outcomes.ordinal:
            return self._frequencies if miss.check == "frequencies" else self._unequal_odds
        # A Poisson that lacks the overall shape misses the zeros and the spread everywhere.
        fixed_spread = design.family.name in WITH_DISPERSION
        if fixed_spread and "frequencies" in missed and miss.check != "mean":
            return self._frequencies
        # Zeros or a spread that differ between rows also move their means and frequencies.
        if "zeros" in missed and miss.check != "spread":
            return self._zeros
        if "spread" in missed and miss.check != "frequencies":
            return self._spread
        if miss.check != "mean":
            return self._frequencies
        has_term_to_add = miss.along_a_column and self._missing_term(miss.column)
        return self._missing_terms if has_term_to_add and not self._means([miss]) else self._means

    def _lacks_term(self, miss: Comparison) -> bool:
        """Whether whole distributions are shifted along the column, for want of a term."""
        return _is_shift(miss) and self._missing_term(miss.column) is not None

    def _oversmoothed(self, miss: Comparison) -> bool:
        """Whether they are shifted although the formula has a plain smooth of the column."""
        terms = self._spec.predictors()[MAIN].special
        return _is_shift(miss) and any(_smooths(term, miss.column) for term in terms)

    # The remedy for each cause

    def _missing_terms(self, misses: list[Comparison]) -> Remedy | None:
        columns = dict.fromkeys(miss.column for miss in misses if miss.along_a_column)
        return self._adding(" + ".join(filter(None, map(self._missing_term, columns))))

    def _exposure(self, misses: list[Comparison]) -> Remedy | None:
        name = str(self._spec.exposure_column)
        remedy = self._adding(f"np.log({quoted(name)})")
        cause = f"The counts are not proportional to {name}."
        return remedy and Remedy(f"{cause} {remedy.text}", remedy.change)

    def _finer_curves(self, misses: list[Comparison]) -> Remedy | None:
        columns = {miss.column for miss in misses if self._oversmoothed(miss)}
        formula, finer = self._spec.formula.split("~")[0] + "~", []
        for sign, piece, special in _pieces(self._spec.formula):
            for term in special:
                if any(_smooths(term, column) for column in columns):
                    piece = f"{term.label[:-1]}, k={3 * term.sizes[0]})"
                    finer.append(piece)
            formula += f" {sign} {piece}" if sign else f" {piece}"
        text, change = (
            f"Try {' and '.join(finer)}, which can bend more sharply.",
            {"formula": formula},
        )
        return Remedy(text, change) if self._allows(change) else None

    def _ceiling(self, misses: list[Comparison]) -> Remedy | None:
        """Counts that pile up at their largest value, whichever of the misses shows it."""
        top, response = pile_at_the_top(self.evidence), self.evidence.design.response
        piled = any(
            miss.outcomes[0] > top or (miss.outcomes[0] == top and miss.z > 0)
            for miss in self.misses
            if miss.outcomes
        )
        if not piled:
            return None
        family = {} if self.evidence.design.family.learns_shape else _LEARNED_SHAPE
        ceiling = self._first(family | {"trials": int(top)})
        return ceiling and Remedy(
            f"The counts pile up at {top:,.0f}, and the model predicts more. {ceiling.text[:-1]} "
            f"if that is their ceiling, or censored({response.expressions[0].source}, {top:.0f}) "
            f"if it stands for {top:,.0f} or more.",
            ceiling.change,
        )

    def _means(self, misses: list[Comparison]) -> Remedy | None:
        """A fixed link can misjudge a difference between means. Otherwise a term is missing."""
        return None if self.evidence.design.family.on_mean else self._first(_LEARNED_LINK)

    def _zeros(self, misses: list[Comparison]) -> Remedy | None:
        """A model of the zeros is extended. Where `zero=` cannot be had, `inflation=` adds some."""
        zero = {"zero": self._extended("zero", misses), "hurdle": None}
        inflation = {"inflation": self._extended("inflation", misses)}
        if self._spec.exposure_column is None:
            return self._first(zero, inflation)
        # A rate is most simply that of the units at risk, but inflation cannot take zeros away.
        if any(miss.z > 0 for miss in misses if miss.check == "zeros"):
            return self._first(inflation, zero, self._dispersed | zero)
        return self._first(zero, self._dispersed | zero)

    def _spread(self, misses: list[Comparison]) -> Remedy | None:
        scale = {"scale": self._extended("scale", misses)}
        return self._first(scale, self._dispersed | scale, self._dispersed)

    def _unequal_odds(self, misses: list[Comparison]) -> Remedy | None:
        design, scale = self.evidence.design, {"scale": self._extended("scale", misses)}
        sources = " + ".join(self._sources(misses))
        suits = sources and design.outcomes.highest < _FEW_CATEGORIES and not design.shape
        if suits and (specific := self._adding(f"cs({sources})")):
            simpler = f" If only the spread differs, {_arguments(scale)} is simpler."
            return Remedy(specific.text + (simpler if self._first(scale) else ""), specific.change)
        return self._first(scale, _LEARNED_LINK) if sources else self._first(_LEARNED_LINK)

    def _frequencies(self, misses: list[Comparison]) -> Remedy | None:
        spec, rows, baseline = self._spec, self.evidence.rows, self.evidence.design.family
        ranges = [(*miss.outcomes, miss.z > 0) for miss in misses if miss.outcomes]
        # A learned baseline can bend to meet a spike of zeros, and then expects too many ones.
        spike = np.average(rows.high == 0, weights=rows.weights) > 0.1
        zeros = any(end == 0 or (spike and start == 1 and not more) for start, end, more in ranges)
        heaps = {
            int(start) for start, end, more in ranges if baseline.first < start == end and more
        }
        # In a fixed family, single outcomes in excess are far likelier its shape than heaps.
        ordinal = self.evidence.design.outcomes.ordinal
        changes: list[dict[str, Any]] = [] if ordinal else [_LEARNED_SHAPE]
        if (spec.exposure_column is not None or spec.trials) and overdispersed(self.evidence):
            changes.insert(0, self._dispersed)
        if heaps:
            detected = not spec.heaps and heaps & {*find_heaps(rows.low, rows.weights, 1)}
            changes.append({"heaps": True if detected else sorted({*baseline.heaps, *heaps})})
        if zeros and spec.zero is None:
            changes.append({"zero": self._extended("zero", self.misses), "hurdle": None})
            changes.append({"inflation": self._extended("inflation", self.misses)})
        if len(np.unique(rows.low)) <= _FEW_VALUES:
            changes.append({"family": "ordinal"})
        return self._first(*changes, {"baseline_k": 2 * spec.baseline_k}, _LEARNED_LINK)

    def _dependence(self, misses: list[Comparison]) -> Remedy | None:
        time = misses[0].column
        within = f", by={quoted(self.series[0])}" if len(self.series) == 1 else ""
        has_distances = not isinstance(self.columns[time].dtype, pd.CategoricalDtype)
        has_series = any(term.known_as == "ar()" for term in self.evidence.design.shift)
        suits_ar = has_distances and misses[0].z > 0 and not has_series
        remedy = self._adding(f"ar({quoted(time)}{within})") if suits_ar else None
        return remedy or self._first(*({"clusters": name} for name in self.series))

    def _clusters(self, misses: list[Comparison]) -> Remedy:
        name = max(misses, key=lambda miss: miss.observed / miss.expected).column
        return self._first({"clusters": name}) or Remedy(
            f"Try {_arguments({'clusters': name})} in place of group terms and ar(). Add "
            f"C({quoted(name)}) for effects within each, if no covariate is constant there.",
            {},
        )

    # Writing the changes

    def _missing_term(self, name: str) -> str | None:
        """The term that would follow the column more freely than the formula does."""
        design, values, source = self.evidence.design, self.columns[name], quoted(name)
        distinct = values.nunique()
        if name not in shifting_columns(design):
            if name == self._spec.exposure_column:
                return f"np.log({source})"
            if self._measured(name) and distinct > _MOST_LEVELS:
                return f"s({source})"
            if distinct > _MOST_LEVELS:
                return f"(1 | {source})"
            return f"C({source})" if values.dtype.kind in "iufmM" else source
        smooth = any(source in term.lines for term in design.shift)
        if smooth or distinct < 3 or not self._measured(name):
            return None
        return f"s({source})" if distinct > 3 else f"I({source}**2)"

    def _measured(self, name: str) -> bool:
        """Whether a column holds numbers or times that do not serve as labels."""
        design = self.evidence.design
        labelled = name in design.group_columns | factor_columns(design)
        return self.columns[name].dtype.kind in "iufmM" and not labelled

    def _sources(self, misses: list[Comparison]) -> list[str]:
        """The misses' columns as plain terms, written as the formula has them."""
        written = {
            covariate.expression.columns[0]: covariate.expression.source
            for term in reversed(self.evidence.design.terms)
            for covariate in term.covariates
            if len(covariate.expression.columns) == 1
        }
        if (exposure := self._spec.exposure_column) is not None:
            written[exposure] = f"np.log({quoted(exposure)})"
        names = dict.fromkeys(miss.column for miss in misses if miss.column in self.columns)
        return [written.get(name, quoted(name)) for name in names]

    def _extended(self, argument: str, misses: list[Comparison]) -> str:
        """A further formula with the main one's terms and the misses' columns.

        A column that it has already becomes a curve.
        """
        formula = getattr(self._spec, argument)
        if formula is None:
            plain = " + ".join(plain_terms(self.evidence.design)) or "1"
            formula = f"~ {plain if argument == 'scale' else main_terms(self._spec)}"
        present = Call("", "", formula.split("~", 1)[-1].strip(), GRAMMAR).terms()
        terms = self._sources([miss for miss in misses if miss.column not in present.columns()])
        for name in dict.fromkeys(miss.column for miss in misses if getattr(self._spec, argument)):
            smooth = any(_smooths(term, name) for term in present.special)
            if name in present.columns() and not smooth and self._measured(name):
                terms += [f"s({quoted(name)})"] if self.columns[name].nunique() > 3 else []
        return " + ".join([formula, *terms]).replace("~ 1 + ", "~ ")

    def _adding(self, terms: str) -> Remedy | None:
        change = {"formula": f"{self._spec.formula} + {terms}"}
        remedy = Remedy(f"Try adding {terms} to the formula.", change)
        return remedy if self._allows(change) else None

    def _first(self, *changes: Mapping[str, Any]) -> Remedy | None:
        """The first of these that changes the model and that it can take."""
        for change in changes:
            new = {k: value for k, value in change.items() if value != getattr(self._spec, k)}
            if any(value is not None for value in new.values()) and self._allows(new):
                return Remedy(f"Try {_arguments(new)}.", new)
        return None

    def _allows(self, change: Mapping[str, Any]) -> bool:
        """Whether the model could be built with this change, so advice never ends in an error."""
        try:
            changed(self._spec, change)
        except InputError:
            return False
        return True


def changed(spec: Specification, change: Mapping[str, Any]) -> Specification:
    """The arguments after a remedy. A new family or kind of effect brings its own link.

    A ceiling brings its own scale for the baseline.
    """
    follows = {"link": None, "effects": None} if {"family", "effects"} & change.keys() else {}
    follows |= {"baseline_scale": None} if "trials" in change else {}
    return Specification.checked(**asdict(spec) | follows | dict(change))


def _is_shift(miss: Comparison) -> bool:
    """Whether the mean quantile residual moves clearly along the column, and explains the miss."""
    return miss.shift_z >= max(_CLEAR_SHIFT, abs(miss.z) / 2)


def _arguments(change: Mapping[str, Any]) -> str:
    """As they are written in a call."""
    return ", ".join(
        f"{name}={json.dumps(value, ensure_ascii=False) if isinstance(value, str) else value}"
        for name, value in change.items()
    )


def plain_terms(design: Design) -> list[str]:
    """The main formula's covariates, each once, but for factors that would drown the rest."""
    covariates = [c for term in design.shift if term.parameters() for c in term.covariates]
    few = [c for c in covariates if not (isinstance(c, Factor) and len(c.levels) > _MOST_LEVELS)]
    return list(dict.fromkeys(covariate.expression.source for covariate in few))


def main_terms(spec: Specification) -> str:
    """The main formula's terms as a formula for the zeros takes them.

    Such a model takes the zeros from every one of those terms, so it needs them all again. It has
    an intercept, `cs(x)` is x there, and offsets and series are left out.
    """
    pieces = []
    for sign, piece, special in _pieces(spec.formula):
        kinds = {term.kind.known_as for term in special}
        if "cs()" in kinds:
            piece = piece[piece.index("(") + 1 : -1].strip()
        if not kinds & {"offset()", "ar()"} and piece not in ("0", "1"):
            pieces.append(f"{sign or '+'} {piece}")
    return " ".join(pieces).removeprefix("+ ") or "1"


def _pieces(formula: str) -> list[tuple[str, str, list[Special]]]:
    """The pieces of the right-hand side: each one's sign, its text and its special terms."""
    right = Call("", "", formula, {}).split("~")[-1][1]
    pieces = [(sign, piece) for sign, piece in Call("", "", right, {}).split("+", "-") if piece]
    return [(sign, piece, Call("", "", piece, GRAMMAR).terms().special) for sign, piece in pieces]


def _smooths(term: Special, column: str) -> bool:
    """Whether the term is an ordinary `s()` of this column alone."""
    plain = term.kind.template == "smooth" and term.sizes and term.option is None
    return bool(plain) and [*map(columns_in, term.expressions)] == [[column]]
