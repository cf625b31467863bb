"""Averages, slopes and contrasts: the user's arguments, and the tables that answer them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array
from stanbdctm.errors import InputError, warn
from stanbdctm.estimates.population import Population, combinations
from stanbdctm.estimates.quantities import QUANTITIES
from stanbdctm.estimates.steps import either_side
from stanbdctm.estimates.stored import warn_of_stored_columns
from stanbdctm.estimates.sums import Sums
from stanbdctm.posterior import answers
from stanbdctm.posterior.quantities import Measure
from stanbdctm.records import Fitted


def average(
    fitted: Fitted, settings: Any = None, of: str = "mean", at: Any = None, **options: Any
) -> pd.DataFrame:
    """The quantity over the rows under each setting. A comparison is with the first."""
    question = _Question(fitted, of, at, **options)
    each, labels = combinations(settings)
    if question.quantity.compares and len(each) < 2:
        raise InputError(f'of="{of}" compares settings with the first, so it needs two or more.')
    found = question.under(each)
    if question.quantity.compares:
        found = np.stack([question.quantity.compared(found[0], own) for own in found])
    return question.answer(found, labels, of)


def contrast(
    fitted: Fitted,
    before: Mapping[str, Any],
    after: Mapping[str, Any],
    of: str = "mean",
    at: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """The quantity under two settings, and their difference or ratio."""
    question = _Question(fitted, of, at, **options)
    quantity, sides = question.quantity, question.under([before, after], spare=1)
    found, words = quantity.compared(sides[0], sides[1])[None], [of]
    if quantity.shows_sides:
        sides[2] = found[0]
        found, words = sides, ["before", "after", "ratio" if quantity.ratio else "difference"]
    alone = question.groups is None and question.outcomes is None
    return question.answer(found, pd.Index(words, name=None if alone else "contrast"), of)


def slope(
    fitted: Fitted, column: str, of: str = "mean", at: Any = None, **options: Any
) -> pd.DataFrame:
    """The average derivative of the quantity in a column. A ratio is for one unit of it."""
    question = _Question(fitted, of, at, **options)
    question.sums[0].population.check_used(column)
    warn_of_stored_columns(fitted.model, [column])
    if of == "quantile":
        raise InputError(
            "A quantile moves in steps from one outcome to the next, so it has no slope. "
            'Use contrast(), or of="exceedance".'
        )
    if question.quantity.ranks or (of == "rate" and column == fitted.design.spec.exposure_column):
        raise InputError(f'of="{of}" has no slope in {column}. Use contrast().')
    ratio = question.quantity.ratio
    found = question.room(2 if ratio and ratio.slope else 1)
    for member, (sums, own) in zip(fitted.members, question.parts(found), strict=True):
        frame = sums.read(sums.population.rows({}))[0]
        if column not in frame:
            raise InputError(f"{column} names groups, so it has no slope.")
        lower, higher, distance = either_side(member.model, frame, column)
        sums.add(own[0], higher, 1 / distance, quiet=True)
        sums.add(own[0], lower, -1 / distance, quiet=True)
        if ratio and ratio.slope:
            sums.add(own[1], frame, quiet=True)
            own[0] *= ratio.slope(own[1])
    return question.answer(np.exp(found[:1]) if ratio else found, None, column)


class _Question:
    """The arguments that all estimates share, checked. Each imputed table has its own `sums`."""

    def __init__(
        self,
        fitted: Fitted,
        of: str,
        at: Any,
        *,
        by: Any = None,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
        draws: int | None = None,
        summary: bool = True,
        groups: str = "own",
        weights: Any = None,
    ) -> None:
        answers.check_options(level, summary)
        one_of(of, QUANTITIES, "of")
        self.level, self.summary, self.quantity = level, summary, QUANTITIES[of]
        if self.quantity.per == "exposure" and fitted.design.spec.exposure_column is None:
            raise InputError('of="rate" needs a model with exposure=. Use of="mean".')
        largest = fitted.model.problem.rows.largest
        measure = Measure.of(fitted.thinned(draws), self.quantity.measure, at, largest, of)
        self.sums = [
            Sums(
                self.quantity,
                measure,
                posterior,
                Population.of(member, new, by, weights),
                new_groups,
                groups,
            )
            for member, posterior in zip(fitted.members, fitted.each_thinned(draws), strict=True)
        ]
        fitted.warn_of_idle_groups(new, new_groups, groups)
        self.model = fitted.model
        self.idle = fitted.design.only_groups if groups != "own" else set()
        self.groups = self.sums[0].population.labels
        self.outcomes = None if self.quantity.ranks else measure.labels
        if not all(
            self.groups is None or self.groups.equals(s.population.labels) for s in self.sums
        ):
            raise InputError(
                "by= makes other groups in one imputed table than in another. Use a column with a "
                "few values, which every table has."
            )

    def room(self, settings: int) -> Array:
        """Zeros: settings by groups by outcomes by draws."""
        first, draws = self.sums[0], sum(sums.posterior.size for sums in self.sums)
        rows = settings * first.population.groups * len(first.measure)
        answers.HELD_CELLS.check(
            rows * (draws + len(answers.COLUMNS)),
            f"{rows:,} estimates of {draws:,} draws",
            "Keep fewer draws with draws= (--draws), or ask for fewer settings, groups in by= "
            "or outcomes in at=.",
        )
        return np.zeros((settings, first.population.groups, len(first.measure), draws))

    def parts(self, found: Array) -> Iterator[tuple[Sums, Array]]:
        """Each table's sums, and its draws' share of the room."""
        return zip(self.sums, np.split(found, len(self.sums), axis=-1), strict=True)

    def under(self, settings: list[Any], spare: int = 0) -> Array:
        """The sums under each setting, with room for `spare` more."""
        found = self.room(len(settings) + spare)
        for sums, own in self.parts(found):
            sums.add_under(own, settings)
        moved = {name for setting in settings for name in setting}
        warn_of_stored_columns(self.model, moved)
        if idle := sorted(self.idle & moved):
            warn(f"Setting {idle[0]!r} has no effect, since groups= sets every row's group aside.")
        return found

    def answer(self, found: Array, settings: pd.Index | None, alone: str) -> pd.DataFrame:
        """The table. `alone` labels the row if nothing else does."""
        groups = self.groups
        if groups is not None:
            others = [index for index in (settings, self.outcomes) if index is not None]
            taken = [name for index in others for name in index.names]
            names = [f"{name} (observed)" if name in taken else name for name in groups.names]
            groups = groups.set_names(names)
        index = answers.crossed([settings, groups, self.outcomes])
        values = found.reshape(-1, found.shape[-1])
        return answers.as_table(
            answers.summarized(values, self.level) if self.summary else values,
            pd.Index([alone]) if index is None else index,
            self.summary,
        )
