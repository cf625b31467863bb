"""What can be asked of the response's distribution, for a block of rows and every draw."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.distributions.base import Probabilities, Values
from stanbdctm.posterior.shift_table import ShiftTable

Mixed = Callable[[], Iterator[tuple[float, Values]]]
"""Makes the values of the predictors that a distribution averages over, each with its weight."""

WALKED = 500
"""A fixed family takes this many counts one by one: a step costs a hundredth of a jump."""


def far_tails() -> np.errstate:
    """Overflow to infinity and log(0) are how the far tails come out right."""
    return np.errstate(over="ignore", divide="ignore", under="ignore")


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

    def chance_at_risk(self) -> Array | None:
        """The probability of being at risk, where some rows are not."""
        return None

    def summed_mean(self, summed: Callable[["Distribution"], Array]) -> Array:
        """The mean less the lowest outcome, which `summed` gives for any distribution."""
        return summed(self)

    def floor_ratios(self) -> Array | None:
        """For each row, the smallest posterior mean of what the smooth floor is given."""
        return None

    def search(self, reached: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        """The first outcome at which the monotone test `reached` holds, by bisection."""
        design = self.design
        short = np.full(shape, design.response.smallest - 1.0)
        enough = np.full(shape, max(design.family.last + 1.0, design.response.smallest))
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
class Block(Distribution):
    """The `probabilities` of a family inside its parts. Many rows share a `table` of means."""

    design: Design
    shape: tuple[int, int]
    probabilities: Probabilities
    table: ShiftTable | None = None
    mixed: Mixed | None = None

    def above(self, outcomes: Any) -> Array:
        with far_tails():
            return self._full(self.probabilities.above(as_grid(outcomes)))

    def below(self, outcomes: Any) -> Array:
        with far_tails():
            return self._full(self.probabilities.below(as_grid(outcomes)))

    def log_probability(self, low: Array, high: Array) -> Array:
        with far_tails():
            return self._full(self.probabilities.log_between(low, high))

    def h(self, outcomes: Any) -> Array | None:
        with far_tails():
            return self.probabilities.h(as_grid(outcomes))

    def known_mean(self) -> Array | None:
        with far_tails():
            mean = self.probabilities.mean()
        return None if mean is None else self._full(mean)

    def chance_at_risk(self) -> Array | None:
        chance = self.probabilities.chance_at_risk()
        return None if chance is None else self._full(chance)

    def summed_mean(self, summed: Callable[[Distribution], Array]) -> Array:
        def on_grid(probabilities: Probabilities, shape: tuple[int, int]) -> Array:
            return summed(Block(self.design, shape, probabilities))

        with far_tails():
            means = self.table.means(self.mixed(), on_grid) if self.table and self.mixed else None
        return summed(self) if means is None else self._full(means)

    def floor_ratios(self) -> Array | None:
        with far_tails():
            return self.probabilities.floor_ratios()

    def quantiles(self, levels: Array) -> Array:
        """A fixed family walks up to them if they are near, since each jump of a search is slow."""
        walks = not self.design.family.learns_shape and not isinstance(self.probabilities, Mixture)
        smallest, beyond = self.design.response.smallest, 1 - levels
        if not walks or np.any(self.above(smallest + WALKED) > beyond):
            return super().quantiles(levels)
        found = np.full(self.shape, smallest, dtype=np.int64)
        for outcome in range(smallest, smallest + WALKED):
            if not (further := self.above(outcome) > beyond).any():
                break
            found += further
        return found

    def _full(self, values: Array) -> Array:
        full = np.broadcast_shapes(values.shape, self.shape)
        return values if values.shape == full else np.broadcast_to(values, full)


@dataclass(frozen=True)
class Mixture(Probabilities):
    """A weighted average of distributions, which `components` makes one at a time."""

    components: Callable[[], Iterator[tuple[float, Probabilities]]]

    def _average(self, of: Callable[[Probabilities], Any]) -> Array:
        return np.asarray(sum(weight * of(one) for weight, one in self.components()))

    def _log_average(self, log_of: Callable[[Probabilities], Array]) -> Array:
        total = np.array(-np.inf)
        for weight, one in self.components():
            total = np.logaddexp(total, np.log(weight) + log_of(one))
        return total

    def above(self, y: Array) -> Array:
        return self._average(lambda one: one.above(y))

    def below(self, y: Array) -> Array:
        return self._average(lambda one: one.below(y))

    def log_above(self, y: Array) -> Array:
        return self._log_average(lambda one: one.log_above(y))

    def log_between(self, low: Array, high: Array) -> Array:
        return self._log_average(lambda one: one.log_between(low, high))

    def mean(self) -> Array | None:
        if next(self.components())[1].mean() is None:
            return None
        return self._average(lambda one: one.mean())

    def chance_at_risk(self) -> Array | None:
        if next(self.components())[1].chance_at_risk() is None:
            return None
        return self._average(lambda one: one.chance_at_risk())
