"""The response as ranges of outcome numbers: one outcome, or several if it is censored."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.caching import cached_property
from stanbdctm.distributions.outcomes import Categories, Counts, Outcomes
from stanbdctm.errors import FormulaError, InputError, some, warn
from stanbdctm.formula import syntax
from stanbdctm.formula.expression import Expression
from stanbdctm.formula.parse import Outcome
from stanbdctm.tables import intake, table
from stanbdctm.terms.context import Training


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
    scores: tuple[float, ...] | None = None

    @classmethod
    def learn(
        cls,
        outcome: Outcome,
        training: Training,
        outcomes: type[Outcomes],
        levels: Sequence[Any] | None,
        smallest: int,
        scores: tuple[float, ...] | None = None,
    ) -> "Response":
        """Settle the categories and their order."""
        sources, top_code = list(outcome.expressions), None
        if outcome.kind == "censored" and not syntax.columns_in(sources[1]):
            top_code = _top_code(sources.pop())
        expressions = tuple(map(training.expression, sources))
        valued = expressions if outcome.kind == "interval" else expressions[:1]
        if levels is not None:
            levels = intake.declared(levels, valued[0].name, training.missing_values)
        ordered = outcomes.find_levels(valued, training.frame, levels)
        match syntax.tree(source := sources[0]):
            case ast.BinOp(op=ast.Add()) if outcome.kind == "exact" and len(outcome.columns()) > 1:
                training.refuse(
                    f"A model has one response, and {source} names several. Fit a model to each. "
                    f"If their sum is meant, write I({source})."
                )
        return cls(outcome.kind, expressions, ordered, top_code, smallest, scores)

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
        return Counts() if self.levels is None else Categories(self.levels, self.scores)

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
        """Each row's lowest and highest possible outcome."""
        first, last = self.expressions[0], self.expressions[-1]
        numbered = self.outcomes.numbered
        low = high = numbered(first.labels(frame), first.source, frame.index)
        if self.kind == "interval":
            high = numbered(last.labels(frame), last.source, frame.index, open_end=True)
            _refuse(low > high, f"{first.source} is above {last.source}", frame.index)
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
