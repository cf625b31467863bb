"""Splits units into folds."""

from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design import grouping
from stanbdctm.errors import InputError, suggest


def assign(
    weights: Array, folds: int, groups: Array | None, random: np.random.Generator
) -> list[tuple[Array, Array]]:
    """For each fold, the rows that it holds out and how many units of each.

    `groups` number the rows that have weight. Each group is held out whole.
    """
    if groups is None:
        return _by_unit(weights, folds, random)
    rows, count = np.flatnonzero(weights), int(groups.max()) + 1
    _check_enough(count, folds, "groups")
    fold = (random.permutation(count) % folds)[groups]
    return [(rows[fold == k], weights[rows[fold == k]]) for k in range(folds)]


def labels_of(frame: pd.DataFrame, by: Any) -> Array:
    """Each row's group by the user's `by=`: a column, its values, or a list of those."""
    keys = grouping.listed(by)
    if len(keys) == len(frame) and all(map(pd.api.types.is_scalar, keys)):
        keys = [np.asarray(keys)]
    for key in keys:
        if isinstance(key, str) and key not in frame:
            raise InputError(
                f"by={key!r} is not a column that the model uses.{suggest(key, frame.columns)} "
                "For another column, pass its values."
            )
    columns = [grouping.column(key, "by", frame, np.full(len(frame), True), True) for key in keys]
    if not columns or any(column.isna().any() for column in columns):
        raise InputError(f"by= needs a label for each of the model's {len(frame)} rows.")
    return grouping.groups(columns, len(frame))[0]


def _by_unit(weights: Array, folds: int, random: np.random.Generator) -> list[tuple[Array, Array]]:
    """A weighted row's units go to the folds one by one, as the expanded table's rows would."""
    left, parts = weights.copy(), []
    _check_enough(int(weights.sum()), folds, "units")
    if weights.sum() >= 10**9:
        raise InputError("Cross-validation by unit takes fewer than 1,000,000,000 units.")
    for remaining in range(folds, 0, -1):
        held = random.multivariate_hypergeometric(left, int(left.sum()) // remaining)
        left -= held
        parts.append((np.flatnonzero(held), held[held > 0]))
    return parts


def _check_enough(count: int, folds: int, what: str) -> None:
    if count < folds:
        raise InputError(f"{folds} folds need as many {what}, and there are {count}.")
