"""LOO from the Laplace approximation, in closed form.

Importance sampling from a normal approximation inherits every flaw of its tails. Here each row's
log likelihood is expanded to second order around the mode instead, which needs no tails, and the
expectations that LOO takes are then those of a normal distribution.
"""

import numpy as np

from stanbdctm.arrays import Array, summing
from stanbdctm.checks.observations import Observations
from stanbdctm.design.design import Design
from stanbdctm.posterior.draws import Posterior
from stanbdctm.sampling.pilot import Pilot

DIRECTIONS = 100
"""With more parameters than this, as many random directions stand in for their axes."""

_STEP = 0.05
_TRUSTED_LEVERAGE = 0.3
"""Leverage beyond this counts to first order only, as in WAIC.

A row's likelihood levels off where a quadratic keeps falling. Taken at its word, the quadratic
overcharges thin-tailed links for the largest count.
"""


def approximate_loo(
    design: Design, pilot: Pilot, rows: Observations, seed: int
) -> tuple[Array, Array, Array, Array]:
    """For one unit of each row: its elpd, what leaving it out costs, its leverage and its score.

    Were the posterior normal, the leverage would be the Pareto k of importance sampling. The score
    is the log likelihood's gradient, in units in which the posterior's covariance is the identity.
    """
    steps = _STEP * _directions(pilot, np.random.default_rng(seed))
    points = pilot.mode + np.vstack([np.zeros_like(pilot.mode), steps, -steps])
    moved = Posterior(design, pilot.space.constrain(points))
    (at_mode, bend), scores = np.empty((2, len(rows))), np.empty((len(rows), len(steps)))
    for place, log in rows.log_likelihood(moved):
        at_mode[place] = log[:, 0]
        ahead, behind = np.hsplit((log[:, 1:] - log[:, :1]) / _STEP, 2)
        scores[place] = (ahead - behind) / 2
        bend[place] = -np.sum(ahead + behind, axis=1) / _STEP
    variance = np.sum(scores**2, axis=1)
    each = rows.weights / rows.units  # One unit's weight: 1, but in a survey.
    bounded = np.clip(bend, -0.5, _TRUSTED_LEVERAGE / np.maximum(each, 1))

    def log_moment(power: Array) -> Array:
        """log E[(likelihood / its value at the mode) ^ power]."""
        narrowing = np.maximum(1 + power * bounded, 1 - _TRUSTED_LEVERAGE)
        return np.asarray((power**2 * variance / narrowing - np.log(narrowing)) / 2)

    elpd = at_mode + log_moment(1 - each) - log_moment(-each) - (bend - bounded) / 2
    return elpd, at_mode - elpd, each * bend, scores


def cost_of_clusters(scores: Array, weights: Array, units: Array, cluster: Array) -> Array:
    """What a unit further loses, to first order, when the rest of its cluster is left out too."""
    totals = (summing(cluster) @ (weights[:, None] * scores))[cluster]
    return np.asarray(np.sum(scores * (totals - (weights / units)[:, None] * scores), axis=1))


def _directions(pilot: Pilot, random: np.random.Generator) -> Array:
    """Vectors whose outer products sum to the posterior's covariance, or do so on average."""
    size = pilot.space.size
    if size <= DIRECTIONS:
        return pilot.curvature.deviations(np.eye(size))
    signs = random.choice([-1.0, 1.0], (DIRECTIONS, size))
    return pilot.curvature.deviations(signs / np.sqrt(DIRECTIONS))
