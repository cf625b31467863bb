"""The Poisson and the negative binomial, whose shape is not learned.

Their tails are incomplete gamma and beta functions, which are slow. So a sum over the counts gets
each mass from the one before.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from stanbdctm import arguments
from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.families.family import (
    COUNT_OPTIONS,
    MAIN,
    UNREAD,
    Family,
    OnTheMean,
    Predictor,
    Probabilities,
    Sample,
    Setting,
    Values,
    learn_heaps,
)
from stanbdctm.families.response import Counts
from stanbdctm.priors.book import FLAT, Prior
from stanbdctm.priors.parameters import Parameter, Reported
from stanbdctm.terms.context import Training


class ClosedForm(Probabilities):
    """Probabilities from formulas for the mass and for each tail, at some log means."""

    longest_walk: float = 60
    """To walk over this many counts costs about as much as one value of a tail function."""

    def __init__(self, log_mean: Array) -> None:
        self.log_mean = np.clip(log_mean, -700, 700)  # The mean stays finite and positive.
        self._count, self._above, self._mass = np.inf, np.ones(0), np.ones(0)

    @abstractmethod
    def log_mass(self, y: Array) -> Array:
        """log P(Y = y)."""

    @abstractmethod
    def mass_ratio(self, y: float) -> Array:
        """P(Y = y + 1) / P(Y = y)."""

    @abstractmethod
    def upper_tail(self, y: Array) -> Array:
        """P(Y > y), by a special function that is slow."""

    @abstractmethod
    def lower_tail(self, y: Array) -> Array:
        """P(Y <= y), likewise."""

    def above(self, y: Array) -> Array:
        """Sums walk up the counts, so the last answer is kept: the next is a few masses away."""
        if y.size > 1:
            return self.upper_tail(y)
        steps = y.item() - self._count
        if not y.item():
            self._mass, self._above = np.exp(self._log_zero), -np.expm1(self._log_zero)
        elif 0 <= steps <= self.longest_walk and steps % 1 == 0:
            self._walk(int(steps))
        else:
            self._mass, self._above = np.ones(0), self.upper_tail(y)
        self._count = y.item()
        return self._above

    def _walk(self, steps: int) -> None:
        """Each mass follows from the last one, unless that is unknown or may have underflowed."""
        above = self._above
        for y in self._count + np.arange(steps):
            if self._mass.size and self._never_underflows:
                self._mass = self._mass * self.mass_ratio(y)
            else:
                self._mass = np.exp(self.log_mass(np.full((1, 1), y + 1)))
            above = above - self._mass
        self._above = np.maximum(above, 0)

    @cached_property
    def _log_zero(self) -> Array:
        return self.log_mass(np.zeros((1, 1)))

    @cached_property
    def _never_underflows(self) -> bool:
        """Below the mode, where the mass of zero is the smallest."""
        return bool(self._log_zero.min() > -600)

    def below(self, y: Array) -> Array:
        return 1 - self.above(y)

    def log_above(self, y: Array) -> Array:
        if y.size == 1 and not y.item():
            return np.log(-np.expm1(self._log_zero))
        return np.fmax(np.log(self.upper_tail(y)), self.log_mass(y + 1))  # In case it is 0.

    def log_between(self, low: Array, high: Array) -> Array:
        log = self.log_mass(low[:, None])
        if (low == high).all():
            return log
        exact, closed = (low == high)[:, None], np.isfinite(high)[:, None]
        before, last = np.maximum(low - 1, 0)[:, None], np.where(closed, high[:, None], 0)
        from_low = np.where(low[:, None] > 0, self.upper_tail(before), 1)
        inside = from_low - self.upper_tail(last) * closed
        if (near_one := closed & ~exact & (from_low > 0.999)).any():  # There, digits would be lost.
            below = self.lower_tail(last) - self.lower_tail(before) * (low[:, None] > 0)
            inside = np.where(near_one, below, inside)
        # A range holds at least its first count, which keeps the far tail finite.
        return np.where(exact, log, np.fmax(log, np.log(abs(inside))))

    def mean(self) -> Array:
        return np.exp(np.clip(self.log_mean, -300, 300))  # So that it can be squared.


class PoissonCounts(ClosedForm):
    """P(Y = y) = exp(-mean) mean^y / y!."""

    def log_mass(self, y: Array) -> Array:
        return np.asarray(y * self.log_mean - self._mean - special.gammaln(y + 1))

    def mass_ratio(self, y: float) -> Array:
        return self._mean / (y + 1)

    def upper_tail(self, y: Array) -> Array:
        return np.asarray(special.gammainc(y + 1, self._mean))

    def lower_tail(self, y: Array) -> Array:
        return np.asarray(special.gammaincc(y + 1, self._mean))

    @cached_property
    def _mean(self) -> Array:
        return np.exp(np.minimum(self.log_mean, 300))


class NegativeBinomialCounts(ClosedForm):
    """P(Y = y) = choose(y + size - 1, y) p^y (1 - p)^size, with p = mean / (mean + size)."""

    def __init__(self, log_mean: Array, size: Array) -> None:
        super().__init__(np.broadcast_arrays(log_mean, size)[0])
        self.size, self.log_odds = size, self.log_mean - np.log(size)
        self.log_total = np.logaddexp(0, self.log_odds)

    def log_mass(self, y: Array) -> Array:
        log_binomial = (-special.betaln(self.size, y + 1) - np.log(self.size + y)) * (y > 0)
        return np.asarray(log_binomial + y * self.log_odds - (y + self.size) * self.log_total)

    def mass_ratio(self, y: float) -> Array:
        return self._p * ((y + self.size) / (y + 1))

    @cached_property
    def _p(self) -> Array:
        return np.asarray(special.expit(self.log_odds))

    def upper_tail(self, y: Array) -> Array:
        upper_tail = special.betainc(y + 1, self.size, self._p)
        if (near_one := self.log_odds > 15).any():  # That argument has few digits left there.
            mirrored = special.betaincc(self.size, y + 1, special.expit(-self.log_odds))
            upper_tail = np.where(near_one, mirrored, upper_tail)
        return np.asarray(upper_tail)

    def lower_tail(self, y: Array) -> Array:
        return np.asarray(special.betainc(self.size, y + 1, special.expit(-self.log_odds)))


EXACT, POSITIVE, RANGE = 1, 2, 3
"""The kinds of row: one count, any count but zero, and any other range."""


class FixedShape(Family):
    """Counts whose mass has a formula."""

    outcomes = Counts
    row_kinds = ("exact", "positive", "range")
    learns_shape = False
    first = 0
    has_intercept: bool

    @classmethod
    def check_sums(cls, sample: Sample, advice: str) -> None:
        """Refuse ranges that need too many masses."""
        low, high, smallest = sample.low, sample.high, sample.response.smallest
        ranges = cls._kind(low, high, sample.spec.lowest) == RANGE
        ranges &= low < sample.response.outcomes.highest
        masses = np.sum(_sum_lengths(low[ranges], high[ranges]))
        masses += smallest * len(low) if smallest > 1 else 0
        arguments.SUMMED_COUNTS.check(masses, f"The ranges of {sample.response.name}", advice)

    @classmethod
    def _more_priors(cls, training: Training) -> tuple[Prior, ...]:
        return ()

    def steep_baseline(self, setting: Setting, draws: Draws, counts: Array) -> Array:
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
        data: dict[str, Any] = {"J": len(counts), "count": counts}
        if len(rows):
            data["S"], data["sum_start"] = len(summed), starts + 1
            data["summed_row"] = np.repeat(rows, lengths) + 1
            data["summed_at"] = np.searchsorted(counts, summed) + 1
        return data


@dataclass(frozen=True)
class Poisson(FixedShape, OnTheMean):
    """Counts with the log link. The mean is that of the count before any part changes it."""

    name = "poisson"
    template = "parametric"
    title = "Poisson regression"
    links = ("log",)
    options = COUNT_OPTIONS
    refused = {
        "cs()": 'it has no thresholds for an effect to differ by. Use family="count", or for a '
        'spread that differs, family="negbinomial" with scale='
    }
    last: int
    log_mean: float
    intercept_prior: Prior
    _: KW_ONLY
    prior_on_rate: bool = False
    heaps: tuple[int, ...] = ()
    has_intercept: bool = True

    @classmethod
    def learn(cls, sample: Sample, training: Training) -> Self:
        cls.check_sums(sample, 'family="count" takes censored and truncated counts of any size.')
        intercept_prior = cls.learn_intercept_prior(training) if training.intercept else FLAT
        return cls(
            sample.largest,
            sample.log_mean if training.intercept else 0.0,
            intercept_prior,
            *cls._more_priors(training),
            prior_on_rate=training.replaced("log rate"),
            heaps=learn_heaps(sample, sample.response.smallest, training, "heap factor")[0],
            has_intercept=training.intercept,
        )

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        return lambda values: PoissonCounts(self.log_means(draws, values.sums[MAIN]))

    def stan_data(self, setting: Setting, low: Array, high: Array) -> dict[str, Any]:
        return {"log_mean": self.log_mean, **super().stan_data(setting, low, high)}

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Reported]) -> list[Reported]:
        return [self.log_rate(setting, draws)] if self.has_intercept else []


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is mean + (dispersion * mean)^2, so a dispersion of zero is the Poisson.

    The terms of `scale=` add to the log of the dispersion.
    """

    name = "negbinomial"
    title = "negative binomial regression"
    options = (*Poisson.options, "scale")
    predictors = (Predictor("scale", "log dispersion", "ratio of dispersions"),)
    dispersion_prior: Prior

    @classmethod
    def _more_priors(cls, training: Training) -> tuple[Prior, ...]:
        return (training.prior("dispersion", "dispersion"),)

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        def at(values: Values) -> Probabilities:
            log_means = self.log_means(draws, values.sums[MAIN])
            return NegativeBinomialCounts(log_means, precision(draws, values))

        return at

    def steep_baseline(self, setting: Setting, draws: Draws, counts: Array) -> Array:
        least = max(np.quantile(draws["dispersion"], 0.1), 1e-6)
        return np.asarray(1.5 * np.arcsinh(least * np.sqrt(counts)) / least)

    def parameters(self, setting: Setting) -> list[Parameter]:
        dispersion = Parameter.positive("dispersion", "dispersion", start=-0.5)
        return [*super().parameters(setting), dispersion]

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Reported]) -> list[Reported]:
        dispersion = Reported("dispersion", "dispersion", "none", draws["dispersion"])
        return [*super().reported(setting, draws, rows), dispersion]


def precision(draws: Draws, values: Values) -> Array:
    """1 / dispersion^2, with the terms of `scale=`. It is bounded, as in the template."""
    dispersion = draws["dispersion"] * np.exp(np.minimum(values.sums.get("scale", 0), 100))
    return np.asarray(1 / (dispersion**2 + 1e-7))


def _sum_lengths(low: Array, high: Array) -> Array:
    """How many masses each range needs."""
    return (np.where(np.isinf(high), low, high - low) + 1).astype(int)
