"""Read one sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime
from itertools import islice
from typing import Any

import openpyxl
import pandas as pd

from stanbdctm import limits
from stanbdctm.errors import some, suggest, warn
from stanbdctm.files.grid import to_frame
from stanbdctm.files.header import SAMPLE_ROWS, Row, extent, has_number
from stanbdctm.files.options import Options

_LAST_ROW = 2**20
_ADVICE = "Unpack it if it is a zip archive, or save it again as .xlsx or CSV."
_NOTES = re.compile(
    r"(?i)[\W\d_]*(read.?me|notes?|about|info(rmation)?|cover|contents|instructions|legend"
    r"|meta.?data|code.?book|(data.)?dictionary|description|documentation|variables|sources?)\W*"
)


def read_excel(data: bytes, options: Options) -> pd.DataFrame:
    with options.reading("xlsx workbook", _ADVICE):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.UNPACKED_BYTES.check(sum(i.file_size for i in archive.infolist()), options.where)
            parts = (name for name in archive.namelist() if "worksheets/" in name)
            has_formulas = any(re.search(rb"[<:]f[ >]", archive.read(name)) for name in parts)
        with warnings.catch_warnings():
            # They concern styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose(book.worksheets, options)
            rows = dict(_rows(sheet, options))
            width = max(map(len, rows.values()), default=0)
            uncomputed = _uncomputed(data, sheet, width) if has_formulas else []
    for cell in uncomputed:
        if cell.column <= len(rows.get(cell.row, ())):
            rows[cell.row][cell.column - 1] = ""
    frame = to_frame(iter(rows.items()), options, sep=None, width=width)
    if uncomputed and any(frame[name].hasnans for name in frame if options.uses(name)):
        warn(
            f"{options.where}: the cell(s) {some(cell.coordinate for cell in uncomputed)} hold "
            "formulas that were never computed, so they are read as missing. Open the workbook in "
            "Excel or LibreOffice, recalculate it and save it again."
        )
    return frame


def _uncomputed(data: bytes, sheet: Any, width: int) -> list[Any]:
    """The cells with a formula whose value is not stored."""
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
    formulas = book[sheet.title]
    formulas.reset_dimensions()
    rows = zip(formulas.iter_rows(max_col=width), sheet.iter_rows(max_col=width), strict=True)
    pairs = [pair for row in rows for pair in zip(*row, strict=True) if pair[0].data_type == "f"]
    # Some programs store 0 for every formula, and ask Excel to compute them on opening.
    if book.calculation and book.calculation.fullCalcOnLoad and {v.value for _, v in pairs} == {0}:
        return [formula for formula, _ in pairs]
    # A formula that gave an empty text has the type "str".
    return [formula for formula, v in pairs if v.value is None and v.data_type != "str"]


def _choose(sheets: list[Any], options: Options) -> Any:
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
    filled = [sheet for sheet in visible if any(_rows(sheet, options))]
    tables = [sheet for sheet in filled if not _holds_notes(sheet, options)] or filled
    if len(tables) > 1:
        titles = some(sheet.title for sheet in tables)
        raise options.error(f"the sheets {titles} all hold data. Choose one with sheet=.")
    if len(filled) > 1:
        warn(f"{options.where}: the sheet {tables[0].title!r} is read, as the others hold notes.")
    return (tables or sheets)[0]


def _holds_notes(sheet: Any, options: Options) -> bool:
    """Whether the sheet is named as notes are, or has only a text on each line."""
    rows = [list(filter(None, cells)) for _, cells in islice(_rows(sheet, options), SAMPLE_ROWS)]
    prose = all(len(cells) == 1 and not has_number(cells) for cells in rows)
    return prose or _NOTES.fullmatch(sheet.title) is not None


def _rows(sheet: Any, options: Options) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare a range smaller than what they write.
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if line > _LAST_ROW:
            raise options.error(f"the sheet runs past Excel's last row, {_LAST_ROW:,}.")
        # A formatted cell in a far column pads its row with thousands of None.
        end = 64 if values[64:].count(None) == len(values) - 64 else len(values)
        cells = [_text(value, options.decimal or ".") for value in values[:end]]
        if filled := extent(cells):
            yield line, cells[:filled]


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
