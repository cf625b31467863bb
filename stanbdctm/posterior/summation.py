"""Sums over all the outcomes, the counts' unbounded tail included, from few evaluations.

A mean is the sum of P(Y > y) over every count, and counts can run into the millions. But P(Y > y)
is smooth, so the counts are cut into runs, and three points stand for each run. A run must be short
enough that no row's P(Y > y) falls far within it. That is judged on a guide: a curve like the
transformation h, but steeper than most rows have it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.distributions.quadrature import run_rule
from stanbdctm.posterior.distribution import WALKED, Distribution
from stanbdctm.posterior.draws import Posterior

NEGLIGIBLE = 1e-10
"""A sum stops when no row has more than this probability left, on average over the draws."""

_ONE_BY_ONE = 60
"""Counts below this are runs of their own."""

_CLIMB, _TAIL_CLIMB = 0.5, 1.5
"""How far the guide climbs in one run among the training counts, and in the first beyond them."""

_TAIL_GROWTH = 0.2
"""Further out, a run's length is this share of its distance from the training counts."""

_FINER = 4
"""How many times shorter runs are where terms can make a row's h steeper than the baseline."""

_FARTHEST = 2.0**52


@dataclass(frozen=True)
class Summation:
    """Outcomes and weights such that sum(weights * f(outcomes)) sums a smooth f over outcomes.

    `ends_run` marks the last of each run's points. Categories are taken one by one.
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
        family, smallest = design.family, design.response.smallest
        finer = _FINER if design.scale or design.shape else 1
        counts = _guide_counts(family.first, family.last)
        guide = finer * family.steep_heights(design.setting, posterior.thinned(200).draws, counts)
        starts = np.array(
            [
                *_runs_among_the_data(counts, guide, max(family.first, smallest)),
                *_runs_in_the_tail(family.last, guide[-1] - guide[-2], _TAIL_GROWTH / finer),
                smallest,
                *range(0 if family.learns_shape else WALKED),
                *family.heaps,
                *([] if breaks is None else breaks),
            ]
        )
        return cls(*run_rule(np.unique(starts[np.isfinite(starts)])))

    def survival(
        self, block: Distribution, negligible: float = NEGLIGIBLE
    ) -> Iterator[tuple[float, float, Array]]:
        """Each outcome y, its weight, and P(Y > y) for each row and draw, until none is left."""
        for i, outcome in enumerate(self.outcomes):
            above = block.above(outcome)
            yield outcome, self.weights[i], above
            # To look costs a pass over the block, so every other chance is skipped.
            if self.ends_run[i] and i % 2 and above.mean(axis=1).max() < negligible:
                return


def _guide_counts(first: int, last: int) -> Array:
    """Where to evaluate the guide: closely from 0 to the last training count, and at the next."""
    even_in_logs = np.expm1(np.linspace(0, np.log1p(last), 2000))
    return np.unique(np.floor([*even_in_logs, *np.linspace(first, last, 2000), last + 1]))


def _runs_among_the_data(counts: Array, guide: Array, first: int) -> list[float]:
    """The first count of each run, from 0 to just past the last training count."""
    starts, last, at_first = [0.0], counts[-2], np.interp(first, counts, guide)
    while (start := starts[-1]) <= last:
        height = np.interp(start, counts, guide)
        # Far below the training counts P(Y > y) is all but 1, so runs may climb further there.
        climb = _CLIMB + max(at_first - height, 0) / 8
        climbed_at = np.interp(height + climb, guide, counts)
        longest = np.floor(min(climbed_at, 1.5 * start, last))
        starts.append(start + 1 if start < _ONE_BY_ONE else max(start + 1, longest))
    return starts


def _runs_in_the_tail(last: float, step: float, growth: float) -> list[float]:
    """The first count of each run beyond `last`, where the guide climbs by `step` a count."""
    starts, shortest = [last + 1.0], max(1.0, np.floor(_TAIL_CLIMB / max(step, 1e-15)))
    while starts[-1] < _FARTHEST:
        starts.append(starts[-1] + max(shortest, np.floor(growth * (starts[-1] - last))))
    return starts
