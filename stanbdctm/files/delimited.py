"""Split text into rows and cells."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

import pandas as pd

from stanbdctm.errors import InputError
from stanbdctm.files.columns import QUOTED_NA
from stanbdctm.files.grid import to_frame
from stanbdctm.files.header import SAMPLE_ROWS, Row, extent, find_header, has_number, is_number
from stanbdctm.files.options import Options

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "\\s+": " "}


def read_delimited(text: str, options: Options) -> pd.DataFrame:
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace('"NA"', f'"{QUOTED_NA}"')
    sep = options.sep
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    sep = _NAMED.get(sep, sep) if sep else _detect(text, options)
    if len(sep) != 1 or sep in '"\r\n':
        raise options.error(f"sep= is one character, 'tab' or 'space', not {sep!r}.")
    # R quotes its header. Without that sign, a cell too many in a CSV is likelier a stray comma.
    row_names = sep in " \t" or text.startswith('"')
    return to_frame(_split(text, sep, options), options, sep, row_names)


def _split(text: str, sep: str, options: Options) -> Iterator[Row]:
    # StringIO would take four bytes for each character.
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif '" ' in text:
        # Strict parsing keeps a stray quote from swallowing rows, but it refuses padding.
        padding = re.compile(f'(?<=") +(?={re.escape(sep)}|$)')
        lines = (padding.sub("", line) for line in lines)
    escape = "\\" if sep in " \t" and re.search(r'\\"\S', text) else None
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True, escapechar=escape)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        start = text.split("\n", line)[line - 1][:60]
        raise options.error(
            f"{start!r} cannot be split into cells ({error}). Close the quotation mark, "
            "double those inside a quoted cell, or give sep=.",
            line,
        ) from error


def _detect(text: str, options: Options) -> str:
    """The separator that makes most rows as wide as the header."""
    skipped = min((options.header_row or 1) - 1, len(text))
    start = text.split("\n", skipped)[-1][:1_000_000]
    scores = {sep: _score(start, sep, options) for sep in "\t;,| " if sep in start}
    best = max(scores, key=scores.__getitem__, default="")
    if scores.get(best):
        return best
    # Commas in a lone column are decimal marks or part of its labels.
    return "," if re.search(r'",|,"', start) else "\x1f"


def _score(text: str, sep: str, options: Options) -> int:
    rows: list[Row] = []
    with suppress(InputError):
        filled = (row for row in _split(text, sep, options) if extent(row[1]))
        rows.extend(islice(filled, SAMPLE_ROWS))
    if not rows:
        return 0
    top = 0 if options.header_row else find_header(rows)
    header, body = rows[top][1], [cells for _, cells in rows[top + 1 :]]
    if len(header) == 1:
        # One column from R's write.table: each value follows its row number.
        numbered = all(
            len(cells) == 2 and cells[0] == str(number) for number, cells in enumerate(body, 1)
        )
        return len(rows) if body and numbered and sep in " \t" else 0
    # A ragged CSV can split evenly at its spaces, but then the names hold its separator.
    if sep == " " and not text.startswith('"') and re.search("[,;|]", "".join(header)):
        return 0
    if top and sep == " " and not has_number(list(chain(*body))):
        return 0
    if top and sep == "," and len(rows[top - 1][1]) == 1 and all(map(is_number, header)):
        return 0
    widths = [len(cells) for cells in body]
    fitting = max(widths.count(len(header)), widths.count(len(header) + 1))
    return 0 if sep == " " and 2 * fitting < len(body) else 1 + fitting
