"""The Poisson's and the negative binomial's probabilities in NumPy."""

from abc import abstractmethod

import numpy as np
from scipy import special

from stanbdctm.arrays import Array
from stanbdctm.caching import cached_property
from stanbdctm.distributions.base import Probabilities

_LONGEST_WALK = 60
"""To walk over this many counts costs about as much as one value of a tail function."""


class Counted(Probabilities):
    """Probabilities from formulas for the mass and for each tail, at some log means."""

    def __init__(self, log_mean: Array) -> None:
        self.log_mean = np.clip(log_mean, -700, 700)  # The mean stays finite and positive.
        self._reached, self._left, self._mass = np.inf, np.ones(0), np.ones(0)

    @abstractmethod
    def log_mass(self, y: Array) -> Array:
        """log P(Y = y)."""

    @abstractmethod
    def growth(self, y: float) -> Array:
        """P(Y = y + 1) / P(Y = y)."""

    @abstractmethod
    def tail(self, y: Array) -> Array:
        """P(Y > y), by a special function that is slow."""

    @abstractmethod
    def head(self, y: Array) -> Array:
        """P(Y <= y), likewise."""

    def above(self, y: Array) -> Array:
        """Sums walk up the counts, so the last answer is kept: the next is a few masses away."""
        if y.size > 1:
            return self.tail(y)
        steps = y.item() - self._reached
        if not y.item():
            self._mass, self._left = np.exp(self._log_zero), -np.expm1(self._log_zero)
        elif 0 <= steps <= _LONGEST_WALK and steps % 1 == 0:
            self._walk(int(steps))
        else:
            self._mass, self._left = np.ones(0), self.tail(y)
        self._reached = y.item()
        return self._left

    def _walk(self, steps: int) -> None:
        """Each mass follows from the last one, unless that is unknown or may have underflowed."""
        left = self._left
        for y in self._reached + np.arange(steps):
            if self._mass.size and self._never_underflows:
                self._mass = self._mass * self.growth(y)
            else:
                self._mass = np.exp(self.log_mass(np.full((1, 1), y + 1)))
            left = left - self._mass
        self._left = np.maximum(left, 0)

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
        return np.fmax(np.log(self.tail(y)), self.log_mass(y + 1))  # Finite where `tail` is 0.

    def log_between(self, low: Array, high: Array) -> Array:
        log = self.log_mass(low[:, None])
        if (low == high).all():
            return log
        exact, closed = (low == high)[:, None], np.isfinite(high)[:, None]
        before, last = np.maximum(low - 1, 0)[:, None], np.where(closed, high[:, None], 0)
        from_low = np.where(low[:, None] > 0, self.tail(before), 1)
        inside = from_low - self.tail(last) * closed
        if (near_one := closed & ~exact & (from_low > 0.999)).any():  # There, digits would be lost.
            below = self.head(last) - self.head(before) * (low[:, None] > 0)
            inside = np.where(near_one, below, inside)
        # A range holds at least its first count, which keeps the far tail finite.
        return np.where(exact, log, np.fmax(log, np.log(abs(inside))))

    def mean(self) -> Array:
        return np.exp(np.clip(self.log_mean, -300, 300))  # So that it can be squared.


class PoissonCounts(Counted):
    def log_mass(self, y: Array) -> Array:
        return np.asarray(y * self.log_mean - self._mean - special.gammaln(y + 1))

    def growth(self, y: float) -> Array:
        return self._mean / (y + 1)

    def tail(self, y: Array) -> Array:
        return np.asarray(special.gammainc(y + 1, self._mean))

    def head(self, y: Array) -> Array:
        return np.asarray(special.gammaincc(y + 1, self._mean))

    @cached_property
    def _mean(self) -> Array:
        return np.exp(np.minimum(self.log_mean, 300))


class NegativeBinomialCounts(Counted):
    """With the variance mean + mean^2 / size."""

    def __init__(self, log_mean: Array, size: Array) -> None:
        super().__init__(np.broadcast_arrays(log_mean, size)[0])
        self.size, self.log_odds = size, self.log_mean - np.log(size)
        self.log_total = np.logaddexp(0, self.log_odds)

    def log_mass(self, y: Array) -> Array:
        ways = (-special.betaln(self.size, y + 1) - np.log(self.size + y)) * (y > 0)
        return np.asarray(ways + y * self.log_odds - (y + self.size) * self.log_total)

    def growth(self, y: float) -> Array:
        return self._chance * ((y + self.size) / (y + 1))

    @cached_property
    def _chance(self) -> Array:
        return np.asarray(special.expit(self.log_odds))

    def tail(self, y: Array) -> Array:
        tail = special.betainc(y + 1, self.size, self._chance)
        if (near_one := self.log_odds > 15).any():  # That argument has few digits left there.
            mirrored = special.betaincc(self.size, y + 1, special.expit(-self.log_odds))
            tail = np.where(near_one, mirrored, tail)
        return np.asarray(tail)

    def head(self, y: Array) -> Array:
        return np.asarray(special.betainc(self.size, y + 1, special.expit(-self.log_odds)))
