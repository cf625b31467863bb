"""Averages, slopes and contrasts: the user's arguments, and the tables that answer them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations as each_pair
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array
from stanbdctm.checks.residuals import brief
from stanbdctm.data import table
from stanbdctm.errors import InputError, warn
from stanbdctm.estimates.correction import FEWEST_DRAWS, WITH_RESIDUALS, Correction
from stanbdctm.estimates.population import QUANTITIES, Population, combinations, seen_levels
from stanbdctm.estimates.sums import Sums, either_side
from stanbdctm.estimates.tied import refuse_broken_relations, refuse_tied_settings
from stanbdctm.posterior import predictive
from stanbdctm.posterior.measures import Measure
from stanbdctm.posterior.pooled import by_rubins_rules
from stanbdctm.records import Fitted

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
    quantity, sides = question.quantity, question.under([before, after])
    found, words = quantity.compared(sides[0], sides[1])[None], [of]
    if quantity.shows_sides:
        found = np.concatenate([sides, found])
        words = ["before", "after", "ratio" if quantity.ratio else "difference"]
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
    question.check_size(0 if quantity.ranks else len(places))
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
    with_level = bool(ratio and ratio.slope)
    rooms = question.rooms(1 + with_level)
    for member, sums, room in zip(fitted.members, question.sums, rooms, strict=True):
        frame = sums.read(sums.population.rows({}))[0]
        if column not in frame:
            raise InputError(f"{column} names groups, so it has no slope.")
        lower, higher, distance = either_side(member.model, frame, column)
        sums.add(room[0], higher, 1 / distance, quiet=True)
        sums.add(room[0], lower, -1 / distance, quiet=True)
        if with_level:
            sums.add(room[1], frame, quiet=True)
    found = question.checked(rooms, of_levels=False)
    if ratio and ratio.slope:
        found[0] *= ratio.slope(found[1])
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
        correct: bool | None = None,
    ) -> None:
        predictive.check_options(level, summary)
        one_of(of, QUANTITIES, "of")
        if not isinstance(correct, bool | None):
            raise InputError(f"correct= is True, False or None, not {correct!r}.")
        self.level, self.summary, self.quantity = level, summary, QUANTITIES[of]
        self.fitted, self.correct = fitted, correct
        if self.quantity.per == "exposure" and fitted.design.spec.exposure_column is None:
            raise InputError('of="rate" needs a model with exposure=. Use of="mean".')
        largest = fitted.model.problem.rows.largest
        measure = Measure.of(fitted.thinned(draws), self.quantity.measure, at, largest, of)
        self.is_exhaustive = of == "probability" and at is None and fitted.design.outcomes.bounded
        self.corrections = [Correction(one, self.quantity, measure) for one in fitted.members]
        possible = correct is not False and all(one.has_residuals() for one in self.corrections)
        if correct and not possible:
            raise InputError(
                f'correct=True needs each row\'s residual, and there is none for of="{of}" here. '
                "Means, totals, rates, probabilities and exceedances have one, unless censoring "
                "hides it or the fit is of the prior alone."
            )
        checkable = fitted.posterior.size >= FEWEST_DRAWS and not fitted.run.edited
        self.by_table = fitted.by_table if new is None else lambda own: [own] * len(fitted.members)
        keys = self.by_table(by), self.by_table(weights)
        self.sums = [
            Sums(
                self.quantity,
                measure,
                posterior,
                Population.of(correction.fitted, new, by, weights),
                new_groups,
                groups,
                correction if possible and (correct or checkable) else None,
            )
            for correction, posterior, by, weights in zip(
                self.corrections, fitted.each_thinned(draws), *keys, strict=True
            )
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

    def check_size(self, settings: int) -> None:
        """Refuse an answer whose draws would not fit in memory."""
        first, draws = self.sums[0], sum(sums.posterior.size for sums in self.sums)
        rows = settings * first.population.groups * len(first.measure)
        predictive.HELD_CELLS.check(
            rows * max(draws, len(predictive.COLUMNS)),
            f"{rows:,} estimates of {draws:,} draws",
            "Keep fewer draws with draws=, or ask for fewer settings, groups in by= or outcomes "
            "in at=.",
        )

    def rooms(self, settings: int) -> list[Array]:
        """Zeros for each table's sums: settings by groups by outcomes by draws and directions."""
        self.check_size(settings)
        shape = (settings, self.sums[0].population.groups, len(self.sums[0].measure))
        return [
            np.zeros(
                (*shape, sums.posterior.size + (sums.correction.width if sums.correction else 0))
            )
            for sums in self.sums
        ]

    def under(self, settings: list[Any]) -> Array:
        """The sums under each setting: settings by groups by outcomes by draws."""
        if self.quantity.ranks and not self.fitted.design.outcomes.bounded:
            self._extend_ranks(settings)
        rooms = self.rooms(len(settings))
        each = zip(*map(self.by_table, settings), strict=True)
        for sums, room, own_settings in zip(self.sums, rooms, each, strict=True):
            sums.add_under(room, list(own_settings))
        moved = {name for setting in settings for name in setting}
        refuse_tied_settings(self.model, settings, self.sums[0].population)
        if idle := sorted(self.idle & moved):
            raise InputError(
                f"Setting {idle[0]!r} would have no effect, since groups= sets every row's group "
                "aside. Leave out one or the other."
            )
        outside = self.sums[0].population.outside if self.correct is not False else None
        if outside and not moved and (averages := self._of_the_groups(rooms)) is not None:
            return averages
        if outside:
            warn(
                f"{outside} is not in the model, so these answers differ between its groups only "
                "as their covariates do. For the groups' own values, add it to the formula."
            )
        return self.checked(rooms)

    def _extend_ranks(self, settings: list[Any]) -> None:
        """Rows with means far above the training counts need thresholds up there too."""
        sums, few = self.sums[0], self.fitted.thinned(4)
        mean, largest = Measure.of(few, "mean", None, 0, "mean"), 0.0
        for rows in map(sums.population.rows, settings):
            for _, block in few.blocks(sums.read(rows, quiet=True)[1], len(rows)):
                largest = max(largest, next(mean.values(block)).max())
        if largest > self.model.problem.rows.largest:
            measure = Measure.of(sums.posterior, "survival", None, int(2 * largest), "")
            self.sums = [replace(one, measure=measure) for one in self.sums]

    def _of_the_groups(self, rooms: list[Array]) -> Array | None:
        """Each group's own average, where `by` is outside the formula and the rows show it."""
        if self.quantity.measure not in WITH_RESIDUALS or self.fitted.run.prior_only:
            return None
        tables = []
        for sums, correction, room in zip(self.sums, self.corrections, rooms, strict=True):
            population, draws = sums.population.bootstrapped(correction.fitted), sums.posterior.size
            shares = replace(sums, population=population).shares(population.frame)
            if (averages := correction.group_averages(population, shares, draws)) is None:
                return None
            tables.append(self._possible(averages, room[..., :draws]))
        return np.concatenate(tables, axis=-1)

    def checked(self, rooms: list[Array], of_levels: bool = True) -> Array:
        """All the tables' draws, corrected if the rows of any table contradict them.

        Sums that are `of_levels`, and not slopes, are also checked in their comparisons.
        """
        size = self.sums[0].posterior.size
        draws, directions = [r[..., :size] for r in rooms], [r[..., size:] for r in rooms]
        modelled = draws[0] if len(draws) == 1 else np.concatenate(draws, axis=-1)
        parts = list(zip(self.corrections, self.sums, draws, directions, strict=True))
        contradicted = (
            correction.is_contradicted(*self._with_comparisons(answer, b, of_levels))
            for correction, _, answer, b in parts
        )
        if self.sums[0].correction is None or not (self.correct or any(contradicted)):
            return modelled
        tables = [one.corrected(sums.posterior, answer, b) for one, sums, answer, b in parts]
        corrected = np.concatenate(tables, axis=-1)
        if not self.correct:
            self._announce(modelled.mean(axis=-1), corrected, of_levels)
        return self._possible(corrected, modelled) if of_levels else corrected

    def _with_comparisons(self, draws: Array, b: Array, of_levels: bool) -> tuple[Array, Array]:
        """Also each setting's difference from the first, which for a ratio is linearized."""
        if not of_levels or len(draws) == 1:
            return draws, b
        ratio, means = self.quantity.ratio, draws.mean(axis=-1, keepdims=True)
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(ratio.slope(means), posinf=0) if ratio and ratio.slope else 1.0
        scaled = slopes * draws, slopes * b
        return (
            np.concatenate([draws, scaled[0][1:] - scaled[0][0]]),
            np.concatenate([b, scaled[1][1:] - scaled[1][0]]),
        )

    def _possible(self, corrected: Array, modelled: Array) -> Array:
        """Within the measure's range, and with the probabilities of all outcomes summing to 1."""
        support = self.corrections[0].support
        if self.quantity.per == "unit" or support.high == np.inf:
            corrected = support.confine(corrected, modelled)
        return (
            corrected / corrected.sum(axis=-2, keepdims=True) if self.is_exhaustive else corrected
        )

    def _announce(self, modelled: Array, corrected: Array, of_levels: bool) -> None:
        """Say that the answer is corrected, with the model's own numbers where it moved most."""
        means = corrected.mean(axis=-1)
        moves = abs(means - modelled) / (corrected.std(axis=-1) + 1e-300)
        setting, *cell = np.unravel_index(np.argmax(moves), moves.shape)
        shown = [0] if not of_levels else [setting] if len(means) > 2 else range(len(means))
        before, after = (
            " and ".join(brief(float(values[(i, *cell)])) for i in shown)
            for values in (modelled, means)
        )
        warn(
            f"The rows contradict the model's own answer, so it was corrected from their "
            f"residuals: {'the slope ' * (not of_levels)}{before} became {after}. Predictions for "
            "single rows remain the model's. See fit.check() for a better model, or pass "
            "correct=False for this one's answer."
        )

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
        index = predictive.crossed([settings, groups, self.outcomes])
        index = pd.Index([alone]) if index is None else index
        values, no_change = found.reshape(-1, found.shape[-1]), None
        if not self.summary:
            return predictive.as_table(values, index, summary=False)
        if compared is not None:
            no_change = np.full(found.shape[:-1], np.nan)
            no_change[compared] = self.quantity.no_change
        tables = [sums.posterior for sums in self.sums]
        values = by_rubins_rules(values, tables, self.level, bool(self.quantity.ratio))
        answer = predictive.tabulated(values, index, self.level, no_change)
        answer.attrs = {**self.about, "level": self.level, "compares": bool(compared), **about}
        return answer
