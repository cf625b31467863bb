"""The means of many rows, by interpolation.

Where the terms only shift h, a draw's mean is one smooth function of the main predictor. So the
costly sum over outcomes is made on a grid of that predictor, and not for each row. The logarithm of
the sum is interpolated by a polynomial through the six nearest points of the grid.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.distributions.base import MAIN, Probabilities, Values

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
