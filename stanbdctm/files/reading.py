"""Tell a file's format by its first bytes, and read it."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from stanbdctm.errors import InputError
from stanbdctm.files.options import Options

if TYPE_CHECKING:
    import pandas as pd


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
    columns: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a text table, an xlsx workbook or a Parquet file; "-" is standard input.

    `sep`, `decimal`, `encoding`, `sheet` and `header_row` settle what the file leaves open;
    sheets and lines count from 1. `na` lists further spellings of a missing value.
    `text_columns` stay text. If `columns` is given, the other columns raise and warn nothing.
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
        columns=None if columns is None else _strings(columns),
    )
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {options.where}: {error.strerror}.") from error

    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise options.error(
            "this is an old .xls workbook, or one with a password. "
            "Save it as .xlsx or CSV, without a password."
        )
    if data.startswith(b"PAR1") and b"\0" in data:
        from stanbdctm.files.parquet import read_parquet

        return read_parquet(data, options)
    if data.startswith(b"PK\x03\x04"):
        from stanbdctm.files.excel import read_excel

        return read_excel(data, options)
    from stanbdctm.files.delimited import read_delimited

    return read_delimited(data, options)


def _strings(values: object) -> frozenset[str]:
    several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return frozenset(str(value) for value in several)
