"""Read a column of text as numbers, truth values or labels."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stanbdctm.caching import cached_property
from stanbdctm.errors import some
from stanbdctm.files.options import Options

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "\\n", "none"),
    *("missing", ".", "..", "-", "--", "\u2013", "\u2014", "?"),
)
_OTHER = {".": ",", ",": "."}
_SPACERS = " '\u2019\u00a0\u202f\u2009"
QUOTED_NA = "NA\0"
"""A cell in which the writer quoted NA, as R does with a label and not with a missing value."""


def _number(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACERS}]\d{{3}})+"
    indian = r"|[1-9]\d?(,\d\d)+,\d{3}" if mark == "." else ""
    digits = rf"(\d+|{grouped}{indian})([{mark}]\d*)?|[{mark}]\d+"
    return rf"(?i)^[+\-\x{{2212}}]?(({digits})(e[+-]?\d+)?|inf|infinity)$"


def _matches(values: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(values, pattern).to_numpy(zero_copy_only=False)


class Column:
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
        return {mark: _matches(self.values, _number(mark)) & ~self.missing for mark in _OTHER}

    def evident_mark(self) -> str | None:
        """The decimal mark, if only one makes the whole column numbers."""
        marks = [mark for mark, fits in self.fits.items() if (fits | self.missing).all()]
        return marks[0] if len(marks) == 1 else None

    def rows_labelled(self, pattern: str) -> np.ndarray:
        """The rows whose cell matches, unless the column is to be kept as it is spelt."""
        return _matches(self.values, pattern)[self.codes] & (
            self.name not in self.options.text_columns
        )

    def without(self, rows: np.ndarray) -> "Column":
        cells = pa.chunked_array([self.spellings.take(self.codes[~rows])])
        return Column(self.name, cells, self.lines[~rows], self.options)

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
        mark = self.options.decimal or self._mark(sep, marks)
        return self._numbers(mark) if mark else self._expand(self.values, self.missing)

    def _mark(self, sep: str | None, marks: Callable[[], set]) -> str | None:
        point, comma = self.fits["."], self.fits[","]
        best = "," if comma.sum() > point.sum() else "."
        either = point & comma & _matches(self.values, "[.,]")
        if not either.any():
            return best
        present = {
            mark for mark in _OTHER if _matches(self.values.filter(either), f"[{mark}]").any()
        }
        if point.sum() != comma.sum():
            # One mistyped "1,5" must not turn every 1.234 into a thousand.
            sure = self.values.filter(self.fits[best] & ~either)
            if present == {best} or _matches(sure, f"[{_OTHER[best]}]").any():
                return best
        elif present == {"."} and (sep == "," or (sep != ";" and "," not in marks())):
            return "."
        elif len(present) == 1 and marks() == present:
            return present.pop()
        if self.options.uses(self.name):
            raise self._error(
                either,
                "may hold a decimal mark or a thousands separator. "
                "Give the decimal mark, '.' or ',', as decimal=.",
            )
        return None

    def _numbers(self, mark: str) -> pd.Series:
        fits, missing = self.fits[mark], self.missing
        plain = pc.replace_substring_regex(self.values, rf"^\+|[{_OTHER[mark]}{_SPACERS}]", "")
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

    def _error(self, spellings: np.ndarray, problem: str) -> Exception:
        value = self.values[int(spellings.argmax())].as_py()[:60]
        return self.options.error(
            f"{value!r} in column {self.name!r} {problem}", self._line(spellings)
        )

    def _line(self, spellings: np.ndarray) -> int:
        return int(self.lines[spellings[self.codes].argmax()])

    @staticmethod
    def _among(values: pa.Array, choices: list[str]) -> np.ndarray:
        return pc.is_in(values, pa.array(choices, values.type)).to_numpy(zero_copy_only=False)


def read_columns(columns: list[Column], sep: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The table, indexed by line, and what the user should be told of how it was read."""
    marks = cache(lambda: {column.evident_mark() for column in columns} - {None})
    frame = pd.DataFrame({column.name: column.read(sep, marks) for column in columns}, copy=False)
    frame.index = pd.Index(columns[0].lines, name="line", copy=False)
    return frame, [notice for column in columns for notice in column.notices]
