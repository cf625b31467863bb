"""Find the header below any titles."""

import re
from statistics import multimode

Row = tuple[int, list[str]]
SAMPLE_ROWS = 200


def extent(cells: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1].strip()), 0)


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[+-]?\.?\d[\d.,]*([eE][+-]?\d+)?", cell.strip()) is not None


def has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def find_header(rows: list[Row]) -> int:
    """The position, among the first filled rows, of the first that spans the table."""
    table = [cells for _, cells in rows]
    # Titles can outnumber the rows of a short table, so the lower half sets the shape.
    lower = table[len(table) // 2 :]
    if extent(table[0]) == len(table[0]) > 1 and len(table[0]) in multimode(map(len, lower)):
        lower = [cells for cells in lower if len(cells) == len(table[0])]
    usual, width = max(multimode(map(extent, lower))), max(multimode(map(len, lower)))
    # A title fills one cell, and so do the rows of a table whose other columns are mostly empty.
    least = max(usual, min(2, width, max(map(extent, table))))
    for position, cells in enumerate(table):
        below = table[position + 1] if position + 1 < len(table) else []
        if cells[0].startswith("#") and below and not has_number(below):
            continue
        if least <= extent(cells) <= width:
            return position
        # Whatever stands right above data is its header, even with too few or too many names.
        lone = sum(bool(cell.strip()) for cell in cells) == 1
        if extent(below) >= usual and has_number(below[: extent(cells)] if lone else below):
            return position
    return 0
