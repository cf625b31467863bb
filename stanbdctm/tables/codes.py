"""What a file's value labels say of its columns. It travels with the table in `DataFrame.attrs`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import pandas as pd

from stanbdctm.errors import InputError
from stanbdctm.tables import table

_KEY = "stanbdctm codes"


@dataclass
class Codebook:
    """A column read as categories has their `codes`, and one read as numbers their `span`."""

    codes: dict[str, float] = field(default_factory=dict)
    span: Sequence[float] = ()
    non_answers: Sequence[tuple[table.Label, str]] = ()
    top_code: tuple[float, str] | None = None

    def describes(self, values: pd.Series) -> bool:
        if values.dtype.kind in "iuf":
            return bool(self.span and values.dropna().between(*self.span).all())
        return set(map(str, values.dropna().unique())) <= self.codes.keys()


def attach(frame: pd.DataFrame, books: Mapping[str, Codebook]) -> None:
    """Record each column's codebook, as one text, since pandas copies `attrs` at every step."""
    frame.attrs[_KEY] = json.dumps(books, default=vars)


def _codebooks(frame: pd.DataFrame, column: str) -> list[Codebook]:
    """The column's codebook, or if it was renamed or copied, those that fit it, closest first."""
    books = {name: Codebook(**b) for name, b in json.loads(frame.attrs.get(_KEY, "{}")).items()}
    if not books or list(frame).count(column) != 1:
        return []
    values = frame[column]
    if column in books and (values.dtype != "category" or books[column].describes(values)):
        return [books[column]]
    sources = (b for name, b in books.items() if name not in frame or values.equals(frame[name]))
    fitting = [book for book in sources if book.describes(values)]
    return sorted(fitting, key=lambda book: book.span[1] - book.span[0] if book.span else 0)


def rising(
    frame: pd.DataFrame, column: str, levels: Sequence[table.Label]
) -> tuple[float, ...] | None:
    """The levels' codes, if the table has one for each and they rise in this order."""
    books, names = _codebooks(frame, column), list(map(table.text, levels))
    codings = {tuple(b.codes[name] for name in names) for b in books if b.codes.keys() >= {*names}}
    if len(codings) > 1:
        raise InputError(
            f"The file had no column {column!r}, and its columns with these labels have different "
            f"codes: {sorted(codings)}. Give the ones that are meant as scores=."
        )
    return next((codes for codes in codings if all(a < b for a, b in pairwise(codes))), None)


def non_answers(frame: pd.DataFrame, column: str) -> dict[table.Label, str]:
    """The column's values that may stand for no answer, each with its label in the file."""
    return next((dict(book.non_answers) for book in _codebooks(frame, column)), {})


def top_code(frame: pd.DataFrame, column: str) -> tuple[float, str] | None:
    """The column's largest number and its label, if that is open-ended, as "8 or more" is."""
    top = next((book.top_code for book in _codebooks(frame, column)), None)
    return (top[0], top[1]) if top else None
