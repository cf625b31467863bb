"""From a user's table to the clean columns that a model reads.

A clean column is complete, and has a plain type. A category's value is a `Label`, and 3, 3.0 and
"3" are one label. What a file's value labels say of a column travels with the table, as a
`Codebook` in `DataFrame.attrs`.
"""

import json
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array, factorize
from stanbdctm.data import dates
from stanbdctm.errors import InputError, some, suggest, warn

Label = str | int | float | bool


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas table from a pandas, polars or Arrow table, or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        frame = data.to_pandas()
        if isinstance(frame, pd.DataFrame):
            declared = getattr(getattr(data, "schema", None), "pandas_metadata", None)
            return frame if declared else with_sorted_levels(frame)
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data)
        except (ValueError, TypeError) as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    raise InputError(f"Expected a pandas, polars or Arrow table, not {type(data).__name__}.")


def with_sorted_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """An unordered Arrow dictionary lists values as they came, which must not pick a reference."""
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            column = frame.iloc[:, position]
            frame.isetitem(position, column.cat.reorder_categories(dtype.categories.sort_values()))
    return frame


def select_columns(data: Any, names: Iterable[str]) -> pd.DataFrame:
    """The named columns alone, not yet cleaned."""
    frame = as_frame(data)
    # An accent or a sign such as µ can be typed in two ways that look alike.
    spelt = [unicodedata.normalize("NFKC", str(column)) for column in frame.columns]
    columns = {}
    for name in names:
        matches = [i for i, column in enumerate(frame.columns) if str(column) == name]
        alike = unicodedata.normalize("NFKC", name)
        matches = matches or [i for i, column in enumerate(spelt) if column == alike]
        if not matches:
            raise InputError(f"The table has no column {name!r}.{suggest(name, frame.columns)}")
        if len(matches) > 1:
            raise InputError(f"The table has {len(matches)} columns named {name!r}. Rename one.")
        columns[name] = frame.iloc[:, matches[0]].reset_index(drop=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame))).set_axis(frame.index)


def is_missing(column: pd.Series) -> Array:
    """Which of a column's values are missing."""
    if pd.api.types.is_float_dtype(column.dtype):
        # Nullable and Arrow floats can hold a NaN that they do not count as missing.
        return np.array(np.isnan(column.to_numpy(dtype=float, na_value=np.nan)))
    return np.array(column.isna())


def clean(frame: pd.DataFrame) -> pd.DataFrame:
    """Complete columns as int64, float64, bool, times, text or a categorical of plain labels."""
    columns = {str(name): _plain_column(column) for name, column in frame.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame))).set_axis(frame.index)


def _plain_column(column: pd.Series) -> Any:
    dtype, types = column.dtype, pd.api.types
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return _plain_column(as_frame(pa.table({str(column.name): pa.array(column)})).iloc[:, 0])
    if isinstance(dtype, pd.CategoricalDtype):
        merged, categories = pd.Index(_of_one_type(list(map(label, dtype.categories)))).factorize()
        codes = merged[column.cat.codes.to_numpy()]
        return pd.Categorical.from_codes(codes, categories, ordered=dtype.ordered)
    if types.is_bool_dtype(dtype):
        return column.to_numpy(dtype=bool)
    if types.is_integer_dtype(dtype) and (len(column) == 0 or column.max() < 2**63):
        return column.to_numpy(dtype=np.int64)
    if types.is_float_dtype(dtype):
        return column.to_numpy(dtype=float)
    if dtype.kind in "mM":
        return _times(column)
    if dtype.kind == "c":
        raise InputError(f"Column {column.name!r} holds complex numbers. Convert it to real ones.")
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {column.name!r} holds lists or other compound values.") from None
    return pd.Series(_of_one_type([label(value) for value in values])).to_numpy()[codes]


def _times(column: pd.Series) -> Any:
    """Times or durations in pandas's own types, in a zone that has a name."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pa.array(column).to_pandas(date_as_object=False)
    zone = dates.zone_of(column.dtype)
    return column.array.tz_convert(zone) if zone else column.to_numpy()


def _of_one_type(labels: list[Label]) -> list[Label]:
    """The labels as they are if all are numbers, and otherwise all as text."""
    if any(isinstance(value, str) for value in labels):
        labels = list(map(text, labels))
    elif not all(isinstance(value, bool) for value in labels):
        labels = [int(value) if isinstance(value, bool) else value for value in labels]
    return labels


def label(value: Any) -> Label:
    """A category's value as a plain Python scalar."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value) if abs(int(value)) < 2**63 else str(value)
    if isinstance(value, numbers.Number) and not isinstance(value, complex):
        return float(value)  # type: ignore[arg-type]
    return str(value)


def text(value: Label) -> str:
    """A label as people write it, so that 3.0, 3 and "3" are one level."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def rows(index: pd.Index, bad: Array) -> str:
    """The first bad rows, for a message."""
    word = "line" if index.name == "line" else "row"
    return f"{word}{'s' if bad.sum() > 1 else ''} {some(index[bad])}"


def levels_of(values: Any) -> list[Label]:
    """The values that occur: in declared order for a categorical, and otherwise sorted."""
    if isinstance(values, pd.Categorical):
        return [label(value) for value in values.remove_unused_categories().categories]
    return sorted(label(value) for value in pd.unique(values))


def codes_of(values: Any, levels: Sequence[Label]) -> Array:
    """Each value's position among `levels`, or -1.

    A reader turns a column of codes such as 01 into numbers, unless it also holds a word. So a
    number matches the one text that spells it, but two texts match only if they are the same.
    """
    position: dict[Label, int] = {text(level): i for i, level in enumerate(levels)}
    position |= {level: i for i, level in enumerate(levels)}
    codes, distinct = factorize(values)
    known = [position.get(value, position.get(text(value), -1)) for value in map(label, distinct)]
    places = np.array(known, dtype=np.int64)
    if (places < 0).any():
        spellings = by_number(levels)
        for i in np.flatnonzero(places < 0):
            value = label(distinct[i])
            alike = spellings.get(_exact_number(value), [])
            if len(alike) == 1 and isinstance(value, str) != isinstance(alike[0], str):
                places[i] = position[alike[0]]
    if (places < 0).any() and (kind := dates.kind_of(np.array(levels, dtype=object))):
        # One time has several spellings, as with and without its midnight.
        times = dates.days(np.array(levels, dtype=object), kind).tolist()
        position = {time: i for i, time in enumerate(times)}
        unknown = dates.days(np.asarray(distinct, dtype=object)[places < 0], kind).tolist()
        places[places < 0] = [position.get(time, -1) for time in unknown]
    return places[codes]


def by_number(labels: Iterable[Label]) -> dict[float | None, list[Label]]:
    """The labels that are numbers or spell one, listed by that number."""
    spellings: dict[float | None, list[Label]] = {}
    for one in labels:
        if (value := _exact_number(one)) is not None:
            spellings.setdefault(value, []).append(one)
    return spellings


def _exact_number(value: Label) -> float | None:
    """The number that a label spells. A whole one keeps all its digits."""
    if isinstance(value, bool) or not np.isfinite(number(value)):
        return None
    with suppress(ValueError):
        return int(text(value))
    return number(value)


def near_misses(name: str, values: Any, levels: Sequence[Label]) -> str:
    """A note on values that may be a level in another spelling, or "" if there are none."""
    if not any(isinstance(level, str) for level in levels):
        return ""
    spellings, doubts = by_number(levels), []
    for value in map(label, factorize(values)[1]):
        alike = spellings.get(_exact_number(value), [])
        in_doubt = value not in alike if isinstance(value, str) else len(alike) > 1
        if alike and in_doubt:
            doubts.append(f"{value!r} where the training rows have {some(alike)}")
    if not doubts:
        return ""
    return (
        f"{name} has {'; '.join(doubts[:3])}. Only the same spelling counts as the same label "
        "here. To keep a file's spellings, list the column in read_table's text_columns=."
    )


def _parsed(values: Any) -> tuple[Array, Array, Array]:
    """Each value's code, the distinct values, and those as numbers or NaN."""
    codes, distinct = factorize(values, use_na_sentinel=False)
    distinct = np.asarray(distinct, dtype=object)
    return codes, distinct, np.array([number(value) for value in distinct], dtype=float)


def number(value: Any) -> float:
    """The number that a value spells, or NaN."""
    try:
        return np.nan if "_" in str(value) else float(value)
    except (ValueError, TypeError):
        return np.nan


def is_text(values: Any) -> bool:
    """Whether the values are held as labels rather than as numbers."""
    if isinstance(values, pd.arrays.DatetimeArray):
        return False
    return isinstance(values, pd.Categorical) or np.asarray(values).dtype.kind in "OUS"


def looks_numeric(values: Any) -> bool:
    """Whether these are numbers, times, or text that is mostly numbers and no codes like 007."""
    if isinstance(values, pd.Categorical) or values.dtype == bool:
        return False
    if not is_text(values):
        return True
    codes, distinct, parsed = _parsed(values)
    if any(len(word) > 1 and word.isdigit() and word[0] == "0" for word in map(str, distinct)):
        return False
    return bool(np.mean(~np.isnan(parsed)[codes]) > 0.5)


def as_numbers(values: Any, name: str, index: pd.Index, zone: str = "") -> Array:
    """The values as floats, and times as days. A word among them is an error that names it.

    A time that names no zone is in `zone`.
    """
    kind = dates.kind_of(values)
    if not kind and not is_text(values):
        return np.asarray(values, dtype=float)
    values = np.atleast_1d(values) if np.ndim(values) == 0 else values
    if kind:
        parsed = dates.days(values, kind, zone)
    else:
        codes, _, distinct = _parsed(values)
        parsed = distinct[codes]
    if (words := np.isnan(parsed)).any():
        shown = some(pd.unique(np.asarray(values, dtype=object)[words]))
        where = f" ({rows(index, words)})" if len(words) == len(index) else ""
        raise InputError(
            f"{name} should hold {f'{kind}s' if kind else 'numbers'}, but has {shown}{where}. "
            f"Correct those values, or write C({name}) if it is a factor." + _advice(values, words)
        )
    return parsed


def _advice(values: Any, words: Array) -> str:
    """Further advice for text where numbers are needed."""
    if words.mean() < 0.5:
        return " If they mean that a value is missing, list them in missing_values=."
    if isinstance(values, pd.Categorical) and values.ordered:
        return (
            " If they are a file's value labels, list the column in read_table's code_columns= "
            "to keep its codes."
        )
    if re.match(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}", str(values[words][0])):
        return " Dates must be written year first, as 2024-12-31; pd.to_datetime reads others."
    return ""


# Missing values


MissingValues = dict[str, tuple[Label, ...]] | tuple[Label, ...] | None
"""Codes that mean "missing": by column, or for every column."""

_MOST_CODES = 10_000


def checked_missing_values(given: Any) -> MissingValues:
    """`missing_values=` as plain values."""
    if isinstance(given, Mapping):
        return {str(name): _checked_codes(codes) for name, codes in given.items()}
    return None if given is None else _checked_codes(given)


def _checked_codes(given: Any) -> tuple[Label, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    codes = list(islice(given, _MOST_CODES + 1)) if several else [given]
    if len(codes) > _MOST_CODES or not all(map(pd.api.types.is_scalar, codes)):
        raise InputError(
            f"missing_values= is a list of up to {_MOST_CODES:,} numbers or words, such as "
            '[-9, "Refused"], or such a list for each column, as in {"y": [98, 99]}.'
        )
    return tuple(label(code) for code in codes if not pd.isna(code))


def training_rows(
    data: Any, columns: Sequence[str], missing: str, codes: MissingValues
) -> tuple[pd.DataFrame, int]:
    """The complete rows, and how many others were dropped."""
    one_of(missing, ("error", "drop"), "missing")
    data = as_frame(data)
    known = [*columns, *map(str, data.columns)]
    for name in codes if isinstance(codes, dict) else ():
        if name not in known:
            raise InputError(
                f"missing_values= names {name!r}, which is not a column.{suggest(name, known)}"
            )
    frame = select_columns(data, columns)
    complete, report = complete_rows(frame, codes)
    if report and missing == "error":
        raise InputError(
            f'The table has missing values: {report}. Fill them, or pass missing="drop" '
            "to leave those rows out. To impute them, fit each completed table "
            "and join the fits with stanbdctm.pool()."
        )
    if report:
        warn(f"Dropped {np.sum(~complete)} of {len(frame)} rows for missing values: {report}.")
    return _clean_without_codes(frame[complete], codes), int(np.sum(~complete))


def new_rows(data: Any, columns: Sequence[str], codes: MissingValues) -> pd.DataFrame:
    """Rows to evaluate. A missing value is an error."""
    frame = select_columns(data, columns)
    complete, report = complete_rows(frame, codes)
    if not complete.all():
        raise InputError(f"The table has missing values: {report}. Fill or remove those rows.")
    if not len(frame):
        raise InputError("The table has no rows.")
    return _clean_without_codes(frame, codes)


def declared(levels: Sequence[Any], name: str, codes: MissingValues) -> list[Label]:
    """The levels that the user listed for a column, less its missing codes."""
    labels = np.array([label(level) for level in levels], dtype=object)
    return list(labels[~_is_code(labels, _codes_for(name, codes))])


def _codes_for(name: str, codes: MissingValues) -> tuple[Label, ...]:
    return codes.get(name, ()) if isinstance(codes, dict) else codes or ()


def complete_rows(frame: pd.DataFrame, codes: MissingValues) -> tuple[Array, str]:
    """Which rows have no missing value, and a description of the others."""
    complete, reports = np.ones(len(frame), dtype=bool), []
    for name, column in frame.items():
        absent, note = is_missing(column), ""
        if listed := _codes_for(str(name), codes):
            coded = _is_code(clean(column[~absent].to_frame())[name].array, listed)
            absent[~absent] = coded
            note = f", {coded.sum()} of them by missing_values=" if coded.any() else ""
        if absent.any():
            complete &= ~absent
            reports.append(f"{absent.sum()} in {name!r} ({rows(frame.index, absent)}){note}")
    return complete, "; ".join(reports)


def _clean_without_codes(frame: pd.DataFrame, codes: MissingValues) -> pd.DataFrame:
    """The plain columns, in which no missing code is a declared category."""
    frame = clean(frame)
    for name, column in list(frame.items()):
        listed = _codes_for(str(name), codes)
        if listed and isinstance(column.dtype, pd.CategoricalDtype):
            declared = column.cat.categories
            frame[name] = column.array.set_categories(declared[~_is_code(declared, listed)])
    return frame


def _is_code(values: Any, codes: Sequence[Label]) -> Array:
    """Which values are among the codes. 99, 99.0 and "99" are one code, but True is not 1."""
    words = np.array([text(code).strip() for code in codes], dtype=object)
    if values.dtype.kind in "mM":
        kind, zone = str(dates.kind_of(values)), dates.zone_of(values.dtype)
        return np.isin(dates.days(values, kind), dates.days(words, kind, zone))
    if values.dtype.kind in "iuf":
        numbers = np.array(list(map(number, words)))
        # Stata stores 99.9 in single precision.
        single = numbers[np.isfinite(numbers) & (numbers != np.round(numbers))].astype(np.float32)
        return np.isin(np.asarray(values), np.append(numbers, single))
    places, distinct = factorize(values)
    spelt = {*words, *(f"{code}.0" for code in words if code.lstrip("-").isdigit())}
    known = [text(label(value)).strip() in spelt for value in distinct]
    return np.asarray(np.array(known, dtype=bool)[places])


# Codebooks


_ATTRS_KEY = "stanbdctm codes"


@dataclass
class Codebook:
    """A column read as categories has their `codes`, and one read as numbers their `span`."""

    codes: dict[str, float] = field(default_factory=dict)
    span: Sequence[float] = ()
    non_answers: Sequence[tuple[Label, str]] = ()
    top_code: tuple[float, str] | None = None

    def describes(self, values: pd.Series) -> bool:
        if values.dtype.kind in "iuf":
            return bool(self.span and values.dropna().between(*self.span).all())
        return set(map(str, values.dropna().unique())) <= self.codes.keys()


def attach_codes(frame: pd.DataFrame, books: Mapping[str, Codebook]) -> None:
    """Record each column's codebook, as one text, since pandas copies `attrs` at every step."""
    frame.attrs[_ATTRS_KEY] = json.dumps(books, default=vars)


def _codebooks(frame: pd.DataFrame, column: str) -> list[Codebook]:
    """The column's codebook, or if it was renamed or copied, those that fit it, closest first."""
    stored = json.loads(frame.attrs.get(_ATTRS_KEY, "{}"))
    books = {name: Codebook(**fields) for name, fields in stored.items()}
    if not books or list(frame).count(column) != 1:
        return []
    values = frame[column]
    if column in books and (values.dtype != "category" or books[column].describes(values)):
        return [books[column]]
    sources = (b for name, b in books.items() if name not in frame or values.equals(frame[name]))
    fitting = [book for book in sources if book.describes(values)]
    return sorted(fitting, key=lambda book: book.span[1] - book.span[0] if book.span else 0)


def rising_codes(
    frame: pd.DataFrame, column: str, levels: Sequence[Label]
) -> tuple[float, ...] | None:
    """The levels' codes, if the table has one for each and they rise in this order."""
    books, names = _codebooks(frame, column), list(map(text, levels))
    codings = {tuple(b.codes[name] for name in names) for b in books if b.codes.keys() >= {*names}}
    if len(codings) > 1:
        raise InputError(
            f"The file had no column {column!r}, and its columns with these labels have different "
            f"codes: {sorted(codings)}. Give the ones that are meant as scores=."
        )
    return next((codes for codes in codings if all(a < b for a, b in pairwise(codes))), None)


def non_answers(frame: pd.DataFrame, column: str) -> dict[Label, str]:
    """The column's values that may stand for no answer, each with its label in the file."""
    return next((dict(book.non_answers) for book in _codebooks(frame, column)), {})


def top_code(frame: pd.DataFrame, column: str) -> tuple[float, str] | None:
    """The column's largest number and its label, if that is open-ended, as "8 or more" is."""
    top = next((book.top_code for book in _codebooks(frame, column)), None)
    return (top[0], top[1]) if top else None
