"""Read one sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import openpyxl
import pandas as pd

from stanbdctm import limits
from stanbdctm.errors import some, suggest, warn
from stanbdctm.files.grid import Grid, header_position, to_frame
from stanbdctm.files.header import Row, extent
from stanbdctm.files.options import Options

_LAST_ROW = 2**20
_ADVICE = "Unpack it if it is a zip archive, or save it again as .xlsx or CSV."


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
            grid = Grid(_rows(sheet, options), sep=None)
            uncomputed = _uncomputed(data, sheet) if has_formulas else []
    if uncomputed:
        _warn_of_formulas(uncomputed, grid, options)
    return to_frame(grid, options)


def _uncomputed(data: bytes, sheet: Any) -> list[Any]:
    """The cells with a formula whose value is not stored."""
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
    formulas = book[sheet.title]
    formulas.reset_dimensions()
    rows = zip(formulas.iter_rows(), sheet.iter_rows(), strict=True)
    pairs = [pair for row in rows for pair in zip(*row, strict=True) if pair[0].data_type == "f"]
    # Some programs store 0 for every formula, and ask Excel to compute them on opening.
    if book.calculation and book.calculation.fullCalcOnLoad and {v.value for _, v in pairs} == {0}:
        return [formula for formula, _ in pairs]
    # A formula that gave an empty text has the type "str".
    return [formula for formula, v in pairs if v.value is None and v.data_type != "str"]


def _warn_of_formulas(cells: list[Any], grid: Grid, options: Options) -> None:
    line, header = grid.row(header_position(grid, options))
    used = {number for number, name in enumerate(header, 1) if options.uses(name)}
    if places := [cell.coordinate for cell in cells if cell.row > line and cell.column in used]:
        warn(
            f"{options.where}: the cell(s) {some(places)} hold formulas that were never computed, "
            "so they are read as missing or as 0. Open the workbook in Excel or LibreOffice, "
            "recalculate it and save it again."
        )


def _choose(sheets: list[Any], options: Options) -> Any:
    if options.sheet is not None:
        named = {sheet.title: sheet for sheet in sheets}
        choices = {str(number): sheet for number, sheet in enumerate(sheets, 1)} | named
        if str(options.sheet) not in choices:
            raise options.error(
                f"sheet= (--sheet) {options.sheet!r} is not a sheet's name or its number from 1."
                + suggest(options.sheet, named)
            )
        return choices[str(options.sheet)]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in visible if any(cells for _, cells in _rows(sheet, options))]
    if len(filled) > 1:
        titles = some(sheet.title for sheet in filled)
        raise options.error(f"the sheets {titles} all hold data. Choose one with sheet= (--sheet).")
    return (filled or sheets)[0]


def _rows(sheet: Any, options: Options) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare a range smaller than what they write.
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if line > _LAST_ROW:
            raise options.error(f"the sheet runs past Excel's last row, {_LAST_ROW:,}.")
        cells = [_text(value, options.decimal or ".") for value in values]
        yield line, cells[: extent(cells)]


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
