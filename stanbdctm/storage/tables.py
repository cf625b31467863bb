"""A table as plain values and arrays, with its dtypes, categories and index."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.errors import warn
from stanbdctm.tables import dates

Parts = dict[str, Any]

# Row labels that text can hold: tag, then the class and the way back. A subclass precedes its base.
_WRITTEN: dict[str, tuple[type, Callable[[str], Any]]] = {
    "NA": (type(pd.NA), lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def taken_apart(frame: pd.DataFrame) -> Parts:
    """The parts of a table whose column names are text."""
    columns = {str(name): _values(column) for name, column in frame.items()}
    return {"columns": columns, "index": _index(frame.index)}


def put_together(parts: Parts) -> pd.DataFrame:
    """The table."""
    columns = {name: pd.Series(_from_values(own)) for name, own in parts["columns"].items()}
    index = _from_index(parts["index"])
    if any(len(column) != len(index) for column in columns.values()):
        raise ValueError("the table's columns differ in length")
    return pd.DataFrame(columns).set_axis(index)


def _index(index: pd.Index) -> Parts:
    names = {"names": [_label(name) for name in index.names]}
    if isinstance(index, pd.MultiIndex):
        levels, codes = list(map(_index, index.levels)), list(map(np.asarray, index.codes))
        return names | {"levels": levels, "codes": codes}
    if isinstance(index, pd.RangeIndex):
        return names | {"range": [index.start, index.stop, index.step]}
    regular = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return names | {"values": _values(index), "frequency": index.freqstr if regular else None}


def _from_index(parts: Parts) -> pd.Index:
    if "levels" in parts:
        index = pd.MultiIndex(list(map(_from_index, parts["levels"])), parts["codes"])
    elif "range" in parts:
        index = pd.RangeIndex(*parts["range"])
    else:
        index = _from_values(parts["values"])
        if parts["frequency"]:
            # pandas renames frequencies now and then, and the labels are whole without one.
            with suppress(ValueError):
                index = type(index)(index, freq=parts["frequency"])
    return index.set_names([_from_label(name) for name in parts["names"]])


def _values(values: pd.Index | pd.Series) -> Parts:
    dtype, array = values.dtype, values.array
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _values(dtype.categories)
        return {"categories": categories, "codes": array.codes, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"zone": dates.zone_of(dtype), "utc": array.tz_convert(None).to_numpy()}
    if isinstance(dtype, pd.PeriodDtype):
        return {"period": array.freqstr, "ordinals": array.asi8}
    if isinstance(dtype, pd.IntervalDtype):
        return {"closed": dtype.closed, "left": _values(array.left), "right": _values(array.right)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcmM":
        return {"numbers": values.to_numpy()}
    labels = values.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(labels, skipna=False) == "string":
        codes, labels = _factorized(labels)
    else:
        codes = np.arange(len(labels))  # Factorizing would take 1, 1.0 and True for one label.
    return {"dtype": _dtype_name(dtype), "labels": list(map(_label, labels)), "codes": codes}


def _factorized(labels: Any) -> tuple[Any, list[str]]:
    """pandas's own would take a text to end at a NUL."""
    seen: dict[str, int] = {}
    return np.array([seen.setdefault(label, len(seen)) for label in labels]), list(seen)


def _dtype_name(dtype: Any) -> str:
    """The name from which pandas builds this dtype, if there is one."""
    name = "utf8[pyarrow]" if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "U" else str(dtype)
    for option in (str(dtype), name, f"{dtype}[{getattr(dtype, 'storage', '')}]"):
        with suppress(TypeError, ValueError, NotImplementedError):
            if pd.api.types.pandas_dtype(option) == dtype:
                return option
    return "object"


def _from_values(parts: Parts) -> pd.Index:
    match parts:
        case {"categories": categories, "codes": codes, "ordered": ordered}:
            return pd.Index(pd.Categorical.from_codes(codes, _from_values(categories), ordered))
        case {"zone": zone, "utc": utc} if dates.ZONE.fullmatch(zone):
            return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone)
        case {"period": period, "ordinals": ordinals}:
            return pd.PeriodIndex.from_ordinals(ordinals, freq=period)
        case {"closed": closed, "left": left, "right": right}:
            return pd.IntervalIndex.from_arrays(_from_values(left), _from_values(right), closed)
        case {"numbers": numbers}:
            return pd.Index(numbers)
    labels = list(map(_from_label, parts["labels"]))
    return pd.Index(labels, dtype=parts["dtype"], tupleize_cols=False)[parts["codes"]]


def _label(value: Any) -> Any:
    """A plain value, a tuple of labels, or a list of a tag and text."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return tuple(map(_label, value))
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    for tag, (kind, _) in _WRITTEN.items():
        if isinstance(value, kind):
            return [tag, str(value)]
    warn(f"Row labels of type {type(value).__name__} are saved as text.")
    return str(value)


def _from_label(label: Any) -> Any:
    if isinstance(label, list):
        tag, text = label
        return bytes.fromhex(text) if tag == "bytes" else _WRITTEN[tag][1](text)
    return tuple(map(_from_label, label)) if isinstance(label, tuple) else label
