"""The binomial and the beta-binomial: y successes in n trials, each with the chance F(u).

u is the intercept plus the terms, and F the link. n is one number, or each row's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.families.family import MAIN, Predictor, Probabilities, Sample, Setting, Values
from stanbdctm.families.links import LINKS
from stanbdctm.families.parametric import ClosedForm, FixedShape, NegativeBinomial, precision
from stanbdctm.priors.book import FLAT, Prior
from stanbdctm.priors.parameters import Parameter, Reported
from stanbdctm.terms.context import Training


class BinomialCounts(ClosedForm):
    """P(Y = y) = choose(n, y) p^y q^(n - y), where q = 1 - p. `trials` has n for each row."""

    def __init__(self, trials: Array, log_p: Array, log_q: Array) -> None:
        super().__init__(np.log(trials) + log_p)
        self.trials, self.log_p, self.log_q = trials, log_p, log_q

    def log_mass(self, y: Array) -> Array:
        failures = np.maximum(self.trials - y, 0)
        log_choose = -np.log1p(y + failures) - special.betaln(failures + 1, y + 1)
        log = log_choose * (y > 0) + self._log_sequence(y, failures)
        return np.where(y <= self.trials, np.minimum(log, 0), -np.inf)

    def _log_sequence(self, successes: Array, failures: Array) -> Array:
        """The log probability of so many of each, in one given order."""
        return np.asarray(successes * self.log_p + failures * self.log_q)

    def mass_ratio(self, y: float) -> Array:
        return np.asarray(self._odds * (np.maximum(self.trials - y, 0) / (y + 1)))

    @cached_property
    def _odds(self) -> Array:
        return np.exp(np.minimum(self.log_p - self.log_q, 650))

    def above(self, y: Array) -> Array:
        return np.where(y < self.trials, super().above(np.minimum(y, self.trials.max())), 0)

    def mean(self) -> Array:
        return np.asarray(self.trials * np.exp(self.log_p))

    def upper_tail(self, y: Array) -> Array:
        tail = special.betainc(y + 1, np.maximum(self.trials - y, 1), np.exp(self.log_p))
        return np.where(y < self.trials, tail, 0)

    def lower_tail(self, y: Array) -> Array:
        tail = special.betainc(np.maximum(self.trials - y, 1), y + 1, np.exp(self.log_q))
        return np.where(y < self.trials, tail, 1)


class BetaBinomialCounts(BinomialCounts):
    """P(Y = y) = choose(n, y) B(y + a, n - y + b) / B(a, b), with a = p size and b = q size.

    Its tails have no closed form, so they are always reached by a walk up the counts.
    """

    longest_walk = np.inf

    def __init__(self, trials: Array, log_p: Array, log_q: Array, size: Array) -> None:
        super().__init__(trials, log_p, log_q)
        self.a, self.b = (size * np.exp(log) + 1e-100 for log in (log_p, log_q))

    def _log_sequence(self, successes: Array, failures: Array) -> Array:
        return np.asarray(special.betaln(successes + self.a, failures + self.b) - self._log_beta)

    @cached_property
    def _log_beta(self) -> Array:
        return np.asarray(special.betaln(self.a, self.b))

    @cached_property
    def _log_zero(self) -> Array:
        """log P(Y = 0) = -∫ digamma(t + n) - digamma(t) dt, from b to a + b.

        For a tiny a, the midpoint rule keeps the digits that the beta functions would lose.
        """
        middle = self.b + self.a / 2
        by_midpoint = self.a * (special.digamma(middle) - special.digamma(middle + self.trials))
        return np.where(self.a < 1e-5 * self.b, by_midpoint, self.log_mass(np.zeros((1, 1))))

    def mass_ratio(self, y: float) -> Array:
        left = np.maximum(self.trials - y, 0)
        return np.asarray(left / (y + 1) * (y + self.a) / (np.maximum(left - 1, 0) + self.b))

    def upper_tail(self, y: Array) -> Array:
        tail = self.above(np.zeros((1, 1)))
        for count in np.unique(y):
            tail = np.where(y == count, self.above(np.full((1, 1), count)), tail)
        return tail

    def lower_tail(self, y: Array) -> Array:
        return 1 - self.upper_tail(y)

    def mean(self) -> Array:
        return np.asarray(self.trials * self.a / (self.a + self.b))


@dataclass(frozen=True)
class Binomial(FixedShape):
    """Independent trials. `last` is the largest count in training."""

    name = "binomial"
    template = "binomial"
    title = "binomial regression"
    links = ("logit", "probit", "cloglog", "loglog")
    options: ClassVar[tuple[str, ...]] = ("trials", "link", "zero", "inflation", "truncate")
    refused = {
        "cs()": "it has no thresholds for an effect to differ by. For a spread that differs, use "
        'family="betabinomial" with scale='
    }
    predictors: ClassVar[tuple[Predictor, ...]] = (Predictor("trials", "trials"),)
    heaps = ()
    last: int
    has_intercept: bool
    intercept_prior: Prior

    @classmethod
    def learn(cls, sample: Sample, training: Training) -> Self:
        cls.check_sums(sample, "Give the counts themselves, or narrower ranges.")
        prior, on = FLAT, "the link of a trial's chance at average covariates"
        if training.intercept:
            prior = training.prior("intercept", "coefficient", on=on)
            if training.predictor.linear or training.predictor.special:
                training.refuse_prior_off_its_row("intercept", on)
        return cls(sample.largest, training.intercept, prior, *cls._more_priors(training))

    @classmethod
    def unit(cls, link: str) -> str:
        return "log odds" if link == "logit" else link

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        link, in_every_row = LINKS[setting.link](), np.full((1, 1), setting.highest)

        def at(values: Values) -> Probabilities:
            u = np.clip(draws.get("intercept", 0) + values.sums[MAIN], -600, 600)
            trials = values.sums.get("trials", in_every_row)[:, :1]
            log_p = np.maximum(link.log_below(u), -600)  # A part may divide by P(Y > 0).
            return self._counts(draws, values, trials, log_p, link.log_above(u))

        return at

    def _counts(self, draws: Draws, values: Values, *binomial: Array) -> Probabilities:
        return BinomialCounts(*binomial)

    def kind_of(self, setting: Setting, low: Array, high: Array) -> Array:
        """The last outcome's range ends at infinity, but holds one count."""
        return super().kind_of(setting, low, np.where(low == setting.highest, low, high))

    def stan_data(self, setting: Setting, low: Array, high: Array) -> dict[str, Any]:
        sums = super().stan_data(setting, low, high)
        return (sums if "S" in sums else {}) | setting.ceiling_data()

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Reported]) -> list[Reported]:
        if not self.has_intercept:
            return []
        at_zero = draws["intercept"] - setting.predictors[MAIN].origin(draws)
        return [Reported("intercept", "intercept_at_zero", self.unit(setting.link), at_zero)]

    def ratio(self, setting: Setting) -> tuple[str, int] | None:
        return {"logit": ("odds ratio", 1), "cloglog": ("hazard ratio", 1)}.get(setting.link)


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """A row's chance has a beta distribution around F(u), whose shapes sum to 1 / dispersion^2.

    So a dispersion of zero is the binomial. The terms of `scale=` add to its log.
    """

    name = "betabinomial"
    title = "beta-binomial regression"
    options = (*Binomial.options, "scale")
    predictors = (*Binomial.predictors, *NegativeBinomial.predictors)
    dispersion_prior: Prior

    @classmethod
    def _more_priors(cls, training: Training) -> tuple[Prior, ...]:
        on = "d, where two trials of a row have the correlation d^2 / (1 + d^2)"
        return (training.prior("dispersion", "dispersion", on=on),)

    def _counts(self, draws: Draws, values: Values, *binomial: Array) -> Probabilities:
        trials, log_p, log_q = binomial
        return BetaBinomialCounts(trials, log_p, log_q, precision(draws, values))

    def parameters(self, setting: Setting) -> list[Parameter]:
        dispersion = Parameter.positive("dispersion", "dispersion", start=-1.0)
        return [*super().parameters(setting), dispersion]

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Reported]) -> list[Reported]:
        dispersion = Reported("dispersion", "dispersion", "none", draws["dispersion"])
        return [*super().reported(setting, draws, rows), dispersion]
