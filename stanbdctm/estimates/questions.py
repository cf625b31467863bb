"""Each estimate is a weighted sum over rows of one quantity, draw by draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.design.design import take
from stanbdctm.errors import InputError
from stanbdctm.estimates.population import Population, combinations
from stanbdctm.estimates.steps import either_side
from stanbdctm.posterior import answers
from stanbdctm.posterior.quantities import LINK_RATIOS, RATIOS, Measure
from stanbdctm.records import Fitted


def average(
    fitted: Fitted,
    settings: Any = None,
    of: str = "mean",
    at: Any = None,
    *,
    by: Any = None,
    new: Any = None,
    level: float = 0.95,
    new_groups: str = "error",
    draws: int | None = None,
    summary: bool = True,
) -> pd.DataFrame:
    """The quantity's average over the rows under each setting. A ratio is to the first."""
    question = _Question(fitted, of, at, by, new, level, new_groups, draws, summary)
    each, labels = combinations(settings)
    if of in RATIOS and len(each) < 2:
        raise InputError(f'of="{of}" compares settings with the first, so it needs two or more.')
    found = question.room(len(each))
    for place, setting in zip(found, each, strict=True):
        question.add(place, question.population.rows(setting))
    if of == "mean_ratio":
        found /= found[0].copy()
    elif of in LINK_RATIOS:
        found -= found[0].copy()
        np.exp(found, out=found)
    return question.answer(found, labels, of)


def slope(
    fitted: Fitted,
    column: str,
    of: str = "mean",
    at: Any = None,
    *,
    by: Any = None,
    new: Any = None,
    level: float = 0.95,
    new_groups: str = "error",
    draws: int | None = None,
    summary: bool = True,
) -> pd.DataFrame:
    """The average derivative of the quantity in a column. A ratio is for one unit of it."""
    question = _Question(fitted, of, at, by, new, level, new_groups, draws, summary)
    question.population.check_used(column)
    if of == "quantile":
        raise InputError(
            "A quantile moves in steps from one outcome to the next, so it has no slope. "
            'Use contrast(), or of="exceedance".'
        )
    frame = fitted.design.read(question.population.rows({}), new_groups)[0]
    if column not in frame:
        raise InputError(f"{column} names groups, so it has no slope.")
    lower, higher, distance = either_side(fitted.model, frame, column)
    found = question.room(1 + (of == "mean_ratio"))
    question.add(found[0], higher, 1 / distance, quiet=True)
    question.add(found[0], lower, -1 / distance, quiet=True)
    if of == "mean_ratio":
        question.add(found[1], frame, quiet=True)
        found[0] /= found[1]
    if of in RATIOS:
        np.exp(found[0], out=found[0])
    return question.answer(found[:1], None, column)


def contrast(
    fitted: Fitted,
    before: Mapping[str, Any],
    after: Mapping[str, Any],
    of: str = "mean",
    at: Any = None,
    *,
    by: Any = None,
    new: Any = None,
    level: float = 0.95,
    new_groups: str = "error",
    draws: int | None = None,
    summary: bool = True,
) -> pd.DataFrame:
    """The quantity's average under two settings, and their difference or ratio."""
    question = _Question(fitted, of, at, by, new, level, new_groups, draws, summary)
    found = question.room(3)
    for i, rows in enumerate([question.population.rows(own) for own in (before, after)]):
        question.add(found[i], rows)
    compare, word = (np.divide, "ratio") if of == "mean_ratio" else (np.subtract, "difference")
    compare(found[1], found[0], out=found[2])
    words = ["before", "after", word]
    if of in LINK_RATIOS:
        found, words = np.exp(found[2:], out=found[2:]), [of]
    alone = question.population.labels is None and question.measure.labels is None
    return question.answer(found, pd.Index(words, name=None if alone else "contrast"), of)


class _Question:
    """The arguments that all estimates share, checked."""

    def __init__(
        self,
        fitted: Fitted,
        of: str,
        at: Any,
        by: Any,
        new: Any,
        level: float,
        new_groups: str,
        draws: int | None,
        summary: bool,
    ) -> None:
        answers.check_options(level, summary)
        self.level, self.summary, self.new_groups = level, summary, new_groups
        self.posterior = fitted.thinned(draws)
        self.measure = Measure.of(self.posterior, of, at, fitted.model.problem.rows.largest)
        self.population = Population.of(fitted.model, new, by)

    def room(self, settings: int) -> Array:
        """Zeros: settings by groups by outcomes by draws."""
        shape = (settings, self.population.groups, len(self.measure), self.posterior.size)
        rows = settings * shape[1] * shape[2]
        answers.HELD_CELLS.check(
            rows * (shape[3] + len(answers.COLUMNS)),
            f"{rows:,} estimates of {shape[3]:,} draws",
            "Keep fewer draws with draws= (--draws), or ask for fewer settings, groups in by= "
            "or outcomes in at=.",
        )
        return np.zeros(shape)

    def add(
        self, totals: Array, rows: pd.DataFrame, factor: Array | float = 1.0, quiet: bool = False
    ) -> None:
        """Add to `totals` each group's average of `factor` times the quantity."""
        population = self.population
        inputs = self.posterior.design.read(rows, self.new_groups, quiet=quiet)[1]
        first, number = distinct_rows(np.zeros(len(rows)), *inputs.values())
        weights = sparse.csr_array((population.share * factor, (number, population.group)))
        for place, block in self.posterior.blocks(take(inputs, first), len(first)):
            own = weights[place]
            groups = np.unique(own.indices)
            own = own[:, groups].T
            for i, values in enumerate(self.measure.values(block)):
                totals[groups, i] += own @ values

    def answer(self, found: Array, settings: pd.Index | None, alone: str) -> pd.DataFrame:
        """The table. `alone` labels the row if nothing else does."""
        groups = self.population.labels
        if groups is not None:
            others = [index for index in (settings, self.measure.labels) if index is not None]
            taken = [name for index in others for name in index.names]
            names = [f"{name} (observed)" if name in taken else name for name in groups.names]
            groups = groups.set_names(names)
        index = answers.crossed([settings, groups, self.measure.labels])
        values = found.reshape(-1, self.posterior.size)
        return answers.as_table(
            answers.summarized(values, self.level) if self.summary else values,
            pd.Index([alone]) if index is None else index,
            self.summary,
        )
