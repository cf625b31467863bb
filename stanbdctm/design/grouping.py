"""Columns that a user names in an argument such as `by=`, and the groups of rows that they make."""

from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.errors import InputError, suggest
from stanbdctm.tables import table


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
    own = pd.Series(values).array
    return own[kept] if len(own) == len(index) else own


def column(key: Any, argument: str, frame: pd.DataFrame, kept: Array, training: bool) -> pd.Series:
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


def listed(keys: Any) -> list[Any]:
    """One column, a list of them, or None, as a list."""
    return [] if keys is None else list(keys) if isinstance(keys, list | tuple) else [keys]


def groups(keys: list[pd.Series], rows: int) -> tuple[Array, pd.Index | None]:
    """The combinations that occur, in order. A missing value is a group of its own."""
    group = np.zeros(rows, dtype=np.int64)
    if not keys:
        return group, None
    for key in keys:
        try:
            codes, found = pd.factorize(key, sort=True)
        except TypeError:
            raise InputError(f"by={key.name!r} holds values that cannot be ordered.") from None
        codes = np.where(codes < 0, len(found), codes)
        _, first, group = np.unique(group * (len(found) + 1) + codes, True, True)
    labels = pd.MultiIndex.from_arrays([key.iloc[first] for key in keys])
    return group, labels if len(keys) > 1 else labels.get_level_values(0)
