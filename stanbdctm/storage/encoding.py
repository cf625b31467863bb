"""Records, arrays and tables, to and from JSON.

JSON's scalars and lists stand for themselves. Anything else is an object with one key, its tag.
Only the classes in `RECORDS` are ever built, and only from fields of their declared types. A table
is taken apart into plain values and arrays, which keep its dtypes, categories and index.
"""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.data import dates
from stanbdctm.design.design import Design
from stanbdctm.design.specification import Specification
from stanbdctm.errors import warn
from stanbdctm.families.catalogue import FAMILIES
from stanbdctm.families.response import Response
from stanbdctm.formula.expression import Expression
from stanbdctm.posterior.health import Run
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Penalty
from stanbdctm.terms.bases import BASES
from stanbdctm.terms.columns import Columns, Product
from stanbdctm.terms.context import Factor, Numeric
from stanbdctm.terms.kinds import KINDS
from stanbdctm.terms.series import Eigenbasis
from stanbdctm.terms.standardized import Aliased, Standardized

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


def table_to_parts(frame: pd.DataFrame) -> Parts:
    """The parts of a table whose column names are text."""
    columns = {str(name): _values_to_parts(column) for name, column in frame.items()}
    return {"columns": columns, "index": _index_to_parts(frame.index)}


def table_from_parts(parts: Parts) -> pd.DataFrame:
    """The table."""
    columns = {name: pd.Series(_values_from_parts(part)) for name, part in parts["columns"].items()}
    index = _index_from_parts(parts["index"])
    if any(len(column) != len(index) for column in columns.values()):
        raise ValueError("the table's columns differ in length")
    return pd.DataFrame(columns).set_axis(index)


def _index_to_parts(index: pd.Index) -> Parts:
    names = {"names": [_label(name) for name in index.names]}
    if isinstance(index, pd.MultiIndex):
        levels, codes = list(map(_index_to_parts, index.levels)), list(map(np.asarray, index.codes))
        return names | {"levels": levels, "codes": codes}
    if isinstance(index, pd.RangeIndex):
        return names | {"range": [index.start, index.stop, index.step]}
    regular = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return names | {
        "values": _values_to_parts(index),
        "frequency": index.freqstr if regular else None,
    }


def _index_from_parts(parts: Parts) -> pd.Index:
    if "levels" in parts:
        index = pd.MultiIndex(list(map(_index_from_parts, parts["levels"])), parts["codes"])
    elif "range" in parts:
        index = pd.RangeIndex(*parts["range"])
    else:
        index = _values_from_parts(parts["values"])
        if parts["frequency"]:
            # pandas renames frequencies now and then, and the labels are whole without one.
            with suppress(ValueError):
                index = type(index)(index, freq=parts["frequency"])
    return index.set_names([_from_label(name) for name in parts["names"]])


def _values_to_parts(values: pd.Index | pd.Series) -> Parts:
    dtype, array = values.dtype, values.array
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _values_to_parts(dtype.categories)
        return {"categories": categories, "codes": array.codes, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"zone": dates.zone_of(dtype), "utc": array.tz_convert(None).to_numpy()}
    if isinstance(dtype, pd.PeriodDtype):
        return {"period": array.freqstr, "ordinals": array.asi8}
    if isinstance(dtype, pd.IntervalDtype):
        return {
            "closed": dtype.closed,
            "left": _values_to_parts(array.left),
            "right": _values_to_parts(array.right),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcmM":
        return {"numbers": values.to_numpy()}
    labels = values.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(labels, skipna=False) == "string":
        seen: dict[str, int] = {}  # pd.factorize would take a text to end at a NUL.
        codes, labels = np.array([seen.setdefault(text, len(seen)) for text in labels]), list(seen)
    else:
        codes = np.arange(len(labels))  # Factorizing would take 1, 1.0 and True for one label.
    return {"dtype": _dtype_name(dtype), "labels": list(map(_label, labels)), "codes": codes}


def _dtype_name(dtype: Any) -> str:
    """The name from which pandas builds this dtype, if there is one."""
    name = "utf8[pyarrow]" if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "U" else str(dtype)
    for option in (str(dtype), name, f"{dtype}[{getattr(dtype, 'storage', '')}]"):
        with suppress(TypeError, ValueError, NotImplementedError):
            if pd.api.types.pandas_dtype(option) == dtype:
                return option
    return "object"


def _values_from_parts(parts: Parts) -> pd.Index:
    match parts:
        case {"categories": categories, "codes": codes, "ordered": ordered}:
            return pd.Index(
                pd.Categorical.from_codes(codes, _values_from_parts(categories), ordered)
            )
        case {"zone": zone, "utc": utc} if dates.ZONE.fullmatch(zone):
            return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone)
        case {"period": period, "ordinals": ordinals}:
            return pd.PeriodIndex.from_ordinals(ordinals, freq=period)
        case {"closed": closed, "left": left, "right": right}:
            return pd.IntervalIndex.from_arrays(
                _values_from_parts(left), _values_from_parts(right), closed
            )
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


# Records


RECORDS: dict[str, type[Any]] = {
    "design": Design,
    "specification": Specification,
    "response": Response,
    "expression": Expression,
    "prior": Prior,
    "penalty": Penalty,
    "numeric": Numeric,
    "factor": Factor,
    "product": Product,
    "columns": Columns,
    "standardized": Standardized,
    "aliased": Aliased,
    "waves": Eigenbasis,
    "run": Run,
    **{
        f"{family.name} baseline": family
        for by_effects in FAMILIES.values()
        for family in by_effects.values()
    },
    **BASES,
    **KINDS,
}
"""Tags are part of the format, and outlive any renaming of a class.

A new field needs a default that keeps the old meaning. Any other change needs a migration.
"""

_TAGS = {record: tag for tag, record in RECORDS.items()}


class Encoder:
    """Turns values into JSON, and collects their arrays by name."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def encode(self, value: Any) -> Any:
        """The value's JSON."""
        match value:
            case np.generic():
                return self.encode(value.item())
            case float() if not math.isfinite(value):
                return {"float": str(value)}
            case None | bool() | int() | float() | str():
                return value
            case list():
                return [self.encode(item) for item in value]
            case tuple():
                return {"tuple": [self.encode(item) for item in value]}
            case dict():
                return {"dict": self._each(value)}
            case np.ndarray():
                name = f"arrays/{len(self.arrays)}.npy"
                self.arrays[name] = value
                return {"array": name}
            case pd.DataFrame():
                return {"table": self._each(table_to_parts(value))}
        if type(value) not in _TAGS:
            raise TypeError(f"{type(value).__name__} is not among the records that are saved")
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
        return {_TAGS[type(value)]: self._each(parts)}

    def _each(self, values: dict[str, Any]) -> dict[str, Any]:
        if not all(isinstance(key, str) for key in values):
            raise TypeError("JSON would turn these keys into text")
        return {key: self.encode(value) for key, value in values.items()}


class Decoder:
    """Undoes `Encoder`, given a way to fetch an array by name."""

    def __init__(self, array: Callable[[str], Array]) -> None:
        self._array = array

    def decode(self, node: Any) -> Any:
        """The value that some JSON stands for."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        match tag:
            case "float":
                return float(content)
            case "tuple":
                return tuple(map(self.decode, content))
            case "array":
                return self._array(content)
        parts = {key: self.decode(value) for key, value in content.items()}
        if tag == "dict":
            return parts
        return table_from_parts(parts) if tag == "table" else _record(tag, parts)


def _record(tag: str, parts: dict[str, Any]) -> Any:
    if tag not in RECORDS:
        raise ValueError(f"unknown record {tag!r}")
    declared = _declared(tag)
    for name, value in parts.items():
        if name not in declared or not conforms(value, declared[name]):
            raise ValueError(f"unexpected {name!r} in a {tag}")
    return RECORDS[tag](**parts)


@cache
def _declared(tag: str) -> dict[str, Any]:
    hints = get_type_hints(RECORDS[tag])
    return {field.name: hints[field.name] for field in fields(RECORDS[tag])}


def conforms(value: Any, hint: Any) -> bool:
    """Whether a value is of an annotation's type."""
    hint = getattr(hint, "__value__", hint)  # Newer NumPy declares NDArray with `type`.
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if hint is Any:
        return True
    if origin in (Union, UnionType):
        return any(conforms(value, option) for option in arguments)
    accepted: Any = (int, float) if origin is float else origin
    if not isinstance(value, accepted):
        return False
    if origin is tuple and arguments[-1] is not Ellipsis:
        return len(value) == len(arguments) and all(map(conforms, value, arguments))
    if origin in (tuple, list):
        return all(conforms(item, arguments[0]) for item in value)
    return origin is not dict or all(conforms(item, arguments[1]) for item in value.values())
