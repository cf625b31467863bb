"""Ordered categories: a(y) is an indicator, so gamma holds the thresholds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.distributions.base import Sample
from stanbdctm.distributions.families.transformation import Transformation
from stanbdctm.distributions.outcomes import Categories, Outcomes
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter
from stanbdctm.terms.context import Training

MANY_GAPS = 6


@dataclass(frozen=True)
class Ordinal(Transformation):
    """A threshold for each category but the last. `last` numbers the highest of them.

    The log gaps of many categories have a common mean with the prior `common_prior`. Hundreds of
    independent priors would fix the baseline's whole rise, and with it the size of every effect.
    """

    name: ClassVar[str] = "ordinal"
    title: ClassVar[str] = "ordinal transformation model"
    outcomes: ClassVar[type[Outcomes]] = Categories
    options: ClassVar[tuple[str, ...]] = ("levels", "scores", "link", "scale")
    continuous: ClassVar[bool] = False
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

    def summed(self, outcomes: Array) -> Array:
        gap = np.arange(self.last)
        return (gap < outcomes[:, None]).astype(float) - (gap < self.anchor)

    def heights(self, gaps: Array) -> Callable[[Array], Array]:
        """By looking thresholds up, so that the cost does not grow with their number."""
        gaps = np.moveaxis(gaps if gaps.ndim == 3 else gaps[None], -1, 0)
        down, up = gaps[: self.anchor][::-1].cumsum(axis=0), gaps[self.anchor :].cumsum(axis=0)
        table = np.concatenate([-down[::-1], np.zeros((1, *gaps.shape[1:])), up])

        def at(outcomes: Array) -> Array:
            places = np.minimum(outcomes, self.last).astype(int)
            if places.size == 1:
                return np.asarray(table[places.item()])
            return np.asarray(np.take_along_axis(table, places[None], axis=0)[0])

        return at

    @property
    def reported_cuts(self) -> Array:
        return np.arange(self.last + 1)

    def baseline_parameters(self) -> list[Parameter]:
        gaps = Parameter.real("log_gap", self.gap_prior, "baseline", self.last)
        intercept = self.intercept
        if self.common_prior:
            common = Parameter.real("log_rise", self.common_prior, "baseline rise")
            return [intercept, common, Parameter("log_gap", (self.last,))]
        return [intercept, gaps] if self.last else [intercept]

    def baseline_data(self, cuts: Array, start: int) -> dict[str, Any]:
        gaps = {"anchor": self.anchor + 1, "spacing": self.spacing} if self.last else {}
        return {"D": self.last + 1, **gaps}
