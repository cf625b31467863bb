"""Lay rows of text out as a table, less the titles, notes and totals around it."""

import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice, tee, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stanbdctm.errors import warn
from stanbdctm.files.columns import MISSING, QUOTED_NA, Column, read_columns
from stanbdctm.files.header import (
    SAMPLE_ROWS,
    Row,
    extent,
    find_header,
    first_note,
    has_gap,
    has_number,
    is_number,
)
from stanbdctm.files.options import Options
from stanbdctm.tables import table

_BATCH_ROWS = 300
_TOTAL = r"(?i)\b((sub-?)?total[est]?|totaal|sum(me)?|(ins)?gesamt|all|overall)\b"


def to_frame(
    rows: Iterator[Row], options: Options, sep: str | None, row_names: bool = False, width: int = 0
) -> pd.DataFrame:
    """`sep` is None for a worksheet, whose widest row has `width` cells.

    `row_names` allows rows one cell wider than the header.
    """
    rows, ahead = tee(rows)
    line, header = _header(ahead, options, row_names)
    del ahead  # It would keep every row in memory.
    header = [name.replace(QUOTED_NA, "NA") for name in header] + [""] * (width - len(header))
    # In a table of one column, a lone "" is how CSV writers mark a missing value.
    blank = [""] if len(header) == 1 and sep else None
    body = (row for row in rows if row[0] > line and ("".join(row[1]).strip() or row[1] == blank))
    lines, cells = _transposed(body, header, sep, options)
    if not lines.size:
        raise options.error("there are no rows below the header.", line)
    if len(header) == 1 and (gaps := np.flatnonzero(np.diff(lines) > 1)).size:
        warn(
            f"{options.where}, line {lines[gaps[0]] + 1}: empty lines are skipped. "
            "In a table of one column, write NA for a missing value."
        )
    names = {
        position: name or f"Unnamed: {position}"
        for position, name in enumerate(header)
        if name or pc.any(pc.not_equal(cells[position], "")).as_py()
    }
    distinct = zip(names, options.distinct(list(names.values()), line), strict=True)
    columns = [Column(name, cells.pop(position), lines, options) for position, name in distinct]
    frame, notices = read_columns(columns, sep)
    labelled = np.any([column.rows_labelled(_TOTAL) for column in columns], axis=0)
    if (totals := _totals(frame, labelled)).any():
        keep = " To keep subtotals, list their labels' column in text_columns=."
        warn(
            f"{options.where}: the totals on {table.rows(frame.index, totals)} are left out."
            + (keep if totals.sum() > 1 else "")
        )
        frame, notices = read_columns([column.without(totals) for column in columns], sep)
    for notice in notices:
        warn(notice)
    return frame


def _trimmed(cells: Sequence[str]) -> pa.Array:
    # macOS may spell an accent as a second character, which would split a category.
    if not unicodedata.is_normalized("NFC", " ".join(cells)):
        cells = [unicodedata.normalize("NFC", cell) for cell in cells]
    return pc.utf8_trim_whitespace(pa.array(cells, pa.string()))


def _header(rows: Iterator[Row], options: Options, row_names: bool) -> Row:
    """The line and the names of the header, with an empty name for any row names."""
    filled = (row for row in rows if extent(row[1]) and row[0] >= (options.header_row or 0))
    sample = [(line, _trimmed(cells).to_pylist()) for line, cells in islice(filled, SAMPLE_ROWS)]
    if options.header_row and (not sample or sample[0][0] != options.header_row):
        raise options.error("header_row= is an empty line.", options.header_row)
    if not sample:
        raise options.error("the file is empty.")
    if not options.header_row:
        sample = sample[find_header(sample) :]
        _refuse_unlikely_header(sample, options)
    (line, header), *body = sample
    below = [cells for _, cells in body[: first_note(body, len(header))]]
    if (
        row_names
        and {len(cells) for cells in below} == {len(header) + 1}
        and any(cells[-1] for cells in below)
        and len({cells[0] for cells in below}) == len(below)
    ):
        return line, ["", *header]
    return line, header


def _refuse_unlikely_header(rows: list[Row], options: Options) -> None:
    line, cells = rows[0]
    if all(is_number(cell) for cell in cells if cell):
        raise options.error(
            f"the header holds only numbers, such as {cells[extent(cells) - 1]!r}. "
            "Add column names, or give header_row= if these are the names.",
            line,
        )
    if len(rows) > 2 and has_gap(*rows[:2]) and has_number(rows[2][1]):
        other, words = rows[1]
        if len(words) >= extent(cells) and not any(
            is_number(word) or word.casefold() in MISSING for word in words
        ):
            raise options.error(
                f"{cells[0]!r} may be a title above the header on line {other}. "
                f"Give header_row= as {line} or {other}.",
                line,
            )


def _transposed(
    rows: Iterator[Row], header: list[str], sep: str | None, options: Options
) -> tuple[np.ndarray, dict[int, pa.ChunkedArray]]:
    """The rows' lines, and each column's cells, since Python's own strings are slow and large."""
    lines, chunks = array("q"), [list[pa.Array]() for _ in header]
    batch, named = list(islice(rows, _BATCH_ROWS)), extent(header)
    while batch:
        following = list(islice(rows, _BATCH_ROWS))
        if len(following) < _BATCH_ROWS:
            batch, following = batch + following, []
            if named > 1 and (end := first_note(batch, named)) < len(batch):
                warn(f"{options.where}: the notes from line {batch[end][0]} on are left out.")
                del batch[end:]
        for line, cells in (row for row in batch if len(row[1]) != len(header)):
            if sep and (len(cells) < named or extent(cells) > len(header)):
                raise options.error(
                    f"{sep.join(cells)[:60]!r} has {len(cells)} cell(s) where the header has "
                    f"{len(header)}. Quote cells that hold the separator, fill in or remove the "
                    "line, or give sep= or header_row=.",
                    line,
                )
        lines.extend([line for line, _ in batch])
        # The header gives the batch its width.
        columns = zip_longest(header, *(cells for _, cells in batch), fillvalue="")
        for pieces, column in zip(chunks, columns, strict=False):
            pieces.append(_trimmed(column[1:]))
        batch = following
    arrays = (pa.chunked_array(pieces, pa.string()) for pieces in chunks)
    return np.asarray(lines), dict(enumerate(arrays))


def _totals(frame: pd.DataFrame, labelled: np.ndarray) -> np.ndarray:
    """The rows that add up others in some column. Those `labelled` have a word such as Total.

    Without that word only the first or last row is taken for one, and only if it is the exact
    sum in columns whose product is so large that chance is unlikely.
    """
    totals, odds = np.zeros(len(frame), bool), {0: 1.0, len(frame) - 1: 1.0}
    for _, column in frame.items():
        if column.dtype.kind not in "if" or not 0 <= column.min() <= column.max() < 1e15:
            continue
        if not (labelled.any() or np.isclose(2 * column.max(), column.sum())):
            continue
        values = np.nan_to_num(column.to_numpy(float))
        subtotals = _subtotals(values, np.flatnonzero(labelled))
        totals[subtotals], values[subtotals] = True, 0
        top = int(values.argmax())
        rest, addends = values.sum() - values[top], np.count_nonzero(values) - 1
        if labelled[top] and labelled.sum() == len(subtotals) + 1:
            # Rounded parts can pass their total, and a table may list only some of them.
            totals[top] |= addends > 1 and values[top] > 0.98 * rest
        if top in odds and addends > 2 and np.isclose(values[top], rest, 1e-9):
            odds[top] *= max(1.0, float(rest))
            totals[top] |= odds[top] > 200
    return totals


def _subtotals(values: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The marked rows, if all but a grand total add up the run of rows above them, or below."""
    if len(marked) > 1 and np.count_nonzero(values) > 2 * len(marked):
        runs = np.add.reduceat(np.append(0, values), np.append(0, marked + 1))
        for sums in (runs[:-1] - np.append(0, values[marked[:-1]]), runs[1:] - values[marked]):
            matching = np.isclose(values[marked], sums, 0.02)
            if matching.sum() >= len(marked) - 1 and np.count_nonzero(sums[matching]) > 1:
                return marked[matching]
    return marked[:0]
