"""A model's arguments, checked, apart from its table."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from itertools import islice
from numbers import Real
from typing import Any

from stanbdctm import arguments
from stanbdctm.arguments import one_of, whole_number
from stanbdctm.data import table
from stanbdctm.data.table import MissingValues, checked_missing_values
from stanbdctm.errors import FormulaError, InputError
from stanbdctm.families.catalogue import FAMILIES
from stanbdctm.families.family import MAIN, Family
from stanbdctm.families.links import LINKS, Learned
from stanbdctm.families.parts import PARTS, Part
from stanbdctm.formula import parse, syntax
from stanbdctm.terms.bases import checked_maps
from stanbdctm.terms.context import Pairs
from stanbdctm.terms.kinds import GRAMMAR
from stanbdctm.terms.offset import Exposure
from stanbdctm.terms.trials import Trials

_NOT_WITH_A_SURVEY = {
    "group terms": "the design's adjustment does not apply to group effects. Leave the group terms "
    "out and pass the grouping as clusters=, or keep them and leave the design out",
    "ar()": "the design's adjustment does not apply to a series' effects. Leave one of them out",
}

_REFUSED = {
    "heaps=": {"cs()": "a heap has no neighbours among the gaps. Use scale= for varying spread"},
    **dict.fromkeys(["survey_weights=", "strata=", "clusters="], _NOT_WITH_A_SURVEY),
}
"""Pairs that cannot go together, and why. Families and parts list their own in `refused`."""

FURTHER_FORMULAS = ("hurdle", "zero", "inflation", "scale")
"""The arguments that take a further formula, in the summary's order."""

SURVEY = ("survey_weights", "strata", "clusters")
"""The arguments that name the columns of a sampling design."""


@dataclass(frozen=True)
class Specification:
    """The arguments of `Model`, as plain values."""

    formula: str
    family: str = "count"
    link: str = "logit"
    hurdle: str | None = None
    scale: str | None = None
    levels: tuple[table.Label, ...] | None = None
    weights: str | None = None
    priors: str | dict[str, str] | None = None
    select: bool | tuple[str, ...] = False
    truncate: int = 0
    baseline_k: int = 8
    baseline_scale: str = "log"
    missing_values: MissingValues = None
    effects: str = "link"
    exposure: str | None = None
    zero: str | None = None
    heaps: bool | tuple[int, ...] = False
    survey_weights: str | None = None
    neighbours: dict[str, Pairs] | None = None
    strata: str | None = None
    clusters: str | None = None
    scores: tuple[float, ...] | None = None
    inflation: str | None = None
    subset: str | None = None
    trials: int | str | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Specification":
        """Check the arguments against each other, and copy what the caller might change."""
        levels, select = given["levels"], given["select"]
        if levels is not None:
            if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
                raise InputError("levels= is a list of the categories, lowest first.")
            given["levels"] = tuple(map(table.label, islice(levels, 100_000)))
            arguments.CATEGORIES.check(len(given["levels"]), "levels=")
        if not isinstance(select, bool):
            if not isinstance(select, Iterable):
                raise InputError("select= is True, False or a list of terms.")
            given["select"] = (select,) if isinstance(select, str) else tuple(map(str, select))
        if isinstance(given["priors"], Mapping):
            given["priors"] = {str(key): str(prior) for key, prior in given["priors"].items()}
        given["truncate"] = whole_number(given["truncate"], "truncate", 0)
        if given["baseline_k"] is not None:
            given["baseline_k"] = whole_number(given["baseline_k"], "baseline_k", 4)
        given["missing_values"] = checked_missing_values(given["missing_values"])
        given["heaps"] = _heaps(given["heaps"])
        given["neighbours"] = checked_maps(given["neighbours"])
        given["scores"] = _scores(given.get("scores"))
        given["trials"] = _trials(given["trials"])
        stated = [name for name, value in given.items() if _is_stated(value) and name != "link"]
        spec = cls(**_with_defaults(given))

        one_of(spec.baseline_scale, ("log", "identity"), "baseline_scale")
        arguments.BASIS_SIZE.check(spec.baseline_k, "baseline_k")
        arguments.LARGEST_COUNT.check(spec.truncate, "truncate")
        if spec.weights is not None and not isinstance(spec.weights, str):
            raise InputError("weights= is the name of a column of frequencies.")
        for name in ("exposure", "subset", *SURVEY):
            if not isinstance(getattr(spec, name), str | None):
                raise InputError(f"{name}= is the name of a column.")
        spec._check_together(stated)
        return spec

    def _check_together(self, stated: Collection[str]) -> None:
        """Refuse the first pair of stated arguments or kinds of term that cannot go together."""
        family = self.family_class
        defaults = _DEFAULTS | {"baseline_scale": _default_baseline_scale(self.trials)}
        for name in stated:
            # An argument at its default value does no harm. A search's candidate states them all.
            if name not in family.options and getattr(self, name) != defaults[name]:
                _refuse_elsewhere(name)
        special = [term for predictor in self.predictors().values() for term in predictor.special]
        used = {f"{name}=" for name in stated} | {term.kind.known_as for term in special}
        rules = [(f"{part.argument}=", part.refused) for part in self.parts]
        rules += [(first, refused) for first, refused in _REFUSED.items() if first in used]
        for first, refused in [*rules, (family.name_in_errors, family.refused)]:
            for second, reason in refused.items():
                if second in used:
                    raise InputError(f"{first} does not go with {second}: {reason}.")

    @property
    def family_class(self) -> type[Family]:
        """The class that learns the base distribution."""
        return FAMILIES[self.family][self.effects]

    @property
    def parts(self) -> list[type[Part]]:
        """The parts that wrap it, from the innermost outwards."""
        asked = [part for part in PARTS if _is_stated(getattr(self, part.argument))]
        return [part for part in asked if part.argument not in self.family_class.absorbs]

    @property
    def lowest(self) -> int:
        """The lowest outcome that those parts leave to the family."""
        return max((part.lowest for part in self.parts), default=0)

    @property
    def given(self) -> int:
        """The t for which they divide by P(Y >= t), or 0."""
        return max((part.truncates_at(self) for part in self.parts), default=0)

    @property
    def exposure_column(self) -> str | None:
        """The column to which the mean is proportional, by `exposure=` or `offset(np.log(t))`."""
        if self.exposure is not None or self.effects != "mean":
            return self.exposure
        terms = self.predictors()[MAIN].special
        sources = [term.expressions[0] for term in terms if term.kind.known_as == "offset()"]
        logged = [syntax.logged_column(source) for source in sources]
        return logged[0] if len(logged) == 1 else None

    def further_formulas(self) -> dict[str, str]:
        """The formulas beside the main one, by their arguments. A column of trials is one."""
        formulas = {name: getattr(self, name) for name in FURTHER_FORMULAS}
        if isinstance(self.trials, str):
            formulas["trials"] = syntax.quoted(self.trials)
        return {name: formula for name, formula in formulas.items() if formula is not None}

    def predictors(self) -> dict[str, parse.RightSide]:
        """Each formula's right-hand side, parsed, by its predictor's name."""
        parsed = {MAIN: parse.parse(self.formula, GRAMMAR)[1]}
        if self.exposure is not None:
            parsed[MAIN].special.append(Exposure.of(self.exposure))
        for name, formula in self.further_formulas().items():
            if name == "trials":
                trials = Trials.of(formula, max(self.lowest, self.truncate))
                parsed[name] = parse.RightSide(special=[trials])
                continue
            parsed[name] = parse.parse_part(formula, name, GRAMMAR)
            if any(term.kind.acts != "adds" for term in parsed[name].special):
                raise FormulaError(f"cs() belongs in the main formula, not in {name}=.")
        return parsed

    def covariate_columns(self) -> list[str]:
        """The columns that prediction needs."""
        return list(dict.fromkeys(c for p in self.predictors().values() for c in p.columns()))

    def columns(self) -> list[str]:
        """The columns that fitting needs."""
        response = parse.parse_outcome(self.formula).columns()
        weights = [name for name in (self.weights, self.subset) if name is not None]
        design = self.survey_columns().values()
        return list(dict.fromkeys([*response, *self.covariate_columns(), *weights, *design]))

    def identifiers(self) -> list[str]:
        """The columns that name groups, regions, strata or clusters, and are used for no more."""
        names = [self.strata, self.clusters]
        others = [*parse.parse_outcome(self.formula).columns(), self.weights, self.survey_weights]
        for predictor in self.predictors().values():
            sources = [source for term in predictor.linear for source in term]
            for term in predictor.special:
                naming = {"group terms": term.expressions, "mrf()": term.expressions}
                groups = (naming | {"ar()": (term.by,)}).get(term.kind.known_as, ())
                bare = [s for s in groups if s and syntax.columns_in(s) == [s]]
                names += bare
                sources += [source for source in term.sources() if source not in bare]
            others += [column for source in sources for column in syntax.columns_in(source)]
        return [name for name in dict.fromkeys(names) if name is not None and name not in others]

    def survey_columns(self) -> dict[str, str]:
        """The sampling design's columns, by argument. With none, rows are a simple sample."""
        return {name: getattr(self, name) for name in SURVEY if getattr(self, name) is not None}


_DEFAULTS = {field.name: field.default for field in fields(Specification)}


def _with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with a value for each that is None.

    An exposure or an offset asks for effects on the log of the mean. The negative binomial gives
    those more reliably than a learned shape, so it is their family unless it cannot be.
    """
    if str(given["family"]).lower() in ("bernoulli", "cumulative"):  # Other packages' names.
        raise InputError(
            f"family cannot be {given['family']!r}. For two or more ordered categories, such as no "
            'and yes, use family="ordinal".'
        )
    if str(given["family"]).lower() in ("multinomial", "categorical"):
        raise InputError(
            f"family cannot be {given['family']!r}: every model here needs outcomes that have an "
            'order. If yours have one, use family="ordinal" with levels=, and cs(x) for an effect '
            "that differs by category. If not, compare one category with the rest, as in "
            'I(y == "a") ~ x with family="ordinal".'
        )
    family, effects, exposed = given["family"], given["effects"], given["exposure"] is not None
    if family is not None:
        one_of(family, FAMILIES, "family")
    trials = given["trials"]
    family = _family_for_trials(family, trials, on_mean=exposed or effects == "mean")
    terms = {term.kind.known_as for term in parse.parse(given["formula"], GRAMMAR)[1].special}
    by_effects = FAMILIES[family or "count"]
    if effects is None:
        on_mean = exposed or ("offset()" in terms and "mean" in by_effects and not trials)
        effects = "mean" if on_mean else next(iter(by_effects))
    one_of(effects, ("link", "mean"), "effects")
    if effects == "link" and exposed:
        raise InputError('exposure= makes the mean proportional to it, so it needs effects="mean".')
    if effects not in by_effects:
        asked = "exposure=" if exposed else f'effects="{effects}"'
        way = " To allow for a column in ordered categories, add it to the formula."
        raise InputError(f'{asked} is for family="count".{way if exposed else ""}')
    if family is None:
        fixed_shape = effects == "mean" and "cs()" not in terms and not _states_a_shape(given)
        family = "negbinomial" if fixed_shape else "count"
    link = _link(given["link"], FAMILIES[family][effects], given["priors"] == "paper")
    baseline = {
        "baseline_k": _DEFAULTS["baseline_k"],
        "baseline_scale": _default_baseline_scale(trials),
    }
    unstated = {name: value for name, value in baseline.items() if given[name] is None}
    return given | unstated | {"family": family, "effects": effects, "link": link}


def _family_for_trials(family: str | None, trials: int | str | None, on_mean: bool) -> str | None:
    """The stated family if it suits `trials=`, or the default that follows from that argument."""
    if trials is None:
        if family in ("binomial", "betabinomial"):
            raise InputError(
                f'family="{family}" needs trials=, a number or the name of a column. For two or '
                'more ordered categories, such as no and yes, use family="ordinal".'
            )
        return family
    if on_mean:
        raise InputError(
            'trials= does not go with exposure= or effects="mean": a mean that has a ceiling '
            "cannot grow in proportion. Keep one."
        )
    if isinstance(trials, str) and family == "count":
        raise InputError(
            'family="count" learns one shape for all rows, so its trials= is one number. For a '
            'column, use family="betabinomial" or "binomial".'
        )
    return family or ("betabinomial" if isinstance(trials, str) else "count")


def _default_baseline_scale(trials: int | str | None) -> str:
    """Counts with a ceiling can have as much detail near it as near zero."""
    return "log" if trials is None else "identity"


def _trials(given: Any) -> int | str | None:
    if given is None or isinstance(given, str):
        return given
    if not isinstance(given, Real):
        raise InputError("trials= is a whole number, or the name of a column.")
    whole = int(given) if isinstance(given, float) and given.is_integer() else given
    return whole_number(whole, "trials", 1, arguments.TRIALS.most)


def _states_a_shape(given: dict[str, Any]) -> bool:
    """Whether an argument speaks of a baseline or a link, which only a learned shape has."""
    priors = given["priors"] or ()
    return (
        given["link"] not in (None, "log")
        or any(given[name] is not None for name in ("hurdle", "baseline_k", "baseline_scale"))
        or priors == "paper"
        or isinstance(priors, dict)
        and any(label.startswith(("baseline", "link:")) for label in priors)
    )


def _link(given: Any, family: type[Family], paper: bool) -> str:
    """The link that was asked for, or the family's default. The paper's links are fixed."""
    if given is None:
        return next(link for link in family.links if not (paper and LINKS.get(link) is Learned))
    if given in family.links:
        return str(given)
    if given == "log":
        raise InputError(
            'link="log" is for family="poisson" or "negbinomial". For terms that act on the log of '
            'the mean in a count\'s transformation model, use effects="mean".'
        )
    one_of(given, family.links if "link" in family.options else LINKS, "link")
    if given != _DEFAULTS["link"]:
        _refuse_elsewhere("link")
    return family.links[0]


def _is_stated(value: Any) -> bool:
    """None leaves an argument to its default, and False or 0 turns it off."""
    return value is not None and not (isinstance(value, int) and not value)


def _refuse_elsewhere(name: str) -> None:
    """Refuse an argument if it belongs to other families."""
    owners = [f for f in FAMILIES if any(name in cls.options for cls in FAMILIES[f].values())]
    if owners:
        raise InputError(f"{name}= is for family=" + " or ".join(f'"{f}"' for f in owners) + ".")


def _scores(given: Any) -> tuple[float, ...] | None:
    if given is None:
        return None
    listed = isinstance(given, Iterable) and not isinstance(given, Mapping | set | frozenset)
    scores = list(islice(given, arguments.CATEGORIES.most + 1)) if listed else []
    if not all(isinstance(s, Real) and math.isfinite(s) for s in scores) or len(set(scores)) < 2:
        raise InputError(
            "scores= is a list with a finite number for each category, from the lowest category "
            "to the highest, such as [0, 1, 3, 10]. They cannot all be the same."
        )
    return tuple(map(float, scores))


def _heaps(given: Any) -> bool | tuple[int, ...]:
    if isinstance(given, bool):
        return given
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError("heaps= is True, to find the favoured counts, or a list of them.")
    counts = list(islice(given, 101))
    arguments.BASIS_SIZE.check(len(counts), "heaps=")
    most = arguments.LARGEST_COUNT.most
    return tuple(sorted({whole_number(count, "A heap", 0, most) for count in counts})) or False
