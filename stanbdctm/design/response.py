"""The response as ranges of outcome numbers: one outcome, or several if it is censored."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.design.context import Training
from stanbdctm.errors import FormulaError, InputError, some, suggest, warn
from stanbdctm.formula import syntax, table
from stanbdctm.formula.expression import Expression
from stanbdctm.formula.parse import Outcome


@dataclass(frozen=True)
class Response:
    """How to read the response. `levels` is None for counts.

    Outcomes are numbered from 0. A row is the range `low` to `high`, where `high` is infinite
    for the last category and for "this or more".
    """

    kind: str
    expressions: tuple[Expression, ...]
    levels: tuple[table.Label, ...] | None
    top_code: table.Label | None = None
    smallest: int = 0

    @classmethod
    def learn(
        cls,
        outcome: Outcome,
        training: Training,
        ordinal: bool,
        levels: Sequence[Any] | None,
        smallest: int,
    ) -> "Response":
        """Settle the categories and their order."""
        sources, top_code = list(outcome.expressions), None
        if outcome.kind == "censored" and not syntax.columns_in(sources[1]):
            top_code = _top_code(sources.pop())
        expressions = tuple(map(training.expression, sources))
        valued = expressions if outcome.kind == "interval" else expressions[:1]
        ordered = _categories(valued, training.frame, levels) if ordinal else None
        return cls(outcome.kind, expressions, ordered, top_code, smallest)

    @property
    def name(self) -> str:
        """What to call the response."""
        ends = self.expressions if self.kind == "interval" else self.expressions[:1]
        return " to ".join(expression.name for expression in ends)

    @property
    def columns(self) -> list[str]:
        """The table's columns that it reads."""
        return list(dict.fromkeys(c for e in self.expressions for c in e.columns))

    @property
    def top(self) -> float:
        """The number of the outcome that stands for itself or more in every row, or infinity."""
        if self.top_code is None:
            return np.inf
        return self.numbered(np.array([self.top_code]), "The top code", pd.RangeIndex(1))[0]

    def cut_label(self, cut: int) -> str:
        """The boundary above outcome number `cut`, as `low|high`."""
        pair = (cut, cut + 1) if self.levels is None else self.levels[cut : cut + 2]
        return "|".join(map(table.text, pair))

    def ranges(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Each row's lowest and highest possible outcome."""
        first, last = self.expressions[0], self.expressions[-1]
        low = high = self.numbered(first.labels(frame), first.source, frame.index)
        if self.kind == "interval":
            high = self.numbered(last.labels(frame), last.source, frame.index, open_end=True)
            _refuse(low > high, f"{first.source} is above {last.source}", frame.index)
            low = np.where(high >= self.smallest, np.maximum(low, self.smallest), low)
        elif self.top_code is not None:
            low, high = np.minimum(low, self.top), np.where(low >= self.top, np.inf, high)
        elif self.kind == "censored":
            flag = last.numbers(frame)[:, 0]
            _refuse(~np.isin(flag, (0, 1)), f"{last.source} is not true or false", frame.index)
            high = np.where(flag == 1, np.inf, high)
        problem = f"{first.source} is below truncate={self.smallest}"
        _refuse(low < self.smallest, problem, frame.index)
        if self.levels is not None:
            high = np.where(high == len(self.levels) - 1, np.inf, high)
        return low, high

    def numbered(self, values: Any, name: str, index: pd.Index, open_end: bool = False) -> Array:
        """Outcome numbers for counts or category labels."""
        if self.levels is not None:
            codes = table.codes_of(values, self.levels)
            if (codes < 0).any():
                unknown = table.levels_of(values[codes < 0])
                raise InputError(
                    f"{name} has {some(unknown)} ({table.rows(index, codes < 0)}), which is not "
                    f"among the levels.{suggest(unknown[0], self.levels)}"
                )
            return codes.astype(float)
        try:
            counts = table.as_numbers(values, name, index)
        except InputError as error:
            first = str(error).partition(" Correct those")[0]
            raise InputError(f'{first} For ordered categories, use family="ordinal".') from None
        closed = np.where(open_end & (counts == np.inf), 0, counts)
        bad = ~np.isfinite(closed) | (closed < 0) | (closed != np.floor(closed))
        if bad.any():
            raise InputError(
                f"{name} must hold counts, 0, 1, 2, ..., but has {some(counts[bad])} "
                f"({table.rows(index, bad)}). Nothing is rounded: correct those rows, or use "
                'family="ordinal" for ordered values.'
            )
        limits.LARGEST_COUNT.check(closed.max(initial=0), name)
        return counts

    def check_variation(self, low: Array, high: Array, quiet: bool, flat_prior: bool) -> None:
        """Refuse a constant response, and warn of categories with no rows."""
        if low.min() == low.max() and high.min() == high.max():
            raise InputError(f"{self.name} has one distinct value, so there is nothing to model.")
        empty = [
            level
            for number, level in enumerate(self.levels or ())
            if not ((low <= number) & (number <= high)).any()
        ]
        if empty and flat_prior:
            raise InputError(
                f"No row of {self.name} is {some(empty)}, so the paper's flat prior gives no "
                "posterior. Use the default priors, or leave the category out of levels=."
            )
        if empty and not quiet:
            warn(
                f"No row of {self.name} is {some(empty)}. The category keeps its place, "
                "and its threshold rests on the prior."
            )


def _top_code(source: str) -> table.Label:
    try:
        value = ast.literal_eval(syntax.tree(source))
    except ValueError:
        value = None
    if not isinstance(value, str | int | float) or isinstance(value, bool):
        raise FormulaError(f"The top code in censored(y, 10) must be a plain value, not {source}.")
    return table.label(value)


def _refuse(bad: Array, problem: str, index: pd.Index) -> None:
    if bad.any():
        raise InputError(f"{problem} in {table.rows(index, bad)}. Correct or remove those rows.")


def _categories(
    expressions: Sequence[Expression], frame: pd.DataFrame, levels: Sequence[Any] | None
) -> tuple[table.Label, ...]:
    name, columns = expressions[0].source, [e.labels(frame) for e in expressions]
    if levels is not None:
        found = [table.label(level) for level in levels]
    elif isinstance(columns[0], pd.Categorical) and columns[0].ordered:
        found = [table.label(level) for level in columns[0].categories]
    else:
        found = list(dict.fromkeys(v for values in columns for v in table.levels_of(values)))
        found = _by_value(name, found, isinstance(columns[0], pd.Categorical))
    limits.CATEGORIES.check(len(found), name, 'For counts, use family="count".')
    if len(set(map(table.text, found))) < len(found):
        raise InputError(f"levels= lists a category twice: {some(found, 12)}.")
    return tuple(found)


def _by_value(name: str, found: list[table.Label], unordered: bool) -> list[table.Label]:
    values = pd.to_numeric(pd.Series(found, dtype=object), errors="coerce").to_numpy(dtype=float)
    if unordered or np.isnan(values).any():
        raise InputError(
            f"The order of the categories of {name} is not stated. Give levels=[...] (--levels), "
            f"lowest first, or use an ordered categorical. They are {some(found, 12)}."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{name} has an infinite value. Correct or remove those rows.")
    if len(set(values)) < len(values):
        raise InputError(f"{name} spells one number in two ways. It has {some(found, 12)}.")
    return [_simplest(found[i], values[i]) for i in np.argsort(values)]


def _simplest(label: table.Label, value: float) -> table.Label:
    """3 for 3.0 or "3", so that a category is the same however its column is stored."""
    number = table.label(int(value) if value.is_integer() else value)
    return number if table.text(number) == table.text(label) else label
