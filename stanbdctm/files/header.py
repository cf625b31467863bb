"""Find the header below any titles, and any notes below the table."""

import re
from statistics import multimode

Row = tuple[int, list[str]]
SAMPLE_ROWS = 200
_NOTE = re.compile(
    r"(?i)((data )?sources?|(foot)?notes?|quelle)\b.*:|[*#\u2020\u00a9]+\s*[^\W\d]+ "
)


def extent(cells: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1].strip()), 0)


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[+-]?\.?\d[\d.,]*([eE][+-]?\d+)?", cell.strip()) is not None


def has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def has_gap(above: Row, below: Row) -> bool:
    """Whether an empty line lies between two rows."""
    return below[0] > above[0] + 1 + "".join(above[1]).count("\n")


def first_note(rows: list[Row], width: int) -> int:
    """Where notes begin among the last filled rows of a table, or their number if there are none.

    Notes are text that does not fill the table's width. The first of them calls itself a note,
    follows an empty line, or is a phrase on its own that is no label of the rows above.
    """
    start = len(rows)
    for position in range(len(rows) - 1, 0, -1):
        cells = rows[position][1]
        words = [cell.strip() for cell in cells if cell.strip()]
        named = _NOTE.match(" ".join(words)) and not _NOTE.match(" ".join(rows[0][1]))
        alone = len(words) == 1 and extent(cells) < width
        if named and not (extent(cells) == width and has_number(words)):
            start = position
        elif has_number(words) or (len(cells) >= width and not alone):
            break
        elif has_gap(*rows[position - 1 : position + 1]) or (alone and " " in words[0]):
            if any(words[0] in above for _, above in rows[:position]):
                break
            start = position
    return start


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
