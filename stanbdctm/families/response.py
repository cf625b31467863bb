"""The response: the outcomes that it can take, and each row's range of them.

Outcomes are counts or ordered categories, numbered from 0. A row's range is one outcome, or
several if it is censored.
"""

import ast
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stanbdctm import arguments
from stanbdctm.arguments import whole_number
from stanbdctm.arrays import Array, cached_property
from stanbdctm.data import dates, suspects, table
from stanbdctm.errors import FormulaError, InputError, some, suggest, warn
from stanbdctm.formula import syntax
from stanbdctm.formula.expression import Expression
from stanbdctm.formula.parse import Outcome
from stanbdctm.terms.context import Training
from stanbdctm.terms.trials import trials_in

Levels = tuple[table.Label, ...]

_IF_MISSING = ' A code that means "missing" belongs in missing_values=.'


class Outcomes(ABC):
    """The way between outcome numbers and the user's values.

    `ordinal` outcomes are categories with labels, and the others are counts.
    """

    ordinal: ClassVar[bool] = False

    @classmethod
    def find_levels(
        cls, expressions: Sequence[Expression], frame: pd.DataFrame, given: Sequence[Any] | None
    ) -> Levels | None:
        """The categories in order, if the outcomes are such."""
        return None

    @property
    @abstractmethod
    def highest(self) -> float:
        """The number of the last outcome, or infinity."""

    @property
    def bounded(self) -> bool:
        """Whether there is a last outcome."""
        return self.highest < np.inf

    @abstractmethod
    def numbered(self, values: Any, name: str, index: pd.Index, open_end: bool = False) -> Array:
        """The numbers of a column's values. With `open_end`, infinity is allowed."""

    def number(self, value: Any, name: str) -> float:
        """The number of one value."""
        return float(self.numbered(np.array([table.label(value)]), name, pd.RangeIndex(1))[0])

    @abstractmethod
    def labels(self, numbers: Iterable[float]) -> list[table.Label]:
        """The user's value for each number."""

    def column(self, numbers: Array) -> Any:
        """The same as a table's column, which keeps the order of words."""
        return numbers

    def values(self, numbers: Array) -> Array:
        """What each outcome counts as in a mean."""
        return np.asarray(numbers, dtype=float)

    @property
    def scoring(self) -> str | None:
        """What the outcomes count as in a mean, in words, unless each counts as itself."""
        return None

    def check_mean(self) -> None:  # noqa: B027
        """Refuse a mean if it is unclear what the outcomes count as."""

    @abstractmethod
    def last_listed(self, max_count: int | None, default: float, least: int = 0) -> int:
        """The last outcome of a table, given the user's `max_count`."""


@dataclass(frozen=True)
class Counts(Outcomes):
    """0, 1, 2, ..., each its own number, up to any `ceiling` that all rows share."""

    ceiling: float = np.inf

    @property
    def highest(self) -> float:
        return float(self.ceiling)

    def numbered(self, values: Any, name: str, index: pd.Index, open_end: bool = False) -> Array:
        if dates.kind_of(values) == dates.DATE:
            raise InputError(f"{name} must hold counts, but has dates. Subtract a starting date.")
        try:
            counts = table.as_numbers(values, name, index)
        except InputError:
            raise _words_among_counts(values, name, index) from None
        closed = np.where(open_end & (counts == np.inf), 0, counts)
        bad = ~np.isfinite(closed) | (closed < 0) | (closed != np.floor(closed))
        if bad.any():
            raise InputError(
                f"{name} must hold counts, 0, 1, 2, ..., but has {some(counts[bad])} "
                f"({table.rows(index, bad)}). Nothing is rounded: correct those rows, or use "
                'family="ordinal" for ordered values.' + (_IF_MISSING if (closed < 0).any() else "")
            )
        arguments.LARGEST_COUNT.check(closed.max(initial=0), name)
        return counts

    def labels(self, numbers: Iterable[float]) -> list[table.Label]:
        return [int(number) for number in numbers]

    def last_listed(self, max_count: int | None, default: float, least: int = 0) -> int:
        if max_count is None:
            return int(default)
        return whole_number(max_count, "max_count", least, arguments.LARGEST_COUNT.most)


@dataclass(frozen=True)
class Categories(Outcomes):
    """Labels in order.

    In a mean they count as their `scores`. Without any, numbers count as themselves, and words
    as 1, 2, ...
    """

    ordinal: ClassVar[bool] = True
    levels: Levels
    scores: tuple[float, ...] | None = None

    @classmethod
    def find_levels(
        cls, expressions: Sequence[Expression], frame: pd.DataFrame, given: Sequence[Any] | None
    ) -> Levels:
        name, columns = expressions[0].source, [e.labels(frame) for e in expressions]
        if given is None and isinstance(columns[0], pd.Categorical) and columns[0].ordered:
            given = list(columns[0].categories)
        if given is None:
            seen = list(dict.fromkeys(v for values in columns for v in table.levels_of(values)))
            levels = _by_value(name, seen, isinstance(columns[0], pd.Categorical))
        else:
            levels = [table.label(level) for level in given]
        arguments.CATEGORIES.check(len(levels), name, 'For counts, use family="count".')
        if len(set(map(table.text, levels))) < len(levels):
            raise InputError(f"levels= lists a category twice: {some(levels, 12)}.")
        return tuple(levels)

    @property
    def highest(self) -> float:
        return len(self.levels) - 1.0

    @property
    def _words(self) -> bool:
        return any(isinstance(level, str) for level in self.levels)

    def numbered(self, values: Any, name: str, index: pd.Index, open_end: bool = False) -> Array:
        codes = table.codes_of(values, self.levels)
        if (codes < 0).any():
            unknown = table.levels_of(values[codes < 0])
            raise InputError(
                f"{name} has {some(unknown)} ({table.rows(index, codes < 0)}), which is not "
                f"among the levels.{suggest(unknown[0], self.levels)}{_IF_MISSING}"
            )
        return codes.astype(float)

    def labels(self, numbers: Iterable[float]) -> list[table.Label]:
        return [self.levels[int(number)] for number in numbers]

    def column(self, numbers: Array) -> Any:
        if self._words:
            return pd.Categorical.from_codes(numbers, list(self.levels), ordered=True)
        return np.array(self.levels)[numbers]

    def values(self, numbers: Array) -> Array:
        numbers = np.asarray(numbers).astype(int)
        if self.scores is not None:
            return np.array(self.scores, dtype=float)[numbers]
        return numbers + 1.0 if self._words else np.array(self.levels, dtype=float)[numbers]

    @property
    def scoring(self) -> str | None:
        if self.scores is None and not self._words:
            return None
        shown = [f"{value:.12g}" for value in self.values(np.arange(len(self.levels)))]
        if len(shown) > 12:
            shown = [*shown[:3], "...", *shown[-2:]]
        return f"in a mean the levels count as {', '.join(shown)}"

    def check_mean(self) -> None:
        if self.scores is None and self._words and suspects.are_amounts(self.levels):
            raise InputError(
                f"A mean needs a number for each of the levels {some(self.levels, 12)}. Give the "
                f"model those numbers as scores=. To count the levels as 1 to {len(self.levels)}, "
                'give those. Probabilities and of="exceedance" need no scores.'
            )

    def last_listed(self, max_count: int | None, default: float, least: int = 0) -> int:
        if max_count is not None:
            raise InputError('max_count= is for family="count".')
        return len(self.levels) - 1


def _words_among_counts(values: Any, name: str, index: pd.Index) -> InputError:
    """Dropping the rows of suppressed or top-coded counts would bias every answer."""
    labels = np.asarray(values, dtype=object)
    bad = np.isnan(list(map(table.number, labels)))
    words = pd.unique(labels[bad])
    advice = 'For ordered categories, use family="ordinal".'
    if any(re.search(r"\d ?\+|[>≥]|\bmore\b", str(word)) for word in words):
        advice += f' For "10 or more", write 10 in the table and censored({name}, 10) ~ ...'
    if len(words) <= 3 or not bad.all():
        advice += (
            ' A count that is suppressed because it is small, as in "<5", is known to lie in a '
            "range, and leaving it out would bias the fit. Give each row's lowest and highest "
            "possible count in two columns, and write interval(low, high) ~ ... If a word only "
            "means that the count is missing, list it in missing_values=."
        )
    return InputError(
        f"{name} should hold numbers, but has {some(words)} ({table.rows(index, bad)}). {advice}"
    )


def _by_value(name: str, labels: list[table.Label], unordered: bool) -> list[table.Label]:
    """Labels with no stated order, which must then be numbers, from the lowest."""
    values = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(dtype=float)
    if unordered or np.isnan(values).any():
        raise InputError(
            f"The order of the categories of {name} is not stated. Give levels=[...], "
            f"lowest first, or use an ordered categorical. They are {some(labels, 12)}."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{name} has an infinite value. Correct or remove those rows.")
    if len(set(values)) < len(values):
        raise InputError(f"{name} spells one number in two ways. It has {some(labels, 12)}.")
    return [_simplest(labels[i], values[i]) for i in np.argsort(values)]


def _simplest(label: table.Label, value: float) -> table.Label:
    """3 for 3.0 or "3", so that a category is the same however its column is stored."""
    number = table.label(int(value) if value.is_integer() else value)
    return number if table.text(number) == table.text(label) else label


@dataclass(frozen=True)
class Response:
    """How to read the response. Its `kind` is exact, censored or interval. Counts lack `levels`.

    `trials` is the largest count that can occur, or the name of a column that has each row's.
    """

    kind: str
    expressions: tuple[Expression, ...]
    levels: tuple[table.Label, ...] | None
    top_code: table.Label | None = None
    smallest: int = 0
    scores: tuple[float, ...] | None = None
    trials: int | str | None = None

    @classmethod
    def learn(
        cls,
        outcome: Outcome,
        training: Training,
        outcomes: type[Outcomes],
        levels: Sequence[Any] | None,
        smallest: int,
        scores: tuple[float, ...] | None = None,
        trials: int | str | None = None,
    ) -> "Response":
        """Settle the categories and their order."""
        sources, top_code = list(outcome.expressions), None
        if outcome.kind == "censored" and not syntax.columns_in(sources[1]):
            top_code = _top_code(sources.pop())
        expressions = tuple(map(training.expression, sources))
        valued = expressions if outcome.kind == "interval" else expressions[:1]
        if levels is not None:
            levels = table.declared(levels, valued[0].name, training.missing_values)
        ordered = outcomes.find_levels(valued, training.frame, levels)
        match syntax.tree(source := sources[0]):
            case ast.BinOp(op=ast.Add()) if outcome.kind == "exact" and len(outcome.columns()) > 1:
                training.refuse(
                    f"A model has one response, and {source} names several. Fit a model to each. "
                    f"If their sum is meant, write I({source})."
                )
        return cls(outcome.kind, expressions, ordered, top_code, smallest, scores, trials)

    def __post_init__(self) -> None:
        levels = self.levels or ()
        if self.scores is not None and len(self.scores) != len(levels):
            raise InputError(
                f"scores= has {len(self.scores)} numbers, but {self.name} has {len(levels)} "
                f"categories: {some(levels, 12)}. Give one number for each, in that order."
            )

    @cached_property
    def outcomes(self) -> Outcomes:
        """The values that the response can take."""
        if self.levels is not None:
            return Categories(self.levels, self.scores)
        return Counts(self.trials) if isinstance(self.trials, int) else Counts()

    def ceilings(self, frame: pd.DataFrame) -> Array | float:
        """The last outcome that each row can have, or infinity."""
        if isinstance(self.trials, str):
            return trials_in(frame, self.trials)
        return self.outcomes.highest

    def largest(self, frame: pd.DataFrame, seen: int) -> int:
        """The last outcome that any of these rows can have, or else the largest count `seen`."""
        return seen if self.trials is None else int(np.max(self.ceilings(frame)))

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
        return self.outcomes.number(self.top_code, "The top code")

    def cut_label(self, cut: int) -> str:
        """The boundary above outcome number `cut`, as `low|high`."""
        return "|".join(map(table.text, self.outcomes.labels([cut, cut + 1])))

    def ranges(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Each row's lowest and highest outcome. The last outcome and "or more" end at infinity."""
        first, last = self.expressions[0], self.expressions[-1]
        numbered = self.outcomes.numbered
        low = high = numbered(first.labels(frame), first.source, frame.index)
        ceilings = self.ceilings(frame)
        _refuse(low > ceilings, f"{first.source} is above trials={self.trials!r}", frame.index)
        if self.kind == "interval":
            high = numbered(last.labels(frame), last.source, frame.index, open_end=True)
            _refuse(low > high, f"{first.source} is above {last.source}", frame.index)
            high = np.where(np.isinf(high), high, np.minimum(high, ceilings))
            low = np.where(high >= self.smallest, np.maximum(low, self.smallest), low)
        elif self.top_code is not None:
            low, high = np.minimum(low, self.top), np.where(low >= self.top, np.inf, high)
        elif self.kind == "censored":
            codes = np.asarray(last.labels(frame), dtype=object)
            flag = pd.to_numeric(codes, errors="coerce").astype(float)
            if (bad := ~np.isin(flag, (0, 1))).any():
                raise InputError(
                    f"{last.source} is not true or false in {table.rows(frame.index, bad)}, where "
                    f'it has {some(pd.unique(codes[bad]))}. Give a flag that is true for "this or '
                    f'more", as in censored(y, {last.source} == "right"). If some rows mean "this '
                    'or less", give each row its lowest and highest value, as interval(low, high).'
                )
            high = np.where(flag == 1, np.inf, high)
        problem = f"{first.source} is below truncate={self.smallest}"
        _refuse(low < self.smallest, problem, frame.index)
        return low, np.where(high == self.outcomes.highest, np.inf, high)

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
