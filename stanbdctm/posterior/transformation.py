"""h(y | x) and the probabilities that follow from it, for a block of rows and every draw."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.design import ABOVE, BELOW, BETWEEN, Design, Inputs, take
from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.specific_linear import SpecificLinear
from stanbdctm.posterior.links import link_of, smooth_floor

BLOCK_CELLS = 100_000
"""Rows times draws in a block: small enough to stay in the processor's cache."""

P = ParamSpec("P")
T = TypeVar("T")


def _quiet(function: Callable[P, T]) -> Callable[P, T]:
    """Overflow to infinity and log(0) are how the far tails come out right."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate(over="ignore", divide="ignore", under="ignore"):
            return function(*args, **kwargs)

    return wrapper


@dataclass(frozen=True)
class Posterior:
    """A design and draws of its parameters, with all chains on one axis."""

    design: Design
    draws: Draws

    @property
    def size(self) -> int:
        """How many draws there are."""
        return len(self.draws["intercept"])

    def thinned(self, most: int | None) -> "Posterior":
        """At most `most` evenly spaced draws."""
        if most is None or most >= self.size:
            return self
        return self.only(np.arange(most) * self.size // most)

    def only(self, kept: Array) -> "Posterior":
        """The draws at these positions."""
        return Posterior(self.design, {name: values[kept] for name, values in self.draws.items()})

    def blocks(self, inputs: Inputs, rows: int) -> Iterator[tuple[slice, "Transformation"]]:
        """The rows a block at a time, so that memory does not grow with their number."""
        step = max(1, BLOCK_CELLS // self.size)
        shared = _Shared.of(self)
        for start in range(0, rows, step):
            block = slice(start, min(start + step, rows))
            yield block, Transformation(self, shared, take(inputs, block), block.stop - start)


@dataclass(frozen=True)
class _Shared:
    """What every block needs and no row changes."""

    gaps: Array
    prepared: dict[str, Draws]

    @classmethod
    def of(cls, posterior: Posterior) -> "_Shared":
        design, draws = posterior.design, posterior.draws
        return cls(design.baseline.gaps(draws), {t.name: t.prepare(draws) for t in design.terms})


def _changed_gaps(
    design: Design, gaps: Array, values: Sequence[tuple[Term, Array]]
) -> tuple[Array, Array]:
    """The gaps after `cs()` terms, and their ratio to what they were before the floor."""
    growth = np.zeros(())
    for term, value in values:
        if isinstance(term, SpecificLinear):
            growth = growth + value
        else:
            gaps = gaps * value
    if not growth.ndim:
        return gaps, np.ones((1, 1, 1))
    ratio = 1 - (growth / gaps if design.spec.family == "ordinal" else growth)
    return gaps * smooth_floor(ratio), ratio


class Transformation:
    """h for some rows. Arrays are rows by draws, and outcomes are numbered from 0."""

    @_quiet
    def __init__(self, posterior: Posterior, shared: _Shared, inputs: Inputs, rows: int) -> None:
        design, draws = posterior.design, posterior.draws
        self.design, self.shape = design, (rows, posterior.size)
        self.link = link_of(design.spec.link, draws)

        def value(term: Term) -> Array:
            return term.value(inputs[term.name], shared.prepared[term.name])

        def total(terms: Sequence[Term]) -> Array:
            return sum(map(value, terms), np.zeros((1, posterior.size)))

        self.base = np.broadcast_to(draws["intercept"] - total(design.shift), self.shape)
        self.inv_scale = np.exp(np.clip(-total(design.scale), -200, 200)) if design.scale else None
        changes = [(term, value(term)) for term in design.shape]
        self.gaps, ratio = _changed_gaps(design, shared.gaps, changes)
        self.floor_ratios = ratio.mean(axis=1)
        self.zero_gap = None
        if design.has_hurdle:
            ratio = 1 + total(design.hurdle) / draws["hurdle_gap"]
            floored = smooth_floor(ratio) if design.hurdle else ratio
            self.zero_gap = draws["hurdle_gap"] * floored
            self.floor_ratios = np.minimum(self.floor_ratios, ratio.mean(axis=1, keepdims=True))
        self.log_kept = None
        if design.response.smallest:
            self.log_kept = self.link.log_above(self.at(np.array([design.response.smallest - 1])))

    def _along(self, loadings: Array, zero_loadings: Array) -> Array:
        """Loadings, for each row or one set for all, times the gaps."""
        if self.gaps.ndim == 3:
            total = (self.gaps @ loadings[:, :, None])[:, :, 0]
        else:
            total = loadings @ self.gaps.T
        if self.zero_gap is not None and zero_loadings.any():
            total = total + zero_loadings[:, None] * self.zero_gap
        return total

    def _scaled(self, values: Array) -> Array:
        return values if self.inv_scale is None else values * self.inv_scale

    def at(self, outcomes: Array, rise: Array | None = None) -> Array:
        """h at the upper end of one outcome for each row, or of one for all."""
        rise = self.design.rise(outcomes) if rise is None else rise
        return self._scaled(self.base + self._along(rise, -1.0 * (outcomes == 0)))

    def at_each(self, outcomes: Array) -> Array:
        """h at the upper end of one outcome for each row and draw."""
        distinct, number = np.unique(outcomes, return_inverse=True)
        rise = self.design.rise(distinct)[number.reshape(self.shape)]
        h = self.base + np.sum(rise * self.gaps, axis=-1)
        return self._scaled(h if self.zero_gap is None else h - (outcomes == 0) * self.zero_gap)

    @_quiet
    def above(self, h: Array) -> Array:
        """P(Y > y) from h(y)."""
        if self.log_kept is None:
            return self.link.above(h)
        return np.exp(np.minimum(self.link.log_above(h) - self.log_kept, 0))

    @_quiet
    def below(self, h: Array) -> Array:
        """P(Y <= y) from h(y)."""
        if self.log_kept is None:
            return self.link.below(h)
        return -np.expm1(np.minimum(self.link.log_above(h) - self.log_kept, 0))

    @_quiet
    def log_probability(self, low: Array, high: Array) -> Array:
        """log P(low <= Y <= high) for each row's range."""
        cells = self.design.cells(low, high)
        z = self._scaled(self.base + self._along(cells.rise, cells.zero_rise))
        half = self._scaled(self._along(cells.spread, cells.zero_spread))
        below, between, above = (cells.kind == kind for kind in (BELOW, BETWEEN, ABOVE))
        log = np.zeros(self.shape)
        log[below] = self.link.log_below(z[below])
        log[between] = self.link.log_between(z[between], half[between])
        log[above] = self.link.log_above(z[above])
        return log if self.log_kept is None else log - self.log_kept

    def search(self, reached: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        """The first outcome at which the monotone test `reached` holds, by bisection."""
        design = self.design
        short = np.full(shape, design.response.smallest - 1.0)
        enough = np.full(shape, max(design.baseline.last + 1.0, design.response.smallest))
        if design.response.levels is None:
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
        return self.search(lambda y: self.below(self.at_each(y)) >= levels, self.shape)
