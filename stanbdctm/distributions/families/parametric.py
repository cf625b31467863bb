"""The Poisson and the negative binomial, whose shape is not learned."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from stanbdctm import limits
from stanbdctm.arrays import Array, Draws
from stanbdctm.distributions.base import MAIN, Predictor, Probabilities, Sample, Setting, Values
from stanbdctm.distributions.families.base import UNREAD, OnTheMean
from stanbdctm.distributions.families.masses import NegativeBinomialCounts, PoissonCounts
from stanbdctm.distributions.heaps import learn_heaps
from stanbdctm.distributions.outcomes import Counts, Outcomes
from stanbdctm.priors.book import FLAT, Prior
from stanbdctm.priors.parameters import Parameter, Quantity
from stanbdctm.terms.context import Training

EXACT, POSITIVE, RANGE = 1, 2, 3
"""The kinds of row: one count, any count but zero, and any other range."""


@dataclass(frozen=True)
class Poisson(OnTheMean):
    """Counts with the log link. The mean is that of the count before any part changes it."""

    name: ClassVar[str] = "poisson"
    template: ClassVar[str] = "parametric"
    title: ClassVar[str] = "Poisson regression"
    outcomes: ClassVar[type[Outcomes]] = Counts
    links: ClassVar[tuple[str, ...]] = ("log",)
    options: ClassVar[tuple[str, ...]] = (
        *("exposure", "effects", "zero", "inflation", "truncate", "heaps"),
    )
    refused: ClassVar[Mapping[str, str]] = {
        "cs()": 'it has no thresholds for an effect to differ by. Use family="count", or for a '
        'spread that differs, family="negbinomial" with scale='
    }
    kinds: ClassVar[tuple[str, str, str]] = ("exact", "positive", "range")
    learns_shape: ClassVar[bool] = False
    first = 0
    last: int
    log_mean: float
    intercept_prior: Prior
    _: KW_ONLY
    prior_on_rate: bool = False
    heaps: tuple[int, ...] = ()
    has_intercept: bool = True

    @classmethod
    def learn(cls, sample: Sample, training: Training) -> Self:
        low, high, smallest = sample.low, sample.high, sample.response.smallest
        ranges = cls._kind(low, high, sample.spec.lowest) == RANGE
        summed = np.sum(_sum_lengths(low[ranges], high[ranges])) + smallest * len(low) * (
            smallest > 1
        )
        advice = 'family="count" takes censored and truncated counts of any size.'
        limits.SUMMED_COUNTS.check(summed, f"The ranges of {sample.response.name}", advice)
        intercept_prior = cls.learn_intercept_prior(training) if training.intercept else FLAT
        return cls(
            int(max(low.max(), high[np.isfinite(high)].max(initial=0))),
            sample.log_mean if training.intercept else 0.0,
            intercept_prior,
            *cls._more_priors(training),
            prior_on_rate=training.replaced("log rate"),
            heaps=learn_heaps(sample, smallest, training, "heap factor")[0],
            has_intercept=training.intercept,
        )

    @classmethod
    def _more_priors(cls, training: Training) -> tuple[Prior, ...]:
        return ()

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        return lambda values: PoissonCounts(self.log_means(draws, values.sums[MAIN]))

    def steep_heights(self, setting: Setting, draws: Draws, counts: Array) -> Array:
        return 1.5 * np.sqrt(counts)

    def parameters(self, setting: Setting) -> list[Parameter]:
        return [self.intercept] if self.has_intercept else []

    def kind_of(self, setting: Setting, low: Array, high: Array) -> Array:
        return self._kind(low, high, setting.lowest)

    @staticmethod
    def _kind(low: Array, high: Array, lowest: int) -> Array:
        cases = [high < lowest, low == high, (low == 1) & np.isinf(high)]
        return np.select(cases, [UNREAD, EXACT, POSITIVE], RANGE)

    def stan_data(self, setting: Setting, low: Array, high: Array) -> dict[str, Any]:
        """Stan's own tail functions have slow or wrong gradients, so a range is a sum of masses.

        A bracket sums its own counts. "y or more" sums those up to y, and takes them from one.
        """
        rows = np.flatnonzero(self.kind_of(setting, low, high) == RANGE)
        lengths = _sum_lengths(low[rows], high[rows])
        starts = np.cumsum(np.append(0, lengths))
        first_counts = np.where(np.isinf(high[rows]), 0, low[rows])
        summed = np.arange(starts[-1]) + np.repeat(first_counts - starts[:-1], lengths)
        # Bundles list each y - 1 too, and `read_draws` compares an edited one's list with this.
        counts = np.unique(np.concatenate([low, np.maximum(low - 1, 0), summed])).astype(int)
        data = {"log_mean": self.log_mean, "J": len(counts), "count": counts}
        if len(rows):
            data["S"], data["sum_start"] = len(summed), starts + 1
            data["summed_row"] = np.repeat(rows, lengths) + 1
            data["summed_at"] = np.searchsorted(counts, summed) + 1
        return data

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Quantity]) -> list[Quantity]:
        return [self.log_rate(setting, draws)] if self.has_intercept else []


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is mean + (dispersion * mean)^2, so a dispersion of zero is the Poisson.

    The terms of `scale=` add to the log of the dispersion.
    """

    name: ClassVar[str] = "negbinomial"
    title: ClassVar[str] = "negative binomial regression"
    options: ClassVar[tuple[str, ...]] = (*Poisson.options, "scale")
    predictors: ClassVar[tuple[Predictor, ...]] = (
        Predictor("scale", "log dispersion", "ratio of dispersions"),
    )
    dispersion_prior: Prior

    @classmethod
    def _more_priors(cls, training: Training) -> tuple[Prior, ...]:
        return (training.prior("dispersion", "dispersion"),)

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        def at(values: Values) -> Probabilities:
            dispersion = draws["dispersion"] * np.exp(np.minimum(values.sums.get("scale", 0), 100))
            size = 1 / (dispersion**2 + 1e-7)  # Bounded, as in the template.
            return NegativeBinomialCounts(self.log_means(draws, values.sums[MAIN]), size)

        return at

    def steep_heights(self, setting: Setting, draws: Draws, counts: Array) -> Array:
        least = max(np.quantile(draws["dispersion"], 0.1), 1e-6)
        return np.asarray(1.5 * np.arcsinh(least * np.sqrt(counts)) / least)

    def parameters(self, setting: Setting) -> list[Parameter]:
        dispersion = Parameter.positive("dispersion", "dispersion", start=-0.5)
        return [*super().parameters(setting), dispersion]

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Quantity]) -> list[Quantity]:
        dispersion = Quantity("dispersion", "dispersion", "none", draws["dispersion"])
        return [*super().reported(setting, draws, rows), dispersion]


def _sum_lengths(low: Array, high: Array) -> Array:
    """How many masses each range needs."""
    return (np.where(np.isinf(high), low, high - low) + 1).astype(int)
