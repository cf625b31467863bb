"""Reads a table from text, as people really save one.

`read_delimited` finds the separator and splits the text into rows. `rows_to_frame`, which also
serves worksheets, finds the header below any titles, and leaves out notes and totals. A
`TextColumn` then reads each column as numbers, truth values or labels.
"""

import csv
import io
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import chain, islice, tee, zip_longest
from statistics import multimode

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stanbdctm.arrays import cached_property
from stanbdctm.data import table
from stanbdctm.data.options import Options
from stanbdctm.errors import InputError, some, warn

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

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
    sample = [cells for _, cells in rows]
    # Titles can outnumber the rows of a short table, so the lower half sets the shape.
    lower = sample[len(sample) // 2 :]
    if extent(sample[0]) == len(sample[0]) > 1 and len(sample[0]) in multimode(map(len, lower)):
        lower = [cells for cells in lower if len(cells) == len(sample[0])]
    usual, width = max(multimode(map(extent, lower))), max(multimode(map(len, lower)))
    # A title fills one cell, and so do the rows of a table whose other columns are mostly empty.
    least = max(usual, min(2, width, max(map(extent, sample))))
    for position, cells in enumerate(sample):
        below = sample[position + 1] if position + 1 < len(sample) else []
        if cells[0].startswith("#") and below and not has_number(below):
            continue
        if least <= extent(cells) <= width:
            return position
        # Whatever stands right above data is its header, even with too few or too many names.
        lone = sum(bool(cell.strip()) for cell in cells) == 1
        if extent(below) >= usual and has_number(below[: extent(cells)] if lone else below):
            return position
    return 0


# The type of a column


MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "\\n", "none"),
    *("missing", ".", "..", "-", "--", "\u2013", "\u2014", "?"),
)
_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = " '\u2019\u00a0\u202f\u2009"
QUOTED_NA = "NA\0"
"""A cell in which the writer quoted NA, as R does with a label and not with a missing value."""


def _number_pattern(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_SPACERS}]\d{{3}})+"
    indian = r"|[1-9]\d?(,\d\d)+,\d{3}" if mark == "." else ""
    digits = rf"(\d+|{grouped}{indian})([{mark}]\d*)?|[{mark}]\d+"
    return rf"(?i)^[+\-\x{{2212}}]?(({digits})(e[+-]?\d+)?|inf|infinity)$"


def _matches(values: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(values, pattern).to_numpy(zero_copy_only=False)


class TextColumn:
    """A column as its distinct spellings, so that each is examined once."""

    def __init__(
        self, name: str, cells: pa.ChunkedArray, lines: np.ndarray, options: Options
    ) -> None:
        self.name, self.lines, self.options, self.notices = name, lines, options, list[str]()
        encoded = cells.dictionary_encode().combine_chunks()
        self.spellings = encoded.dictionary.cast(pa.large_string())
        self.codes = encoded.indices.to_numpy()
        self.values = pc.replace_substring(self.spellings, QUOTED_NA, "NA")
        self.declared = self._among(self.values, ["", *options.na])
        self.missing = self.declared | self._among(pc.utf8_lower(self.values), list(MISSING))

    @cached_property
    def fits(self) -> dict[str, np.ndarray]:
        """For each decimal mark, the spellings that it makes a number."""
        return {
            mark: _matches(self.values, _number_pattern(mark)) & ~self.missing
            for mark in _OTHER_MARK
        }

    def evident_mark(self) -> str | None:
        """The decimal mark, if only one makes the whole column numbers."""
        marks = [mark for mark, fits in self.fits.items() if (fits | self.missing).all()]
        return marks[0] if len(marks) == 1 else None

    def rows_labelled(self, pattern: str) -> np.ndarray:
        """The rows whose cell matches, unless the column is to be kept as it is spelt."""
        verbatim = self.name in self.options.text_columns
        return _matches(self.values, pattern)[self.codes] & (not verbatim)

    def without(self, rows: np.ndarray) -> "TextColumn":
        cells = pa.chunked_array([self.spellings.take(self.codes[~rows])])
        return TextColumn(self.name, cells, self.lines[~rows], self.options)

    def read(self, sep: str | None, marks: Callable[[], set]) -> pd.Series:
        """The column's values. `marks` gives the decimal marks evident in the whole file."""
        if self.name in self.options.text_columns:
            return self._labels()
        if self.missing.all():
            return pd.Series(np.full(len(self.codes), np.nan))
        lower = pc.utf8_lower(self.values)
        if (self._among(lower, ["true", "false"]) | self.missing).all():
            truth = self._expand(pc.equal(lower, "true"), self.missing)
            return truth.astype("boolean" if self.missing.any() else bool)
        numeric = self.fits["."] | self.fits[","]
        if (~numeric & ~self.missing).sum() > numeric.sum():
            return self._labels()
        mark = self.options.decimal or self._decimal_mark(sep, marks)
        return self._numbers(mark) if mark else self._expand(self.values, self.missing)

    def _decimal_mark(self, sep: str | None, marks: Callable[[], set]) -> str | None:
        """The mark that makes most cells numbers. For 1,234 the rest of the file must decide."""
        point, comma = self.fits["."], self.fits[","]
        best = "," if comma.sum() > point.sum() else "."
        either = point & comma & _matches(self.values, "[.,]")
        if not either.any():
            return best
        ambiguous = self.values.filter(either)
        present = {mark for mark in _OTHER_MARK if _matches(ambiguous, f"[{mark}]").any()}
        if point.sum() != comma.sum():
            # One mistyped "1,5" must not turn every 1.234 into a thousand.
            sure = self.values.filter(self.fits[best] & ~either)
            if present == {best} or _matches(sure, f"[{_OTHER_MARK[best]}]").any():
                return best
        elif present == {"."} and (sep == "," or (sep != ";" and "," not in marks())):
            return "."
        elif len(present) == 1 and marks() == present:
            return present.pop()
        if self.options.uses(self.name):
            value = ambiguous[0].as_py()[:60]
            raise self.options.error(
                f"{value!r} in column {self.name!r} may hold a decimal mark or a thousands "
                "separator. Give the decimal mark, '.' or ',', as decimal=.",
                self._line(either),
            )
        return None

    def _numbers(self, mark: str) -> pd.Series:
        fits, missing = self.fits[mark], self.missing
        plain = pc.replace_substring_regex(self.values, rf"^\+|[{_OTHER_MARK[mark]}{_SPACERS}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "\u2212", "-")
        digits = pc.if_else(fits, plain, "0")
        numbers = digits.cast(pa.float64()).to_numpy()
        missing = missing | (fits & np.isin(numbers, self.options.na_numbers))
        if not (fits | missing).all():
            # Beside words such as "3+", "None" is a category.
            missing = missing & (self.declared | ~_matches(self.values, "(?i)^none$"))
            return self._expand(pc.if_else(fits, plain, self.values), missing)

        whole = _matches(digits, r"^-?\d+$").all()
        exact = pa.array(numbers)
        if whole and not missing.any():
            with suppress(pa.ArrowInvalid):
                exact = digits.cast(pa.int64())
        if whole or self.name in self.options.identifiers:
            known = pd.Series(exact.to_numpy())[~missing]
            # Among identifiers 1.10 is not 1.1, nor 1E2 100. But 1.0 is only 1 written as a float.
            at_risk = _matches(digits, r"^-?(0\d|\d{16})|\.\d*[1-9]0+$|\d[eE]\d")[~missing]
            merged = known.isin(known[at_risk]) & known.duplicated(keep=False)
            if merged.any():
                same = self.values.take(known.index[known == known[merged].iloc[0]].to_numpy())
                self._notice(f"is kept as labels: {some(same.to_pylist())} would be one number.")
                # Plain text that looks like numbers would be merged by whoever converts it next.
                return self._expand(self.values, missing).astype("category")
        return self._expand(exact, missing)

    def _labels(self) -> pd.Series:
        """Text, in which NA may be a label only among others in capitals, such as EU."""
        na, bare = (self._among(spellings, ["NA"]) for spellings in (self.values, self.spellings))
        capitals = (_matches(self.values, "^[A-Z]{2,}$") & ~self.missing).any()
        certain = self.declared | (bare & ~capitals)
        if self.name in self.options.text_columns:
            return self._expand(self.values, certain)
        signs = _matches(self.values, r"^\++$").any()
        meant = _matches(self.values, "(?i)^(none|-+)$" if signs else "(?i)^none$")
        likely = self.missing & ~(certain | meant | (na & ~bare & capitals))
        if likely.any():
            self._notice(
                f"has {some(self.values.filter(likely).to_pylist())}, first on line "
                f"{self._line(likely)}, read as missing. If that is a label, list the column in "
                "text_columns=."
            )
        return self._expand(self.values, certain | likely)

    def _expand(self, values: pa.Array, missing: np.ndarray) -> pd.Series:
        return values.take(pa.array(self.codes, mask=missing[self.codes])).to_pandas()

    def _notice(self, reading: str) -> None:
        if self.options.uses(self.name):
            self.notices.append(f"{self.options.where}: column {self.name!r} {reading}")

    def _line(self, spellings: np.ndarray) -> int:
        return int(self.lines[spellings[self.codes].argmax()])

    @staticmethod
    def _among(values: pa.Array, choices: list[str]) -> np.ndarray:
        return pc.is_in(values, pa.array(choices, values.type)).to_numpy(zero_copy_only=False)


def read_columns(columns: list[TextColumn], sep: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The table, indexed by line, and what the user should be told of how it was read."""
    marks = cache(lambda: {column.evident_mark() for column in columns} - {None})
    frame = pd.DataFrame({column.name: column.read(sep, marks) for column in columns}, copy=False)
    frame.index = pd.Index(columns[0].lines, name="line", copy=False)
    return frame, [notice for column in columns for notice in column.notices]


# From rows to a table


_BATCH_ROWS = 300
_TOTAL = r"(?i)\b((sub-?)?total[est]?|totaal|sum(me)?|(ins)?gesamt|all|overall)\b"


def rows_to_frame(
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
    columns = [TextColumn(name, cells.pop(position), lines, options) for position, name in distinct]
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


# From text to rows


_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "\\s+": " "}


def read_delimited(text: str, options: Options) -> pd.DataFrame:
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace('"NA"', f'"{QUOTED_NA}"')
    sep = options.sep
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    sep = _NAMED_SEPARATORS.get(sep, sep) if sep else _detect_separator(text, options)
    if len(sep) != 1 or sep in '"\r\n':
        raise options.error(f"sep= is one character, 'tab' or 'space', not {sep!r}.")
    # R quotes its header. Without that sign, a cell too many in a CSV is likelier a stray comma.
    row_names = sep in " \t" or text.startswith('"')
    return rows_to_frame(_split(text, sep, options), options, sep, row_names)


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


def _detect_separator(text: str, options: Options) -> str:
    """The separator that makes most rows as wide as the header."""
    skipped = min((options.header_row or 1) - 1, len(text))
    start = text.split("\n", skipped)[-1][:1_000_000]
    scores = {sep: _separator_score(start, sep, options) for sep in "\t;,| " if sep in start}
    best = max(scores, key=scores.__getitem__, default="")
    if scores.get(best):
        return best
    # Commas in a lone column are decimal marks or part of its labels.
    return "," if re.search(r'",|,"', start) else "\x1f"


def _separator_score(text: str, sep: str, options: Options) -> int:
    """About how many of the first rows this separator splits as it does the header, or 0."""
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
