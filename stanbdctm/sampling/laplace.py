"""Draws from the pilot's normal approximation, and a check of how good it is."""

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.posterior.arviz_bridge import smoothed_log_weights
from stanbdctm.sampling.problem import Problem

_CHECKED_DRAWS = 1000


def approximate(problem: Problem, count: int, seed: int) -> tuple[dict[str, Array], float]:
    """`count` draws, and the Pareto k of the importance ratios of posterior to approximation."""
    pilot, random = problem.pilot, np.random.default_rng(seed)
    normal = random.standard_normal((max(count, _CHECKED_DRAWS), pilot.space.size))
    points = pilot.mode + pilot.curvature.deviations(normal)
    log_ratios = problem.values()(points[:_CHECKED_DRAWS])
    log_ratios += np.sum(normal[:_CHECKED_DRAWS] ** 2, axis=1) / 2
    return pilot.space.constrain(points[:count]), smoothed(log_ratios)[1]


def smoothed(log_ratios: Array) -> tuple[Array, float]:
    """Pareto-smoothed log importance weights, and their k."""
    weights, k = smoothed_log_weights(np.maximum(log_ratios, log_ratios.max() - 1e4)[None])
    return weights[0], float(k[0])
