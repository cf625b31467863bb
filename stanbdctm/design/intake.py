"""From a user's table to the clean columns that a model reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of
from stanbdctm.errors import InputError, warn
from stanbdctm.formula import table

MissingValues = dict[str, tuple[table.Label, ...]] | tuple[table.Label, ...] | None
"""Codes that mean "missing": by column, or for every column."""


def checked_missing_values(given: Any) -> MissingValues:
    """`missing_values=` as plain values."""
    return given


def training_rows(
    data: Any, columns: Sequence[str], missing: str, codes: MissingValues
) -> tuple[pd.DataFrame, int]:
    """The complete rows, and how many others were dropped."""
    one_of(missing, ("error", "drop"), "missing")
    frame = table.select_columns(data, columns)
    complete, report = table.complete_rows(frame)
    if report and missing == "error":
        raise InputError(
            f'The table has missing values: {report}. Fill them, or pass missing="drop" '
            "(--missing drop) to leave those rows out."
        )
    if report:
        warn(f"Dropped {np.sum(~complete)} of {len(frame)} rows for missing values: {report}.")
    return table.clean(frame[complete]), int(np.sum(~complete))


def new_rows(data: Any, columns: Sequence[str], codes: MissingValues) -> pd.DataFrame:
    """Rows to evaluate. A missing value is an error."""
    frame = table.select_columns(data, columns)
    complete, report = table.complete_rows(frame)
    if not complete.all():
        raise InputError(f"The table has missing values: {report}. Fill or remove those rows.")
    if not len(frame):
        raise InputError("The table has no rows.")
    return table.clean(frame)
