"""Dates, timestamps and durations as numbers of days. Dates count from 1970-01-01 in UTC."""

import re
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, factorize
from stanbdctm.errors import InputError

DATE, DURATION = "date", "duration"

_CLOCK = r"\d\d:\d\d(:\d\d(\.\d+)?)?"
_SPELLINGS = {
    DATE: re.compile(rf"\d{{4}}-\d\d-\d\d([T ]{_CLOCK}(?P<zone> ?(Z|UTC|[+-]\d\d(:?\d\d)?))?)?"),
    DURATION: re.compile(r"-?\d+ days?(,? \+?\d?\d:\d\d:\d\d(\.\d+)?)?|\d?\d:\d\d:\d\d(\.\d+)?"),
}
ZONE = re.compile(r"UTC[+-]\d\d:\d\d|(?!dateutil)[A-Za-z][\w+-]*(/[\w+-]+)*")
"""The names from which pandas rebuilds a time zone."""

_CODES = (("quarter", 10, 4), ("month", 100, 12), ("week", 100, 53), ("day", 10_000, 1231))
_EPOCH, _DAY = np.datetime64(0, "us"), np.timedelta64(1, "D")


def zone_of(dtype: Any) -> str:
    """The name of a column's time zone: UTC if that has no name, and empty if it has none."""
    if not isinstance(dtype, pd.DatetimeTZDtype):
        return ""
    return str(dtype.tz) if ZONE.fullmatch(str(dtype.tz)) else "UTC"


def kind_of(values: Any) -> str | None:
    """`DATE` or `DURATION` if the values are such, or are text that mostly spells such."""
    values = values if hasattr(values, "dtype") and np.ndim(values) else np.atleast_1d(values)
    if values.dtype.kind in "mM":
        return DATE if values.dtype.kind == "M" else DURATION
    if values.dtype.kind in "OU":
        sample = [str(value).strip() for value in values[:: 1 + len(values) // 200]]
        for kind, spelling in _SPELLINGS.items():
            if 2 * sum(bool(spelling.fullmatch(word)) for word in sample) > len(sample):
                return kind
    return None


def days(values: Any, kind: str, zone: str = "") -> Array:
    """The values in days, or NaN for text that is not of this kind.

    A time that names no zone is in `zone`.
    """
    if values.dtype.kind == "m":
        return np.asarray(np.asarray(values) / _DAY)
    if values.dtype.kind == "M":
        times = pd.DatetimeIndex(values)
        if times.tz is None:
            # An hour that the clocks repeat is its first occurrence.
            times = times.tz_localize(zone or "UTC", np.ones(len(times), bool), "shift_forward")
        return np.asarray((times.tz_convert(None).as_unit("us").to_numpy() - _EPOCH) / _DAY)
    codes, distinct = factorize(values, use_na_sentinel=False)
    matches = [_SPELLINGS[kind].fullmatch(str(value).strip()) for value in distinct]
    words = np.array([match[0].replace("UTC", "Z") if match else None for match in matches], object)
    if kind == DURATION:
        return days(pd.to_timedelta(words, errors="coerce"), kind)[codes]
    zoned = np.array([bool(match and match["zone"]) for match in matches], dtype=bool)
    result = np.empty(len(words))
    for rows, utc in ((zoned, True), (~zoned, False)):
        times = pd.to_datetime(words[rows], format="ISO8601", errors="coerce", utc=utc)
        result[rows] = days(times, kind, zone)
    return np.asarray(result[codes])


def calendar_code(numbers: Array) -> tuple[str, int] | None:
    """If the numbers are a year and then a period's number in it: the period, and a year's size.

    202001 and 2020.01 are codes of a month, in which a year is 100 and 1.
    """
    for period, base, last in _CODES:
        for scale in (1, base):
            year, number = np.divmod(np.round(numbers * scale, 6), base)
            fits = (year >= 1800) & (year <= 2200) & np.isin(number, np.arange(1, last + 1))
            if fits.all() and len(np.unique(number)) > 2:
                return period, base // scale
    return None


def refuse_day_numbers(column: pd.Series, beyond: Array) -> None:
    """Refuse whole numbers in a column that should hold dates, in the rows that are `beyond`."""
    if column.dtype.kind in "iuf" and (whole := column[beyond & (column % 1 == 0)]).size:
        raise InputError(
            f"{column.name} held dates in the training rows, but here it holds numbers such as "
            f"{whole.iloc[0]:.0f}, and programs count days from different origins. Give dates. "
            'For Excel\'s numbers, use pd.to_datetime(numbers, unit="D", origin="1899-12-30").'
        )


def as_dates(numbers: Any, zone: str = "") -> pd.DatetimeIndex:
    """The times that some numbers of days stand for, to the millisecond."""
    times = pd.DatetimeIndex(np.round(np.asarray(numbers) * 86_400_000).astype("datetime64[ms]"))
    return times.tz_localize("UTC").tz_convert(zone) if zone else times


def written(values: Any) -> Array:
    """Times or durations as text. Midnight is left out, so that a date is spelt as in a file."""
    codes, distinct = factorize(values)
    words = [re.sub(r" 00:00:00([+-][\d:]+)?$", "", str(value)) for value in pd.Index(distinct)]
    return np.asarray(np.array(words, dtype=object)[codes])
