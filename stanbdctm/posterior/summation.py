"""Sums over all the outcomes, the counts' unbounded tail included, from few evaluations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.posterior.transformation import Posterior, Transformation

NEGLIGIBLE = 1e-10
"""A sum stops when no row has more than this probability left, on average over the draws."""

_EXACT_UP_TO = 60
_FARTHEST = 2.0**52


@dataclass(frozen=True)
class Summation:
    """Outcomes and weights such that sum(weights * f(outcomes)) sums a smooth f over outcomes.

    Small counts are taken one by one. Further out they come in runs over which h changes
    little, each summed by a three-point rule that is exact for polynomials of degree five.
    """

    outcomes: Array
    weights: Array
    rise: Array
    ends_run: Array

    @classmethod
    def of(cls, posterior: Posterior, breaks: Array | None = None) -> "Summation":
        """`breaks` are counts at which f may jump, so that a run must start there."""
        design = posterior.design
        if design.response.levels is not None:
            starts = np.arange(design.baseline.last + 2.0)
        else:
            starts = _run_starts(posterior)
            if breaks is not None:
                starts = np.union1d(starts, breaks[np.isfinite(breaks)])
        lengths = np.diff(starts)
        nodes, weights = [], []
        for start, length in zip(starts, lengths, strict=False):
            if length <= 3:
                nodes.append(start + np.arange(length))
                weights.append(np.ones(int(length)))
            else:
                reach = np.sqrt((3 * length**2 - 7) / 20)
                side = length * (length**2 - 1) / (24 * reach**2)
                nodes.append(start + (length - 1) / 2 + reach * np.array([-1, 0, 1]))
                weights.append(np.array([side, length - 2 * side, side]))
        outcomes = np.concatenate(nodes)
        ends = np.isin(np.arange(len(outcomes)), np.cumsum([len(run) for run in nodes]) - 1)
        return cls(outcomes, np.concatenate(weights), design.rise(outcomes), ends)

    def survival(self, block: Transformation) -> Iterator[tuple[float, float, Array]]:
        """Each outcome y, its weight, and P(Y > y) for each row and draw, until none is left."""
        for i, outcome in enumerate(self.outcomes):
            above = block.above(block.at(self.outcomes[i : i + 1], self.rise[i : i + 1]))
            yield outcome, self.weights[i], above
            if self.ends_run[i] and i % 2 and above.mean(axis=1).max() < NEGLIGIBLE:
                return


def _run_starts(posterior: Posterior) -> Array:
    design = posterior.design
    baseline = design.baseline
    steep = np.quantile(baseline.gaps(posterior.thinned(200).draws), 0.9, axis=0)
    if design.scale or design.shape:
        steep *= 4  # Some rows' h is steeper than the baseline.
    spline = np.unique(np.floor(np.expm1(np.linspace(0, np.log1p(baseline.last), 2000))))
    spline = np.union1d(spline, np.floor(np.linspace(baseline.first, baseline.last, 2000)))
    height = design.rise(np.append(spline, baseline.last + 1)) @ steep

    starts = [0.0]
    low_edge = max(baseline.first, design.response.smallest)
    while starts[-1] <= baseline.last:
        start = starts[-1]
        here = np.interp(start, spline, height[:-1])
        # Far below the training counts h is too low for its changes to matter.
        change = (
            0.5
            if start >= low_edge
            else 0.5 + (np.interp(low_edge, spline, height[:-1]) - here) / 8
        )
        end = min(np.interp(here + change, height[:-1], spline), 1.5 * start, baseline.last)
        starts.append(start + 1 if start < _EXACT_UP_TO else max(start + 1, np.floor(end)))
    least = max(1.0, np.floor(1.5 / max(height[-1] - height[-2], 1e-15)))
    while starts[-1] < _FARTHEST:
        starts.append(starts[-1] + max(least, np.floor(0.2 * (starts[-1] - baseline.last))))
    return np.union1d(starts, [design.response.smallest])
