"""Records of plain values and arrays, to and from JSON.

JSON's own scalars and lists stand for themselves. Anything else is an object with one key, its
tag. Only the classes in `RECORDS` are ever built, and only from fields of their declared types.
"""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.design.specification import Specification
from stanbdctm.distributions.families import FAMILIES
from stanbdctm.distributions.response import Response
from stanbdctm.formula.expression import Expression
from stanbdctm.posterior.run import Run
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Penalty
from stanbdctm.storage import tables
from stanbdctm.terms.autoregression import Waves
from stanbdctm.terms.bases import BASES
from stanbdctm.terms.columns import Columns, Product
from stanbdctm.terms.covariates import Factor, Numeric
from stanbdctm.terms.kinds import KINDS
from stanbdctm.terms.standardized import Aliased, Standardized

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
    "waves": Waves,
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
                return {"table": self._each(tables.taken_apart(value))}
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
        return tables.put_together(parts) if tag == "table" else _record(tag, parts)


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
