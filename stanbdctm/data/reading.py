"""Reads a table or a map from a file, whose first bytes tell its format.

Parquet, Feather, xlsx and JSON are read here. text.py reads delimited text, and labelled.py the
files of statistics programs.
"""

import importlib
import io
import json
import os
import re
import sys
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from stanbdctm import arguments
from stanbdctm.data import table
from stanbdctm.data.options import ENCODING_ADVICE, Options
from stanbdctm.data.text import (
    QUOTED_NA,
    SAMPLE_ROWS,
    Row,
    TextColumn,
    extent,
    has_number,
    read_columns,
    read_delimited,
    rows_to_frame,
)
from stanbdctm.errors import InputError, some, suggest, warn

# Imported on demand, because Python can be built without bz2 or lzma.
_COMPRESSIONS = {rb"\x1f\x8b\x08": "gzip", rb"BZh[1-9]1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}


def unpack(data: bytes, options: Options) -> bytes:
    """The content of a compressed file, and any other file as it is."""
    module = next((name for start, name in _COMPRESSIONS.items() if re.match(start, data)), None)
    if module is None:
        return data
    with (
        options.reading("compressed file"),
        importlib.import_module(module).open(io.BytesIO(data)) as stream,
    ):
        most = min(
            max(arguments.INFLATED_BYTES.most, 100 * len(data)), arguments.UNPACKED_BYTES.most
        )
        # Seeking measures the content without holding it in memory.
        if (size := stream.seek(most + 1)) > most:
            arguments.UNPACKED_BYTES.check(size, options.where, "Unpacking stopped there.")
            arguments.INFLATED_BYTES.check(size, options.where, "To read it, unpack it first.")
        stream.seek(0)
        return stream.read()


# Parquet and Feather, whose columns carry their types


def read_parquet(data: bytes, options: Options) -> pd.DataFrame:
    with options.reading("Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        # A run of one value takes almost no room until it is expanded.
        expanded = 8 * about.num_rows * about.num_columns
        arguments.UNPACKED_BYTES.check(max(stored, expanded), options.where)
        # Parquet's dates come as Python objects, as they do from pd.read_parquet.
        return _from_arrow(file.read(use_threads=False), options, date_as_object=True)


def read_feather(data: bytes, options: Options) -> pd.DataFrame:
    with options.reading("Feather file"):
        file = pa.ipc.open_file(data, options=pa.ipc.IpcReadOptions(use_threads=False))
        batches, size = [], 0
        for number in range(file.num_record_batches):
            batches.append(batch := file.get_batch(number))
            size += max(batch.get_total_buffer_size(), 8 * batch.num_rows * batch.num_columns)
            arguments.UNPACKED_BYTES.check(size, options.where)
        return _from_arrow(
            pa.Table.from_batches(batches, file.schema), options, date_as_object=False
        )


def _from_arrow(arrow: pa.Table, options: Options, date_as_object: bool) -> pd.DataFrame:
    arrow.validate(full=True)
    names = options.distinct(arrow.column_names)
    from_pandas = arrow.schema.pandas_metadata
    # pandas' metadata would hide the columns of an index, which a formula may name.
    arrow = arrow.rename_columns(names).replace_schema_metadata()
    arrow = arrow.cast(pa.schema(map(_signed, arrow.schema)))
    frame = arrow.to_pandas(use_threads=False, date_as_object=date_as_object)
    frame = frame if from_pandas else table.with_sorted_levels(frame)
    for name in options.text_columns.intersection(names):
        frame[name] = arrow[name].cast(pa.large_string()).to_pandas()
    for name in names if options.na else ():
        frame[name] = options.without_na(frame[name])
    frame = frame.drop(columns=[name for name in names if name.startswith("__index_level_")])
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="line"))


def _signed(field: pa.Field) -> pa.Field:
    """polars numbers its categories without a sign, which older pyarrow cannot hand to pandas."""
    kind = field.type
    if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
        return field.with_type(pa.dictionary(pa.int64(), kind.value_type, kind.ordered))
    return field


# One sheet of an xlsx workbook


_LAST_ROW = 2**20
_XLSX_ADVICE = "Unpack it if it is a zip archive, or save it again as .xlsx or CSV."
_NOTES = re.compile(
    r"(?i)[\W\d_]*(read.?me|notes?|about|info(rmation)?|cover|contents|instructions|legend"
    r"|meta.?data|code.?book|(data.)?dictionary|description|documentation|variables|sources?)\W*"
)


def read_excel(data: bytes, options: Options) -> pd.DataFrame:
    from openpyxl import load_workbook  # It is slow to load.

    with options.reading("xlsx workbook", _XLSX_ADVICE):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            arguments.UNPACKED_BYTES.check(size, options.where)
            parts = (name for name in archive.namelist() if "worksheets/" in name)
            has_formulas = any(re.search(rb"[<:]f[ >]", archive.read(name)) for name in parts)
        with warnings.catch_warnings():
            # They concern styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, options)
            rows = dict(_sheet_rows(sheet, options))
            width = max(map(len, rows.values()), default=0)
            formulas = load_workbook(io.BytesIO(data), read_only=True) if has_formulas else None
            uncomputed = _uncomputed(formulas, sheet, width) if formulas else []
    for cell in uncomputed:
        if cell.column <= len(rows.get(cell.row, ())):
            rows[cell.row][cell.column - 1] = ""
    frame = rows_to_frame(iter(rows.items()), options, sep=None, width=width)
    if uncomputed and any(frame[name].hasnans for name in frame if options.uses(name)):
        warn(
            f"{options.where}: the cell(s) {some(cell.coordinate for cell in uncomputed)} hold "
            "formulas that were never computed, so they are read as missing. Open the workbook in "
            "Excel or LibreOffice, recalculate it and save it again."
        )
    return frame


def _uncomputed(book: Any, sheet: Any, width: int) -> list[Any]:
    """The cells with a formula in `book` whose value is not stored in `sheet`."""
    formulas = book[sheet.title]
    formulas.reset_dimensions()
    rows = zip(formulas.iter_rows(max_col=width), sheet.iter_rows(max_col=width), strict=True)
    pairs = [pair for row in rows for pair in zip(*row, strict=True) if pair[0].data_type == "f"]
    # Some programs store 0 for every formula, and ask Excel to compute them on opening.
    if book.calculation and book.calculation.fullCalcOnLoad and {v.value for _, v in pairs} == {0}:
        return [formula for formula, _ in pairs]
    # A formula that gave an empty text has the type "str".
    return [formula for formula, v in pairs if v.value is None and v.data_type != "str"]


def _choose_sheet(sheets: list[Any], options: Options) -> Any:
    if options.sheet is not None:
        named = {sheet.title: sheet for sheet in sheets}
        choices = {str(number): sheet for number, sheet in enumerate(sheets, 1)} | named
        if str(options.sheet) not in choices:
            raise options.error(
                f"sheet= {options.sheet!r} is not a sheet's name or its number from 1."
                + suggest(options.sheet, named)
            )
        return choices[str(options.sheet)]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in visible if any(_sheet_rows(sheet, options))]
    tables = [sheet for sheet in filled if not _holds_notes(sheet, options)] or filled
    if len(tables) > 1:
        titles = some(sheet.title for sheet in tables)
        raise options.error(f"the sheets {titles} all hold data. Choose one with sheet=.")
    if len(filled) > 1:
        warn(f"{options.where}: the sheet {tables[0].title!r} is read, as the others hold notes.")
    return (tables or sheets)[0]


def _holds_notes(sheet: Any, options: Options) -> bool:
    """Whether the sheet is named as notes are, or has only a text on each line."""
    rows = [
        list(filter(None, cells)) for _, cells in islice(_sheet_rows(sheet, options), SAMPLE_ROWS)
    ]
    prose = all(len(cells) == 1 and not has_number(cells) for cells in rows)
    return prose or _NOTES.fullmatch(sheet.title) is not None


def _sheet_rows(sheet: Any, options: Options) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare a range smaller than what they write.
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if line > _LAST_ROW:
            raise options.error(f"the sheet runs past Excel's last row, {_LAST_ROW:,}.")
        # A formatted cell in a far column pads its row with thousands of None.
        end = 64 if values[64:].count(None) == len(values) - 64 else len(values)
        cells = [_cell_text(value, options.decimal or ".") for value in values[:end]]
        if filled := extent(cells):
            yield line, cells[:filled]


def _cell_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)


# JSON records: an array of objects, or an object on each line


_JSON_ADVICE = (
    'JSON must hold a record for each row, as in [{"y": 1}, {"y": 2}]. '
    'In pandas, write it with to_json(orient="records").'
)
_JSON_START = (
    r'\s*((#|//).*\n\s*)*((\[\s*)?\{\s*("[^"\n]*"\s*:|\}\s*[,\n]\s*\{)|\[\s*(\[\s*["\d]|\]\s*\Z))'
)
"""How JSON starts, even behind a comment, and a header such as `[mg],[ml]` does not."""

_SPACE = re.compile(r"\s*")
_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?"


def read_records(text: str, options: Options) -> pd.DataFrame:
    with options.reading("JSON file"):
        numbered = _records(list(_documents(text, options)), options)
        lines = np.array([line for line, _ in numbered])
        rows = [_unique(list(_flattened(record, "", options)), options) for _, record in numbered]
        names = list(dict.fromkeys(name for row in rows for name in row))
        # Records with few keys in common make a table far larger than their file.
        arguments.UNPACKED_BYTES.check(8 * len(rows) * len(names), options.where)
        cells = (pa.chunked_array([[row.get(n, "") for row in rows]], pa.string()) for n in names)
        columns = [TextColumn(*pair, lines, options) for pair in zip(names, cells, strict=True)]
    frame, notices = read_columns(columns, None)
    for notice in notices:
        warn(notice)
    return pd.DataFrame({name: _with_dates(name, frame[name], options) for name in names})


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
                raise options.error(_JSON_ADVICE)
        if isinstance(whole, list):
            documents = list(enumerate(whole, 1))
    if all(record == {} for _, record in documents):
        raise options.error("there are no records.")
    for number, (_, record) in enumerate(documents, 1):
        if not isinstance(record, dict):
            raise options.error(f"record {number} is {json.dumps(record)[:60]}. {_JSON_ADVICE}")
    return documents


def _flattened(record: dict[str, Any], prefix: str, options: Options) -> Iterator[tuple[str, str]]:
    """Each value as a text table would spell it, so that one set of rules reads both."""
    for key, value in record.items():
        name = prefix + _tidy(key)
        if isinstance(value, dict):
            yield from _flattened(value, name + ".", options)
        elif isinstance(value, str):
            yield name, QUOTED_NA if value == "NA" else _tidy(value)
        elif isinstance(value, float):
            yield name, repr(value).replace(".", options.decimal or ".")
        else:
            yield name, "" if value is None else json.dumps(value, ensure_ascii=False)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def _with_dates(name: str, column: pd.Series, options: Options) -> pd.Series:
    """JSON has no type for dates, so its writers use ISO 8601. Times with a zone become UTC."""
    if name in options.text_columns or column.dtype.kind != "O":
        return column
    if all(re.fullmatch(_DATE, value) for value in column.dropna().unique()):
        with suppress(ValueError):
            return pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
    return column


# Any file


_RDS = rb"X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n"
_XPORT = rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER RECORD!{7}"
_LABELLED = ("encoding", "code_columns")

_BINARY_FORMATS = {
    "a Parquet file": (rb"PAR1[^\0]*\0", ()),
    "a Feather file": (rb"ARROW1\0\0", ()),
    "a workbook": (rb"PK\x03\x04", ("decimal", "sheet", "header_row")),
    # Before Stata 13, a file starts with its format's number, the byte order and the file type.
    "a Stata file": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", _LABELLED),
    "an SPSS file": (rb"\$FL[23][^\0]*\0", _LABELLED),
    # This one has its signature after 456 characters, in lines that may be trimmed.
    "an SPSS portable file": (rb"(?s).{300,470}SPSSPORT", ("code_columns",)),
    "a SAS file": (rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf|" + _XPORT, ("encoding",)),
    "an .rds file": (_RDS, _LABELLED),
}
"""Each format's first bytes, and the settings that its reader heeds besides `text_columns`."""

_REFUSED = {
    rb"\xd0\xcf\x11\xe0": (
        "this is an old .xls workbook, or one with a password. "
        "Save it as .xlsx or CSV, without a password."
    ),
    rb"RD[XAB][23]\r?\n[XAB]\r?\n": (
        "this is an R workspace (.RData). In R, load() it and save one table with saveRDS()."
    ),
    rb"FEA1\0": "this is Feather's first version. Save it as version 2, or as Parquet.",
    rb"\*\*COMPRESSED\*\* ": "this is a SAS CPORT file. In SAS, save it as .sas7bdat, .xpt or CSV.",
}
_SETTINGS = ("sep", "decimal", "encoding", "sheet", "header_row", "text_columns", "code_columns")


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    na: str | float | Iterable[str | float] | None = None,
    text_columns: Iterable[str] = (),
    code_columns: Iterable[str] = (),
    columns: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a text, JSON, xlsx, Parquet, Feather, Stata, SPSS, SAS or .rds table, even compressed.

    "-" is standard input. `sep`, `decimal`, `encoding`, `sheet` and `header_row` settle what the
    file leaves open; sheets and lines count from 1. `na` lists further spellings, codes or value
    labels of a missing value. `text_columns` stay text, and `code_columns` keep their codes in
    place of value labels. If `columns` is given, the other columns raise and warn nothing.
    The index, "line", holds each row's line in the file.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     _ = Path(folder, "trial.csv").write_text("Trial\\n\\nvisits;dose\\n3;0,5\\n0;NA\\n")
        ...     read_table(Path(folder, "trial.csv")).to_dict("index")
        {4: {'visits': 3, 'dose': 0.5}, 5: {'visits': 0, 'dose': nan}}
    """
    options = Options.of(
        path,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
        na=na,
        text_columns=text_columns,
        code_columns=code_columns,
        columns=columns,
    )
    return read_file(path, options, options)


def read_file(path: str | os.PathLike[str], options: Options, stated: Options) -> pd.DataFrame:
    """Read by `options`, and answer for those that the user `stated` to no effect."""
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
        frame, kind, heeded = _read_content(unpack(data, options), options)
    except OSError as error:
        raise InputError(f"Cannot read {options.where}: {error.strerror}.") from error
    except MemoryError:
        raise options.error("it needs more memory than there is. Save fewer columns.") from None
    for name in _SETTINGS:
        value = getattr(stated, name)
        if isinstance(value, frozenset) and (absent := sorted(value - set(frame.columns))):
            raise options.error(
                f"{name}= names {absent[0]!r}, which is not a column."
                + suggest(absent[0], frame.columns)
            )
        if value and name not in (*heeded, "text_columns"):
            warn(f"{options.where}: {name}= is ignored, since this is {kind}.")
    return frame


def _read_content(data: bytes, options: Options) -> tuple[pd.DataFrame, str, tuple[str, ...]]:
    """The table, what kind of file it is, and the settings that were heeded."""
    for start, problem in _REFUSED.items():
        if re.match(start, data):
            raise options.error(problem)
    readers = {
        "a Parquet file": read_parquet,
        "a Feather file": read_feather,
        "a workbook": read_excel,
    }
    for kind, (start, heeded) in _BINARY_FORMATS.items():
        if re.match(start, data):
            if kind not in readers:
                from stanbdctm.data.labelled import READERS  # Its libraries are slow to load.

                readers |= READERS
            return readers[kind](data, options), kind, heeded
    text, heeded = _decoded(data, options), ("decimal", "encoding")
    if re.match(_JSON_START, text):
        return read_records(text, options), "JSON", heeded
    return read_delimited(text, options), "a text table", (*heeded, "sep", "header_row")


def _decoded(data: bytes, options: Options) -> str:
    """The text, in the stated encoding or else in the form of Unicode that its first bytes show."""
    try:
        text = data.decode(options.encoding or json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise options.error(f"this is not {error.encoding} text. {ENCODING_ADVICE}", line) from None
    except (LookupError, ValueError):
        raise InputError(f"{options.encoding!r} is no encoding. {ENCODING_ADVICE}") from None
    if "\0" in text:
        raise options.error(
            "this is not a text table, nor a JSON, xlsx, Parquet, Feather, Stata, SPSS, SAS or "
            ".rds file. Unpack it if it is compressed other than by gzip, bzip2 or xz, or give "
            "encoding= if it is text."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


# Maps: tables whose two columns name regions that touch


def read_map(path: str, encoding: str | None, regions: Iterable[Any]) -> pd.DataFrame:
    """The pairs. `encoding` is that of the main table, and `regions` is its column of them."""
    unstated = Options.of(path)
    pairs = read_file(path, Options.of(path, encoding=encoding), unstated)
    pairs = _two_columns(pairs, regions, unstated)
    if (empty := pairs.iloc[:, 0].isna().to_numpy()).any():
        raise unstated.error(f"the first region is missing in {table.rows(pairs.index, empty)}.")
    if not _any_among(pairs.columns, [*regions, *pairs.iloc[:, 0], *pairs.iloc[:, 1]]):
        return pairs
    warn(f"{path}: the first line, {some(pairs.columns)}, names regions, so it is read as a pair.")
    return pd.DataFrame([tuple(pairs.columns), *pairs.itertuples(index=False)], dtype=object)


def _two_columns(pairs: pd.DataFrame, regions: Iterable[Any], options: Options) -> pd.DataFrame:
    """Of more columns, the two that name any of the regions."""
    if pairs.shape[1] > 2:
        pairs = pairs.drop(columns="Unnamed: 0", errors="ignore")  # R's and pandas's row names.
    if pairs.shape[1] == 2:
        return pairs
    naming = [name for name in pairs if _any_among(pairs[name], regions)]
    if len(naming) != 2:
        raise options.error(f"a map has two columns of regions, but this has {some(pairs)}.")
    warn(f"{options.where}: the map's pairs are read from {some(naming)}, and no other column.")
    return pairs[naming]


def _any_among(values: Iterable[Any], regions: Iterable[Any]) -> bool:
    labels, known = (
        [table.label(value) for value in set(side) if pd.notna(value)] for side in (values, regions)
    )
    return bool((table.codes_of(np.array(labels, dtype=object), known) >= 0).any())
