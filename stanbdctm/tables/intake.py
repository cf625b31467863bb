"""From a user's table to the clean columns that a model reads."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array, factorize
from stanbdctm.errors import InputError, suggest, warn
from stanbdctm.tables import dates, table

MissingValues = dict[str, tuple[table.Label, ...]] | tuple[table.Label, ...] | None
"""Codes that mean "missing": by column, or for every column."""

_MOST_CODES = 10_000


def checked_missing_values(given: Any) -> MissingValues:
    """`missing_values=` as plain values."""
    if isinstance(given, Mapping):
        return {str(name): _checked_codes(codes) for name, codes in given.items()}
    return None if given is None else _checked_codes(given)


def _checked_codes(given: Any) -> tuple[table.Label, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    codes = list(islice(given, _MOST_CODES + 1)) if several else [given]
    if len(codes) > _MOST_CODES or not all(map(pd.api.types.is_scalar, codes)):
        raise InputError(
            f"missing_values= is a list of up to {_MOST_CODES:,} numbers or words, such as "
            '[-9, "Refused"], or such a list for each column, as in {"y": [98, 99]}.'
        )
    return tuple(table.label(code) for code in codes if not pd.isna(code))


def training_rows(
    data: Any,
    columns: Sequence[str],
    missing: str,
    codes: MissingValues,
) -> tuple[pd.DataFrame, int]:
    """The complete rows, and how many others were dropped."""
    one_of(missing, ("error", "drop"), "missing")
    data = table.as_frame(data)
    known = [*columns, *map(str, data.columns)]
    for name in codes if isinstance(codes, dict) else ():
        if name not in known:
            raise InputError(
                f"missing_values= names {name!r}, which is not a column.{suggest(name, known)}"
            )
    frame = table.select_columns(data, columns)
    complete, report = complete_rows(frame, codes)
    if report and missing == "error":
        raise InputError(
            f'The table has missing values: {report}. Fill them, or pass missing="drop" '
            "to leave those rows out. To impute them, fit each completed table "
            "and join the fits with stanbdctm.pool()."
        )
    if report:
        warn(f"Dropped {np.sum(~complete)} of {len(frame)} rows for missing values: {report}.")
    return _clean(frame[complete], codes), int(np.sum(~complete))


def new_rows(data: Any, columns: Sequence[str], codes: MissingValues) -> pd.DataFrame:
    """Rows to evaluate. A missing value is an error."""
    frame = table.select_columns(data, columns)
    complete, report = complete_rows(frame, codes)
    if not complete.all():
        raise InputError(f"The table has missing values: {report}. Fill or remove those rows.")
    if not len(frame):
        raise InputError("The table has no rows.")
    return _clean(frame, codes)


def declared(levels: Sequence[Any], name: str, codes: MissingValues) -> list[table.Label]:
    """The levels that the user listed for a column, less its missing codes."""
    labels = np.array([table.label(level) for level in levels], dtype=object)
    return list(labels[~_is_code(labels, _codes_for(name, codes))])


def _codes_for(name: str, codes: MissingValues) -> tuple[table.Label, ...]:
    return codes.get(name, ()) if isinstance(codes, dict) else codes or ()


def complete_rows(frame: pd.DataFrame, codes: MissingValues) -> tuple[Array, str]:
    """Which rows have no missing value, and a description of the others."""
    complete, reports = np.ones(len(frame), dtype=bool), []
    for name, column in frame.items():
        absent, note = table.absent(column), ""
        if own := _codes_for(str(name), codes):
            coded = _is_code(table.clean(column[~absent].to_frame())[name].array, own)
            absent[~absent] = coded
            note = f", {coded.sum()} of them by missing_values=" if coded.any() else ""
        if absent.any():
            complete &= ~absent
            reports.append(f"{absent.sum()} in {name!r} ({table.rows(frame.index, absent)}){note}")
    return complete, "; ".join(reports)


def _clean(frame: pd.DataFrame, codes: MissingValues) -> pd.DataFrame:
    """The plain columns, in which no missing code is a declared category."""
    frame = table.clean(frame)
    for name, column in list(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype) and (own := _codes_for(str(name), codes)):
            declared = column.cat.categories
            frame[name] = column.array.set_categories(declared[~_is_code(declared, own)])
    return frame


def _is_code(values: Any, codes: Sequence[table.Label]) -> Array:
    """Which values are among the codes. 99, 99.0 and "99" are one code, but True is not 1."""
    words = np.array([table.text(code).strip() for code in codes], dtype=object)
    if values.dtype.kind in "mM":
        kind, zone = str(dates.kind_of(values)), dates.zone_of(values.dtype)
        return np.isin(dates.days(values, kind), dates.days(words, kind, zone))
    if values.dtype.kind in "iuf":
        numbers = np.array(list(map(table.number, words)))
        # Stata stores 99.9 in single precision.
        single = numbers[np.isfinite(numbers) & (numbers != np.round(numbers))].astype(np.float32)
        return np.isin(np.asarray(values), np.append(numbers, single))
    places, found = factorize(values)
    spelt = {*words, *(f"{code}.0" for code in words if code.lstrip("-").isdigit())}
    known = [table.text(table.label(value)).strip() in spelt for value in found]
    return np.asarray(np.array(known, dtype=bool)[places])
