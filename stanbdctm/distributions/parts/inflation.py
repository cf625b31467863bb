"""`inflation=`: some rows are not at risk, and are zero whatever their other covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, Draws
from stanbdctm.caching import cached_property
from stanbdctm.distributions.base import Predictor, Probabilities, Sample, Values
from stanbdctm.distributions.parts.base import Regression
from stanbdctm.errors import some
from stanbdctm.priors.book import FLAT
from stanbdctm.terms.context import Training

_BOTH = "both model the zeros, and the data cannot tell them apart. Keep one"


class Inflation(Regression):
    """Being at risk is a logistic regression. A row at risk can still be zero by chance."""

    argument: ClassVar[str] = "inflation"
    event: ClassVar[str] = "being at risk"
    predictors: ClassVar[tuple[Predictor, ...]] = (
        Predictor("inflation", "log odds", "odds ratio", of_zeros=True),
    )
    refused: ClassVar[Mapping[str, str]] = {
        "zero=": _BOTH,
        "hurdle=": _BOTH,
        "truncate=": "inflation= models the zeros, which truncate= rules out. Keep one",
    }

    @classmethod
    def check(cls, sample: Sample, training: Training) -> None:
        if not training.fold:
            sample.require_zeros("inflation", "inflation")

    def warn(self, training: Training) -> None:
        super().warn(training)
        priors, prefix = self.setting.priors, self.predictor.prefix
        if flat := [
            label for label in priors if label.startswith(prefix) and priors[label] == FLAT
        ]:
            training.warn(
                f"The prior is flat for {some(flat)}. The likelihood levels off as every row comes "
                "to be at risk, so the posterior is improper and the chains can drift. Give a "
                f'proper prior, as with priors={{{flat[0]!r}: "normal(0, 2.5)"}}.'
            )

    def wrap(self, inner: Probabilities, draws: Draws, values: Values) -> Probabilities:
        return Inflated(self.log_odds(draws, values), inner)

    @property
    def caveat(self) -> str:
        return " among those at risk"


@dataclass(frozen=True)
class Inflated(Probabilities):
    """A zero, or with the given log odds a count from `at_risk`."""

    log_odds: Array
    at_risk: Probabilities

    @cached_property
    def _chance(self) -> Array:
        return np.asarray(special.expit(self.log_odds))

    def log_above(self, y: Array) -> Array:
        return np.asarray(special.log_expit(self.log_odds) + self.at_risk.log_above(y))

    def above(self, y: Array) -> Array:
        return np.asarray(self._chance * self.at_risk.above(y))

    def below(self, y: Array) -> Array:
        return np.asarray(1 - self._chance + self._chance * self.at_risk.below(y))

    def log_between(self, low: Array, high: Array) -> Array:
        safe = np.where(low[:, None] == 0, special.log_expit(-self.log_odds), -np.inf)
        counts = special.log_expit(self.log_odds) + self.at_risk.log_between(low, high)
        return np.logaddexp(safe, counts)

    def mean(self) -> Array | None:
        mean = self.at_risk.mean()
        return None if mean is None else self._chance * mean

    def chance_at_risk(self) -> Array:
        return self._chance

    def floor_ratios(self) -> Array | None:
        return self.at_risk.floor_ratios()
