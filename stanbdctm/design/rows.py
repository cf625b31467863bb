"""How much each row counts, and the groups that a user's columns make of the rows."""

from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, factorize
from stanbdctm.data import table
from stanbdctm.design.specification import Specification
from stanbdctm.errors import InputError, some, suggest

_TRUE, _FALSE = ("true", "t", "yes", "1"), ("false", "f", "no", "0")


def in_subset(spec: Specification, frame: pd.DataFrame) -> Array:
    """Which rows `subset=` does not rule out. A missing value is left for `missing=` to judge."""
    if spec.subset is None:
        return np.full(len(frame), True)
    column = table.select_columns(frame, [spec.subset])
    known = table.complete_rows(column, spec.missing_values)[0]
    codes, values = factorize(column[spec.subset].array, use_na_sentinel=False)
    words = np.array([table.text(table.label(value)).strip().lower() for value in values])
    if (bad := known & ~np.isin(words, _TRUE + _FALSE)[codes]).any():
        raise InputError(
            f"subset={spec.subset!r} must hold true and false, or 1 and 0, but has "
            f"{some(column[spec.subset][bad].unique())} ({table.rows(frame.index, bad)})."
        )
    return ~(known & np.isin(words, _FALSE)[codes])


def frequencies(spec: Specification, frame: pd.DataFrame) -> Array:
    """How many units each row stands for: one, in a table without the column of `weights=`."""
    weights = _column(frame, spec.weights)
    bad = ~((weights >= 0) & (weights < 1e15) & (weights == np.floor(weights)))
    if bad.any():
        raise InputError(
            f"weights={spec.weights!r} must hold frequencies, 0, 1, 2, ..., but has "
            f"{some(weights[bad])} ({table.rows(frame.index, bad)}). Correct those rows."
        )
    return weights.astype(np.int64)


def checked_weights(frame: pd.DataFrame, argument: str, name: str) -> Array:
    """A column of weights on any scale."""
    weights = _column(frame, name)
    if (bad := ~((weights >= 0) & (weights < np.inf))).any():
        raise InputError(
            f"{argument}={name!r} must be positive, but has "
            f"{some(weights[bad])} ({table.rows(frame.index, bad)}). Correct those rows."
        )
    return weights


def stated_weights(spec: Specification, frame: pd.DataFrame) -> Array:
    """How many of the population each row stands for: its units times their sampling weight.

    Rows outside `subset=` stand for none, unless the table has no others.
    """
    units = frequencies(spec, frame)
    if spec.subset in [*map(str, frame.columns)] and (inside := in_subset(spec, frame)).any():
        units = units * inside
    if spec.survey_weights is None:
        return units
    return np.asarray(units * checked_weights(frame, "survey_weights", spec.survey_weights))


def row_weights(spec: Specification, frame: pd.DataFrame) -> Array:
    """Each row's weight in the likelihood and in scores. It need not be whole."""
    weights = stated_weights(spec, frame)
    if spec.survey_weights is None or not weights.any():
        return weights
    units = frequencies(spec, frame)[weights > 0].sum()
    # They average one a unit. Rounding makes their scale matter not even to the draws of a seed.
    fraction, exponent = np.frexp(weights / (weights[weights > 0].sum() / units))
    return np.asarray(np.ldexp(np.round(fraction * 2**30) / 2**30, exponent))


def _column(frame: pd.DataFrame, name: str | None) -> Array:
    if name is None or name not in map(str, frame.columns) or not len(frame):
        return np.ones(len(frame))
    column = table.new_rows(frame, [name], None)[name]
    return table.as_numbers(column.to_numpy(), name, frame.index)


# Columns that a user names in an argument such as `by=`


def for_each_row(values: Any, name: str, index: pd.Index, kept: Array) -> Any:
    """The kept rows' values. A Series is matched by its index, and anything else by position."""
    if isinstance(values, pd.Series) and not any(map(values.index.equals, (index, index[kept]))):
        if not (values.index.is_unique and index[kept].isin(values.index).all()):
            raise InputError(
                f"The index of the values for {name} does not match the rows. "
                "Pass an array to go by position."
            )
        values = values.reindex(index[kept])
    if np.ndim(values) != 1 or len(values) not in (len(index), kept.sum()):
        raise InputError(f"{name} needs one value, or one for each of the {len(index)} rows.")
    array = pd.Series(values).array
    return array[kept] if len(array) == len(index) else array


def named_column(
    key: Any, argument: str, frame: pd.DataFrame, kept: Array, training: bool
) -> pd.Series:
    """The kept rows of a column, given by its name or its values. `training` rows are a fit's."""
    if isinstance(key, pd.Series | np.ndarray | pd.Categorical):
        name = getattr(key, "name", None)
        values = for_each_row(key, f"{argument}=", frame.index, kept)
        return pd.Series(values, frame.index[kept], name=argument if name is None else name)
    if not isinstance(key, str):
        raise InputError(f"{argument}= takes a column's name or a Series, not {key!r}.")
    if training and key not in frame:
        raise InputError(
            f"{argument}={key!r} is not among the columns that the model uses, and a fit keeps no "
            "others. Pass the table as new=, or as the command's TABLE, or the column as a Series."
            + suggest(key, frame.columns)
        )
    return table.select_columns(frame, [key])[key][kept]


def as_list(keys: Any) -> list[Any]:
    """One column, a list of them, or None, as a list."""
    return [] if keys is None else list(keys) if isinstance(keys, list | tuple) else [keys]


def group_numbers(keys: list[pd.Series], rows: int) -> tuple[Array, pd.Index | None]:
    """The combinations that occur, in order. A missing value is a group of its own."""
    group = np.zeros(rows, dtype=np.int64)
    if not keys:
        return group, None
    for key in keys:
        try:
            codes, levels = pd.factorize(key, sort=True)
        except TypeError:
            raise InputError(f"by={key.name!r} holds values that cannot be ordered.") from None
        codes = np.where(codes < 0, len(levels), codes)
        _, first, group = np.unique(group * (len(levels) + 1) + codes, True, True)
    labels = pd.MultiIndex.from_arrays([key.iloc[first] for key in keys])
    return group, labels if len(keys) > 1 else labels.get_level_values(0)
