"""A model's arguments, checked, apart from its table."""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import Any

from stanbdctm import limits
from stanbdctm.errors import InputError, suggest
from stanbdctm.formula import parse, table

FAMILIES = ("count", "ordinal")
LINKS = ("logit", "probit", "cloglog", "loglog", "aranda-ordaz")


def one_of(value: Any, choices: Iterable[str], name: str) -> None:
    """Refuse an argument that is not among its choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}.{suggest(value, choices)}")


def whole_number(value: Any, name: str, least: int, most: float = float("inf")) -> int:
    """An argument that must be a whole number in a range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"at least {least}" if most == float("inf") else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def seed_of(seed: Any) -> int:
    """The given seed, or a fresh one that owes nothing to any global random state."""
    return secrets.randbelow(2**31) if seed is None else whole_number(seed, "seed", 0, 2**32 - 1)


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
        spec = cls(**given)

        one_of(spec.family, FAMILIES, "family")
        one_of(spec.link, LINKS, "link")
        one_of(spec.baseline_scale, ("log", "identity"), "baseline_scale")
        limits.BASIS_SIZE.check(spec.baseline_k, "baseline_k")
        limits.LARGEST_COUNT.check(spec.truncate, "truncate")
        if spec.weights is not None and not isinstance(spec.weights, str):
            raise InputError("weights= is the name of a column of frequencies.")
        for name in ("hurdle", "truncate", "baseline_k", "baseline_scale"):
            if spec.family == "ordinal" and getattr(spec, name) != getattr(cls, name):
                raise InputError(f'{name}= is for family="count".')
        if spec.family == "count" and spec.levels is not None:
            raise InputError('levels= is for family="ordinal".')
        if spec.hurdle is not None and spec.truncate:
            raise InputError("A hurdle models the zeros, which truncate= rules out. Keep one.")
        return spec

    def predictors(self) -> dict[str, parse.Predictor]:
        """The right-hand sides, by the part of the model: "", "hurdle" and "scale"."""
        found = {"": parse.parse(self.formula)[1]}
        for part, formula in (("hurdle", self.hurdle), ("scale", self.scale)):
            if formula is not None:
                found[part] = parse.parse_part(formula, part)
        return found

    def covariate_columns(self) -> list[str]:
        """The columns that prediction needs."""
        return list(dict.fromkeys(c for p in self.predictors().values() for c in p.columns()))

    def columns(self) -> list[str]:
        """The columns that fitting needs."""
        response = parse.parse(self.formula)[0].columns()
        weights = [] if self.weights is None else [self.weights]
        return list(dict.fromkeys([*response, *self.covariate_columns(), *weights]))
