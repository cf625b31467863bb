"""The models that a search may try: changes to the arguments that the user left open."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from stanbdctm.arrays import cached_property
from stanbdctm.checks.advice import main_terms, plain_terms
from stanbdctm.design.specification import Specification
from stanbdctm.errors import InputError
from stanbdctm.families.family import find_heaps
from stanbdctm.records import Prepared

_PARAMETRIC = {
    "negbinomial": "negative binomial",
    "poisson": "Poisson",
    "betabinomial": "beta-binomial",
    "binomial": "binomial",
}

_MOST_CATEGORIES = 12
_FEWEST_ZEROS = 5


@dataclass(frozen=True)
class Change:
    """A value for one argument of `Model`, with a short name and a phrase for the account.

    `size` is how many steps of complexity it adds. A change of link adds none.
    """

    argument: str
    value: Any
    name: str
    meaning: str
    size: int = 0


_LEARNED_LINK = Change("link", "learned", "learned link", "a learned link")
"""It comes close to every fixed link, so that trying those too would only cost time."""


@dataclass(frozen=True)
class Candidate:
    """The user's model with some changes."""

    changes: frozenset[Change] = field(default_factory=frozenset)

    @property
    def ordered(self) -> list[Change]:
        """The changes, the simple ones first."""
        return sorted(self.changes, key=lambda change: (change.size > 0, change.argument))

    @property
    def name(self) -> str:
        """Its row of the table."""
        return " + ".join(change.name for change in self.ordered) or "default"

    @property
    def size(self) -> int:
        """How much more complex it is than the default."""
        return sum(change.size for change in self.changes)

    @property
    def is_parametric(self) -> bool:
        """Whether it is one of the parametric families."""
        return self.arguments.get("family") in _PARAMETRIC

    @property
    def arguments(self) -> dict[str, Any]:
        """The changes as arguments of `Model`."""
        return {change.argument: change.value for change in self.ordered}

    def changed(self, change: Change) -> "Candidate":
        """With this change in place of any other to the same argument."""
        return Candidate(self.without(change.argument).changes | {change})

    def without(self, *arguments: str) -> "Candidate":
        """With these arguments back at their defaults."""
        return Candidate(frozenset(c for c in self.changes if c.argument not in arguments))


@dataclass(frozen=True)
class Choices:
    """The user's model, and the names of the arguments that the user stated."""

    model: Prepared
    stated: Collection[str]

    def specification(self, candidate: Candidate) -> Specification:
        """The candidate's arguments, checked as `Model` checks them."""
        spec = self.model.design.spec
        given = {argument.name: getattr(spec, argument.name) for argument in fields(spec)}
        follows = ("link", "effects") if {"family", "effects"} & candidate.arguments.keys() else ()
        unsettled = {name: None for name in follows if name not in self.stated}
        return Specification.checked(**given | unsettled | candidate.arguments)

    def allows(self, candidate: Candidate) -> bool:
        """Whether its arguments go together."""
        try:
            self.specification(candidate)
        except InputError:
            return False
        return True

    def _open(self, argument: str) -> bool:
        options = self.model.design.spec.family_class.options
        return argument in options and argument not in self.stated

    def links(self, candidate: Candidate) -> list[Candidate]:
        """The candidate under its default link and a learned one, or in each parametric family."""
        if candidate.is_parametric:
            others = [c for c in self.families() if c.is_parametric]
            return list(filter(self.allows, (candidate.changed(*c.changes) for c in others)))
        plain = candidate.without("link")
        if not self._open("link") or not self.model.design.outcomes.ordinal:
            return [candidate]
        return [plain, plain.changed(_LEARNED_LINK)]

    def on_the_mean(self, candidate: Candidate) -> list[Candidate]:
        """The learned shape with effects on the mean, and with the changes that can stay."""
        change = Change("effects", "mean", "mean effects", "effects on the log of the mean")
        moved, is_open = Candidate().changed(change), self._open("effects")
        if not is_open or self.model.design.family.on_mean or not self.allows(moved):
            return []
        for kept in candidate.ordered:
            moved = moved.changed(kept) if self.allows(moved.changed(kept)) else moved
        return [moved]

    def families(self) -> list[Candidate]:
        """The other families for counts, if every stated argument applies to them."""
        design = self.model.design
        shaping = {"link", "baseline_k", "baseline_scale"} & set(self.stated)
        fixed = "family" in self.stated and not design.family.learns_shape
        if design.outcomes.ordinal or fixed or shaping:
            return []
        changes = [
            Change("family", family, name, f"the {name} distribution")
            for family, name in _PARAMETRIC.items()
        ]
        changes.append(Change("family", "count", "learned shape", "the learned shape"))
        changes = [change for change in changes if change.value != design.spec.family]
        return list(filter(self.allows, map(Candidate().changed, changes)))

    def sequential(self, candidate: Candidate) -> list[Candidate]:
        """For three categories or more, the candidate as a sequence of steps, under logit."""
        design, meaning = self.model.design, "a sequence of steps from one category to the next"
        if not design.outcomes.ordinal or design.outcomes.highest < 2 or not self._open("link"):
            return []
        change = Change("family", "sequential", "sequential", meaning)
        moved = candidate.without("link").changed(change)
        return [moved] if change.value != design.spec.family and self.allows(moved) else []

    def additions(self, candidate: Candidate) -> dict[str, Candidate]:
        """For each argument, the candidate with its next value."""
        additions, learns_shape = {}, self.specification(candidate).family_class.learns_shape
        for argument, ladder in self._ladders.items():
            # A learned shape can itself make any share of zeros, so it tells that share from
            # inflation only weakly. The zero part does the same job there, where it is allowed.
            if argument == "inflation" and "zero" in additions and learns_shape:
                continue
            reached = [i + 1 for i, change in enumerate(ladder) if change in candidate.changes]
            for change in ladder[sum(reached) :][:1]:
                if self.allows(larger := candidate.changed(change)):
                    additions[argument] = larger
        return additions

    @cached_property
    def _ladders(self) -> Mapping[str, list[Change]]:
        """For each open argument that these rows give a reason to try, its values in turn."""
        ladders = {name: ladder for name, ladder in self._shapes().items() if self._open(name)}
        if self._open("scale"):
            ladders["scale"] = self._scales()
        return ladders | {"formula": self._specific()}

    def _shapes(self) -> dict[str, list[Change]]:
        """The changes to the shape of a distribution of counts."""
        design, weights = self.model.design, self.model.weights
        if design.outcomes.ordinal:
            return {}
        low, high = design.response.ranges(self.model.frame)
        exact, distinct = low == high, len(np.unique(low))
        sizes = [
            Change("baseline_k", k, f"baseline {k}", f"a baseline of {k} B-splines", size)
            for size, k in enumerate((16, 32), 1)
            if distinct > k / 2
        ]
        even = Change("baseline_scale", "identity", "even knots", "knots evenly spaced in y")
        terms = f"~ {main_terms(design.spec)}"
        zero = Change("zero", terms, "zero part", "a regression of its own for the zeros", 1)
        inflation = Change("inflation", terms, "inflation", "a share that is not at risk", 1)
        enough_zeros = weights[high == 0].sum() >= _FEWEST_ZEROS and low.max() > 1
        heaps = Change("heaps", True, "heaps", "heaps at the counts that people favour", 1)
        first = max(int(low.min()) - 1, 1)
        return {
            "baseline_k": sizes,
            "baseline_scale": [even]
            if distinct > 8 and design.spec.baseline_scale == "log"
            else [],
            "zero": [zero] if enough_zeros else [],
            "inflation": [inflation] if enough_zeros else [],
            "heaps": [heaps] if find_heaps(low[exact], weights[exact], first) else [],
        }

    def _scales(self) -> list[Change]:
        """First along straight lines, and then with the formula's smooths and groups."""
        design, meaning = self.model.design, "a spread that varies with the covariates"
        if design.family.last < 1:
            return []
        linear = Change("scale", f"~ {' + '.join(self._covariates)}", "scale", meaning, 1)
        whole = replace(linear, value=f"~ {main_terms(design.spec)}", name="full scale", size=2)
        kinds = {term.kind.known_as for term in design.spec.predictors()[""].special}
        has_more = bool(kinds) and not kinds & {"cs()", "offset()", "ar()"}
        return ([linear] if self._covariates else []) + ([whole] if has_more else [])

    def _specific(self) -> list[Change]:
        """`cs()` includes the plain term, so it takes only lines that the formula has already."""
        design = self.model.design
        if design.shape or not design.family.learns_shape or design.family.last < 1:
            return []
        if design.outcomes.ordinal and design.outcomes.highest >= _MOST_CATEGORIES:
            return []
        held = {term[0] for term in design.spec.predictors()[""].linear if len(term) == 1}
        held |= {source for term in design.shift for source in term.lines}
        terms = " + ".join(source for source in self._covariates if source in held)
        formula = f"{design.spec.formula} + cs({terms})"
        change = Change("formula", formula, "cs()", "effects that differ by outcome", 1)
        return [change] if terms else []

    @cached_property
    def _covariates(self) -> list[str]:
        return plain_terms(self.model.design)
