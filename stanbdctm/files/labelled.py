"""Turn the coded columns of Stata, SPSS and R into categories or numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.files.options import Options
from stanbdctm.tables.codes import Codebook, attach

_NO_ANSWER = re.compile(
    r"\b(refus(ed|al)|(don.?t|do not|does not|doesn.t) (know|apply)|no (answer|response)|unknown"
    r"|not (applicable|asked|answered|ascertained|stated|known|in universe)|inapplicable|missing"
    r"|prefer not to|can.?t choose|skipped|iap|niu|dk|n/a)\b|^na$",
    re.IGNORECASE,
)
_OPEN_END = re.compile(r"\d ?\+|\b(or|and) (more|older|over|above)\b", re.IGNORECASE)
_RESERVED = re.compile(r"[89]|9+[5-9]|66+|77+|88+")


@dataclass(frozen=True)
class Variable:
    """A column as it is stored, with its declared missing values already masked."""

    name: str
    values: pd.Series
    labels: dict[Any, str] = field(default_factory=dict)

    def without(self, ranges: Iterable[tuple[Any, Any]]) -> "Variable":
        """The variable less the codes in these closed ranges, and less their labels."""
        values, labels = self.values, self.labels
        for low, high in ranges:
            values = values.mask(values == low if low == high else values.between(low, high))
            labels = {code: label for code, label in labels.items() if not low <= code <= high}
        return Variable(self.name, values, labels)


def to_frame(variables: list[Variable], options: Options) -> pd.DataFrame:
    if not variables or variables[0].values.empty:
        raise options.error("there are no rows.")
    names = options.distinct([variable.name for variable in variables])
    columns, books = {}, {}
    for name, variable in zip(names, variables, strict=True):
        columns[name], books[name] = _read(name, variable, options)
    frame = pd.DataFrame(columns)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="line")
    attach(frame, books)
    return frame


def _read(name: str, variable: Variable, options: Options) -> tuple[pd.Series, Codebook]:
    values = options.without_na(variable.values)
    if values.dtype.kind == "O":
        values = values.mask(values == "")
    labels = {code: unicodedata.normalize("NFC", s.strip()) for code, s in variable.labels.items()}
    absent = [
        code
        for code, label in labels.items()
        if label in options.na or code in options.na or code in options.na_numbers
    ]
    if absent:
        values = values.mask(values.isin(absent))
    labels = {code: label for code, label in labels.items() if label and code not in absent}
    book = Codebook()
    if labels and values.dtype.kind in "iuf":
        values, book = _decode(values, labels, name in options.code_columns)
    elif labels and values.dtype.kind == "O" and name not in options.code_columns:
        # Text codes have no order but the alphabet's.
        values = _categories(values, sorted(values.dropna().unique()), labels, ordered=False)
    if values.dtype.kind == "f" and ((values == values.round()) & (values.abs() < 2**53)).all():
        values = values.astype(np.int64)
    if name in options.text_columns:
        values = values.astype(object).map(_spelt, na_action="ignore")
    return values, book


def _decode(
    values: pd.Series, labels: dict[float, str], as_codes: bool
) -> tuple[pd.Series, Codebook]:
    """Ordered categories if most values have a label, and otherwise the numbers."""
    seen = set(values.dropna().unique().tolist())
    doubtful = _non_answers(labels, seen)
    answers = _informative({code: labels[code] for code in labels.keys() - doubtful})
    bare = seen - answers - doubtful
    mostly = len(answers) > 1 and (not bare or len(answers & seen) > len(bare))
    if mostly and not as_codes:
        scale, doubtful = _scale(seen, answers), (doubtful | _far(bare, answers)) & seen
        values = _categories(values, scale, labels, ordered=True)
        codes = dict(zip(values.cat.categories, map(float, scale), strict=True))
        return values, Codebook(codes, (), [(s, s) for s in codes if codes[s] in doubtful])
    if not mostly:
        doubtful |= _far({c for c in answers if not _OPEN_END.search(labels[c])}, bare)
    top = max(seen - doubtful, default=np.nan)
    return values, Codebook(
        span=(min(seen), max(seen)) if seen else (),
        non_answers=[(code, labels[code]) for code in sorted(doubtful & seen)],
        top_code=(top, labels[top]) if _OPEN_END.search(labels.get(top, "")) else None,
    )


def _informative(labels: dict[float, str]) -> set[float]:
    """The labelled codes, or only the ends of a scale such as Left, 1, 2, ..., 9, Right."""
    worded = {code for code, label in labels.items() if label != _spelt(code)}
    ends = {min(labels), max(labels)} if labels else set()
    anchored = worded <= ends and not any(labels[code].isdigit() for code in worded)
    return worded if anchored else set(labels)


def _non_answers(labels: dict[float, str], seen: set[float]) -> set[float]:
    """The codes that their wording, or the customs of survey coding, mark as no answer."""
    known = seen | labels.keys()
    found = {code for code, label in labels.items() if _NO_ANSWER.search(label)}
    # A scale from -2 to 2 mirrors its negative codes.
    centred = 0 in known or len(labels) == 2
    if not any(code < 0 for code in seen - labels.keys()):
        found |= {code for code in labels if code < 0 and not (centred and -code in labels)}
    reserved = {
        code
        for code, label in labels.items()
        if _RESERVED.fullmatch(_spelt(code)) and not _OPEN_END.search(label)
    }
    top = max(known - reserved - found, default=np.inf)
    # 8 after 7 continues a scale. So does 99 after 98, unless 98 is a plain number such as an age.
    while top + 1 in reserved and (top < 9 or top in labels):
        top += 1
    return found | {code for code in reserved if code > top}


def _far(codes: set[float], others: set[float]) -> set[float]:
    """The codes that lie well outside the others, as 0 does among adults' ages."""
    if len(others) < 2:
        return set()
    low, high = min(others), max(others)
    margin = max(3, (high - low) / 5)
    return {code for code in codes if not low - margin <= code <= high + margin}


def _scale(seen: set[float], answers: set[float]) -> list[float]:
    """The codes that occur, and the unused ones that lie among them or continue their run."""
    used = (seen & answers) or answers
    low, high = min(used), max(used)
    while low - 1 in answers:
        low -= 1
    while high + 1 in answers:
        high += 1
    return sorted(seen | {code for code in answers if low <= code <= high})


def _categories(values: pd.Series, codes: list, labels: dict[Any, str], ordered: bool) -> pd.Series:
    names = [labels.get(code, _spelt(code)) for code in codes]
    uses = Counter(names)
    names = [f"{s} ({_spelt(c)})" if uses[s] > 1 else s for c, s in zip(codes, names, strict=True)]
    return pd.Series(pd.Categorical.from_codes(pd.Index(codes).get_indexer(values), names, ordered))


def _spelt(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def dates(counts: pd.Series, origin: str, seconds: float) -> pd.Series:
    """The times that lie `counts` steps of so many seconds after the origin."""
    steps = counts.to_numpy(float) * seconds * 1000
    # Milliseconds reach back to SPSS's origin in 1582, which nanoseconds do not.
    since = np.where(np.abs(steps) < 2**62, steps, np.nan).round().astype("timedelta64[ms]")
    return pd.Series(np.datetime64(origin, "ms") + since)
