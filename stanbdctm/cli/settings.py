"""From flags such as `--set arm=a,b` and `--at 2` to values of the types that the model saw."""

import csv
from typing import Any

import pandas as pd

from stanbdctm.design.design import Design
from stanbdctm.errors import InputError, suggest
from stanbdctm.records import Prepared
from stanbdctm.tables import table


def read_settings(words: list[str], flag: str, model: Prepared) -> dict[str, list[Any]]:
    """Each column's values, from words such as `arm=a,b`."""
    columns, found = model.design.spec.covariate_columns(), {}
    for word in words:
        named = [name for name in columns if word.startswith(f"{name}=")]
        name = max(named, key=len) if named else word.partition("=")[0].strip()
        if not (text := word[len(name) :].partition("=")[2]):
            raise InputError(f"{flag} takes COLUMN=VALUE, as in {flag} age=50, not {word!r}.")
        if name not in columns:
            raise InputError(f"The model does not use {name!r}.{suggest(name, columns)}")
        if name in found:
            raise InputError(f"{flag} names {name!r} twice. Keep one.")
        found[name] = _values(text, model.frame[name])
    return found


def read_setting(words: list[str], flag: str, model: Prepared) -> dict[str, Any]:
    """One value for each column."""
    found = read_settings(words, flag, model)
    for name, values in found.items():
        if len(values) > 1:
            raise InputError(
                f"{flag} takes one value for {name}, with a point as its decimal mark. "
                "For several, use stanbdctm average."
            )
    return {name: values[0] for name, values in found.items()}


def read_at(words: list[str], of: str, design: Design) -> Any:
    """One outcome or level, or a list. A category's label wins over the number that it spells."""
    levels = () if of == "quantile" else design.response.levels or ()
    labels = {table.text(level): level for level in levels}
    cells = [cell for word in words for cell in ([word] if word in labels else _cells(word))]
    values = [labels.get(cell, _number(cell)) for cell in cells]
    return values[0] if len(values) == 1 else values


def _values(text: str, column: pd.Series) -> list[Any]:
    """A label that the column has is taken whole, even with a comma or a leading zero."""
    labels: dict[str, table.Label] = {}
    if column.dtype == bool:
        truths = {"True": True, "False": False, "1": True, "0": False}
        labels = {spell(w): v for w, v in truths.items() for spell in (str, str.lower, str.upper)}
    elif table.is_text(column.array):
        labels = {table.text(level): level for level in table.levels_of(column.array)}
    words = any(isinstance(label, str) for label in labels.values())
    cells = [text] if text in labels else _cells(text)
    return [labels.get(cell, cell if words else _number(cell)) for cell in cells]


def _cells(text: str) -> list[str]:
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _number(word: str) -> Any:
    for kind in (int, float):
        try:
            return word if "_" in word else kind(word)
        except ValueError:
            continue
    return word
