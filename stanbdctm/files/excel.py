"""Read one sheet of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import openpyxl
import pandas as pd

from stanbdctm import limits
from stanbdctm.errors import some, suggest
from stanbdctm.files.grid import Grid, to_frame
from stanbdctm.files.header import Row, extent
from stanbdctm.files.options import Options

_LAST_ROW = 2**20
_ADVICE = "Unpack it if it is a zip archive, or save it again as .xlsx or CSV."


def read_excel(data: bytes, options: Options) -> pd.DataFrame:
    with options.reading("xlsx workbook", _ADVICE):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.UNPACKED_BYTES.check(sum(i.file_size for i in archive.infolist()), options.where)
        with warnings.catch_warnings():
            # They concern styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            grid = Grid(_rows(_choose(book.worksheets, options), options), sep=None)
    return to_frame(grid, options)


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
