"""A model's arguments, checked, apart from its table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from stanbdctm import limits
from stanbdctm.arguments import one_of, whole_number
from stanbdctm.design.context import EDITION
from stanbdctm.design.families import FAMILIES
from stanbdctm.design.intake import MissingValues, checked_missing_values
from stanbdctm.design.terms import GRAMMAR
from stanbdctm.errors import FormulaError, InputError
from stanbdctm.formula import parse, table

LINKS = ("logit", "probit", "cloglog", "loglog", "aranda-ordaz")

PARTS = ("hurdle", "scale")
"""The further formulas that a model may have."""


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
        given.setdefault("edition", EDITION)
        spec = cls(**given)

        one_of(spec.family, FAMILIES, "family")
        one_of(spec.link, LINKS, "link")
        one_of(spec.baseline_scale, ("log", "identity"), "baseline_scale")
        limits.BASIS_SIZE.check(spec.baseline_k, "baseline_k")
        limits.LARGEST_COUNT.check(spec.truncate, "truncate")
        if spec.weights is not None and not isinstance(spec.weights, str):
            raise InputError("weights= is the name of a column of frequencies.")
        for family, other in FAMILIES.items():
            for name in set(other.options) - set(FAMILIES[spec.family].options):
                if getattr(spec, name) != getattr(cls, name):
                    raise InputError(f'{name}= is for family="{family}".')
        if spec.hurdle is not None and spec.truncate:
            raise InputError("A hurdle models the zeros, which truncate= rules out. Keep one.")
        return spec

    def predictors(self) -> dict[str, parse.Predictor]:
        """The right-hand sides, by the part of the model. The main formula's is ""."""
        found = {"": parse.parse(self.formula, GRAMMAR)[1]}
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
        return list(dict.fromkeys([*response, *self.covariate_columns(), *weights]))
