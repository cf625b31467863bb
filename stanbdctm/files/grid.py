"""Lay rows of text out as a table, and refuse rows that do not fit its header."""

import unicodedata
from collections.abc import Iterator
from functools import cache
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stanbdctm.errors import warn
from stanbdctm.files.columns import MISSING, Column
from stanbdctm.files.decoding import ADVICE, UNREADABLE
from stanbdctm.files.header import SAMPLE_ROWS, Row, extent, find_header, has_number, is_number
from stanbdctm.files.options import Options


class Grid:
    """Trimmed cells in one Arrow array, since millions of Python strings are slow and large.

    `sep` is None for a worksheet. `row_names` allows rows one cell wider than the header.
    """

    def __init__(
        self, rows: Iterator[Row], sep: str | None, lossy: bool = False, row_names: bool = False
    ) -> None:
        self.sep, self.lossy, self.row_names = sep, lossy, row_names
        lines: list[int] = []
        widths: list[int] = []
        chunks = [pa.array([], pa.large_string())]
        while batch := list(islice(rows, 500)):
            lines.extend(line for line, _ in batch)
            widths.extend(len(cells) for _, cells in batch)
            flat = [cell for _, cells in batch for cell in cells]
            # macOS may spell an accent as a second character, which would split a category.
            if not unicodedata.is_normalized("NFC", " ".join(flat)):
                flat = [unicodedata.normalize("NFC", cell) for cell in flat]
            chunks.append(pc.utf8_trim_whitespace(pa.array(flat, pa.large_string())))
        self.cells = pa.concat_arrays(chunks)
        self.lines, self.widths = np.array(lines, np.int64), np.array(widths, np.int64)
        self.starts = np.cumsum(self.widths) - self.widths
        filled = np.append(-1, np.flatnonzero(pc.binary_length(self.cells).to_numpy()))
        last = filled[np.searchsorted(filled, self.starts + self.widths) - 1]
        self.extents = np.maximum(last + 1 - self.starts, 0)

    def row(self, row: int) -> Row:
        return int(self.lines[row]), self.cells.slice(
            self.starts[row], self.widths[row]
        ).to_pylist()

    def column(self, position: int, rows: np.ndarray) -> pa.Array:
        at = pa.array(self.starts[rows] + position, mask=self.widths[rows] <= position)
        return self.cells.take(at).fill_null("")


def to_frame(grid: Grid, options: Options) -> pd.DataFrame:
    top = header_position(grid, options)
    line, header = grid.row(top)
    kept = grid.extents > 0
    if len(header) == 1 and grid.sep:
        kept |= grid.widths == 1  # A lone "" is how CSV writers mark a missing value.
    rows = top + 1 + np.flatnonzero(kept[top + 1 :])
    if not rows.size:
        raise options.error("there are no rows below the header.", line)
    header = _fit(header, grid, rows, options)
    names = {
        position: name or f"Unnamed: {position}"
        for position, name in enumerate(header)
        if name or pc.any(pc.not_equal(grid.column(position, rows), "")).as_py()
    }
    wanted, spelt = options.columns or frozenset(), list(names.values())
    if grid.lossy and (options.columns is None or not "".join(wanted - set(spelt)).isascii()):
        for name in spelt:
            if UNREADABLE in name:
                raise options.error(f"the name {name!r} has unreadable bytes. {ADVICE}", line)
    lines = grid.lines[rows]
    columns = [
        Column(name, grid.column(position, rows), lines, options)
        for position, name in zip(names, options.distinct(spelt, line), strict=True)
    ]
    _warn_of_rows(grid, rows, columns, options)
    marks = cache(lambda: {column.evident_mark() for column in columns} - {None})
    values = {column.name: column.read(grid.sep, grid.lossy, marks) for column in columns}
    return pd.DataFrame(values, copy=False).set_axis(pd.Index(lines, name="line"))


def header_position(grid: Grid, options: Options) -> int:
    """Which of the grid's rows holds the columns' names."""
    filled = np.flatnonzero(grid.extents)
    if not filled.size:
        raise options.error("the file is empty.")
    if options.header_row:
        match = filled[grid.lines[filled] == options.header_row]
        if not match.size:
            raise options.error("header_row= (--header-row) is an empty line.", options.header_row)
        return int(match[0])
    sample = [grid.row(row) for row in filled[:SAMPLE_ROWS]]
    top = find_header(sample)
    (line, cells), *below = sample[top : top + 3]
    if all(is_number(cell) for cell in cells if cell):
        raise options.error(
            f"the header holds only numbers, such as {cells[extent(cells) - 1]!r}. "
            "Add column names, or give header_row= (--header-row) if these are the names.",
            line,
        )
    if len(below) == 2 and filled[top + 1] > filled[top] + 1 and has_number(below[1][1]):
        other, words = below[0]
        if len(words) >= extent(cells) and not any(
            is_number(word) or word.casefold() in MISSING for word in words
        ):
            raise options.error(
                f"{cells[0]!r} may be a title above the header on line {other}. "
                f"Give header_row= (--header-row) as {line} or {other}.",
                line,
            )
    return int(filled[top])


def _fit(header: list[str], grid: Grid, rows: np.ndarray, options: Options) -> list[str]:
    """The header with a place for every cell."""
    widths, extents = grid.widths[rows], grid.extents[rows]
    if grid.sep is None:
        return header + [""] * (extents.max() - len(header))
    if grid.row_names and (widths == len(header) + 1).all() and extents.max() > len(header):
        first = grid.column(0, rows)
        if len(first.unique()) == len(first):
            return ["", *header]
    ragged = rows[(extents > len(header)) | (widths < extent(header))]
    if ragged.size:
        line, cells = grid.row(ragged[0])
        raise options.error(
            f"{grid.sep.join(cells)[:60]!r} has {len(cells)} cell(s) where the header has "
            f"{len(header)}. Quote cells that hold the separator, fill in or remove the line, "
            "or give sep= (--sep) or header_row= (--header-row).",
            line,
        )
    return header


def _warn_of_rows(grid: Grid, rows: np.ndarray, columns: list[Column], options: Options) -> None:
    if len(columns) == 1 and (gaps := np.flatnonzero(np.diff(rows) > 1)).size:
        warn(
            f"{options.where}, line {grid.lines[rows[gaps[0]] + 1]}: empty lines are skipped. "
            "In a table of one column, write NA for a missing value."
        )
    line, last = grid.row(rows[-1])
    label = next(filter(None, last), "")
    totals = label.casefold().rstrip(":") in ("total", "totals", "grand total", "sum")
    if totals and pc.sum(pc.equal(grid.column(last.index(label), rows), label)).as_py() == 1:
        warn(f"{options.where}, line {line}: the row {label!r} is read as data. Remove it if not.")
