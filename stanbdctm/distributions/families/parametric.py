"""The Poisson and the negative binomial, whose shape is not learned."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, Draws
from stanbdctm.caching import cached_property
from stanbdctm.distributions.base import MAIN, Probabilities, Sample, Setting, Values
from stanbdctm.distributions.families.base import OnTheMean
from stanbdctm.distributions.outcomes import Counts, Outcomes
from stanbdctm.errors import InputError
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Quantity
from stanbdctm.terms.context import Training

EXACT = 1
"""The kind of a row whose count is known."""


@dataclass(frozen=True)
class Poisson(OnTheMean):
    """Counts with the log link."""

    name: ClassVar[str] = "poisson"
    template: ClassVar[str] = "parametric"
    title: ClassVar[str] = "Poisson regression"
    outcomes: ClassVar[type[Outcomes]] = Counts
    links: ClassVar[tuple[str, ...]] = ("log",)
    options: ClassVar[tuple[str, ...]] = ("exposure", "effects")
    refused: ClassVar[Mapping[str, str]] = {
        "cs()": 'it has no thresholds for an effect to differ by. Use family="count"'
    }
    kinds: ClassVar[tuple[str, str, str]] = ("exact", "positive", "range")
    learns_shape: ClassVar[bool] = False
    first, heaps = 0, ()
    last: int
    log_mean: float
    intercept_prior: Prior
    prior_on_rate: bool = field(default=False, kw_only=True)

    @classmethod
    def learn(cls, sample: Sample, training: Training) -> Self:
        if sample.response.kind != "exact":
            raise InputError(f'A {sample.response.kind} response needs family="count".')
        priors = cls.learn_intercept_prior(training), *cls._more_priors(training)
        on_rate = training.replaced("log rate")
        return cls(int(sample.low.max()), sample.log_mean, *priors, prior_on_rate=on_rate)

    @classmethod
    def _more_priors(cls, training: Training) -> tuple[Prior, ...]:
        return ()

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        return lambda values: PoissonCounts(self.log_means(draws, values.sums[MAIN]))

    def steep_heights(self, setting: Setting, draws: Draws, counts: Array) -> Array:
        return 1.5 * np.sqrt(counts)

    def parameters(self, setting: Setting) -> list[Parameter]:
        return [self.intercept]

    def kind_of(self, setting: Setting, low: Array, high: Array) -> Array:
        return np.full(len(low), EXACT)

    def stan_data(self, setting: Setting, low: Array, high: Array) -> dict[str, Any]:
        counts = np.unique(low).astype(int)
        return {"log_mean": self.log_mean, "J": len(counts), "count": counts}

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Quantity]) -> list[Quantity]:
        return [self.log_rate(setting, draws)]


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is mean + (dispersion * mean)^2, so a dispersion of zero is the Poisson."""

    name: ClassVar[str] = "negbinomial"
    title: ClassVar[str] = "negative binomial regression"
    dispersion_prior: Prior

    @classmethod
    def _more_priors(cls, training: Training) -> tuple[Prior, ...]:
        return (training.prior("dispersion", "dispersion"),)

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        def at(values: Values) -> Probabilities:
            size = 1 / (draws["dispersion"] ** 2 + 1e-7)  # Bounded, as in the template.
            return NegativeBinomialCounts(self.log_means(draws, values.sums[MAIN]), size)

        return at

    def steep_heights(self, setting: Setting, draws: Draws, counts: Array) -> Array:
        least = max(np.quantile(draws["dispersion"], 0.1), 1e-6)
        return np.asarray(1.5 * np.arcsinh(least * np.sqrt(counts)) / least)

    def parameters(self, setting: Setting) -> list[Parameter]:
        return [self.intercept, Parameter.positive("dispersion", "dispersion", start=-0.5)]

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Quantity]) -> list[Quantity]:
        dispersion = Quantity("dispersion", "dispersion", "none", draws["dispersion"])
        return [*super().reported(setting, draws, rows), dispersion]


class Counted(Probabilities):
    """Probabilities from a formula for the mass and one for the upper tail, at some log means."""

    def __init__(self, log_mean: Array) -> None:
        self.log_mean = log_mean
        self._reached, self._left = -1.0, np.ones(log_mean.shape)

    @abstractmethod
    def log_mass(self, y: Array) -> Array:
        """log P(Y = y)."""

    @abstractmethod
    def tail(self, y: Array) -> Array:
        """P(Y > y), by a special function that is slow."""

    def above(self, y: Array) -> Array:
        """Sums walk up the counts, so the last answer is kept: the next is one subtraction away."""
        if y.size > 1:
            return self.tail(y)
        if y.item() == self._reached + 1:
            self._left = np.maximum(self._left - np.exp(self.log_mass(y)), 0)
        elif y.item() != self._reached:
            self._left = self.tail(y)
        self._reached = y.item()
        return self._left

    def below(self, y: Array) -> Array:
        return 1 - self.above(y)

    def log_above(self, y: Array) -> Array:
        return np.fmax(np.log(self.tail(y)), self.log_mass(y + 1))  # Finite where `tail` is 0.

    def log_between(self, low: Array, high: Array) -> Array:
        log = self.log_mass(low[:, None])
        if (low == high).all():
            return log
        start = np.where(low[:, None] > 0, self.tail(np.maximum(low - 1, 0)[:, None]), 1)
        closed = np.isfinite(high)[:, None]
        end = self.tail(np.where(closed, high[:, None], 0)) * closed
        # A range holds at least its first count, which keeps the far tail finite.
        return np.where((low == high)[:, None], log, np.fmax(log, np.log(abs(start - end))))

    def mean(self) -> Array:
        return np.exp(np.minimum(self.log_mean, 300))  # Its square stays finite.


class PoissonCounts(Counted):
    def log_mass(self, y: Array) -> Array:
        return np.asarray(y * self.log_mean - self._mean - special.gammaln(y + 1))

    def tail(self, y: Array) -> Array:
        return np.asarray(special.gammainc(y + 1, self._mean))

    @cached_property
    def _mean(self) -> Array:
        return np.exp(self.log_mean)


class NegativeBinomialCounts(Counted):
    """With the variance mean + mean^2 / size."""

    def __init__(self, log_mean: Array, size: Array) -> None:
        self.size, self.log_odds = size, log_mean - np.log(size)
        self.log_total = np.logaddexp(0, self.log_odds)
        super().__init__(np.broadcast_to(log_mean, self.log_odds.shape))

    def log_mass(self, y: Array) -> Array:
        ways = -special.betaln(self.size, y + 1) - np.log(self.size + y)
        return np.asarray(ways + y * self.log_odds - (y + self.size) * self.log_total)

    def tail(self, y: Array) -> Array:
        return np.asarray(special.betainc(y + 1, self.size, special.expit(self.log_odds)))
