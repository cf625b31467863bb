"""h(y | x) and the probabilities that follow from it, for a block of rows and every draw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.caching import cached_property
from stanbdctm.design.design import ABOVE, BELOW, BETWEEN, Design, Inputs, take
from stanbdctm.design.specification import PARTS
from stanbdctm.distributions.families.base import along
from stanbdctm.distributions.links import link_of, smooth_floor
from stanbdctm.posterior.distribution import Distribution, Mixture, TwoPart, as_grid, quiet
from stanbdctm.posterior.parametric import Parametric
from stanbdctm.terms.kinds.base import Term

BLOCK_CELLS = 100_000
"""Rows times draws in a block: small enough to stay in the processor's cache."""

Sums = Mapping[str, Array]
"""The value of each additive predictor, rows by draws: "shift", and the further parts."""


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

    @cached_property
    def _shared(self) -> "_Shared":
        return _Shared(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Posterior, (self.design, self.draws)

    def blocks(self, inputs: Inputs, rows: int) -> Iterator[tuple[slice, Distribution]]:
        """The rows a block at a time, so that memory does not grow with their number."""
        design = self.design
        own_gaps = 1 + len(design.baseline.spacing) // 50 * bool(design.shape)
        step, shared = max(1, BLOCK_CELLS // (self.size * own_gaps)), self._shared
        for start in range(0, rows, step):
            block = slice(start, min(start + step, rows))
            yield block, shared.distribution(take(inputs, block), block.stop - start)


class _Gaps:
    """The baseline's gaps, by draw or by row and draw, and what the floor was given."""

    def __init__(self, design: Design, values: Array, ratio: Array | None = None) -> None:
        self.design, self.values, self.ratio = design, values, ratio

    @cached_property
    def heights(self) -> Callable[[Array], Array]:
        return self.design.baseline.heights(self.values)

    def changed(self, changes: Sequence[tuple[Term, Array]]) -> "_Gaps":
        """The gaps after `cs()` terms: multiplied first, and then narrowed."""
        values = self.values
        for term, value in changes:
            values = values * value if term.acts == "multiplies" else values
        narrowing = [value for term, value in changes if term.acts == "narrows"]
        if not narrowing:
            return _Gaps(self.design, values) if changes else self
        growth = np.sum(narrowing, axis=0)
        ratio = 1 - (growth if self.design.baseline.continuous else growth / values)
        return _Gaps(self.design, values * smooth_floor(ratio), ratio)


class _Shared:
    """What every block needs and no row changes."""

    def __init__(self, posterior: Posterior) -> None:
        self.design, self.draws = design, draws = posterior.design, posterior.draws
        self.size = posterior.size
        self.link = link_of(design.spec.link, draws, bool(design.spec.truncate))
        self.gaps = _Gaps(design, design.baseline.gaps(draws))
        self.offsets = design.baseline.offsets(draws, self.link)
        self.prepared = {term.name: term.prepare(draws) for term in design.terms}

    def given(self, gaps: _Gaps, sums: Sums, shape: tuple[int, int]) -> Distribution:
        """The distribution at known values of the predictors."""
        family = self.design.baseline
        mean, law = family.means(self.draws, sums["shift"]), family.law(self.draws, sums["shift"])
        if law is not None and mean is not None:
            return Parametric(self.design, shape, law, mean)
        positive = Transformation(self, gaps, sums, shape, mean)
        if not self.design.has_zero:
            return positive
        return TwoPart(self.design, shape, self.draws["zero_intercept"] + sums["zero"], positive)

    @quiet
    def distribution(self, inputs: Inputs, rows: int) -> Distribution:
        design, shape, sums, spreads = self.design, (rows, self.size), {}, {}

        def value(term: Term) -> Array:
            return term.value(inputs[term.name], self.prepared[term.name])

        for part in ("shift", *PARTS):
            terms = getattr(design, part)
            sums[part] = sum(map(value, terms), np.zeros((1, self.size)))
            variances = [t.variance(inputs[t.name], self.prepared[t.name]) for t in terms]
            if any(variance is not None for variance in variances):
                spreads[part] = np.sqrt(np.sum([v for v in variances if v is not None], axis=0))
        gaps = self.gaps.changed([(term, value(term)) for term in design.shape])
        if not spreads:
            return self.given(gaps, sums, shape)
        # A log mean moves h by about the inverse of a count's coefficient of variation.
        steep = 3 if design.baseline.on_mean else 1
        rules = [_normal_rule(steep * spread) for spread in spreads.values()]

        def components() -> Iterator[tuple[float, Distribution]]:
            for nodes in product(*rules):
                moved = {
                    p: sums[p] + z * spreads[p] for p, (z, _) in zip(spreads, nodes, strict=True)
                }
                weight = float(np.prod([weight for _, weight in nodes]))
                yield weight, self.given(gaps, sums | moved, shape)

        return Mixture(design, shape, components)


def _normal_rule(sd: Array) -> list[tuple[float, float]]:
    """Standard normal nodes and weights, close enough that h moves by under one between them."""
    count = int(np.clip(np.ceil(6 * np.quantile(sd, 0.99)), 7, 60))
    nodes = np.linspace(-5.5, 5.5, 2 * count + 1)
    weights = np.exp(-(nodes**2) / 2)
    return list(zip(nodes, weights / weights.sum(), strict=True))


class Transformation(Distribution):
    """P(Y <= y | x) = F(h(y | x))."""

    @quiet
    def __init__(
        self, shared: _Shared, gaps: _Gaps, sums: Sums, shape: tuple[int, int], mean: Array | None
    ) -> None:
        self.design = design = shared.design
        self.shape, self.link, self.gaps, draws = shape, shared.link, gaps, shared.draws
        self.offsets, self.shift, self.mean = shared.offsets, sums["shift"], mean
        self.inv_scale = np.exp(np.clip(-sums["scale"], -200, 200)) if design.scale else None
        self.zero_gap = self.zero_ratio = self.log_kept = None
        if design.has_hurdle:
            self.zero_ratio = 1 + sums["hurdle"] / draws["hurdle_gap"]
            floored = smooth_floor(self.zero_ratio) if design.hurdle else self.zero_ratio
            self.zero_gap = draws["hurdle_gap"] * floored
        if design.response.smallest:
            self.log_kept = self.link.log_above(self.h(design.response.smallest - 1))

    @cached_property
    @quiet
    def base(self) -> Array:
        """h at the anchor, before any scale."""
        return np.broadcast_to(self.offsets(self.shift), self.shape)

    def known_mean(self) -> Array | None:
        return None if self.mean is None else np.broadcast_to(self.mean, self.shape)

    def _scaled(self, values: Array) -> Array:
        return values if self.inv_scale is None else values * self.inv_scale

    def h(self, outcomes: Any) -> Array:
        y = as_grid(outcomes)
        h = self.base + self.gaps.heights(self.design.on_spline(y))
        if self.zero_gap is not None and (y == 0).any():
            h = h - (y == 0) * self.zero_gap
        return self._scaled(h)

    @quiet
    def above(self, outcomes: Any) -> Array:
        if self.log_kept is None:
            return self.link.above(self.h(outcomes))
        return np.exp(np.minimum(self.link.log_above(self.h(outcomes)) - self.log_kept, 0))

    @quiet
    def below(self, outcomes: Any) -> Array:
        if self.log_kept is None:
            return self.link.below(self.h(outcomes))
        return -np.expm1(np.minimum(self.link.log_above(self.h(outcomes)) - self.log_kept, 0))

    def _step(self, lower: Array, upper: Array) -> Array:
        """h(upper) - h(lower) as a sum of gaps, so that a narrow one keeps its digits."""
        summed = [self.design.baseline.summed(self.design.on_spline(y)) for y in (lower, upper)]
        step = along(np.maximum(summed[1] - summed[0], 0), self.gaps.values)
        if self.zero_gap is not None:
            step = step + ((lower == 0) & (upper > 0))[:, None] * self.zero_gap
        return self._scaled(step)

    @quiet
    def log_probability(self, low: Array, high: Array) -> Array:
        kind, lower, upper = self.design.ends(low, high)
        below, between, above = (kind == one for one in (BELOW, BETWEEN, ABOVE))
        z, log = self.h(upper), np.zeros(self.shape)
        half = self._step(lower, upper)[between] / 2
        log[below] = self.link.log_below(z[below])
        log[between] = self.link.log_between(z[between] - half, half)
        log[above] = self.link.log_above(z[above])
        return log if self.log_kept is None else log - self.log_kept

    def floor_ratios(self) -> Array | None:
        ratios = [] if self.gaps.ratio is None else [self.gaps.ratio.mean(axis=1).min(axis=1)]
        if self.zero_ratio is not None and self.design.hurdle:
            ratios.append(self.zero_ratio.mean(axis=1))
        return np.min(ratios, axis=0) if ratios else None
