"""The transformation model: P(Y <= y | x) = F(h(y | x)), where h is a baseline less a shift.

The baseline is a(y)' gamma (section 2.4 of the paper), and gamma is a cumulative sum of positive
increments, the gaps. It is placed by its value at an anchor outcome, the `intercept`, and not by
gamma's first entry: near the median that value is well determined, and nearly independent of the
gaps at either end. `cs()` terms change the gaps, `scale=` divides h, and the paper's hurdle gives
h(0 | x) a gap of its h.

A range of outcomes is an interval on h. It is given by its upper end and its width, which is a sum
of gaps, so that a narrow interval keeps its digits.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.families.family import (
    MAIN,
    UNREAD,
    Family,
    Predictor,
    Probabilities,
    Sample,
    Setting,
    Values,
)
from stanbdctm.families.links import BEND, LINKS, Link, bent, smooth_floor
from stanbdctm.priors.parameters import Parameter, Reported
from stanbdctm.terms.context import Training
from stanbdctm.terms.specific import Specific, Thresholds, shared_anchor

BELOW, BETWEEN, ABOVE = 1, 2, 3
"""The kinds of interval on h: open below, closed, and open above."""


def _interval_on_h(low: Array, high: Array, lowest: int) -> tuple[Array, Array, Array]:
    """Each range's kind, and the outcomes at whose h it starts and stops.

    An open range has one end, which is given twice. The outcomes start at `lowest`.
    """
    closed = np.isfinite(high) & (high >= lowest)
    kind = np.where(low > lowest, np.where(closed, BETWEEN, ABOVE), np.where(closed, BELOW, UNREAD))
    upper = np.where(closed, high, np.maximum(low - 1, lowest))
    return kind, np.where(kind == BETWEEN, low - 1, upper), upper


def _times_gaps(basis: Array, gaps: Array) -> Array:
    """Rows of the cumulative basis times the gaps, for each row and draw."""
    return (gaps @ basis[:, :, None])[:, :, 0] if gaps.ndim == 3 else basis @ gaps.T


@dataclass(frozen=True)
class Gaps:
    """A `family`'s gaps, by draw or by row and draw. `ratio` is what a smooth floor was given."""

    family: "Transformation"
    values: Array
    ratio: Array | None = None

    @cached_property
    def baseline_at(self) -> Callable[[Array], Array]:
        """The baseline less the intercept, at any outcomes."""
        at = self.family.baseline_at(self.values)
        if self.values.ndim == 3:
            return at
        # Every block of rows asks for the same single outcomes.
        at_one = lru_cache(256)(lambda y: at(np.full((1, 1), y)))
        return lambda y: at_one(y.item()) if y.size == 1 else at(y)

    def changed(self, specific: Sequence[tuple[Specific, Array]]) -> "Gaps":
        """The gaps after `cs()` terms: multiplied first, and then narrowed."""
        if not specific:
            return self
        values = self.values
        for term, value in specific:
            if term.acts == "multiplies":
                values = values * value
        narrowing = [value for term, value in specific if term.acts == "narrows"]
        if not narrowing:
            return Gaps(self.family, values)
        growth = np.sum(narrowing, axis=0)
        ratio = 1 - (growth if self.family.continuous else growth / values)
        return Gaps(self.family, values * smooth_floor(ratio), ratio)


@dataclass(frozen=True)
class Cumulative(Probabilities):
    """P(Y <= y | x) = F(h(y | x)). `at_anchor` leads from the main predictor to h there."""

    gaps: Gaps
    link: Link
    at_anchor: Callable[[Array], Array]
    setting: Setting
    draws: Draws
    values: Values

    def h(self, y: Array) -> Array:
        h = self._level + self.gaps.baseline_at(self._from_start(y))
        if self._hurdle_gap is not None and (y == 0).any():
            h = h - (y == 0) * self._hurdle_gap
        return self._scaled(h)

    def log_above(self, y: Array) -> Array:
        return self.link.log_above(self.h(y))

    def above(self, y: Array) -> Array:
        if self._hurdle_gap is not None or self.setting.terms("scale"):
            return self.link.above(self.h(y))
        return self._above_from_level(self.gaps.baseline_at(self._from_start(y)))

    def below(self, y: Array) -> Array:
        return self.link.below(self.h(y))

    def log_between(self, low: Array, high: Array) -> Array:
        kind, lower, upper = _interval_on_h(low, high, self.setting.lowest)
        below, between, above = (kind == one for one in (BELOW, BETWEEN, ABOVE))
        z, log = self.h(upper[:, None]), np.zeros(self.values.shape)
        half = self._step(lower, upper)[between] / 2
        log[below] = self.link.log_below(z[below])
        log[between] = self.link.log_between(z[between] - half, half)
        log[above] = self.link.log_above(z[above])
        return log

    def mean(self) -> Array | None:
        return self.gaps.family.means(self.draws, self.values.sums[MAIN])

    def floor_ratios(self) -> Array | None:
        ratios = [] if self.gaps.ratio is None else [self.gaps.ratio.mean(axis=1).min(axis=1)]
        if self.setting.terms("hurdle"):
            ratios.append(self._hurdle_ratio.mean(axis=1))
        return np.min(ratios, axis=0) if ratios else None

    def _step(self, lower: Array, upper: Array) -> Array:
        """h(upper) - h(lower), as a sum of gaps."""
        start, stop = (
            self.gaps.family.cumulative_basis(self._from_start(y)) for y in (lower, upper)
        )
        step = _times_gaps(np.maximum(stop - start, 0), self.gaps.values)
        if self._hurdle_gap is not None:
            step = step + ((lower == 0) & (upper > 0))[:, None] * self._hurdle_gap
        return self._scaled(step)

    def _from_start(self, y: Array) -> Array:
        return np.asarray(np.maximum(y, self.gaps.family.start(self.setting)))

    def _scaled(self, values: Array) -> Array:
        return values * self._inverse_scale if self.setting.terms("scale") else values

    @cached_property
    def _level(self) -> Array:
        """h at the anchor, before any scale."""
        return np.broadcast_to(self.at_anchor(self.values.sums[MAIN]), self.values.shape)

    @cached_property
    def _above_from_level(self) -> Callable[[Array], Array]:
        return self.link.above_from(self._level)

    @cached_property
    def _inverse_scale(self) -> Array:
        return np.exp(np.clip(-self.values.sums["scale"], -200, 200))

    @cached_property
    def _hurdle_ratio(self) -> Array:
        return 1 + self.values.sums["hurdle"] / self.draws["hurdle_gap"]

    @cached_property
    def _hurdle_gap(self) -> Array | None:
        """h(1 | x) - h(0 | x), under the paper's hurdle."""
        if "hurdle" not in self.setting.predictors:
            return None
        floored = smooth_floor(self._hurdle_ratio) if self.setting.terms("hurdle") else 1
        return np.asarray(self.draws["hurdle_gap"] * floored)


class Transformation(Family):
    """A subclass gives the baseline, over the outcomes `first` to `last`.

    A `continuous` baseline is one curve, so that neighbouring gaps are alike.
    """

    template = "transformation"
    links = tuple(LINKS)
    predictors = (
        Predictor("hurdle", "h", of_zeros=True),
        Predictor("scale", "log scale", "ratio of scales"),
    )
    absorbs = ("heaps",)
    row_kinds = ("below", "between", "above")
    learns_shape = True
    continuous: ClassVar[bool]
    anchor: int
    row_shares: Any

    # The baseline

    @classmethod
    @abstractmethod
    def learn_baseline(cls, sample: Sample, anchor: int, training: Training) -> Self:
        """Choose the basis and its priors."""

    @property
    @abstractmethod
    def spacing(self) -> Array:
        """The gaps on which the prior is centred."""

    @abstractmethod
    def gaps(self, draws: Draws) -> Array:
        """The increments of gamma: draws by gaps."""

    @abstractmethod
    def cumulative_basis(self, outcomes: Array) -> Array:
        """(a(y) - a(anchor))' Sigma: how much of each gap lies between the anchor and each y."""

    @abstractmethod
    def baseline_parameters(self) -> list[Parameter]:
        """Stan's parameters."""

    @abstractmethod
    def baseline_data(self, outcomes: Array, start: int) -> dict[str, Any]:
        """Stan's data, for h at some sorted `outcomes`. Those below `start` count as it."""

    @property
    @abstractmethod
    def reported_outcomes(self) -> Array:
        """The outcomes whose thresholds are in the summary."""

    @property
    def shown_outcomes(self) -> Array:
        """The outcomes at which to show h."""
        return np.arange(self.first, self.last + 1.0)

    @property
    def example_outcomes(self) -> Array:
        """The outcomes at which to show an effect that differs by outcome."""
        return self.shown_outcomes

    def baseline_at(self, gaps: Array) -> Callable[[Array], Array]:
        """The baseline less the intercept, given gaps by draw, or by row and draw.

        The function takes outcomes by row and draw, where either axis may have length one.
        """

        def at(outcomes: Array) -> Array:
            if outcomes.shape[1] == 1:
                return _times_gaps(self.cumulative_basis(outcomes[:, 0]), gaps)
            distinct, number = np.unique(outcomes, return_inverse=True)
            basis = self.cumulative_basis(distinct)[number.reshape(outcomes.shape)]
            return np.asarray(np.sum(basis * gaps, -1))

        return at

    def at_anchor(self, draws: Draws, link: Link) -> Callable[[Array], Array]:
        """From the sum of the main formula's terms to h at the anchor."""
        if BEND.name in draws:
            return lambda shift: draws["intercept"] - bent(shift, draws[BEND.name])
        return lambda shift: draws["intercept"] - shift

    def means(self, draws: Draws, shift: Array) -> Array | None:
        """The mean, where the terms act on it."""
        return None

    # The family

    @classmethod
    def learn(cls, sample: Sample, training: Training) -> Self:
        hurdle = sample.spec.hurdle is not None
        if hurdle and not training.fold:
            sample.require_zeros("a hurdle", "hurdle")
        specific = any(term.kind.acts != "adds" for term in training.predictor.special)
        anchor = 0 if training.priors.paper and specific else _median(sample)
        cuts = range(len(sample.response.levels or ()) - 1)
        anchor = shared_anchor(anchor, [*map(sample.response.cut_label, cuts)], training)
        family = cls.learn_baseline(sample, anchor, training)
        if not len(family.spacing):
            training.withdraw("baseline", "two categories have no gap between thresholds")
        if hurdle:
            training.prior("hurdle: intercept", "hurdle gap")
            training.refuse_prior_off_its_row(
                "hurdle: intercept", "h(1) - h(0) at average covariates"
            )
        shifted = bool(training.predictor.linear or training.predictor.special)
        # cs() and scale= let the spread follow the covariates, as a bend would. A series has a
        # value for each row, whose bend cannot be told from the baseline's.
        series = any(term.kind.known_as == "ar()" for term in training.predictor.special)
        if (specific or sample.spec.scale or series) and not training.replaced(BEND.labels[0]):
            shifted = False
        roles = {"skew": "count skew"} if cls.continuous else {}
        roles |= {"tails": "held tails"} if series or sample.spec.truncate else {}
        for parameter in cls._link_parameters(sample.spec.link, shifted):
            training.prior(parameter.labels[0], roles.get(parameter.name, parameter.name))
        return family

    @classmethod
    def _link_parameters(cls, link: str, shifted: bool) -> tuple[Parameter, ...]:
        """Without terms nothing can be bent, and effects on the mean settle the shift anyway."""
        if LINKS[link].bends and shifted and not cls.on_mean:
            return (*LINKS[link].parameters, BEND)
        return LINKS[link].parameters

    def link_parameters(self, setting: Setting) -> list[Parameter]:
        """The link's parameters, with the bend of the shift if there is one."""
        return list(self._link_parameters(setting.link, BEND.labels[0] in setting.priors))

    def start(self, setting: Setting) -> int:
        """The outcome from which h is the baseline. Below it, h is the hurdle's or is not used."""
        return max(setting.lowest, int("hurdle" in setting.predictors))

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        link = LINKS[setting.link].of(draws, divided=setting.given > 0)
        gaps, at_anchor = Gaps(self, self.gaps(draws)), self.at_anchor(draws, link)

        def at(values: Values) -> Probabilities:
            if "gaps" not in values.kept:
                values.kept["gaps"] = gaps.changed(values.specific)
            return Cumulative(values.kept["gaps"], link, at_anchor, setting, draws, values)

        return at

    def steep_baseline(self, setting: Setting, draws: Draws, counts: Array) -> Array:
        basis = self.cumulative_basis(np.maximum(counts, self.start(setting)))
        return np.asarray(basis @ np.quantile(self.gaps(draws), 0.9, axis=0))

    def gaps_by_row(self, setting: Setting) -> int:
        return len(self.spacing) if setting.specific else 0

    def parameters(self, setting: Setting) -> list[Parameter]:
        parameters = self.link_parameters(setting) + self.baseline_parameters()
        if "hurdle" in setting.predictors:
            parameters.append(Parameter.positive("hurdle_gap", "hurdle: intercept"))
        return parameters

    def kind_of(self, setting: Setting, low: Array, high: Array) -> Array:
        return _interval_on_h(low, high, setting.lowest)[0]

    def has_patterns(self, setting: Setting) -> bool:
        return bool(setting.specific) or setting.intervals

    def shares_steps(self, setting: Setting) -> bool:
        """Whether h(y) - h(y - 1) is the same in all the rows that have the outcome y."""
        hurdle = "hurdle" in setting.predictors
        return not (hurdle or self.has_patterns(setting) or setting.terms("scale"))

    def has_floor(self, setting: Setting) -> bool:
        """Whether some gap passes through the smooth floor."""
        narrowed = any(term.acts == "narrows" for term in setting.specific)
        return narrowed or bool(setting.terms("hurdle"))

    def stan_data(self, setting: Setting, low: Array, high: Array) -> dict[str, Any]:
        _, lower, upper = _interval_on_h(low, high, setting.lowest)
        data = self.baseline_data(np.union1d(lower, upper), self.start(setting))
        if "hurdle" in setting.predictors:
            data["first_step"] = self._first_step
        return data

    @property
    def _first_step(self) -> Array:
        """How much of each gap the baseline, continued downwards, climbs from 0 to 1."""
        return np.asarray(np.diff(self.cumulative_basis(np.array([0.0, 1.0])), axis=0)[0])

    # Its results

    def thresholds(
        self, setting: Setting, draws: Draws, rows: dict[str, Reported]
    ) -> list[Reported]:
        """h where linear terms and offsets are zero, and other terms are at their average."""
        outcomes = self.reported_outcomes
        labels = [setting.response.cut_label(int(cut)) for cut in outcomes]
        at = Thresholds(labels, self.cumulative_basis(outcomes), self.gaps(draws))
        values = draws["intercept"] + self.baseline_at(at.gaps)(outcomes[:, None])
        values = values + setting.predictors[MAIN].origin(draws)
        for term in setting.specific:
            rows |= {row.label: row for row in term.reported(draws, "h")}
            values = values + term.amend(rows, draws, at)
        return [
            Reported(f"threshold[{label}]", f"threshold[{j}]", "h", h)
            for j, (label, h) in enumerate(zip(labels, values, strict=True), 1)
        ]

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Reported]) -> list[Reported]:
        names = [parameter.name for parameter in self.link_parameters(setting)]
        link = [Reported(f"link: {name}", name, "none", draws[name]) for name in names]
        return link + self.thresholds(setting, draws, rows)

    def intercepts(self, setting: Setting, draws: Draws) -> dict[str, Reported]:
        if "hurdle" not in setting.predictors:
            return {}
        b0 = self.gaps(draws) @ self._first_step - draws["hurdle_gap"]
        b0 = b0 + setting.predictors["hurdle"].origin(draws)
        return {"hurdle": Reported("hurdle: intercept", "hurdle_intercept", "h", b0)}

    def ratio(self, setting: Setting) -> tuple[str, int] | None:
        if setting.terms("scale") or setting.given:
            return None
        return {"logit": ("odds ratio", 1), "cloglog": ("hazard ratio", -1)}.get(setting.link)

    def curve(self, setting: Setting, draws: Draws) -> tuple[Array, Array]:
        """Some outcomes, and h there at average covariates."""
        outcomes = self.shown_outcomes[self.shown_outcomes >= setting.lowest]
        with np.errstate(over="ignore"):
            level = self.at_anchor(draws, LINKS[setting.link].of(draws))(np.zeros((1, 1)))
        h = level + self.baseline_at(self.gaps(draws))(
            np.maximum(outcomes, self.start(setting))[:, None]
        )
        if "hurdle" in setting.predictors:
            h[outcomes == 0] -= draws["hurdle_gap"]
        return outcomes, h

    def narrowing(self, term: Specific, value: Array, draws: Draws) -> Array:
        """By how much a `cs()` term with this value narrows each gap, before any floor."""
        return term.narrowing(value, self.gaps(draws))


def _median(sample: Sample) -> int:
    """The outcome whose upper end splits the rows that the family describes most evenly."""
    described = (sample.low >= sample.spec.lowest) | (not sample.low.any())
    outcomes, number = np.unique(sample.low[described], return_inverse=True)
    weights = sample.weights[described]
    below = np.cumsum(np.bincount(number, weights)) / weights.sum()
    return int(outcomes[np.argmin(abs(below[:-1] - 0.5))] if len(outcomes) > 1 else outcomes[0])
