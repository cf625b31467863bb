"""F(h(y | x)) in NumPy.

A range of outcomes is an interval on h. It is given by its upper end and its width, which is a sum
of positive gaps, so that a narrow interval keeps its digits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.caching import cached_property
from stanbdctm.distributions.base import MAIN, Probabilities, Setting, Values
from stanbdctm.distributions.families.base import UNREAD
from stanbdctm.distributions.links import Link, smooth_floor
from stanbdctm.terms.kinds.specific import Specific

BELOW, BETWEEN, ABOVE = 1, 2, 3
"""The kinds of interval on h: open below, closed, and open above."""

_KEPT_HEIGHTS = 256


def ends(low: Array, high: Array, lowest: int) -> tuple[Array, Array, Array]:
    """Each range's kind, and the outcomes at whose h it starts and stops.

    An open range has one end, which is given twice. The outcomes start at `lowest`.
    """
    closed = np.isfinite(high) & (high >= lowest)
    kind = np.where(low > lowest, np.where(closed, BETWEEN, ABOVE), np.where(closed, BELOW, UNREAD))
    upper = np.where(closed, high, np.maximum(low - 1, lowest))
    return kind, np.where(kind == BETWEEN, low - 1, upper), upper


def along(summed: Array, gaps: Array) -> Array:
    """Rows of the summed basis times the gaps, for each row and draw."""
    return (gaps @ summed[:, :, None])[:, :, 0] if gaps.ndim == 3 else summed @ gaps.T


@dataclass(frozen=True)
class Gaps:
    """A transformation `family`'s gaps, by draw or by row and draw, and what a floor was given."""

    family: Any
    values: Array
    ratio: Array | None = None

    @cached_property
    def heights(self) -> Callable[[Array], Array]:
        """The baseline less the intercept, at any outcomes."""
        found: Callable[[Array], Array] = self.family.heights(self.values)
        if self.values.ndim == 3:
            return found
        # Every block of rows asks for the same single outcomes.
        at_one = lru_cache(_KEPT_HEIGHTS)(lambda y: found(np.full((1, 1), y)))
        return lambda y: at_one(y.item()) if y.size == 1 else found(y)

    def changed(self, specific: Sequence[tuple[Specific, Array]]) -> "Gaps":
        """The gaps after `cs()` terms: multiplied first, and then narrowed."""
        if not specific:
            return self
        values = self.values
        for term, value in specific:
            if term.acts == "multiplies":
                values = values * value
        narrowing = [value for term, value in specific if term.acts == "narrows"]
        if not narrowing:
            return Gaps(self.family, values)
        growth = np.sum(narrowing, axis=0)
        ratio = 1 - (growth if self.family.continuous else growth / values)
        return Gaps(self.family, values * smooth_floor(ratio), ratio)


@dataclass(frozen=True)
class Cumulative(Probabilities):
    """P(Y <= y | x) = F(h(y | x)). `at_anchor` leads from the main predictor to h there."""

    gaps: Gaps
    link: Link
    at_anchor: Callable[[Array], Array]
    setting: Setting
    draws: Draws
    values: Values

    def h(self, y: Array) -> Array:
        h = self._level + self.gaps.heights(self._on_baseline(y))
        if self._hurdle_gap is not None and (y == 0).any():
            h = h - (y == 0) * self._hurdle_gap
        return self._scaled(h)

    def log_above(self, y: Array) -> Array:
        return self.link.log_above(self.h(y))

    def above(self, y: Array) -> Array:
        if self._hurdle_gap is not None or self.setting.terms("scale"):
            return self.link.above(self.h(y))
        return self._above_from_level(self.gaps.heights(self._on_baseline(y)))

    def below(self, y: Array) -> Array:
        return self.link.below(self.h(y))

    def log_between(self, low: Array, high: Array) -> Array:
        kind, lower, upper = ends(low, high, self.setting.lowest)
        below, between, above = (kind == one for one in (BELOW, BETWEEN, ABOVE))
        z, log = self.h(upper[:, None]), np.zeros(self.values.shape)
        half = self._step(lower, upper)[between] / 2
        log[below] = self.link.log_below(z[below])
        log[between] = self.link.log_between(z[between] - half, half)
        log[above] = self.link.log_above(z[above])
        return log

    def mean(self) -> Array | None:
        found: Array | None = self.gaps.family.means(self.draws, self.values.sums[MAIN])
        return found

    def floor_ratios(self) -> Array | None:
        ratios = [] if self.gaps.ratio is None else [self.gaps.ratio.mean(axis=1).min(axis=1)]
        if self.setting.terms("hurdle"):
            ratios.append(self._hurdle_ratio.mean(axis=1))
        return np.min(ratios, axis=0) if ratios else None

    def _step(self, lower: Array, upper: Array) -> Array:
        """h(upper) - h(lower), as a sum of gaps."""
        start, stop = (self.gaps.family.summed(self._on_baseline(y)) for y in (lower, upper))
        step = along(np.maximum(stop - start, 0), self.gaps.values)
        if self._hurdle_gap is not None:
            step = step + ((lower == 0) & (upper > 0))[:, None] * self._hurdle_gap
        return self._scaled(step)

    def _on_baseline(self, y: Array) -> Array:
        return np.asarray(np.maximum(y, self.gaps.family.start(self.setting)))

    def _scaled(self, values: Array) -> Array:
        return values * self._inverse_scale if self.setting.terms("scale") else values

    @cached_property
    def _level(self) -> Array:
        """h at the anchor, before any scale."""
        return np.broadcast_to(self.at_anchor(self.values.sums[MAIN]), self.values.shape)

    @cached_property
    def _above_from_level(self) -> Callable[[Array], Array]:
        return self.link.above_from(self._level)

    @cached_property
    def _inverse_scale(self) -> Array:
        return np.exp(np.clip(-self.values.sums["scale"], -200, 200))

    @cached_property
    def _hurdle_ratio(self) -> Array:
        return 1 + self.values.sums["hurdle"] / self.draws["hurdle_gap"]

    @cached_property
    def _hurdle_gap(self) -> Array | None:
        """h(1 | x) - h(0 | x), under the paper's hurdle."""
        if "hurdle" not in self.setting.predictors:
            return None
        floored = smooth_floor(self._hurdle_ratio) if self.setting.terms("hurdle") else 1
        return np.asarray(self.draws["hurdle_gap"] * floored)
