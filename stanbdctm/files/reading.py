"""Tell a file's format by its first bytes, and read it."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from stanbdctm.errors import InputError, suggest, warn
from stanbdctm.files.compression import unpack
from stanbdctm.files.options import ENCODING_ADVICE, Options

if TYPE_CHECKING:
    import pandas as pd

# Before Stata 13, a file starts with its format's number, the byte order and the file type.
_STATA = rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"
_RDS = rb"X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n"
_SAS = rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf"
_XPORT = rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER RECORD!{7}"
# SPSS's portable format has its signature after 456 characters, in lines that may be trimmed.
_PORTABLE = rb"(?s).{300,470}SPSSPORT"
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
_LABELLED = ("encoding", "text_columns", "code_columns")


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
        kind, read, heeded = _format(unpack(data, options), options)
        frame = read(options)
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
        if value and name not in heeded:
            warn(f"{options.where}: {name}= is ignored, since this is {kind}.")
    return frame


def _format(
    data: bytes, options: Options
) -> tuple[str, Callable[[Options], pd.DataFrame], tuple[str, ...]]:
    """What kind of file it is, its reader, and the settings that the reader heeds."""
    for start, problem in _REFUSED.items():
        if re.match(start, data):
            raise options.error(problem)
    # Each reader is imported on demand, because its library is slow to load.
    if data.startswith(b"PAR1") and b"\0" in data:
        from stanbdctm.files.arrow import read_parquet

        return "a Parquet file", partial(read_parquet, data), ("text_columns",)
    if data.startswith(b"ARROW1\0\0"):
        from stanbdctm.files.arrow import read_feather

        return "a Feather file", partial(read_feather, data), ("text_columns",)
    if data.startswith(b"PK\x03\x04"):
        from stanbdctm.files.excel import read_excel

        heeded = ("decimal", "sheet", "header_row", "text_columns")
        return "a workbook", partial(read_excel, data), heeded
    if re.match(_STATA, data):
        from stanbdctm.files.readstat import read_stata

        return "a Stata file", partial(read_stata, data), _LABELLED
    if data.startswith((b"$FL2", b"$FL3")) and b"\0" in data:
        from stanbdctm.files.readstat import read_spss

        return "an SPSS file", partial(read_spss, data), _LABELLED
    if re.match(_PORTABLE, data):
        from stanbdctm.files.readstat import read_portable

        return "an SPSS portable file", partial(read_portable, data), _LABELLED[1:]
    if re.match(_SAS, data) or re.match(_XPORT, data):
        from stanbdctm.files.readstat import read_sas

        return "a SAS file", partial(read_sas, data), ("encoding", "text_columns")
    if re.match(_RDS, data):
        from stanbdctm.files.rds import read_rds

        return "an .rds file", partial(read_rds, data), _LABELLED
    from stanbdctm.files.delimited import read_delimited
    from stanbdctm.files.records import is_json, read_records

    text = _decoded(data, options)
    textual = ("decimal", "encoding", "text_columns")
    if is_json(text):
        return "JSON", partial(read_records, text), textual
    return "a text table", partial(read_delimited, text), (*textual, "sep", "header_row")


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
