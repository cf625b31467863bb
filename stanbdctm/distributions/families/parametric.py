"""The Poisson and the negative binomial: the references, whose shape is not learned."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, Draws
from stanbdctm.distributions.families.base import Law, OnTheMean, Sample
from stanbdctm.distributions.outcomes import Counts, Outcomes
from stanbdctm.errors import InputError
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Quantity
from stanbdctm.terms.context import Training


@dataclass(frozen=True)
class Poisson(OnTheMean):
    """Counts with the log link. There is no baseline, and so there are no gaps."""

    template: ClassVar[str] = "poisson"
    likelihood: ClassVar[str] = "parametric"
    title: ClassVar[str] = "Poisson regression"
    outcomes: ClassVar[type[Outcomes]] = Counts
    options: ClassVar[tuple[str, ...]] = ("exposure", "effects")
    continuous: ClassVar[bool] = True
    first = anchor = 0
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

    def parameters(self) -> list[Parameter]:
        return [self.intercept]

    def stan_data(self, cuts: Array, least: int) -> dict[str, Any]:
        return {"log_mean": self.log_mean}

    def reported(self, draws: Draws, origin: Any) -> list[Quantity]:
        return [self.log_rate(draws, origin)]

    def steep_heights(self, draws: Draws, counts: Array) -> Array:
        return 1.5 * np.sqrt(counts)

    def law(self, draws: Draws, shift: Array) -> Law:
        u = self.log_means(draws, shift)
        mean = np.exp(u)
        return Law(
            lambda y: y * u - mean - special.gammaln(y + 1),
            lambda y: special.gammainc(y + 1, mean),
        )


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is mean + (dispersion * mean)^2, so a dispersion of zero is the Poisson."""

    template: ClassVar[str] = "negbinomial"
    title: ClassVar[str] = "negative binomial regression"
    dispersion_prior: Prior

    @classmethod
    def _more_priors(cls, training: Training) -> tuple[Prior, ...]:
        return (training.prior("dispersion", "dispersion"),)

    def parameters(self) -> list[Parameter]:
        return [*super().parameters(), Parameter("dispersion", kind="positive", start=-0.5)]

    def reported(self, draws: Draws, origin: Any) -> list[Quantity]:
        dispersion = Quantity("dispersion", "dispersion", "none", draws["dispersion"])
        return [*super().reported(draws, origin), dispersion]

    def stan_data(self, cuts: Array, least: int) -> dict[str, Any]:
        return super().stan_data(cuts, least) | {"J": len(cuts), "count": cuts.astype(int)}

    def steep_heights(self, draws: Draws, counts: Array) -> Array:
        least = max(np.quantile(draws["dispersion"], 0.1), 1e-6)
        return np.asarray(1.5 * np.arcsinh(least * np.sqrt(counts)) / least)

    def law(self, draws: Draws, shift: Array) -> Law:
        size = 1 / (draws["dispersion"] ** 2 + 1e-7)  # As in the template.
        log_odds = self.log_means(draws, shift) - np.log(size)
        log_total, chance = np.logaddexp(0, log_odds), special.expit(log_odds)

        def log_mass(y: Array) -> Array:
            ways = -special.betaln(size, y + 1) - np.log(size + y)
            return np.asarray(ways + y * log_odds - (y + size) * log_total)

        return Law(log_mass, lambda y: special.betainc(y + 1, size, chance))
