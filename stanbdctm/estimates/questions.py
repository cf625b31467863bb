"""Averages, slopes and contrasts: the user's arguments, and the tables that answer them."""

from collections.abc import Iterator, Mapping
from itertools import combinations as each_pair
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array
from stanbdctm.checks.ranges import brief
from stanbdctm.errors import InputError, warn
from stanbdctm.estimates.population import Population, combinations, seen_levels
from stanbdctm.estimates.quantities import QUANTITIES
from stanbdctm.estimates.steps import either_side
from stanbdctm.estimates.stored import refuse_broken_relations, refuse_tied_settings
from stanbdctm.estimates.sums import Sums
from stanbdctm.posterior import answers
from stanbdctm.posterior.quantities import Measure
from stanbdctm.records import Fitted
from stanbdctm.tables import table

_MOST_PAIRED = 30
"""A column with more values than this is hardly meant as the arms of a study."""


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
        return question.answer(found, labels, of, compared=slice(1, None))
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
    index = pd.Index(words, name=None if alone else "contrast")
    return question.answer(found, index, of, compared=slice(-1, None), sides=quantity.shows_sides)


def pairs(
    fitted: Fitted, column: Any, of: str = "mean", at: Any = None, **options: Any
) -> pd.DataFrame:
    """The difference or ratio for each pair of a column's levels, or of some settings."""
    question = _Question(fitted, of, at, **options)
    if not isinstance(column, Mapping | pd.DataFrame):
        question.sums[0].population.check_used(column)
        column = {column: list(seen_levels(fitted.model, column))}
    each = combinations(column)[0]
    names = ", ".join(each[0])
    if not 2 <= len(each) <= _MOST_PAIRED:
        raise InputError(
            f"pairs compares from 2 to {_MOST_PAIRED} levels, and {names or 'the setting'} has "
            f'{len(each):,}. Name the values to compare, as in {{"dose": [0, 10, 20]}}.'
        )
    levels = [", ".join(table.text(table.label(v)) for v in one.values()) for one in each]
    quantity, places = question.quantity, list(each_pair(range(len(each)), 2))
    question.room(0 if quantity.ranks else len(places))  # Refuses a table that would not fit.
    sides = question.under(each)
    compared = np.stack([quantity.compared(sides[a], sides[b]) for a, b in places])
    named = {levels[b] + quantity.sign + levels[a]: [levels[b], levels[a]] for a, b in places}
    return question.answer(
        compared, pd.Index(list(named), name=names), of, slice(None), pairs=named
    )


def slope(
    fitted: Fitted, column: str, of: str = "mean", at: Any = None, **options: Any
) -> pd.DataFrame:
    """The average derivative of the quantity in a column. A ratio is for one unit of it."""
    question = _Question(fitted, of, at, **options)
    question.sums[0].population.check_used(column)
    refuse_broken_relations(fitted.model, [column])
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
    slopes = np.exp(found[:1]) if ratio else found
    return question.answer(slopes, None, column, compared=slice(None), slope=column)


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
        place = "" if at is None or pd.api.types.is_list_like(at) else brief(at)
        self.about = {"of": of, "at": place, "response": fitted.design.response.name}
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
            rows * max(draws, len(answers.COLUMNS)),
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
        refuse_tied_settings(self.model, settings, self.sums[0].population)
        if idle := sorted(self.idle & moved):
            warn(f"Setting {idle[0]!r} has no effect, since groups= sets every row's group aside.")
        return found

    def answer(
        self,
        found: Array,
        settings: pd.Index | None,
        alone: str,
        compared: slice | None = None,
        **about: Any,
    ) -> pd.DataFrame:
        """The table. `alone` labels the row if nothing else does.

        The settings in `compared` are comparisons. `about` joins the table's `attrs`, which tell
        a figure what it shows.
        """
        groups = self.groups
        if groups is not None:
            others = [index for index in (settings, self.outcomes) if index is not None]
            taken = [name for index in others for name in index.names]
            names = [f"{name} (observed)" if name in taken else name for name in groups.names]
            groups = groups.set_names(names)
        index = answers.crossed([settings, groups, self.outcomes])
        index = pd.Index([alone]) if index is None else index
        values, no_change = found.reshape(-1, found.shape[-1]), None
        if not self.summary:
            return answers.as_table(values, index, summary=False)
        if compared is not None:
            no_change = np.full(found.shape[:-1], np.nan)
            no_change[compared] = self.quantity.no_change
        answer = answers.tabulated(values, index, self.level, no_change)
        answer.attrs = {**self.about, "level": self.level, "compares": bool(compared), **about}
        return answer
