"""Sums over all the outcomes, the counts' unbounded tail included, from few evaluations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.distributions.quadrature import run_rule
from stanbdctm.posterior.distribution import Distribution
from stanbdctm.posterior.draws import Posterior

NEGLIGIBLE = 1e-10
"""A sum stops when no row has more than this probability left, on average over the draws."""

_ONE_BY_ONE = 60
_FARTHEST = 2.0**52


@dataclass(frozen=True)
class Summation:
    """Outcomes and weights such that sum(weights * f(outcomes)) sums a smooth f over outcomes.

    Categories and small counts are taken one by one. Further out, counts come in runs over which
    h changes little.
    """

    outcomes: Array
    weights: Array
    ends_run: Array

    @classmethod
    def of(cls, posterior: Posterior, breaks: Array | None = None) -> "Summation":
        """`breaks` are counts at which f may jump, so that a run must start there."""
        design = posterior.design
        if design.outcomes.bounded:
            return cls(*run_rule(np.arange(design.outcomes.highest + 1)))
        # With a scale or cs(), some rows' h is far steeper than the baseline.
        finer = 4 if design.scale or design.shape else 1
        counts, heights = _steep_baseline(posterior)
        heights = heights * finer
        inside = _runs_inside(counts, heights, max(design.baseline.first, design.response.smallest))
        beyond = _runs_beyond(counts[-2], heights[-1] - heights[-2], 0.2 / finer)
        jumps = np.array(
            [design.response.smallest, *design.baseline.jumps, *([] if breaks is None else breaks)]
        )
        return cls(*run_rule(np.unique([*inside, *beyond, *jumps[np.isfinite(jumps)]])))

    def survival(self, block: Distribution) -> Iterator[tuple[float, float, Array]]:
        """Each outcome y, its weight, and P(Y > y) for each row and draw, until none is left."""
        for i, outcome in enumerate(self.outcomes):
            above = block.above(outcome)
            yield outcome, self.weights[i], above
            if self.ends_run[i] and i % 2 and above.mean(axis=1).max() < NEGLIGIBLE:
                return


def _steep_baseline(posterior: Posterior) -> tuple[Array, Array]:
    """Counts from 0 to one past the spline's last, and there an h steeper than most rows'."""
    design, baseline = posterior.design, posterior.design.baseline
    even_in_logs = np.expm1(np.linspace(0, np.log1p(baseline.last), 2000))
    even = np.linspace(baseline.first, baseline.last, 2000)
    counts = np.unique(np.floor([*even_in_logs, *even, baseline.last + 1]))
    return counts, baseline.steep_heights(posterior.thinned(200).draws, design.on_spline(counts))


def _runs_inside(counts: Array, heights: Array, first: int) -> list[float]:
    """Where runs start along the spline: each climbs h by a half, and grows by at most a half."""
    starts, last, at_first = [0.0], counts[-2], np.interp(first, counts, heights)
    while (start := starts[-1]) <= last:
        here = np.interp(start, counts, heights)
        # Far below the training counts h is too low for its changes to matter.
        climb = 0.5 + max(at_first - here, 0) / 8
        end = min(np.interp(here + climb, heights, counts), 1.5 * start, last)
        starts.append(start + 1 if start < _ONE_BY_ONE else max(start + 1, np.floor(end)))
    return starts


def _runs_beyond(last: float, step: float, growth: float) -> list[float]:
    """Where runs start in the tail, in which h climbs by `step` a count: ever further apart."""
    starts, least = [last + 1], max(1.0, np.floor(1.5 / max(step, 1e-15)))
    while starts[-1] < _FARTHEST:
        starts.append(starts[-1] + max(least, np.floor(growth * (starts[-1] - last))))
    return starts
