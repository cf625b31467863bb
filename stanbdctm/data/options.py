"""What the caller says about a file, which every reader heeds, and the errors that name it."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import pandas as pd

from stanbdctm.arrays import cached_property
from stanbdctm.errors import BdctmWarning, InputError

ENCODING_ADVICE = "Give encoding=, such as 'cp1252' for Western Windows, or save as UTF-8."


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`, and the file's name for messages.

    `identifiers` are columns known to hold labels, in which 1.1 and 1.10 are not the same.
    """

    where: str
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    na: frozenset[str] = frozenset()
    text_columns: frozenset[str] = frozenset()
    code_columns: frozenset[str] = frozenset()
    columns: frozenset[str] | None = None
    identifiers: frozenset[str] = frozenset()

    @classmethod
    def of(cls, path: str | os.PathLike[str], **given: Any) -> Self:
        """From the arguments as `read_table` takes them, where one value may stand for a list."""
        given = {name: value for name, value in given.items() if value is not None}
        for name in given.keys() & {"na", "text_columns", "code_columns", "columns"}:
            several = isinstance(given[name], Iterable) and not isinstance(given[name], str)
            given[name] = frozenset(map(str, given[name] if several else [given[name]]))
        return cls("Standard input" if path == "-" else os.fspath(path), **given)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal= is '.' or ',', not {self.decimal!r}.")
        row = self.header_row
        if row is not None and not (isinstance(row, Integral) and row >= 1):
            raise InputError(f"header_row= counts lines from 1, not {row!r}.")

    def uses(self, name: str) -> bool:
        return self.columns is None or name in self.columns

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.where}{f', line {line}' if line else ''}: {problem}")

    @contextmanager
    def reading(self, kind: str, advice: str = "") -> Iterator[None]:
        """Name the file when its reader fails, since damage surfaces as almost any error."""
        try:
            yield
        except (InputError, BdctmWarning, MemoryError):
            raise
        except Exception as error:
            problem = f"this is not a readable {kind} ({error}). {advice}"
            raise self.error(problem.strip()) from error

    @cached_property
    def na_numbers(self) -> list[float]:
        """The spellings in `na` that are numbers."""
        numbers = []
        for code in self.na:
            with suppress(ValueError):
                numbers.append(float(code))
        return numbers

    def without_na(self, column: pd.Series) -> pd.Series:
        """A typed column, with what `na` lists made missing."""
        if not self.na:
            return column
        if column.dtype.name == "category":
            listed = column.cat.categories.intersection([*self.na, *self.na_numbers])
            return column.cat.remove_categories(listed)
        if column.dtype.kind in "iuf":
            return column.mask(column.isin(self.na_numbers))
        return column.mask(column.astype(str).isin(self.na))

    def distinct(self, names: list[str], line: int | None = None) -> list[str]:
        """Number the repeats of a name, unless the caller would have to choose among them."""
        taken, seen, result = set(names), dict[str, int](), []
        for position, name in enumerate(names, 1):
            if seen.setdefault(name, position) != position:
                if self.uses(name):
                    raise self.error(
                        f"columns {seen[name]} and {position} are both named {name!r}. Rename one, "
                        "or give header_row= if this is not the header.",
                        line,
                    )
                while name in taken:
                    name = f"{name}.{position}"
                taken.add(name)
            result.append(name)
        return result
