"""One covariate as the training rows showed it: numbers with a range, or a factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.errors import FormulaError, InputError, some, suggest
from stanbdctm.formula.expression import Coded, Expression
from stanbdctm.tables import dates, intake, table
from stanbdctm.terms.context import Reading, Training


@dataclass(frozen=True)
class Numeric:
    """One or more columns of numbers."""

    expression: Expression
    low: Array
    high: Array

    @classmethod
    def learn(cls, expression: Expression, training: Training, single: bool = False) -> "Numeric":
        """Learn the range."""
        values = expression.numbers(training.frame)[training.weights > 0]
        if not values.shape[1]:
            raise FormulaError(f"{expression.source} gives no column.")
        if single and values.shape[1] != 1:
            raise FormulaError(f"{expression.source} has several columns, where one is needed.")
        return cls(expression, values.min(axis=0), values.max(axis=0))

    @property
    def width(self) -> int:
        """How many columns `inputs` gives."""
        return len(self.low)

    def axis(self, points: Array) -> dict[str, Any]:
        """Some values as a table's column, under the covariate's name."""
        return {self.expression.name: self.expression.shown(points)}

    def inputs(self, reading: Reading) -> Array:
        """The numbers, with a note of any that are over a twentieth of their range beyond it."""
        values = self.expression.numbers(reading.frame, reading.notes)
        low, high = self.low[0], self.high[0]
        outside = abs(values[:, 0] - values[:, 0].clip(low, high)) > (high - low) / 20
        if self.expression.is_date:
            dates.refuse_day_numbers(reading.frame[self.expression.name], outside)
        if self.width == 1 and outside.any():
            source, spelt = self.expression.source, self.expression.spelt
            reading.notes.setdefault(
                source,
                f"{source} is outside its training range, {spelt(low)} to {spelt(high)}, in "
                f"{table.rows(reading.frame.index, outside)}. The answer there assumes that the "
                "trend at the edge of that range goes on.",
            )
        return values


@dataclass(frozen=True)
class Factor:
    """Labels with a fixed list of levels."""

    expression: Expression
    levels: tuple[table.Label, ...]
    width = 1

    def inputs(self, reading: Reading, advice: str = "") -> Array:
        """Each row's level, by position. `advice` ends the refusal of a new level."""
        values = self.expression.labels(reading.frame)
        codes = table.codes_of(values, self.levels)
        if (codes < 0).any():
            unseen = table.levels_of(values[codes < 0])
            raise InputError(
                f"{self.expression.source} has the level {some(unseen)} "
                f"({table.rows(reading.frame.index, codes < 0)}), which the model was not "
                f"trained on.{suggest(unseen[0], self.levels)}{advice}"
            )
        note_spellings(self.expression, values, self.levels, reading)
        return codes[:, None].astype(float)


def note_spellings(
    expression: Expression, values: Any, levels: tuple[table.Label, ...], reading: Reading
) -> None:
    """Leave a note of labels that may be a known level in another spelling, as 7 is of "007"."""
    if note := table.near_misses(expression.source, values, levels):
        reading.notes.setdefault(f"{expression.source} spelling", note)


Covariate = Numeric | Factor

GRID_POINTS = 100
"""How many points show an effect along a number."""


def learn_covariate(source: str, training: Training) -> Numeric | Factor:
    """Numbers and times are numeric; text, booleans, categoricals and `C()` are factors."""
    expression = training.expression(source)
    result = expression.evaluate(training.frame)
    if not isinstance(result, Coded) and table.looks_numeric(result):
        return Numeric.learn(expression, training)
    levels = table.levels_of(expression.labels(training.frame))
    if isinstance(result, Coded) and result.levels is not None:
        if not isinstance(result.levels, list):
            raise FormulaError(f"In {source}, levels must be a list.")
        if not all(isinstance(level, table.Label | np.generic) for level in result.levels):
            raise FormulaError(f"In {source}, levels must be plain numbers or quoted text.")
        levels = intake.declared(result.levels, expression.columns[0], training.missing_values)
        if len(set(map(table.text, levels))) < len(levels):
            raise FormulaError(f"{source} lists a level twice.")
    advice = f"A group term, (1 | {source}), has no limit."
    if not isinstance(result, Coded) and dates.kind_of(result):
        advice += f" For a trend in days, write center({source}) or s({source})."
    limits.FACTOR_LEVELS.check(len(levels), source, advice)
    if len(levels) < 2:
        raise InputError(f"{source} is constant, always {some(levels)}. Remove it.")
    return Factor(expression, tuple(levels))


def split_inputs(covariates: "tuple[Numeric | Factor, ...]", inputs: Array) -> list[Array]:
    """Undo the joining of several covariates' inputs."""
    return np.split(inputs, np.cumsum([covariate.width for covariate in covariates])[:-1], axis=1)
