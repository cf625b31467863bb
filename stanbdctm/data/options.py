"""What the caller says about a file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

from stanbdctm.arrays import cached_property
from stanbdctm.errors import BdctmWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

ENCODING_ADVICE = "Give encoding=, such as 'cp1252' for Western Windows, or save as UTF-8."


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`, and the file's name for messages.

    `identifiers` are columns known to hold labels, in which 1.1 and 1.10 are not the same.
    """

    where: str
    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    header_row: int | None
    na: frozenset[str]
    text_columns: frozenset[str]
    code_columns: frozenset[str]
    columns: frozenset[str] | None
    identifiers: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls,
        path: str | os.PathLike[str],
        *,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
        header_row: int | None = None,
        na: object = None,
        text_columns: object = (),
        code_columns: object = (),
        columns: object = None,
    ) -> Options:
        """From the arguments as `read_table` takes them."""
        return cls(
            where="Standard input" if path == "-" else os.fspath(path),
            sep=sep,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            header_row=header_row,
            na=_strings(() if na is None else na),
            text_columns=_strings(text_columns),
            code_columns=_strings(code_columns),
            columns=None if columns is None else _strings(columns),
        )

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
            raise self.error(
                f"this is not a readable {kind} ({error}). {advice}".strip()
            ) from error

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


def _strings(values: object) -> frozenset[str]:
    several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return frozenset(str(value) for value in several)
