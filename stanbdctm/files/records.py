"""Read JSON records: an array of objects, or an object on each line."""

import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from stanbdctm import limits
from stanbdctm.errors import warn
from stanbdctm.files.columns import QUOTED_NA, Column, read_columns
from stanbdctm.files.options import Options

_SHAPE = (
    'JSON must hold a record for each row, as in [{"y": 1}, {"y": 2}]. '
    'In pandas, write it with to_json(orient="records").'
)
_SPACE = re.compile(r"\s*")
_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?"


def is_json(text: str) -> bool:
    """Whether the text starts as JSON does, and not as a header such as `[mg],[ml]`."""
    start = r'\s*(\[\s*)?\{\s*("[^"\n]*"\s*:|\}\s*[,\n]\s*\{)|\s*\[\s*(\[\s*["\d]|\]\s*\Z)'
    return re.match(start, text) is not None


def read_records(text: str, options: Options) -> pd.DataFrame:
    with options.reading("JSON file"):
        numbered = _records(list(_documents(text, options)), options)
        lines = np.array([line for line, _ in numbered])
        rows = [_unique(list(_cells(record, "", options)), options) for _, record in numbered]
        names = list(dict.fromkeys(name for row in rows for name in row))
        # Records with few keys in common make a table far larger than their file.
        limits.UNPACKED_BYTES.check(8 * len(rows) * len(names), options.where)
        cells = (pa.chunked_array([[row.get(n, "") for row in rows]], pa.string()) for n in names)
        columns = [Column(*pair, lines, options) for pair in zip(names, cells, strict=True)]
    frame, notices = read_columns(columns, None)
    for notice in notices:
        warn(notice)
    return pd.DataFrame({name: _dated(name, frame[name], options) for name in names})


def _documents(text: str, options: Options) -> Iterator[tuple[int, Any]]:
    decoder = json.JSONDecoder(object_pairs_hook=lambda pairs: _unique(pairs, options))
    line, start, end = 1, 0, 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        line, start = line + text.count("\n", start, space.end()), space.end()
        try:
            document, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            problem = f"this is not valid JSON ({error.msg}, at character {error.colno})."
            raise options.error(problem, error.lineno) from error
        yield line, document


def _unique(pairs: list[tuple[str, Any]], options: Options) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) == len(pairs):
        return record
    names = options.distinct([name for name, _ in pairs])
    return dict(zip(names, (value for _, value in pairs), strict=True))


def _records(documents: list[tuple[int, Any]], options: Options) -> list[tuple[int, Any]]:
    if len(documents) == 1:
        whole = documents[0][1]
        if isinstance(whole, dict):
            # Web services wrap their records, as in {"count": 2, "results": [...]}.
            inner = [v for v in whole.values() if v and isinstance(v, list) and type(v[0]) is dict]
            if len(inner) == 1:
                whole = inner[0]
            elif inner or all(isinstance(value, dict | list) for value in whole.values()):
                raise options.error(_SHAPE)
        if isinstance(whole, list):
            documents = list(enumerate(whole, 1))
    if all(record == {} for _, record in documents):
        raise options.error("there are no records.")
    for number, (_, record) in enumerate(documents, 1):
        if not isinstance(record, dict):
            raise options.error(f"record {number} is {json.dumps(record)[:60]}. {_SHAPE}")
    return documents


def _cells(record: dict[str, Any], prefix: str, options: Options) -> Iterator[tuple[str, str]]:
    """Each value as a text table would spell it, so that one set of rules reads both."""
    for key, value in record.items():
        name = prefix + _tidy(key)
        if isinstance(value, dict):
            yield from _cells(value, name + ".", options)
        elif isinstance(value, str):
            yield name, QUOTED_NA if value == "NA" else _tidy(value)
        elif isinstance(value, float):
            yield name, repr(value).replace(".", options.decimal or ".")
        else:
            yield name, "" if value is None else json.dumps(value, ensure_ascii=False)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def _dated(name: str, column: pd.Series, options: Options) -> pd.Series:
    """JSON has no type for dates, so its writers use ISO 8601. Times with a zone become UTC."""
    if name in options.text_columns or column.dtype.kind != "O":
        return column
    if all(re.fullmatch(_DATE, value) for value in column.dropna().unique()):
        with suppress(ValueError):
            return pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
    return column
