"""`zero=`: the two-part model, which pscl and brms call a hurdle."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, Draws
from stanbdctm.caching import cached_property
from stanbdctm.distributions.base import Predictor, Probabilities, Sample, Values
from stanbdctm.distributions.parts.base import Regression
from stanbdctm.distributions.parts.truncation import Truncated
from stanbdctm.errors import InputError
from stanbdctm.tables import table
from stanbdctm.terms.context import Training


class Zero(Regression):
    """P(Y > 0) is a logistic regression, and the distribution inside describes the counts from 1.

    A learned shape simply starts there. Any other is truncated.
    """

    argument: ClassVar[str] = "zero"
    event: ClassVar[str] = "Y > 0"
    predictors: ClassVar[tuple[Predictor, ...]] = (
        Predictor("zero", "log odds", "odds ratio", of_zeros=True),
    )
    refused: ClassVar[Mapping[str, str]] = {
        "truncate=": "zero= models the zeros, which truncate= rules out. Keep one",
        "hurdle=": "both model the zeros. Keep zero=, unless you want the paper's model",
    }
    lowest: ClassVar[int] = 1

    @classmethod
    def check(cls, sample: Sample, training: Training) -> None:
        if (mixed := (sample.low == 0) & (sample.high > 0) & (sample.high < np.inf)).any():
            rows = table.rows(training.frame.index[training.weights > 0], mixed)
            raise InputError(
                "With zero=, a bracket cannot hold both zero and larger counts, as it does in "
                f"{rows}. Use inflation= instead."
            )
        if not training.fold:
            sample.require_zeros("a zero part", "zero")

    @classmethod
    def given(cls, spec: Any) -> int:
        return 0 if spec.family_class.learns_shape else 1

    def wrap(self, inner: Probabilities, draws: Draws, values: Values) -> Probabilities:
        positive = Truncated(inner, 1) if self.setting.given else inner
        return TwoPart(self.log_odds(draws, values), positive)

    @property
    def caveat(self) -> str:
        return " before truncation" if self.setting.given else " among the counts above zero"

    def stan_data(self, low: Array, high: Array, frequencies: Array) -> dict[str, Any]:
        return {"zero_weight": frequencies}


@dataclass(frozen=True)
class TwoPart(Probabilities):
    """A zero, or with the given log odds a count from `positive`, which starts at 1."""

    log_odds: Array
    positive: Probabilities

    @cached_property
    def _chance(self) -> Array:
        return np.asarray(special.expit(self.log_odds))

    def log_above(self, y: Array) -> Array:
        beyond = np.where(y < 1, 0, self.positive.log_above(y))
        return np.asarray(special.log_expit(self.log_odds) + beyond)

    def above(self, y: Array) -> Array:
        return np.asarray(self._chance * np.where(y < 1, 1, self.positive.above(y)))

    def below(self, y: Array) -> Array:
        within = np.where(y < 1, 0, self.positive.below(y))
        return np.asarray(1 - self._chance + self._chance * within)

    def log_between(self, low: Array, high: Array) -> Array:
        zero = np.where(low[:, None] == 0, special.log_expit(-self.log_odds), -np.inf)
        counts = self.positive.log_between(np.maximum(low, 1), np.maximum(high, 1))
        counts = special.log_expit(self.log_odds) + counts
        return np.logaddexp(zero, np.where(high[:, None] > 0, counts, -np.inf))

    def mean(self) -> Array | None:
        mean = self.positive.mean()
        return None if mean is None else self._chance * mean

    def floor_ratios(self) -> Array | None:
        return self.positive.floor_ratios()
