"""From a design and its draws to the response's distribution in each row, under each draw.

`Posterior.blocks` evaluates the predictors for a block of rows, and gives their `Distribution`.
Group effects that are integrated out make it a `Mixture`, and a `ShiftTable` speeds up its means.
"""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import comb
from typing import Any

import numpy as np

from stanbdctm.arrays import Array, Draws, cached_property, count_of
from stanbdctm.design.design import Design, Inputs, take
from stanbdctm.families.family import MAIN, Probabilities, Values
from stanbdctm.terms.term import Term

FEWEST_ROWS = 400
"""With fewer, the grid costs about as much as the rows themselves."""

TOLERANCE = 1e-6
"""The largest relative error of interpolation. Rows beyond it are summed one by one."""

_NEAREST = np.arange(-2, 4)
_INTERVALS, _LONGEST = 16, 48
"""The grid grows by this many intervals at a time, and to at most that length."""

_TO_POWERS = np.linalg.inv(np.vander(_NEAREST, increasing=True))
_ERROR = 0.005 * np.array([(-1) ** k * comb(6, k) for k in range(7)])
"""Weights on seven neighbours, which give the polynomial's error from their sixth difference."""

_ZERO_PARTS = {"zero", "inflation"}
"""Predictors that change P(Y > 0), and leave the distribution of the other counts alone."""

MeanOf = Callable[[Probabilities, tuple[int, int]], Array]
"""The exact mean, less the lowest outcome, of a distribution of so many rows by draws."""


@dataclass
class ShiftTable:
    """The means of many rows, by interpolation on a grid that grows to reach them.

    Where the terms only shift h, a draw's mean is one smooth function of the main predictor. So the
    costly sum over outcomes is made on a grid of that predictor, and not for each row. Its log is
    interpolated by the quintic through the six nearest points of the grid. `probabilities` gives
    the distribution at values of the predictors, for a posterior of so many `draws`.
    """

    probabilities: Callable[[Values], Probabilities]
    draws: int
    step: float = 0.15

    def __post_init__(self) -> None:
        # The first interval, the coefficients, and which intervals err. Threads replace it whole.
        self._grid = 0, np.empty((len(_NEAREST), 0, self.draws)), np.empty(0, dtype=bool)

    @cached_property
    def _finer(self) -> "ShiftTable | None":
        """A second grid, for where this one errs. A learned link can bend the mean sharply."""
        return replace(self, step=0.06) if self.step > 0.06 else None

    @staticmethod
    def suits(design: Design, rows: int) -> bool:
        """Whether the design has such a table, and these rows would repay it."""
        others = {name for name, predictor in design.predictors.items() if predictor.terms} - {MAIN}
        few_outcomes = design.outcomes.bounded and design.outcomes.highest < 4
        plain = not design.shape and others <= _ZERO_PARTS
        return plain and rows >= FEWEST_ROWS and not few_outcomes

    def means(self, nodes: Iterable[tuple[float, Values]], exact_mean: MeanOf) -> Array | None:
        """The weighted sum of the means at some values, or None if the grid cannot give one."""
        total = np.zeros(())
        for weight, values in nodes:
            if (log := self._log_means(values, exact_mean)) is None:
                return None
            total = total + weight * np.exp(log) * self._above_zero(values)
        return total

    def _above_zero(self, values: Values) -> Array | float:
        """With a zero part, the grid holds the mean of the counts above zero. This is the rest."""
        if _ZERO_PARTS.isdisjoint(values.sums):
            return 1.0
        return self.probabilities(values).above(np.zeros((1, 1)))

    def _log_means(self, values: Values, exact_mean: MeanOf) -> Array | None:
        """By Horner's rule, at each value's position from 0 to 1 within its interval."""
        position = values.sums[MAIN] / self.step
        low, high = np.floor(position.min()), np.floor(position.max())
        if not abs(low) + abs(high) < 1e9:
            return None
        if (grid := self._covering(int(low), int(high), values, exact_mean)) is None:
            return None
        first, powers, inaccurate = grid
        if inaccurate[int(low) - first : int(high) - first + 1].any():
            return self._finer._log_means(values, exact_mean) if self._finer else None
        interval = np.floor(position)
        position -= interval
        places = ((interval - first) * self.draws + np.arange(self.draws)).astype(np.intp)
        log = powers[-1].take(places)
        for coefficients in powers[-2::-1]:
            log *= position
            log += coefficients.take(places)
        return np.asarray(log)

    def _covering(
        self, low: int, high: int, like: Values, exact_mean: MeanOf
    ) -> tuple[int, Array, Array] | None:
        """The grid, extended over the intervals from `low` to `high`, unless it grows too long.

        It grows in fixed stretches, so that no answer depends on those that came before it.
        """
        first, *known = self._grid
        start, stop = (_INTERVALS * (i // _INTERVALS) for i in (low, high + _INTERVALS))
        if (stop - start) * self.step > _LONGEST:
            return None
        end = first + len(known[1])
        if first == end or (max(stop, end) - min(start, first)) * self.step > _LONGEST:
            first, end, known = start, start, [known[0][:, :0], known[1][:0]]
        if start >= first and stop <= end:
            return first, known[0], known[1]
        quintics = partial(self._quintics, like=like, exact_mean=exact_mean)
        lower = map(quintics, range(start, first, _INTERVALS))
        upper = map(quintics, range(end, stop, _INTERVALS))
        powers, flags = zip(*lower, known, *upper, strict=True)
        self._grid = grid = min(start, first), np.concatenate(powers, 1), np.concatenate(flags)
        return grid

    def _quintics(self, first: int, like: Values, exact_mean: MeanOf) -> tuple[Array, Array]:
        """The next coefficients, as powers by intervals by draws, and which intervals err."""
        nodes = self.step * np.arange(first + _NEAREST[0], first + _INTERVALS + _NEAREST[-1] + 1)
        shape = (len(nodes), self.draws)
        sums = {name: np.zeros((1, self.draws)) for name in like.sums}
        sums[MAIN] = np.broadcast_to(nodes[:, None], shape)
        values = replace(like, shape=shape, sums=sums, kept={})
        with np.errstate(all="ignore"):
            means = exact_mean(self.probabilities(values), shape)
            log = np.log(means / self._above_zero(values))
            near = np.lib.stride_tricks.sliding_window_view(log, len(_ERROR), axis=0)
            inaccurate = ~np.all(abs(near @ _ERROR) < TOLERANCE, axis=1)
            return np.moveaxis(near[..., :-1] @ _TO_POWERS.T, -1, 0).copy(), inaccurate


Quadrature = Callable[[], Iterator[tuple[float, Values]]]
"""Makes the weights and the predictors' values that integrate over group effects."""

Cholesky = list[dict[str, Array]]
"""For each independent standard normal, its weight in each predictor, as rows by draws."""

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
    """The response's distribution. Results are rows by draws, and outcomes are numbered from 0.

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

    def mean_by_sum(self, exact_mean: Callable[["Distribution"], Array]) -> Array:
        """The mean less the lowest outcome, which `exact_mean` gives for any distribution."""
        return exact_mean(self)

    def floor_ratios(self) -> Array | None:
        """For each row, the smallest posterior mean of what the smooth floor is given."""
        return None

    def search(self, reached: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        """The first outcome at which the monotone test `reached` holds, by bisection."""
        design = self.design
        short = np.full(shape, design.response.smallest - 1.0)
        enough = np.full(shape, design.outcomes.highest)
        if not design.outcomes.bounded:
            enough = np.full(shape, max(design.family.last + 1.0, design.response.smallest))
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
    quadrature: Quadrature | None = None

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

    def mean_by_sum(self, exact_mean: Callable[[Distribution], Array]) -> Array:
        def on_grid(probabilities: Probabilities, shape: tuple[int, int]) -> Array:
            return exact_mean(Block(self.design, shape, probabilities))

        if self.table and self.quadrature:
            with far_tails():
                if (means := self.table.means(self.quadrature(), on_grid)) is not None:
                    return self._full(means)
        return exact_mean(self)

    def floor_ratios(self) -> Array | None:
        with far_tails():
            return self.probabilities.floor_ratios()

    def quantiles(self, levels: Array) -> Array:
        """A fixed family walks up to them if they are near, since each jump of a search is slow."""
        walks = not self.design.family.learns_shape and not isinstance(self.probabilities, Mixture)
        smallest, beyond = self.design.response.smallest, 1 - levels
        if not walks or np.any(self.above(smallest + WALKED) > beyond):
            return super().quantiles(levels)
        quantiles = np.full(self.shape, smallest, dtype=np.int64)
        for outcome in range(smallest, smallest + WALKED):
            if not (further := self.above(outcome) > beyond).any():
                break
            quantiles += further
        return quantiles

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
        table = self._shift_table if ShiftTable.suits(self.design, rows) else None
        for start in range(0, rows, step):
            block = slice(start, min(start + step, rows))
            shape = (block.stop - start, self.size)
            with far_tails():
                values, cholesky = self._values(take(inputs, block), shape)
                quadrature = self._quadrature(values, cholesky)
                probabilities = self._mixture(quadrature) if cholesky else self._wrapped(values)
            yield block, Block(self.design, shape, probabilities, table, quadrature)

    @cached_property
    def _shift_table(self) -> ShiftTable:
        return ShiftTable(self._wrapped, self.size)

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

    def _values(self, inputs: Inputs, shape: tuple[int, int]) -> tuple[Values, Cholesky]:
        """The predictors, and any normal group effects to be integrated out of them."""

        def value(term: Term) -> Array:
            return term.value(inputs[term.name], self._prepared[term.name])

        sums, loadings = {}, {}
        for name, predictor in self.design.predictors.items():
            sums[name] = sum(map(value, predictor.terms), np.zeros((1, self.size)))
            of_terms = [t.loadings(inputs[t.name], self._prepared[t.name]) for t in predictor.terms]
            if any(of_terms):
                loadings[name] = ChainMap(*of_terms)
        values = Values(shape, sums, [(term, value(term)) for term in self.design.shape])
        return values, _cholesky(loadings)

    def _mixture(self, quadrature: Quadrature) -> Probabilities:
        return Mixture(lambda: ((weight, self._wrapped(at)) for weight, at in quadrature()))

    def _quadrature(self, values: Values, cholesky: Cholesky) -> Quadrature:
        """The product rule for E f(predictors + L z), with a standard normal z for each."""
        design, family = self.design, self.design.transformation
        # A log mean moves h by about the inverse of a count's coefficient of variation, and the
        # floor bends within a gap. Both need closer nodes.
        bends = family and family.has_floor(design.setting)
        fixed = design.family.on_mean or not design.family.learns_shape
        steep = {name for name in values.sums if fixed or (bends and name != MAIN)}
        rules = [
            _normal_rule(np.max([abs(w) * (3 if n in steep else 1) for n, w in column.items()], 0))
            for column in cholesky
        ]

        def components() -> Iterator[tuple[float, Values]]:
            for nodes in product(*rules):
                sums, weight = dict(values.sums), 1.0
                for column, (z, node_weight) in zip(cholesky, nodes, strict=True):
                    sums |= {name: sums[name] + z * loading for name, loading in column.items()}
                    weight *= node_weight
                yield weight, replace(values, sums=sums)

        return components


def _cholesky(loadings: Mapping[str, Mapping[str, Array]]) -> Cholesky:
    """The columns of L, where LL' is the covariance C of the predictors with these loadings.

    L[i, j] = (C[i, j] - sum over k < j of L[i, k] L[j, k]) / L[j, j]. A row that has no effect
    to average over gets zeros.
    """
    names, columns = list(loadings), Cholesky()
    for j, pivot in enumerate(names):
        residual = {}
        for name in names[j:]:
            shared = [key for key in loadings[pivot] if key in loadings[name]]
            covariance = sum(np.sum(loadings[name][k] * loadings[pivot][k], -1) for k in shared)
            residual[name] = covariance - sum(column[name] * column[pivot] for column in columns)
        sd = np.sqrt(np.where(residual[pivot] > 0, residual[pivot], np.inf))
        columns.append({name: covariance / sd for name, covariance in residual.items()})
    return columns


def _normal_rule(sd: Array) -> list[tuple[float, float]]:
    """The trapezoid rule for a standard normal z, with nodes so close that h moves by under one."""
    count = int(np.clip(np.ceil(6 * np.quantile(sd, 0.99)), 7, 60))
    nodes = np.linspace(-5.5, 5.5, 2 * count + 1)
    weights = np.exp(-(nodes**2) / 2)
    return list(zip(nodes, weights / weights.sum(), strict=True))
