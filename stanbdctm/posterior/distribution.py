"""What can be asked of the response's distribution, for a block of rows and every draw."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from scipy import special

from stanbdctm.arrays import Array
from stanbdctm.caching import cached_property
from stanbdctm.design.design import Design

P = ParamSpec("P")
T = TypeVar("T")


def quiet(function: Callable[P, T]) -> Callable[P, T]:
    """Overflow to infinity and log(0) are how the far tails come out right."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate(over="ignore", divide="ignore", under="ignore"):
            return function(*args, **kwargs)

    return wrapper


def as_grid(outcomes: Any) -> Array:
    """One outcome, one for each row, or one for each row and draw, with two axes."""
    outcomes = np.asarray(outcomes, dtype=float)
    return outcomes if outcomes.ndim == 2 else outcomes.reshape(-1, 1)


class Distribution(ABC):
    """Results are rows by draws, as `shape` says. Outcomes are numbered from 0.

    An argument `outcomes` is one for all, one for each row, or one for each row and draw.
    """

    design: Design
    shape: tuple[int, int]

    @abstractmethod
    def above(self, outcomes: Any) -> Array:
        """P(Y > y), for outcomes below the last."""

    @abstractmethod
    def below(self, outcomes: Any) -> Array:
        """P(Y <= y), for outcomes below the last."""

    @abstractmethod
    def log_probability(self, low: Array, high: Array) -> Array:
        """log P(low <= Y <= high) for each row's range. `high` is infinite for the last outcome."""

    def h(self, outcomes: Any) -> Array | None:
        """The transformation, where the distribution is F of one."""
        return None

    def known_mean(self) -> Array | None:
        """The mean, where the model gives it without a sum."""
        return None

    def floor_ratios(self) -> Array | None:
        """For each row, the smallest posterior mean of what the smooth floor is given."""
        return None

    def search(self, reached: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        """The first outcome at which the monotone test `reached` holds, by bisection."""
        design = self.design
        short = np.full(shape, design.response.smallest - 1.0)
        enough = np.full(shape, max(design.baseline.last + 1.0, design.response.smallest))
        if not design.outcomes.bounded:
            while (more := ~reached(enough) & (enough < 2**52)).any():
                short, enough = np.where(more, enough, short), np.where(more, 2 * enough, enough)
        while (open_ := enough - short > 1).any():
            middle = np.floor((short + enough) / 2)
            hit = reached(np.maximum(middle, 0))
            enough = np.where(open_ & hit, middle, enough)
            short = np.where(open_ & ~hit, middle, short)
        return enough.astype(np.int64)

    def quantiles(self, levels: Array) -> Array:
        """For each row and draw, the first outcome whose distribution function reaches `levels`."""
        return self.search(lambda y: self.below(y) >= levels, self.shape)


@dataclass
class TwoPart(Distribution):
    """A zero, or with the given log odds a count from `positive`, which starts at 1."""

    design: Design
    shape: tuple[int, int]
    log_odds: Array
    positive: Distribution

    def above(self, outcomes: Any) -> Array:
        beyond = np.where(as_grid(outcomes) < 1, 1, self.positive.above(outcomes))
        return np.asarray(self._chance * beyond)

    def below(self, outcomes: Any) -> Array:
        within = np.where(as_grid(outcomes) < 1, 0, self.positive.below(outcomes))
        return np.asarray(1 - self._chance + self._chance * within)

    @cached_property
    def _chance(self) -> Array:
        return np.asarray(special.expit(self.log_odds))

    def log_probability(self, low: Array, high: Array) -> Array:
        zero = np.where(low[:, None] == 0, special.log_expit(-self.log_odds), -np.inf)
        counts = special.log_expit(self.log_odds) + self.positive.log_probability(low, high)
        return np.logaddexp(zero, np.where(high[:, None] > 0, counts, -np.inf))

    def floor_ratios(self) -> Array | None:
        return self.positive.floor_ratios()


@dataclass
class Mixture(Distribution):
    """A weighted average of distributions, which `components` makes one at a time."""

    design: Design
    shape: tuple[int, int]
    components: Callable[[], Iterator[tuple[float, Distribution]]]

    def _average(self, of: Callable[[Distribution], Any]) -> Array:
        return sum((weight * of(one) for weight, one in self.components()), np.zeros(self.shape))

    def above(self, outcomes: Any) -> Array:
        return self._average(lambda one: one.above(outcomes))

    def below(self, outcomes: Any) -> Array:
        return self._average(lambda one: one.below(outcomes))

    def log_probability(self, low: Array, high: Array) -> Array:
        total = np.full(self.shape, -np.inf)
        for weight, one in self.components():
            total = np.logaddexp(total, np.log(weight) + one.log_probability(low, high))
        return total

    def known_mean(self) -> Array | None:
        if next(self.components())[1].known_mean() is None:
            return None
        return self._average(lambda one: one.known_mean())
