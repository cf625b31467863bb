"""Draws from the pilot's normal approximation, as they are or corrected by Metropolis's rule.

The second is an independence sampler, with exact draws at one density evaluation each. Its
proposals do not depend on where a chain is, so they must cover the whole posterior. They are
Student's t around the approximation, which a first batch moves and reshapes by its importance
weights. That batch is thrown away, so the kept chains have a fixed proposal.
"""

import itertools
from functools import partial

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.engines.engine import Progress, Settings, one_blas_thread
from stanbdctm.errors import InputError
from stanbdctm.posterior.arviz_bridge import smoothed_log_weights
from stanbdctm.sampling.problem import Problem

METROPOLIS_WARMUP = 250
"""Proposals in the first batch, for each chain."""

MOST_PARAMETERS = 100
"""Beyond this, even a normal posterior accepts few such proposals."""


def laplace(problem: Problem, count: int, seed: int) -> tuple[dict[str, Array], float]:
    """`count` draws, and the Pareto k of 1000 importance ratios of posterior to approximation."""
    pilot, random = problem.pilot, np.random.default_rng(seed)
    normal = random.standard_normal((max(count, 1000), pilot.space.size))
    points = pilot.mode + pilot.curvature.deviations(normal)
    log_ratios = problem.log_densities()(points[:1000]) + np.sum(normal[:1000] ** 2, axis=1) / 2
    return pilot.space.constrain(points[:count]), _pareto_smoothed(log_ratios)[1]


def _pareto_smoothed(log_ratios: Array) -> tuple[Array, float]:
    """Pareto-smoothed log importance weights, and their k."""
    weights, k = smoothed_log_weights(np.maximum(log_ratios, log_ratios.max() - 1e4)[None])
    return weights[0], float(k[0])


def check_metropolis_size(problem: Problem) -> None:
    """Refuse a model that the method cannot serve, before any work."""
    if problem.size > MOST_PARAMETERS:
        raise InputError(
            f'method="metropolis" takes at most {MOST_PARAMETERS} parameters, and this model has '
            f'{problem.size:,}. Use method="nuts".'
        )


def metropolis(
    problem: Problem, settings: Settings, progress: Progress | None
) -> tuple[dict[str, Array], float]:
    """The chains, one after another, and the Pareto k of their proposals' importance ratios."""
    pilot, log_densities = problem.pilot, problem.log_densities()
    random, batches = np.random.default_rng(settings.seed), itertools.count()

    def propose(centre: Array, spread: Array, count: int) -> tuple[Array, Array]:
        """Points from a t with 15 degrees of freedom, and log(posterior / proposal) + constant."""
        standard = random.standard_normal((count, len(centre)))
        standard /= np.sqrt(random.chisquare(15, (count, 1)) / 15)
        points = centre + standard @ np.linalg.cholesky(spread).T
        log_proposal = -(15 + len(centre)) / 2 * np.log1p(np.sum(standard**2, axis=1) / 15)
        # The bar adds up what it is told of each chain, and here each batch stands for one.
        advance = partial(progress, next(batches)) if progress else None
        return points, log_densities(points, advance) - log_proposal

    with one_blas_thread():
        centre, spread = pilot.mode, settings.inv_metric
        spread = np.diag(spread) if spread.ndim == 1 else spread
        if settings.warmup:
            first_batch = propose(centre, spread, settings.chains * settings.warmup)
            centre, spread = _weighted_moments(centre, spread, *first_batch)
        points, log_ratios = propose(centre, spread, settings.chains * settings.draws)
    chains = np.arange(len(points)).reshape(settings.chains, -1)
    visited = np.concatenate([chain[_accepted(log_ratios[chain], random)] for chain in chains])
    return pilot.space.constrain(points[visited]), _pareto_smoothed(log_ratios)[1]


def _accepted(log_ratios: Array, random: np.random.Generator) -> Array:
    """The chain's state after each proposal. It moves with the probability min(1, r_new / r_old).

    It starts at a proposal that is drawn in proportion to its importance ratio r.
    """
    state = int(np.argmax(log_ratios + random.gumbel(size=len(log_ratios))))
    visited = np.empty(len(log_ratios), dtype=int)
    for i, minus_log_uniform in enumerate(random.exponential(size=len(log_ratios))):
        if log_ratios[i] + minus_log_uniform > log_ratios[state]:
            state = i
        visited[i] = state
    return visited


def _weighted_moments(
    centre: Array, spread: Array, points: Array, log_ratios: Array
) -> tuple[Array, Array]:
    """The old moments, moved by the share ESS / (ESS + 3 dimensions) towards the weighted ones."""
    weights = np.exp(_pareto_smoothed(log_ratios)[0])
    weights /= weights.sum()
    share, mean = 1 / (1 + 3 * len(centre) * (weights @ weights)), weights @ points
    covariance = (points - mean).T * weights @ (points - mean)
    return centre + share * (mean - centre), spread + share * (covariance - spread)
