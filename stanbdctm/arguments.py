"""Checks of single arguments, and the sizes past which input is refused."""

import os
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from stanbdctm.errors import InputError, suggest


@dataclass(frozen=True)
class Limit:
    """The most that is accepted of something."""

    what: str
    most: int

    def check(self, size: float, where: str, advice: str = "") -> None:
        """Refuse `size` if it is past the limit."""
        if size > self.most:
            shown = f"{size:,.0f}" if size < 10**18 else "a number of over 18 digits"
            raise InputError(
                f"{where}: {shown} is past the limit of {self.most:,} {self.what}. {advice}".strip()
            )


CATEGORIES = Limit("response categories", 2_500)
FACTOR_LEVELS = Limit("levels in a factor", 1_000)
BASIS_SIZE = Limit("basis functions for one covariate", 100)
DESIGN_COLUMNS = Limit("design columns", 3_000)
DESIGN_CELLS = Limit("rows times design columns", 100_000_000)
DRAWN_NUMBERS = Limit("chains times draws times parameters", 1_000_000_000)
REGIONS = Limit("regions in a map", 10_000)
GROUP_COLUMNS = Limit("correlated effects of one grouping", 10)
FORMULA_LENGTH = Limit("characters in a formula", 20_000)
FORMULA_NESTING = Limit("levels of nesting in a formula", 20)
OPERATORS = Limit("operations in a row inside one term", 200)
LARGEST_COUNT = Limit("for a count", 10**9)
TRIALS = Limit("trials in a row", 100_000)
SUMMED_COUNTS = Limit("counts to sum for a parametric family", 1_000_000)
TABLE_CELLS = Limit("cells in a table of predictions", 250_000_000)
UNPACKED_BYTES = Limit("bytes in an unpacked file", 8 * 2**30)
INFLATED_BYTES = Limit("bytes in a file that unpacks to over 100 times its size", 2**25)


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


def probability(value: Any, name: str) -> float:
    """An argument that must lie strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def seed_of(seed: Any) -> int:
    """The given seed, or a fresh one that owes nothing to any global random state."""
    return secrets.randbelow(2**31) if seed is None else whole_number(seed, "seed", 0, 2**32 - 1)


def as_path(path: Any) -> Path:
    """An argument that must name a file or folder."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a path, not {type(path).__name__}.")
    return Path(path)
