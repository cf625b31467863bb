"""The shift that gives a count's transformation model a certain mean.

With the baseline b, a shift eta gives the mean

    M(eta) = sum over y of P(Y > y) = sum over y of 1 - F(b(y) - eta).

M is one increasing function for all the rows. So it is inverted at a few means only, and each row's
shift is interpolated between those: finely in NumPy, and by one polynomial in Stan.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.distributions.families.count import Count
from stanbdctm.distributions.links import Link
from stanbdctm.distributions.quadrature import run_rule

_SPACING = 1 / 16
"""The distance between the log means of NumPy's grid."""

_STENCIL = np.arange(-2, 4)
"""NumPy interpolates through these six points of its grid, counted from the one just below."""


@dataclass(frozen=True)
class Shifts:
    """The inverse of M, for a baseline and a kind of link."""

    baseline: Count
    kind: type[Link]

    def interpolated(self, gaps: Array, link: Link) -> Callable[[Array], Array]:
        """The function from log means, by row and draw, to shifts."""

        @cache
        def at_point(point: int) -> Array:
            return self._solve(np.exp(point * _SPACING), gaps, link)

        def shift_at(log_means: Array) -> Array:
            place = np.clip(log_means, -40, 30) / _SPACING
            below = np.floor(place).astype(int)
            points = np.unique(np.unique(below)[:, None] + _STENCIL)
            solved = np.array([at_point(point) for point in points.tolist()])
            row_below, shift = np.searchsorted(points, below), np.zeros(place.shape)
            for step in _STENCIL.tolist():
                neighbour = np.take_along_axis(solved, row_below + step, axis=0)
                shift += _lagrange_weight(step, place - below) * neighbour
            return shift

        return shift_at

    def _solve(self, mean: float, gaps: Array, link: Link) -> Array:
        """For each draw, the shift with this mean, by the secant method on log M."""
        counts, weights = self._sum_rule(mean, growth=1.5, reach=20_000)
        heights = self.baseline.summed(counts) @ gaps.T

        def miss(shift: Array, draws: Array) -> Array:
            above = link.only(draws).above_from(-shift[draws])(heights[:, draws])
            return np.log(np.maximum(weights @ above, 1e-300) / mean)

        count, offset = self._first_guess(np.array([mean]))
        shift, moving = (self.baseline.summed(count) @ gaps.T + offset)[0], np.arange(len(gaps))
        here = miss(shift, moving)
        step = -0.2 * np.sign(here)
        for _ in range(100):
            shift[moving] += step
            before, here = here, miss(shift, moving)
            slope = np.maximum((here - before) / np.where(step, step, 1), 1e-12)
            longest = 3 * np.maximum(abs(step), 1)
            step, far = np.clip(-here / slope, -longest, longest), abs(here) > 1e-8
            moving, here, step = moving[far], here[far], step[far]
            if not len(moving):
                break
        return np.asarray(shift)

    def _first_guess(self, means: Array) -> tuple[Array, Array]:
        """Counts y and offsets, such that the shift b(y) + offset gives roughly these means.

        A large mean is near the median, where P(Y > y) is a half. A small one is near P(Y > 0).
        The count and its probability pass smoothly from the one case to the other.
        """
        counts, above = means**2 / (1 + means), means / (1 + 2 * means)
        return counts, -self.kind.rough_quantile(above)

    def _sum_rule(self, mean: float, growth: float, reach: float) -> tuple[Array, Array]:
        """Counts and weights that sum P(Y > y) over all counts, for a distribution near `mean`.

        P(Y > y) can bend sharply in two places, at zero and at the mean. So the counts are cut into
        runs that are short there, and grow by the factor `growth` with the distance. One rule then
        serves every dispersion, from less than a Poisson's to the heaviest tail. The runs end at
        `reach` times the mean or the last count.
        """
        baseline = self.baseline
        farthest = reach * max(mean, baseline.last)
        distances = growth ** np.arange(np.ceil(np.log(farthest) / np.log(growth)) + 2) - 1
        from_zero = 3 * distances
        from_mean = distances * np.sqrt(min(mean, baseline.last) + 1)  # In a Poisson's sd.
        starts = [
            *from_zero[from_zero < mean / 2],
            mean / 2,
            *(mean - from_mean[from_mean < mean / 2]),
            *(mean + from_mean[from_mean < farthest]),
            *baseline.heaps,
        ]
        counts, weights, _ = run_rule(np.unique(np.round(starts)))
        return counts, weights

    def stan_data(self) -> dict[str, Any]:
        """Stan's grid of means, and for each a first guess of its shift and a rule for M.

        Its polynomial is in log(1 + mean), over the range that the training counts span. It passes
        through Chebyshev's points, which keep its error even.
        """
        baseline = self.baseline
        low = np.log1p(baseline.first) - 0.7 if baseline.first >= 5 else 0.0
        high = np.log1p(1.3 * baseline.last)
        size = min(int(np.clip(6 + high - low, 7, 14)) + 4, 16)
        chebyshev = -np.cos(np.pi * (np.arange(size) + 0.5) / size)
        log_means = np.log(np.expm1((low + high) / 2 + (high - low) / 2 * chebyshev))
        guessed_counts, guessed_offsets = self._first_guess(np.exp(log_means))

        rules = [self._sum_rule(mean, growth=2.4, reach=200) for mean in np.exp(log_means)]
        nodes, weights = (np.concatenate(pieces) for pieces in zip(*rules, strict=True))
        point_of_node = np.repeat(np.arange(size), [len(counts) for counts, _ in rules])
        return {
            "G": size,
            "grid_target": log_means,
            "grid_range": np.array([low, high]),
            "grid_solve": np.linalg.inv(np.vander(chebyshev, increasing=True)),
            "grid_basis": baseline.basis(guessed_counts),
            "grid_quantile": -guessed_offsets,
            "grid_change": np.gradient(np.eye(size), axis=0),
            "Q": len(nodes),
            "node_basis": baseline.basis(nodes),
            "node_of": point_of_node + 1,
            "node_weight": weights * (point_of_node == np.arange(size)[:, None]),
        }


def _lagrange_weight(point: int, x: Array) -> Array:
    """The polynomial in x that is 1 at this point of the stencil, and 0 at the others."""
    others = _STENCIL[point != _STENCIL]
    return np.asarray(np.prod([x - other for other in others], axis=0) / np.prod(point - others))
