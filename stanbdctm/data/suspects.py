"""Rules that tell suspect values from ordinary ones.

They find codes for a missing value, numbers and dates that were read as text, second spellings of a
label, ratings given as counts, counts with a ceiling, and a cross-table given as rows.
"""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arrays import Array
from stanbdctm.data.table import number

_NINES = re.compile(r"99+(\.9+)?")
_HIGH = re.compile(r"[89]|9+[5-9]|99+\.9+|77+|88+")
_LOW = re.compile(r"-([1-9]|9+[5-9]|99+\.9+|66+|77+|88+)")
_NO_ANSWER = re.compile(
    r"\b(refused|(do|does|did) ?n.?o?t know|no (answer|response)|prefer(red)? not to"
    r"|not (applicable|asked|answered|ascertained|stated)|inapplicable|can.?t choose)\b",
    re.IGNORECASE,
)
_OFF_THE_SCALE = re.compile(r"unknown|missing|not (sure|known)|unsure|dk|n/?a|", re.IGNORECASE)
_AMOUNT = re.compile(r"\W*\d+(?:[.,'\s]\d+)*\W*?(?P<unit>\s[^\d\s]+|[a-zµ]{2,4}|[gkmK])?")
_DATE = re.compile(
    r"((\d\d?[-/. ]?[A-Za-z]{3,9}[-/. ]?|\d\d?[-/]\d\d?[-/]|[A-Za-z]{3,9}\.? \d\d?, )(\d\d){1,2}"
    r"|\d\d?\.\d\d?\.\d{4}|\d{4}[/.]\d\d?[/.]\d\d?)( .*)?"
)
_LEADING_NUMBER = re.compile(r"\W*(\d+(?:\.\d+)?)")


def missing_codes(values: Array, counts: Array) -> list[float]:
    """The customary codes that stand apart, among sorted distinct values with these frequencies."""
    start, end = 0, len(values)
    while start < end and _LOW.fullmatch(f"{values[start]:.12g}"):
        start += 1
    while start < end and _HIGH.fullmatch(f"{values[end - 1]:.12g}"):
        end -= 1
    # A run such as 7, 8, 9, 99 ends in three customary codes, and the gap says which are such.
    cuts = range(max(end, start + 2), len(values))
    top = next((cut for cut in cuts if _stand_apart_above(values, counts, start, cut)), len(values))
    cuts = range(min(start, top - 2), 0, -1)
    bottom = next((cut for cut in cuts if _stand_apart_below(values[:top], counts, cut)), 0)
    return [*values[:bottom].tolist(), *values[top:].tolist()]


def _stand_apart_above(values: Array, counts: Array, start: int, cut: int) -> bool:
    """Whether the values from `cut` on stand apart from those since `start`."""
    rest, rows = values[start:cut], counts[cut:].sum()
    gap, span = values[cut] - rest[-1], rest[-1] - rest[0]
    if values[cut] < 10:
        # 8 and 9 are ordinary numbers, unless they follow a short scale that ends abruptly.
        scale = rest[0] in (0, 1) and (np.diff(rest) == 1).all()
        last = 5 if values[-1] > 8 else max(5, counts.sum() / 50)
        return bool(scale and gap >= 3 and rows >= 5 and counts[cut - 1] >= last)
    if rows > 1 and gap > max(span, 10):
        return True
    # Ages that stop at 70 and then heap on 99: the gap is ten of the steps before it.
    heaped = rows >= 5 and len(rest) >= 10 and _NINES.fullmatch(f"{values[-1]:.12g}")
    if heaped and gap >= 10 * np.median(np.diff(rest[-10:])):
        return True
    # A long tail can end on any number, so one row must be all nines and much further out.
    return bool(gap > 3 * span and _NINES.fullmatch(f"{values[cut]:.12g}"))


def _stand_apart_below(values: Array, counts: Array, cut: int) -> bool:
    """Whether the values before `cut` stand apart from the others."""
    code, rest, repeated = values[cut - 1], values[cut:], counts[:cut].sum() > 1
    gap, span = rest[0] - code, rest[-1] - rest[0]
    if code <= -7 and gap > span * (1 if repeated else 1.5):
        return True
    # Where nothing else is negative, the sign sets a code apart, unless it continues a scale.
    if rest[0] < 0 or len(rest) < 4 or not (repeated or code <= -9):
        return False
    return bool(gap > 2 * np.median(np.diff(rest[:10])) or (code <= -9 and span > 20 * -code))


def non_answers(labels: Sequence[str], ordered: bool) -> list[str]:
    """The labels that say that there was no answer.

    "Not sure" and its like can be the middle of a scale, or a group worth keeping. They count only
    at an end of an ordered list.
    """
    others = [label for label in labels if not _NO_ANSWER.search(label)]
    ends = others[:1] + others[-1:] if ordered else []
    vague = [label for label in ends if _OFF_THE_SCALE.fullmatch(label.strip())]
    return [label for label in labels if label not in others or label in vague]


def dressed_numbers(labels: Sequence[str]) -> list[str]:
    """Labels such as $1,200, 5%, (1.06) or 12kg, if most labels are numbers with one unit."""
    amounts = [match for label in labels if (match := _AMOUNT.fullmatch(label))]
    if 2 * len(amounts) <= len(labels) or len({match["unit"] for match in amounts} - {None}) > 2:
        return []
    return [match[0] for match in amounts if math.isnan(number(match[0]))]


def are_dates(labels: Sequence[str]) -> bool:
    """Whether most labels are dates in a spelling other than ISO's, such as 31/12/2024."""
    return 2 * sum(bool(_DATE.fullmatch(label.strip())) for label in labels) > len(labels)


def are_amounts(levels: Sequence[object]) -> bool:
    """Whether most levels start with a number other than their rank, as 0, 1, 2, 5, 10+ do."""
    starts = [_LEADING_NUMBER.match(str(level)) for level in levels]
    as_ranks = [float(start[1]) == rank for rank, start in enumerate(starts, 1) if start]
    return 2 * len(as_ranks) > len(levels) and not all(as_ranks)


def respellings(labels: Sequence[str]) -> list[list[str]]:
    """Sets of labels that differ only in case, spacing, hyphens or accents."""
    alike: dict[str, list[str]] = {}
    for label in labels:
        alike.setdefault(_plainest(label, many=len(labels) > 8), []).append(label)
    return [spellings for spellings in alike.values() if len(spellings) > 1]


def _plainest(label: str, many: bool) -> str:
    word = " ".join(unicodedata.normalize("NFKC", label).split())
    word = word.rstrip(".,;:") or word
    # Case tells genotypes apart, as Aa from aa, and so it may identifiers and short codes.
    identifier = many and " " not in word and (len(word) <= 2 or re.search(r"\d", word))
    if identifier or re.fullmatch(r"(?:([a-z])\1)+", word.casefold()):
        return word
    word = word.casefold()
    if len(word) > 3:
        word = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", word))
    return re.sub(r"(?<=[a-z]{2})[ _-]+(?=[a-z]{2})", "", word)


def are_ratings(values: Array, counts: Array) -> bool:
    """Whether whole numbers run from 1 to at most 10, and stop where counts would go on.

    A negative binomial, fitted by moments to the values less one, expects m rows beyond the
    largest, and gives none the probability exp(-m).
    """
    if len(values) < 3 or values[0] < 1 or values[-1] > 10 or (np.diff(values) > 1).sum() > 1:
        return False
    mean = np.average(values - 1, weights=counts)
    variance = np.average((values - 1 - mean) ** 2, weights=counts)
    size = mean**2 / max(variance - mean, 1e-6)
    beyond = counts.sum() * special.betainc(values[-1], size, mean / (size + mean))
    # Such counts would stop this early one time in ten, and then mostly on a stray row or two.
    return bool(np.exp(-beyond) < 0.1 and counts[-1] >= max(3, 0.005 * counts.sum()))


def pile_at_the_top(values: Array, counts: Array) -> bool:
    """Whether sorted counts with these frequencies end in a cliff, and not in a tail.

    The largest, k, has one row in a hundred, and a quarter as many as each of the two counts below
    it. Nor is the end by chance. Were the frequencies f to fall on as a Poisson's do, k + 1 would
    have r = f(k) / f(k - 1) * k / (k + 1) as many rows as k. Of the rows at either, all would then
    be at k with the probability (1 + r)^-f(k).
    """
    top, pile = values[-1], counts[-1]
    below = [counts[values == top - step].sum() for step in (1, 2)]
    ratio = pile / max(below[0], pile) * top / (top + 1)
    large = pile >= counts.sum() / 100 and pile >= max(below) / 4
    return bool(large and pile * np.log1p(ratio) > np.log(1000))


def is_cross_table(frame: pd.DataFrame) -> bool:
    """Whether the rows are a table's cells: all patterns occur equally often, and not by chance.

    Among n sampled rows with m possible patterns, about n^2 / 2m pairs would coincide.
    """
    repeats = frame.groupby(list(frame), observed=True, sort=False).size()
    sizes = [int(size) for size in frame.nunique()]
    patterns, cells = len(repeats), math.prod(sizes)
    crowded = patterns == cells or (patterns**2 > 10 * cells and 2 * max(sizes) <= patterns)
    return bool(crowded and repeats.min() == repeats.max())
