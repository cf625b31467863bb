"""Tell a file's format by its first bytes, and read it."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from stanbdctm.errors import InputError
from stanbdctm.files.compression import unpack
from stanbdctm.files.decoding import decode
from stanbdctm.files.options import Options

if TYPE_CHECKING:
    import pandas as pd

# Before Stata 13, a file starts with its format's number, the byte order and the file type.
_STATA = rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"
_RDS = rb"X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n"
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": (
        "this is an old .xls workbook, or one with a password. "
        "Save it as .xlsx or CSV, without a password."
    ),
    rb"RD[XAB][23]\r?\n[XAB]\r?\n": (
        "this is an R workspace (.RData). In R, load() it and save one table with saveRDS()."
    ),
    rb"FEA1\0": "this is Feather's first version. Save it as version 2, or as Parquet.",
}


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
    """Read a text, JSON, xlsx, Parquet, Feather, Stata, SPSS or .rds table, compressed or not.

    "-" is standard input. `sep`, `decimal`, `encoding`, `sheet` and `header_row` settle what the
    file leaves open; sheets and lines count from 1. `na` lists further spellings, codes or value
    labels of a missing value. `text_columns` stay text, and `code_columns` keep their codes in
    place of value labels. If `columns` is given, the other columns raise and warn nothing.
    The index, "line", holds each row's line in the file.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     _ = Path(folder, "trial.csv").write_text("Trial\\n\\nvisits;dose\\n3;0,5\\n0;NA\\n")
    ...     read_table(Path(folder, "trial.csv")).to_dict("index")
    {4: {'visits': 3, 'dose': 0.5}, 5: {'visits': 0, 'dose': nan}}
    """
    options = Options(
        where="Standard input" if path == "-" else os.fspath(path),
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
        na=_strings(() if na is None else na),
        text_columns=_strings(text_columns),
        code_columns=_strings(code_columns),
        columns=None if columns is None else _strings(columns),
    )
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {options.where}: {error.strerror}.") from error

    return _read(unpack(data, options), options)


def _read(data: bytes, options: Options) -> pd.DataFrame:
    for start, problem in _REFUSED.items():
        if re.match(start, data):
            raise options.error(problem)
    # Each reader is imported on demand, because its library is slow to load.
    if data.startswith(b"PAR1") and b"\0" in data:
        from stanbdctm.files.arrow import read_parquet

        return read_parquet(data, options)
    if data.startswith(b"ARROW1\0\0"):
        from stanbdctm.files.arrow import read_feather

        return read_feather(data, options)
    if data.startswith(b"PK\x03\x04"):
        from stanbdctm.files.excel import read_excel

        return read_excel(data, options)
    if re.match(_STATA, data):
        from stanbdctm.files.stata_spss import read_stata

        return read_stata(data, options)
    if data.startswith((b"$FL2", b"$FL3")) and b"\0" in data:
        from stanbdctm.files.stata_spss import read_spss

        return read_spss(data, options)
    if re.match(_RDS, data):
        from stanbdctm.files.rds import read_rds

        return read_rds(data, options)
    from stanbdctm.files.delimited import read_delimited
    from stanbdctm.files.records import is_json, read_records

    text, lossy = decode(data, options)
    read = read_records if is_json(text) else read_delimited
    return read(text, lossy, options)


def _strings(values: object) -> frozenset[str]:
    several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return frozenset(str(value) for value in several)
