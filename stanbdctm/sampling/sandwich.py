"""Gives a survey's draws the sandwich covariance (Williams and Savitsky, 2021).

Weights that sum to the number of rows make the posterior centre right, but its covariance is the
inverse of A, the curvature. Under repeated sampling it should be A^-1 (J + P) A^-1, where J is the
design's covariance of the sum of the rows' weighted scores, and P is the prior's curvature. A
linear map takes the draws there, with the scales of penalties held at their mean.
"""

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.checks.observations import Observations
from stanbdctm.design.survey import Survey
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.posterior.draws import Posterior
from stanbdctm.sampling.problem import Problem
from stanbdctm.sampling.space import Space

_STEP = 1e-4


def adjusted(
    problem: Problem, rows: Observations, survey: Survey, draws: dict[str, Array]
) -> dict[str, Array]:
    """The draws, spread as the design's weights, strata and clusters require."""
    space = problem.pilot.space
    scales = {p.name for p in space.parameters if p.hyper}
    held = {n: np.full_like(v, v.mean()) if n in scales else v for n, v in draws.items()}
    points = space.unconstrain(held)
    centre, free = points.mean(axis=0), np.setdiff1d(np.arange(space.size), space.scales)
    steps = _STEP * np.eye(space.size)[free]

    def curvature(prior_only: int) -> Array:
        density = Density(problem.code(), as_json(problem.data() | {"prior_only": prior_only}))
        changes = np.array([density(centre - s)[1] - density(centre + s)[1] for s in steps])[
            :, free
        ]
        return np.asarray((changes + changes.T) / (4 * _STEP))

    whole, prior = curvature(0), curvature(1)
    root = _power(whole, -0.5)
    deviations = survey.deviations(_scores(problem, space, rows, centre, steps)) @ root
    spread = _spread(deviations, root @ prior @ root, survey.degrees_of_freedom)
    stretch = root @ _power(spread, 0.5) @ _power(whole, 0.5)
    points[:, free] = centre[free] + (points - centre)[:, free] @ stretch.T
    return space.constrain(points) | {name: draws[name] for name in scales}


def _scores(
    problem: Problem, space: Space, rows: Observations, centre: Array, steps: Array
) -> Array:
    """The gradient of each row's weighted log likelihood."""
    moved = Posterior(problem.design, space.constrain(np.vstack([centre + steps, centre - steps])))
    scores = np.empty((len(rows), len(steps)))
    for place, log in rows.log_likelihood(moved):
        ahead, behind = np.hsplit(log, 2)
        scores[place] = rows.weights[place, None] * (ahead - behind) / (2 * _STEP)
    return scores


def _spread(deviations: Array, prior: Array, freedom: int) -> Array:
    """J + P, in units in which A is the identity.

    J is itself estimated, so it is widened to the variance of a t distribution. The clusters
    show it in no more directions than they have degrees of freedom. In the others it would be
    zero, so there it is what the model says, A - P.
    """
    variances, directions = np.linalg.eigh(deviations.T @ deviations)
    unseen = directions[:, : max(len(variances) - freedom, 0)]
    assumed = unseen @ unseen.T @ (np.eye(len(prior)) - prior) @ unseen @ unseen.T
    widening = freedom / max(freedom - 2, 1)
    return np.asarray(directions * variances * widening @ directions.T + assumed + prior)


def _power(matrix: Array, exponent: float) -> Array:
    """Of a symmetric matrix. A heavy-tailed prior can curve the wrong way, hence the floor."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(abs(values), 1e-3) ** exponent @ vectors.T)
