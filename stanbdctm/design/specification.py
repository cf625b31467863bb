"""A model's arguments, checked, apart from its table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from itertools import islice
from typing import Any

from stanbdctm import limits
from stanbdctm.arguments import one_of, whole_number
from stanbdctm.design.bases.regions import checked_maps
from stanbdctm.design.combinations import refuse_combinations
from stanbdctm.design.context import EDITION, Pairs
from stanbdctm.design.families import FAMILIES, Family
from stanbdctm.design.intake import MissingValues, checked_missing_values
from stanbdctm.design.terms import GRAMMAR
from stanbdctm.design.terms.offset import Exposure
from stanbdctm.errors import FormulaError, InputError
from stanbdctm.formula import parse, table

LINKS = ("logit", "probit", "cloglog", "loglog", "aranda-ordaz")

PARTS = ("hurdle", "zero", "scale")
"""The further formulas that a model may have."""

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
    edition: int = 1
    effects: str = "link"
    exposure: str | None = None
    zero: str | None = None
    heaps: bool | tuple[int, ...] = False
    survey_weights: str | None = None
    neighbours: dict[str, Pairs] | None = None
    strata: str | None = None
    clusters: str | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Specification":
        """Check the arguments against each other, and copy what the caller might change."""
        levels, select = given["levels"], given["select"]
        if levels is not None:
            if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
                raise InputError("levels= is a list of the categories, lowest first.")
            given["levels"] = tuple(map(table.label, islice(levels, 100_000)))
            limits.CATEGORIES.check(len(given["levels"]), "levels=")
        if not isinstance(select, bool):
            if not isinstance(select, Iterable):
                raise InputError("select= is True, False or a list of terms.")
            given["select"] = (select,) if isinstance(select, str) else tuple(map(str, select))
        if isinstance(given["priors"], Mapping):
            given["priors"] = {str(key): str(prior) for key, prior in given["priors"].items()}
        given["truncate"] = whole_number(given["truncate"], "truncate", 0)
        given["baseline_k"] = whole_number(given["baseline_k"], "baseline_k", 4)
        given["missing_values"] = checked_missing_values(given["missing_values"])
        given["heaps"], given["neighbours"] = (
            _heaps(given["heaps"]),
            checked_maps(given["neighbours"]),
        )
        given.setdefault("edition", EDITION)
        spec = cls(**_with_defaults(given))

        one_of(spec.link, LINKS, "link")
        one_of(spec.baseline_scale, ("log", "identity"), "baseline_scale")
        limits.BASIS_SIZE.check(spec.baseline_k, "baseline_k")
        limits.LARGEST_COUNT.check(spec.truncate, "truncate")
        if spec.weights is not None and not isinstance(spec.weights, str):
            raise InputError("weights= is the name of a column of frequencies.")
        for name in ("exposure", *SURVEY):
            if not isinstance(getattr(spec, name), str | None):
                raise InputError(f"{name}= is the name of a column.")
        spec._check_together()
        return spec

    def _check_together(self) -> None:
        given = [f.name for f in fields(self) if getattr(self, f.name) != f.default]
        for name in given:
            if name not in self.family_class.options:
                _refuse_elsewhere(name)
        used = {f"{name}=" for name in given} | {f'effects="{self.effects}"'}
        special = [term for part in self.predictors().values() for term in part.special]
        used |= {term.kind.known_as for term in special}
        if "cs()" in used and "link" not in self.family_class.options:
            raise InputError('cs() is for family="count" or "ordinal".')
        refuse_combinations(used)

    @property
    def family_class(self) -> type[Family]:
        """The class that learns the baseline."""
        return FAMILIES[self.family][self.effects]

    def predictors(self) -> dict[str, parse.Predictor]:
        """The right-hand sides, by the part of the model. The main formula's is ""."""
        found = {"": parse.parse(self.formula, GRAMMAR)[1]}
        if self.exposure is not None:
            found[""].special.append(Exposure.of(self.exposure))
        for part in PARTS:
            if (formula := getattr(self, part)) is not None:
                found[part] = parse.parse_part(formula, part, GRAMMAR)
                if any(term.kind.acts != "adds" for term in found[part].special):
                    raise FormulaError(f"cs() belongs in the main formula, not in {part}=.")
        return found

    def covariate_columns(self) -> list[str]:
        """The columns that prediction needs."""
        return list(dict.fromkeys(c for p in self.predictors().values() for c in p.columns()))

    def columns(self) -> list[str]:
        """The columns that fitting needs."""
        response = parse.parse_outcome(self.formula).columns()
        weights = [] if self.weights is None else [self.weights]
        design = self.survey_columns().values()
        return list(dict.fromkeys([*response, *self.covariate_columns(), *weights, *design]))

    def survey_columns(self) -> dict[str, str]:
        """The sampling design's columns, by argument. With none, rows are a simple sample."""
        return {name: getattr(self, name) for name in SURVEY if getattr(self, name) is not None}


def _with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments with `effects` and `link` settled, which follow from the others."""
    one_of(given["family"], FAMILIES, "family")
    effects, by_effects = given["effects"], FAMILIES[given["family"]]
    if effects is None:
        effects = "mean" if given["exposure"] is not None else next(iter(by_effects))
    one_of(effects, ("link", "mean"), "effects")
    if effects == "link" and given["exposure"] is not None:
        raise InputError('exposure= makes the mean proportional to it, so it needs effects="mean".')
    if effects not in by_effects:
        asked = "exposure=" if given["exposure"] is not None else f'effects="{effects}"'
        raise InputError(f'{asked} is for family="count".')
    link = by_effects[effects].default_link if given["link"] is None else given["link"]
    return given | {"effects": effects, "link": link}


def _refuse_elsewhere(name: str) -> None:
    """Refuse an argument if it belongs to other families."""
    owners = [
        f'"{f}"' for f, own in FAMILIES.items() if any(name in c.options for c in own.values())
    ]
    if owners:
        raise InputError(f"{name}= is for family={' or '.join(owners)}.")


def _heaps(given: Any) -> bool | tuple[int, ...]:
    if isinstance(given, bool):
        return given
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError("heaps= is True, to find the favoured counts, or a list of them.")
    counts = list(islice(given, 101))
    limits.BASIS_SIZE.check(len(counts), "heaps=")
    most = limits.LARGEST_COUNT.most
    return tuple(sorted({whole_number(count, "A heap", 0, most) for count in counts})) or False
