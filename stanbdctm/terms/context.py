"""The rows that terms learn from or read, and the covariates in them.

A covariate is kept as the training rows showed it: numbers with a range, or a factor with levels.
"""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import arguments
from stanbdctm.arrays import Array
from stanbdctm.data import dates, table
from stanbdctm.data.table import Label, MissingValues
from stanbdctm.errors import FormulaError, InputError, some, suggest, warn
from stanbdctm.formula.expression import Coded, Expression
from stanbdctm.formula.parse import RightSide
from stanbdctm.priors.book import IN_THE_SCALE, Prior, PriorBook

Pairs = tuple[tuple[Label, Label], ...]
"""A map: the regions that touch."""

NEW_GROUPS = ("error", "zero", "fresh", "average")
GROUPS = ("own", "zero", "average")

GRID_POINTS = 100
"""How many points show an effect along a number."""


@dataclass(frozen=True)
class Training:
    """The training rows, while the `predictor` with this `name` is being learned.

    In a cross-validation fold the held-out rows have weight zero. They contribute their factor
    levels and nothing else, and a column that the fold happens to leave constant is tolerated.
    `quiet` is for a model that was accepted before, and leaves out warnings and refusals of what
    is in doubt. `thresholds` are the labels of an ordinal model's, and `anchor` numbers the
    threshold or the count at which a plain term acts. `intercept` is false after `0 +` in a fixed
    family.
    """

    frame: pd.DataFrame
    weights: Array
    priors: PriorBook
    fold: bool = False
    quiet: bool = False
    name: str = ""
    predictor: RightSide = field(default_factory=RightSide)
    neighbours: dict[str, Pairs] = field(default_factory=dict)
    missing_values: MissingValues = None
    names: set[str] = field(default_factory=set)
    thresholds: tuple[str, ...] = ()
    anchor: int = 0
    intercept: bool = True

    def warn(self, message: str) -> None:
        """Warn, unless the user has had the warning already."""
        if not self.quiet:
            warn(message)

    def refuse(self, message: str) -> None:
        """Refuse what can be fitted but is probably not meant, unless it was accepted before."""
        if not self.quiet:
            raise InputError(message)

    def refuse_prior_off_its_row(self, label: str, on: str, cure: str = "") -> None:
        """Refuse a prior that names an intercept's row in the summary, but is `on` another."""
        if self.priors.given_as_a_row(label):
            self.refuse(
                f"The prior for {label!r} would be on {on}, and the summary's row of that name is "
                f"another quantity. {cure}If the prior is meant for the former, call it "
                f"{label.replace('intercept', 'centred intercept')!r}."
            )

    def expression(self, source: str) -> Expression:
        """An expression that has learned from these rows."""
        return Expression.learn(source, self.frame, self.weights)

    def mean(self, values: Array) -> Array:
        """The weighted mean over rows."""
        return np.asarray(self.weights @ values / self.weights.sum())

    def label(self, text: str) -> str:
        """A label that says which predictor it belongs to."""
        return f"{self.name}: {text}" if self.name else text

    def prior(self, text: str, role: str, selected: bool = False, on: str = "") -> Prior:
        """The prior of a term of this predictor. `on` tells the user what it is a prior on."""
        role = IN_THE_SCALE.get(role, role) if self.name == "scale" else role
        return self.priors.get(self.label(text), role, selected, on)

    def selected(self, text: str, row_priors: bool = False) -> bool:
        """Whether a term of this predictor gets the spike-and-slab prior."""
        return self.name != "scale" and self.priors.selected(self.label(text), row_priors)

    def replaced(self, text: str) -> bool:
        """Whether the user gave a term of this predictor a prior."""
        return self.priors.replaced(self.label(text))

    def withdraw(self, text: str, reason: str) -> None:
        """Mark the prior of a term of this predictor as having nothing to act on."""
        self.priors.withdraw(self.label(text), reason)

    def identifier(self, kind: str, *words: str) -> str:
        """An unused stem for Stan names.

        Words lose their underscores and each kind has a fixed number of them, so that no stem
        followed by a suffix can equal another.
        """
        plain = [re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", w))[:20] for w in words]
        stem = "_".join(filter(None, [self.name, kind, *(word or "x" for word in plain)]))
        name, number = stem, 1
        while name in self.names:
            number += 1
            name = f"{stem}{number}"
        self.names.add(name)
        return name


@dataclass(frozen=True)
class Reading:
    """Rows to be evaluated, what to do about new groups or all, and what to tell the user."""

    frame: pd.DataFrame
    new_groups: str = "error"
    seed: int = 0
    notes: dict[str, str] = field(default_factory=dict)
    groups: str = "own"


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
    levels: tuple[Label, ...]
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
    expression: Expression, values: Any, levels: tuple[Label, ...], reading: Reading
) -> None:
    """Leave a note of labels that may be a known level in another spelling, as 7 is of "007"."""
    if note := table.near_misses(expression.source, values, levels):
        reading.notes.setdefault(f"{expression.source} spelling", note)


Covariate = Numeric | Factor


def learn_covariate(source: str, training: Training) -> Covariate:
    """Numbers and times are numeric; text, booleans, categoricals and `C()` are factors."""
    expression = training.expression(source)
    result = expression.evaluate(training.frame)
    if not isinstance(result, Coded) and table.looks_numeric(result):
        return Numeric.learn(expression, training)
    levels = table.levels_of(expression.labels(training.frame))
    if isinstance(result, Coded) and result.levels is not None:
        if not isinstance(result.levels, list):
            raise FormulaError(f"In {source}, levels must be a list.")
        if not all(isinstance(level, Label | np.generic) for level in result.levels):
            raise FormulaError(f"In {source}, levels must be plain numbers or quoted text.")
        levels = table.declared(result.levels, expression.columns[0], training.missing_values)
        if len(set(map(table.text, levels))) < len(levels):
            raise FormulaError(f"{source} lists a level twice.")
    advice = f"A group term, (1 | {source}), has no limit."
    if not isinstance(result, Coded) and dates.kind_of(result):
        advice += f" For a trend in days, write center({source}) or s({source})."
    arguments.FACTOR_LEVELS.check(len(levels), source, advice)
    if len(levels) < 2:
        raise InputError(f"{source} is constant, always {some(levels)}. Remove it.")
    return Factor(expression, tuple(levels))
