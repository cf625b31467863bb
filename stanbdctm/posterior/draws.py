"""A design with its draws, and the way from rows to their distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import comb
from typing import Any

import numpy as np

from stanbdctm.arrays import Array, Draws, cached_property, count_of
from stanbdctm.design.design import Design, Inputs, take
from stanbdctm.families.family import MAIN, Probabilities, Values
from stanbdctm.terms.term import Term

# The means of many rows, by interpolation.
#
# Where the terms only shift h, a draw's mean is one smooth function of the main predictor. So the
# costly sum over outcomes is made on a grid of that predictor, and not for each row. The logarithm
# of the sum is interpolated by a polynomial through the six nearest points of the grid.


FEWEST_ROWS = 400
"""With fewer, the grid costs about as much as the rows themselves."""

TOLERANCE = 1e-6
"""The largest relative error that is allowed. Rows beyond it are summed one by one."""

_NEAREST = np.arange(-2, 4)
_PIECES, _LONGEST = 16, 48
"""The grid grows by this many pieces at a time, and to at most that length."""

_TO_POWERS = np.linalg.inv(np.vander(_NEAREST, increasing=True))
_ERROR = 0.005 * np.array([(-1) ** k * comb(6, k) for k in range(7)])
"""Weights on seven neighbours, which give the polynomial's error from their sixth difference."""

_ZERO_PARTS = {"zero", "inflation"}
"""Predictors that change P(Y > 0), and leave the distribution of the other counts alone."""

Summed = Callable[[Probabilities, tuple[int, int]], Array]
"""Sums a distribution of rows by draws, to its mean less the lowest outcome."""


@dataclass
class ShiftTable:
    """A grid for one posterior of `draws` draws, which grows to reach the rows that it is shown.

    `probabilities` gives the distribution at values of the predictors.
    """

    probabilities: Callable[[Values], Probabilities]
    draws: int
    step: float

    def __post_init__(self) -> None:
        self._first, self._rough = 0, np.empty(0, dtype=bool)
        self._powers = np.empty((len(_NEAREST), 0, self.draws))

    @staticmethod
    def suits(design: Design, rows: int) -> bool:
        """Whether the design has such a table, and these rows would repay it."""
        others = {name for name, own in design.predictors.items() if own.terms} - {MAIN}
        few_outcomes = design.outcomes.bounded and design.outcomes.highest < 4
        plain = not design.shape and others <= _ZERO_PARTS
        return plain and rows >= FEWEST_ROWS and not few_outcomes

    @staticmethod
    def step_for(design: Design) -> float:
        """The grid's spacing. A learned link can make the mean twice as steep, and bend sharply."""
        return 0.06 if design.spec.link == "learned" else 0.15

    def means(self, mixed: Iterable[tuple[float, Values]], summed: Summed) -> Array | None:
        """The weighted sum of the means at some values, or None if the grid cannot give one."""
        total = np.zeros(())
        for weight, values in mixed:
            if (log := self._log_means(values, summed)) is None:
                return None
            total = total + weight * np.exp(log) * self._above_zero(values)
        return total

    def _above_zero(self, values: Values) -> Array | float:
        """With a zero part, the grid holds the mean of the counts above zero. This is the rest."""
        if _ZERO_PARTS.isdisjoint(values.sums):
            return 1.0
        return self.probabilities(values).above(np.zeros((1, 1)))

    def _log_means(self, values: Values, summed: Summed) -> Array | None:
        along = values.sums[MAIN] / self.step
        low, high = np.floor(along.min()), np.floor(along.max())
        if not abs(low) + abs(high) < 1e9 or not self._reach(int(low), int(high), values, summed):
            return None
        if self._rough[int(low) - self._first : int(high) - self._first + 1].any():
            return None
        piece = np.floor(along)
        along -= piece
        places = ((piece - self._first) * self.draws + np.arange(self.draws)).astype(np.intp)
        log = self._powers[-1].take(places)
        for coefficients in self._powers[-2::-1]:
            log *= along
            log += coefficients.take(places)
        return np.asarray(log)

    def _reach(self, low: int, high: int, like: Values, summed: Summed) -> bool:
        """Extend the grid over the pieces from `low` to `high`, unless that makes it too long."""
        if not len(self._rough):
            self._first = low
        end = self._first + len(self._rough)
        before, after = (
            -(-max(n, 0) // _PIECES) * _PIECES for n in (self._first - low, high + 1 - end)
        )
        if len(self._rough) + before + after > _LONGEST / self.step:
            return False
        if before or after:
            lower = [
                self._pieces(i, like, summed)
                for i in range(self._first - before, self._first, _PIECES)
            ]
            upper = [self._pieces(i, like, summed) for i in range(end, end + after, _PIECES)]
            powers, rough = zip(*lower, (self._powers, self._rough), *upper, strict=True)
            self._powers, self._rough = np.concatenate(powers, axis=1), np.concatenate(rough)
            self._first -= before
        return True

    def _pieces(self, first: int, like: Values, summed: Summed) -> tuple[Array, Array]:
        """Some pieces' coefficients, as powers by pieces by draws, and which are too rough."""
        nodes = self.step * np.arange(first + _NEAREST[0], first + _PIECES + _NEAREST[-1] + 1)
        shape = (len(nodes), self.draws)
        sums = {name: np.zeros((1, self.draws)) for name in like.sums}
        sums[MAIN] = np.broadcast_to(nodes[:, None], shape)
        values = replace(like, shape=shape, sums=sums, kept={})
        with np.errstate(all="ignore"):
            log = np.log(summed(self.probabilities(values), shape) / self._above_zero(values))
            near = np.lib.stride_tricks.sliding_window_view(log, len(_ERROR), axis=0)
            rough = ~np.all(abs(near @ _ERROR) < TOLERANCE, axis=1)
            return np.moveaxis(near[..., :-1] @ _TO_POWERS.T, -1, 0).copy(), rough


# What can be asked of the response's distribution, for a block of rows and every draw.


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


BLOCK_CELLS = 100_000
"""Rows times draws in a block: small enough to stay in the processor's cache."""


@dataclass(frozen=True)
class Posterior:
    """A design and draws of its parameters, with all chains on one axis."""

    design: Design
    draws: Draws

    @property
    def size(self) -> int:
        """How many draws there are."""
        return count_of(self.draws)

    def thinned(self, most: int | None) -> "Posterior":
        """At most `most` evenly spaced draws."""
        if most is None or most >= self.size:
            return self
        return self.only(np.arange(most) * self.size // most)

    def only(self, kept: Array) -> "Posterior":
        """The draws at these positions."""
        return Posterior(self.design, {name: values[kept] for name, values in self.draws.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return Posterior, (self.design, self.draws)

    def blocks(self, inputs: Inputs, rows: int) -> Iterator[tuple[slice, Distribution]]:
        """The rows a block at a time, so that memory does not grow with their number."""
        step = max(1, BLOCK_CELLS // (self.size * (1 + self.design.gaps_by_row // 50)))
        table = None
        if ShiftTable.suits(self.design, rows):
            table = ShiftTable(self._wrapped, self.size, ShiftTable.step_for(self.design))
        for start in range(0, rows, step):
            block = slice(start, min(start + step, rows))
            shape = (block.stop - start, self.size)
            with far_tails():
                values, spreads = self._values(take(inputs, block), shape)
                mixed = self._mixed(values, spreads)
                probabilities = self._averaged(mixed) if spreads else self._wrapped(values)
            yield block, Block(self.design, shape, probabilities, table, mixed)

    @cached_property
    def _family(self) -> Callable[[Values], Probabilities]:
        return self.design.family.probabilities(self.design.setting, self.draws)

    @cached_property
    def _prepared(self) -> dict[str, Draws]:
        return {term.name: term.prepare(self.draws) for term in self.design.terms}

    def _wrapped(self, values: Values) -> Probabilities:
        """The family at known values of the predictors, inside each of the parts in turn."""
        probabilities = self._family(values)
        for part in self.design.parts:
            probabilities = part.wrap(probabilities, self.draws, values)
        return probabilities

    def _values(self, inputs: Inputs, shape: tuple[int, int]) -> tuple[Values, dict[str, Array]]:
        """The predictors, and the sds by which normal group effects spread some of them."""

        def value(term: Term) -> Array:
            return term.value(inputs[term.name], self._prepared[term.name])

        sums, spreads = {}, {}
        for name, predictor in self.design.predictors.items():
            sums[name] = sum(map(value, predictor.terms), np.zeros((1, self.size)))
            found = [t.variance(inputs[t.name], self._prepared[t.name]) for t in predictor.terms]
            if variances := [variance for variance in found if variance is not None]:
                spreads[name] = np.sqrt(np.sum(variances, axis=0))
        values = Values(shape, sums, [(term, value(term)) for term in self.design.shape])
        return values, spreads

    def _averaged(self, mixed: Mixed) -> Probabilities:
        return Mixture(lambda: ((weight, self._wrapped(values)) for weight, values in mixed()))

    def _mixed(self, values: Values, spreads: dict[str, Array]) -> Mixed:
        """The weights and values of an average over those effects."""
        design, shaped = self.design, self.design.transformation
        # A log mean moves h by about the inverse of a count's coefficient of variation, and the
        # floor bends within a gap. Both need closer nodes.
        bends = shaped and shaped.has_floor(design.setting)
        rules = [
            _normal_rule(spread * (3 if design.family.on_mean or (bends and name != MAIN) else 1))
            for name, spread in spreads.items()
        ]

        def components() -> Iterator[tuple[float, Values]]:
            for nodes in product(*rules):
                sums, weight = dict(values.sums), 1.0
                for name, (z, own) in zip(spreads, nodes, strict=True):
                    sums[name], weight = sums[name] + z * spreads[name], weight * own
                yield weight, replace(values, sums=sums)

        return components


def _normal_rule(sd: Array) -> list[tuple[float, float]]:
    """Standard normal nodes and weights, close enough that h moves by under one between them."""
    count = int(np.clip(np.ceil(6 * np.quantile(sd, 0.99)), 7, 60))
    nodes = np.linspace(-5.5, 5.5, 2 * count + 1)
    weights = np.exp(-(nodes**2) / 2)
    return list(zip(nodes, weights / weights.sum(), strict=True))
