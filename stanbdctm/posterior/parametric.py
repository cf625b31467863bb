"""A count distribution that a family gives by its own formulas."""

from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.distributions.families.base import Law
from stanbdctm.posterior.distribution import Distribution, as_grid, quiet


class Parametric(Distribution):
    """Sums walk up the counts, so the last P(Y > y) is kept: the next is one subtraction away."""

    def __init__(self, design: Design, shape: tuple[int, int], law: Law, mean: Array) -> None:
        self.design, self.shape, self.law, self.mean = design, shape, law, mean
        self.reached, self.left = -1.0, np.ones(shape)

    @quiet
    def above(self, outcomes: Any) -> Array:
        y = as_grid(outcomes)
        if y.size > 1:
            return np.broadcast_to(self.law.above(y), self.shape)
        if y.item() == self.reached + 1:
            self.left = np.maximum(self.left - np.exp(self.law.log_mass(y)), 0)
        elif y.item() != self.reached:
            self.left = np.broadcast_to(self.law.above(y), self.shape)
        self.reached = y.item()
        return self.left

    def below(self, outcomes: Any) -> Array:
        return 1 - self.above(outcomes)

    @quiet
    def log_probability(self, low: Array, high: Array) -> Array:
        log = np.broadcast_to(self.law.log_mass(low[:, None]), self.shape)
        if (low == high).all():
            return log
        start = np.where(low[:, None] > 0, self.law.above(np.maximum(low - 1, 0)[:, None]), 1)
        closed = np.isfinite(high)[:, None]
        end = self.law.above(np.where(closed, high[:, None], 0)) * closed
        # A range holds at least its first count, which keeps the far tail finite.
        return np.where((low == high)[:, None], log, np.fmax(log, np.log(abs(start - end))))

    def known_mean(self) -> Array:
        return np.broadcast_to(self.mean, self.shape)
