"""Checks of single arguments."""

import os
import secrets
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from stanbdctm.errors import InputError, suggest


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
