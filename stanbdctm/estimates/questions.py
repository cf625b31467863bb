"""Averages, slopes, contrasts and occupancy: the user's arguments, and the tables of answers.

Every answer takes the same three steps, which are the methods of `_Question`: sum a measure over
the rows under each setting, correct the sums if the rows contradict them, and tabulate the draws.
Arrays of answers are settings by groups by outcomes by draws.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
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
from stanbdctm.estimates.occupancy import MarkovChain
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
    answers = question.under(each)
    if not question.quantity.compares:
        return question.table(answers, labels, of)
    answers = np.stack([question.quantity.compared(answers[0], answer) for answer in answers])
    return question.table(answers, labels, of, compared=slice(1, None))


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
    answers, words = quantity.compared(sides[0], sides[1])[None], [of]
    if quantity.shows_sides:
        answers = np.concatenate([sides, answers])
        words = ["before", "after", "ratio" if quantity.ratio else "difference"]
    alone = question.group_labels is None and question.outcomes is None
    index = pd.Index(words, name=None if alone else "contrast")
    return question.table(answers, index, of, compared=slice(-1, None), sides=quantity.shows_sides)


def pairs(
    fitted: Fitted, column: Any, of: str = "mean", at: Any = None, **options: Any
) -> pd.DataFrame:
    """The difference or ratio for each pair of a column's levels, or of some settings."""
    question = _Question(fitted, of, at, **options)
    if not isinstance(column, Mapping | pd.DataFrame):
        question.population.check_used(column)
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
    index = pd.Index(list(named), name=names)
    return question.table(compared, index, of, compared=slice(None), pairs=named)


def slope(
    fitted: Fitted, column: str, of: str = "mean", at: Any = None, **options: Any
) -> pd.DataFrame:
    """The average derivative of the quantity in a column, by central differences.

    A ratio is for one unit of it: exp(g'(T) dT/dx), where g is the ratio's scale.
    """
    question = _Question(fitted, of, at, **options)
    question.population.check_used(column)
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
    totals = question.zero_totals(2 if with_level else 1)
    for member, sums, total in zip(fitted.members, question.sums, totals, strict=True):
        frame = sums.read(sums.population.rows({}))[0]
        if column not in frame:
            raise InputError(f"{column} names groups, so it has no slope.")
        lower, higher, distance = either_side(member.model, frame, column)
        sums.add(total[0], higher, 1 / distance, quiet=True)
        sums.add(total[0], lower, -1 / distance, quiet=True)
        if with_level:
            sums.add(total[1], frame, quiet=True)
    answers = question.corrected(totals, is_slope=True)
    if ratio and ratio.slope:
        answers[0] *= ratio.slope(answers[1])
    slopes = np.exp(answers[:1]) if ratio else answers
    return question.table(slopes, None, column, compared=slice(None), slope=column)


def occupancy(
    fitted: Fitted,
    settings: Any,
    previous: str,
    times: Any,
    absorbing: Any,
    cumulative: bool,
    **options: Any,
) -> pd.DataFrame:
    """The chance of each state at each time under each setting, or its sum over the times."""
    question = _Question(fitted, "probability", None, correct=False, **options)
    question.population.check_used(previous)
    chain = MarkovChain.of(fitted.model, previous, times, absorbing)
    each, labels = combinations(settings)
    totals = question.zero_totals(len(each) * len(chain.times))
    for member, sums, total in zip(fitted.members, question.sums, totals, strict=True):
        sums = chain.starting(sums, member.model, question.new is not None, {*each[0]})
        for setting, by_time in zip(each, np.split(total[:, 0], len(each)), strict=True):
            chain.add(by_time, sums, setting)
    question.refuse_unusable(each)
    answers = np.concatenate(totals, axis=-1)
    if cumulative:
        answers = answers.reshape(len(each), -1, *answers.shape[1:]).sum(axis=1)
        return question.table(answers, labels, "", words="time spent in each state of {y}")
    return question.table(
        answers, predictive.crossed([labels, pd.Index(chain.times.iloc[:, 0])]), ""
    )


@dataclass
class _Question:
    """The arguments of `Fit.average` that all estimates share, checked.

    `corrections` and `sums` have an entry for each imputed table, or else just one.
    """

    fitted: Fitted
    of: str
    at: Any
    _: KW_ONLY
    by: Any = None
    new: Any = None
    level: float = 0.95
    new_groups: str = "error"
    draws: int | None = None
    summary: bool = True
    groups: str = "own"
    weights: Any = None
    correct: bool | None = None

    def __post_init__(self) -> None:
        fitted, of = self.fitted, self.of
        predictive.check_options(self.level, self.summary)
        one_of(of, QUANTITIES, "of")
        if not isinstance(self.correct, bool | None):
            raise InputError(f"correct= is True, False or None, not {self.correct!r}.")
        self.quantity = quantity = QUANTITIES[of]
        if quantity.per == "exposure" and fitted.design.spec.exposure_column is None:
            raise InputError('of="rate" needs a model with exposure=. Use of="mean".')
        largest = fitted.model.problem.rows.largest
        measure = Measure.of(fitted.thinned(self.draws), quantity.measure, self.at, largest, of)
        self.outcomes = None if quantity.ranks else measure.labels
        self.corrections = [Correction(member, quantity, measure) for member in fitted.members]

        may_correct = self._may_correct()
        self.sums: list[Sums] = []
        keys = fitted.by_table(self.by, self.new), fitted.by_table(self.weights, self.new)
        tables = zip(self.corrections, fitted.each_thinned(self.draws), *keys, strict=True)
        for correction, posterior, by, weights in tables:
            population = Population.of(correction.fitted, self.new, by, weights)
            sums = Sums(quantity, measure, posterior, population, self.new_groups, self.groups)
            self.sums.append(replace(sums, correction=correction) if may_correct else sums)
        fitted.check_group_arguments(self.new, self.new_groups, self.groups)
        self.population = self.sums[0].population
        self.group_labels = labels = self.population.labels
        if labels is not None and not all(labels.equals(s.population.labels) for s in self.sums):
            raise InputError(
                "by= makes other groups in one imputed table than in another. Use a column with a "
                "few values, which every table has."
            )

    def _may_correct(self) -> bool:
        """Whether the answer is to be corrected, either always or if the rows contradict it."""
        possible = self.correct is not False and all(c.has_residuals() for c in self.corrections)
        if self.correct and not possible:
            raise InputError(
                "correct=True needs each row's residual, and there is none for "
                f'of="{self.of}" here. Means, totals, rates, probabilities and exceedances have '
                "one, unless censoring hides it or the fit is of the prior alone. Means and totals "
                "are not corrected where trials= is a column."
            )
        checkable = self.fitted.posterior.size >= FEWEST_DRAWS and not self.fitted.run.edited
        return possible and (self.correct or checkable)

    def check_size(self, settings: int) -> None:
        """Refuse an answer whose draws would not fit in memory."""
        draws = sum(sums.posterior.size for sums in self.sums)
        rows = settings * self.population.groups * len(self.sums[0].measure)
        predictive.HELD_CELLS.check(
            rows * max(draws, len(predictive.COLUMNS)),
            f"{rows:,} estimates of {draws:,} draws",
            "Keep fewer draws with draws=, or ask for fewer settings, groups in by= or outcomes "
            "in at=.",
        )

    def zero_totals(self, settings: int) -> list[Array]:
        """An array for each table's sums. Any correction's direction b follows the draws."""
        self.check_size(settings)
        shape = (settings, self.population.groups, len(self.sums[0].measure))
        sizes = [s.posterior.size + (s.correction.width if s.correction else 0) for s in self.sums]
        return [np.zeros((*shape, size)) for size in sizes]

    def under(self, settings: list[Any]) -> Array:
        """The answers under each setting."""
        fitted = self.fitted
        if self.quantity.ranks and not fitted.design.outcomes.bounded:
            self._extend_thresholds(settings)
        totals = self.zero_totals(len(settings))
        by_table = zip(*(fitted.by_table(setting, self.new) for setting in settings), strict=True)
        for sums, total, its_settings in zip(self.sums, totals, by_table, strict=True):
            sums.add_under(total, list(its_settings))
        self.refuse_unusable(settings)
        if self.correct is not False and (outside := self.population.outside):
            if not any(settings) and (averages := self._observed_averages(totals)) is not None:
                return averages
            warn(
                f"{outside} is not in the model, so these answers differ between its groups only "
                "as their covariates do. For the groups' own values, add it to the formula."
            )
        return self.corrected(totals)

    def refuse_unusable(self, settings: list[Any]) -> None:
        """Refuse settings that make impossible rows, or that have no effect."""
        moved = {name for setting in settings for name in setting}
        refuse_tied_settings(self.fitted.model, settings, self.population)
        if self.groups != "own" and (unused := sorted(self.fitted.design.only_groups & moved)):
            raise InputError(
                f"Setting {unused[0]!r} would have no effect, since groups= sets every row's group "
                "aside. Leave out one or the other."
            )

    def _extend_thresholds(self, settings: list[Any]) -> None:
        """A win probability of rows far above the training counts needs thresholds up there too."""
        sums, few = self.sums[0], self.fitted.thinned(4)
        mean, largest = Measure.of(few, "mean", None, 0, "mean"), 0.0
        for rows in map(self.population.rows, settings):
            for _, block in few.blocks(sums.read(rows, quiet=True)[1], len(rows)):
                largest = max(largest, next(mean.values(block)).max())
        if largest > self.fitted.model.problem.rows.largest:
            measure = Measure.of(sums.posterior, "survival", None, int(2 * largest), "")
            self.sums = [replace(one, measure=measure) for one in self.sums]

    def _observed_averages(self, totals: list[Array]) -> Array | None:
        """Each group's own average, where `by` is outside the formula and the rows show it."""
        if self.quantity.measure not in WITH_RESIDUALS or self.fitted.run.prior_only:
            return None
        tables = []
        for sums, correction, total in zip(self.sums, self.corrections, totals, strict=True):
            population, draws = sums.population.bootstrapped(correction.fitted), sums.posterior.size
            shares = replace(sums, population=population).shares(population.frame)
            if (averages := correction.group_averages(population, shares, draws)) is None:
                return None
            tables.append(self._within_range(averages, total[..., :draws]))
        return np.concatenate(tables, axis=-1)

    def corrected(self, totals: list[Array], is_slope: bool = False) -> Array:
        """All the tables' draws, corrected if the rows of any table contradict them."""
        size = self.sums[0].posterior.size
        draws, directions = [t[..., :size] for t in totals], [t[..., size:] for t in totals]
        modelled = draws[0] if len(draws) == 1 else np.concatenate(draws, axis=-1)
        tables = list(zip(self.corrections, self.sums, draws, directions, strict=True))
        contradicted = (
            correction.is_contradicted(*self._with_comparisons(answer, b, is_slope))
            for correction, _, answer, b in tables
        )
        if self.sums[0].correction is None or not (self.correct or any(contradicted)):
            return modelled
        each = [one.corrected(sums.posterior, answer, b) for one, sums, answer, b in tables]
        corrected = np.concatenate(each, axis=-1)
        if not self.correct:
            _announce_correction(modelled.mean(axis=-1), corrected, is_slope)
        return corrected if is_slope else self._within_range(corrected, modelled)

    def _with_comparisons(self, draws: Array, b: Array, is_slope: bool) -> tuple[Array, ...]:
        """Also each setting's difference from the first, for a ratio by the delta method."""
        if is_slope or len(draws) == 1:
            return draws, b
        ratio, means = self.quantity.ratio, draws.mean(axis=-1, keepdims=True)
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(ratio.slope(means), posinf=0) if ratio and ratio.slope else 1.0
        pairs = (draws, slopes * draws), (b, slopes * b)
        return tuple(np.concatenate([plain, scaled[1:] - scaled[0]]) for plain, scaled in pairs)

    def _within_range(self, corrected: Array, modelled: Array) -> Array:
        """Within the measure's range, and with the probabilities of all outcomes summing to 1."""
        support = self.corrections[0].support
        if self.quantity.per == "unit" or support.high == np.inf:
            corrected = support.confine(corrected, modelled)
        if self.of == "probability" and self.at is None and self.fitted.design.outcomes.bounded:
            return corrected / corrected.sum(axis=-2, keepdims=True)
        return corrected

    def table(
        self,
        answers: Array,
        settings: pd.Index | None,
        lone_label: str,
        compared: slice | None = None,
        **attrs: Any,
    ) -> pd.DataFrame:
        """The answers as a table, whose row is named `lone_label` if nothing else names it.

        The settings in `compared` are comparisons. The table's `attrs` tell a figure what it shows.
        """
        groups = self.group_labels
        if groups is not None:
            others = [index for index in (settings, self.outcomes) if index is not None]
            taken = [name for index in others for name in index.names]
            names = [f"{name} (observed)" if name in taken else name for name in groups.names]
            groups = groups.set_names(names)
        index = predictive.crossed([settings, groups, self.outcomes])
        index = pd.Index([lone_label]) if index is None else index
        values, no_change = answers.reshape(-1, answers.shape[-1]), None
        if not self.summary:
            return predictive.as_table(values, index, summary=False)
        if compared is not None:
            no_change = np.full(answers.shape[:-1], np.nan)
            no_change[compared] = self.quantity.no_change
        tables = [sums.posterior for sums in self.sums]
        values = by_rubins_rules(values, tables, self.level, bool(self.quantity.ratio))
        answer = predictive.tabulated(values, index, self.level, no_change)
        at = "" if self.at is None or pd.api.types.is_list_like(self.at) else brief(self.at)
        answer.attrs = {"of": self.of, "at": at, "response": self.fitted.design.response.name}
        answer.attrs |= {"level": self.level, "compares": bool(compared), **attrs}
        return answer


def _announce_correction(modelled: Array, corrected: Array, is_slope: bool) -> None:
    """Say that the answer is corrected, with the model's own means where it moved most."""
    means = corrected.mean(axis=-1)
    moves = abs(means - modelled) / (corrected.std(axis=-1) + 1e-300)
    setting, *cell = np.unravel_index(np.argmax(moves), moves.shape)
    shown = [0] if is_slope else [setting] if len(means) > 2 else range(len(means))
    before, after = (
        " and ".join(brief(float(values[(i, *cell)])) for i in shown)
        for values in (modelled, means)
    )
    warn(
        "The rows contradict the model's own answer, so it was corrected from their residuals: "
        f"{'the slope ' if is_slope else ''}{before} became {after}. Predictions for single rows "
        "remain the model's. See fit.check() for a better model, or pass correct=False for this "
        "one's answer."
    )
