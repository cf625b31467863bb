"""Draws of labelled quantities as a table: summarized, or as they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import probability
from stanbdctm.arrays import Array
from stanbdctm.errors import InputError, warn
from stanbdctm.limits import Limit
from stanbdctm.posterior.summary import describe

COLUMNS = ("mean", "sd", "lower", "upper", "median")
HELD_CELLS = Limit("numbers held at once", 100_000_000)


def check_options(level: float, summary: bool) -> None:
    """Refuse a bad `level` or `summary` before the work is done."""
    probability(level, "level")
    if not isinstance(summary, bool | np.bool_):
        raise InputError(f"summary= is True or False, not {summary!r}.")
    if level != 0.95 and not summary:
        warn("level= has no effect with summary=False, which gives the draws and no interval.")


def summarized(draws: Array, level: float) -> Array:
    """Rows by `COLUMNS` for rows by draws, a piece at a time because quantiles make a copy."""
    pieces = np.array_split(draws, min(len(draws), 1 + draws.size // 1_000_000))
    return np.vstack(
        [np.column_stack(list(describe(piece, level, median=True).values())) for piece in pieces]
    )


def tabulated(draws: Array, index: pd.Index, level: float, no_change: Any = None) -> pd.DataFrame:
    """`COLUMNS` for rows by draws, and `p_greater` if some rows compare two things.

    `no_change` is what a row would be if those were equal: one number, or one for each row, with
    NaN for a row that is no comparison.
    """
    table = as_table(summarized(draws, level), index, summary=True)
    if no_change is not None:
        null = np.reshape(no_change, (-1, 1))
        table["p_greater"] = np.where(np.isnan(null[:, 0]), np.nan, np.mean(draws > null, axis=1))
    return table


def as_table(values: Array, index: pd.Index, summary: bool) -> pd.DataFrame:
    """`values` has a row for each of `index`, which holds `COLUMNS` or else draws."""
    if summary:
        return pd.DataFrame(values, index, list(COLUMNS), copy=False)
    return pd.DataFrame(values.T, pd.RangeIndex(values.shape[1], name="draw"), index, copy=False)


def crossed(indexes: Sequence[pd.Index | None]) -> pd.Index | None:
    """Every combination of the labels that there are, with the last varying fastest."""
    present = [index for index in indexes if index is not None]
    if len(present) < 2:
        return present[0] if present else None
    levels, codes, names = [], [], []
    sizes = [len(index) for index in present]
    for i, index in enumerate(present):
        for depth, name in enumerate(index.names):
            # Levels in order of appearance keep the codes sorted, which pandas wants for `.loc`.
            own, labels = index.get_level_values(depth).factorize()
            own = own.astype(np.min_scalar_type(-len(labels) - 1))
            inner, outer = int(np.prod(sizes[i + 1 :])), int(np.prod(sizes[:i]))
            levels.append(labels)
            codes.append(np.tile(np.repeat(own, inner), outer))
            names.append(name)
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
