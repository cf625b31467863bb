"""Ordered categories, for which a(y) is an indicator, so that gamma holds the thresholds.

The cumulative model has P(Y <= r) = F(gamma_r - eta). In the sequential model the categories are
reached one after another, with P(Y = r | Y >= r) = F(gamma_r - eta).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.families.family import MAIN, Probabilities, Sample, Setting, Values
from stanbdctm.families.links import LINKS, Link
from stanbdctm.families.response import Categories
from stanbdctm.families.transformation import Transformation
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter
from stanbdctm.terms.context import Training
from stanbdctm.terms.specific import Specific

MANY_GAPS = 6


@dataclass(frozen=True)
class Ordinal(Transformation):
    """A threshold for each category but the last. `last` numbers the highest of them.

    The log gaps of many categories have a common mean with the prior `common_prior`. Hundreds of
    independent priors would fix the baseline's whole rise, and with it the size of every effect.
    """

    name = "ordinal"
    title = "ordinal transformation model"
    outcomes = Categories
    options = ("levels", "scores", "link", "scale")
    continuous = False
    first, heaps = 0, ()
    last: int
    anchor: int
    intercept_prior: Prior
    gap_prior: Prior
    common_prior: Prior | None = None

    @classmethod
    def learn_baseline(cls, sample: Sample, anchor: int, training: Training) -> Self:
        last = int(sample.response.outcomes.highest) - 1
        intercept = cls.learn_intercept_prior(training)
        gaps, common = training.prior("baseline", "log gap"), None
        chosen = training.priors.paper or training.replaced("baseline")
        if last >= MANY_GAPS and not chosen:
            common = training.prior("baseline rise", "common log gap")
        return cls(last, min(anchor, last), intercept, gaps, common)

    @property
    def spacing(self) -> Array:
        """The gaps at which all categories are equally likely under the logit link."""
        below = np.arange(1, self.last + 2) / (self.last + 2)
        return np.diff(np.log(below / (1 - below)))

    def gaps(self, draws: Draws) -> Array:
        if not self.last:
            return np.empty((len(draws["intercept"]), 0))
        return self.spacing * np.exp(draws["log_gap"])

    def cumulative_basis(self, outcomes: Array) -> Array:
        gap = np.arange(self.last)
        return (gap < outcomes[:, None]).astype(float) - (gap < self.anchor)

    def baseline_at(self, gaps: Array) -> Callable[[Array], Array]:
        """By looking thresholds up, so that the cost does not grow with their number."""
        gaps = np.moveaxis(gaps if gaps.ndim == 3 else gaps[None], -1, 0)
        down, up = gaps[: self.anchor][::-1].cumsum(axis=0), gaps[self.anchor :].cumsum(axis=0)
        table = np.concatenate([-down[::-1], np.zeros((1, *gaps.shape[1:])), up])

        def at(outcomes: Array) -> Array:
            if outcomes.size == 1:
                return np.asarray(table[int(min(outcomes.item(), self.last))])
            return _at(table, outcomes)

        return at

    @property
    def reported_outcomes(self) -> Array:
        return np.arange(self.last + 1)

    def baseline_parameters(self) -> list[Parameter]:
        logs = Parameter("log_gap", (self.last,), gaps=lambda draws: np.exp(draws["log_gap"]))
        if self.common_prior:
            common = Parameter.real("log_rise", self.common_prior, "baseline rise")
            return [common, logs, self.intercept]
        logs = replace(logs, prior=self.gap_prior, labels=("baseline",) * self.last)
        return [logs, self.intercept] if self.last else [self.intercept]

    def baseline_data(self, outcomes: Array, start: int) -> dict[str, Any]:
        gaps = {"anchor": self.anchor + 1, "spacing": self.spacing} if self.last else {}
        return {"D": self.last + 1, **gaps}


@dataclass(frozen=True)
class Sequential(Ordinal):
    """A threshold for each category but the last, placed as the ordinal family's are.

    Any thresholds give a distribution here. So a gap between two may be negative, and `cs()`
    needs no floor.
    """

    name = "sequential"
    template = "sequential"
    title = "sequential model"

    @classmethod
    def learn_baseline(cls, sample: Sample, anchor: int, training: Training) -> Self:
        last = int(sample.response.outcomes.highest) - 1
        intercept, on = cls.learn_intercept_prior(training), "each threshold less the one before"
        gaps = training.prior("baseline", "coefficient", on=on)
        return cls(last, min(anchor, last), intercept, gaps)

    def gaps(self, draws: Draws) -> Array:
        return draws["gap"] if self.last else np.empty((len(draws["intercept"]), 0))

    def narrowing(self, term: Specific, value: Array, draws: Draws) -> Array:
        """A gap of either sign cannot be multiplied, so a smooth's multiplier adds its log."""
        return value if term.acts == "narrows" else -np.log(value)

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        link, basis = LINKS[setting.link].of(draws), self.cumulative_basis(self.reported_outcomes)
        at_anchor = self.at_anchor(draws, link)

        def at(values: Values) -> Probabilities:
            gaps = self.gaps(draws)[None]
            for term, value in values.specific:
                gaps = gaps - self.narrowing(term, value, draws)
            z = np.moveaxis(gaps @ basis.T, -1, 0) + at_anchor(values.sums[MAIN])
            inverse_scale = np.exp(np.clip(-values.sums.get("scale", np.zeros(1)), -200, 200))
            return StoppingRatios(np.broadcast_to(z * inverse_scale, (len(z), *values.shape)), link)

        return at

    def gaps_by_row(self, setting: Setting) -> int:
        return self.last

    def has_patterns(self, setting: Setting) -> bool:
        return bool(setting.specific)

    def has_floor(self, setting: Setting) -> bool:
        return False

    def baseline_parameters(self) -> list[Parameter]:
        gaps = Parameter.real("gap", self.gap_prior, "baseline", self.last)
        return [self.intercept, gaps] if self.last else [self.intercept]

    def baseline_data(self, outcomes: Array, start: int) -> dict[str, Any]:
        return {"D": self.last + 1, "anchor": self.anchor + 1}

    def ratio(self, setting: Setting) -> tuple[str, int] | None:
        ratio = super().ratio(setting)
        return ("odds ratio of going on", 1) if ratio and setting.link == "logit" else ratio


@dataclass(frozen=True)
class StoppingRatios(Probabilities):
    """A row that has reached category r stops there with probability F(z[r])."""

    z: Array
    link: Link

    @cached_property
    def _log_reached(self) -> Array:
        """log P(Y >= r), for each category r on the first axis."""
        going_on = np.cumsum(self.link.log_above(self.z), axis=0)
        return np.concatenate([np.zeros((1, *self.z.shape[1:])), going_on])

    def log_above(self, y: Array) -> Array:
        return _at(self._log_reached, y + 1)

    def h(self, y: Array) -> Array | None:
        """Under cloglog the steps' hazards add up, so that P(Y > y) = exp(-exp(h))."""
        return np.log(-self.log_above(y)) if type(self.link) is LINKS["cloglog"] else None

    def log_between(self, low: Array, high: Array) -> Array:
        low, high = low[:, None], high[:, None]
        log_stop = np.where(np.isinf(high), 0, self.link.log_below(_at(self.z, low)))
        if (bracket := (low < high) & np.isfinite(high)).any():
            categories = np.arange(len(self.z))[:, None, None]
            inside = (low <= categories) & (categories <= high)
            log_through = np.sum(self.link.log_above(self.z), axis=0, where=inside)
            log_stop = np.where(bracket, np.log(-np.expm1(log_through)), log_stop)
        return np.asarray(_at(self._log_reached, low) + log_stop)


def _at(by_category: Array, categories: Array) -> Array:
    """The entries for some categories, by row and draw. Those beyond the last count as it."""
    places = np.minimum(categories, len(by_category) - 1).astype(int)
    return np.asarray(np.take_along_axis(by_category, places[None], axis=0)[0])
