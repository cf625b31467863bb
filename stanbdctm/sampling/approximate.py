"""Draws from the pilot's approximation, as they are or corrected by Metropolis's rule."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.engines.engine import Progress, Settings, one_blas_thread
from stanbdctm.errors import InputError
from stanbdctm.posterior.arviz_bridge import smoothed_log_weights
from stanbdctm.sampling.pilot import NEAR_NORMAL
from stanbdctm.sampling.problem import Problem

# Draws from the pilot's normal approximation, and a check of how good it is.


_CHECKED_DRAWS = 1000


def laplace(problem: Problem, count: int, seed: int) -> tuple[dict[str, Array], float]:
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


# Exact draws at one density evaluation each: the pilot proposes, and Metropolis's rule corrects.
#
# Proposals do not depend on where a chain is, so they must cover the whole posterior. They are
# Student's t around the pilot's normal approximation, which a first batch moves and reshapes by its
# importance weights. That batch is thrown away, so the kept chains have a fixed proposal.


METROPOLIS_WARMUP = 250
"""Proposals in the first batch, for each chain."""

MOST_PARAMETERS = 100
"""Beyond this, even a normal posterior accepts few such proposals."""

_MANY_ROWS, _FEW_PARAMETERS = 200_000, 30
_DEGREES = 15


def suits_metropolis(problem: Problem) -> bool:
    """Whether NUTS would take minutes where this method is likely to work."""
    return len(problem.rows.low) >= _MANY_ROWS and _size(problem) <= _FEW_PARAMETERS


def metropolis_may_work(problem: Problem) -> bool:
    """Whether the posterior is small and near enough to normal for its proposals."""
    return _size(problem) <= _FEW_PARAMETERS and problem.pilot.steepness < NEAR_NORMAL


def _size(problem: Problem) -> int:
    return sum(parameter.size for parameter in problem.outline.parameters)


def check_metropolis_size(problem: Problem) -> None:
    """Refuse a model that the method cannot serve, before any work."""
    if (size := _size(problem)) > MOST_PARAMETERS:
        raise InputError(
            f'method="metropolis" takes at most {MOST_PARAMETERS} parameters, and this model has '
            f'{size:,}. Use method="nuts".'
        )


def metropolis(
    problem: Problem, settings: Settings, progress: Progress | None
) -> tuple[dict[str, Array], float]:
    """The chains, one after another, and the Pareto k of their proposals' importance ratios."""
    pilot, values = problem.pilot, problem.values()
    random, batches = np.random.default_rng(settings.seed), itertools.count()

    def log_density(points: Array) -> Array:
        # The bar adds up what it is told of each chain, and here each batch stands for one.
        return values(points, partial(progress, next(batches)) if progress else None)

    with one_blas_thread():
        centre, spread = pilot.mode, settings.inv_metric
        spread = np.diag(spread) if spread.ndim == 1 else spread
        if settings.warmup:
            count = settings.chains * settings.warmup
            first = _proposals(log_density, centre, spread, count, random)
            centre, spread = _refitted(centre, spread, *first)
        count = settings.chains * settings.draws
        points, log_ratios = _proposals(log_density, centre, spread, count, random)
    chains = np.arange(count).reshape(settings.chains, -1)
    visited = np.concatenate([own[walk(log_ratios[own], random)] for own in chains])
    return pilot.space.constrain(points[visited]), smoothed(log_ratios)[1]


def walk(log_ratios: Array, random: np.random.Generator) -> Array:
    """Which proposal a chain holds after each one. It starts at one drawn by its ratio."""
    held = int(np.argmax(log_ratios + random.gumbel(size=len(log_ratios))))
    visited = np.empty(len(log_ratios), dtype=int)
    for i, allowance in enumerate(random.exponential(size=len(log_ratios))):
        if log_ratios[i] + allowance > log_ratios[held]:
            held = i
        visited[i] = held
    return visited


def _proposals(
    log_density: Callable[[Array], Array],
    centre: Array,
    spread: Array,
    count: int,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """Points, and the log of the posterior's density over theirs, up to a constant."""
    standard = random.standard_normal((count, len(centre)))
    standard /= np.sqrt(random.chisquare(_DEGREES, (count, 1)) / _DEGREES)
    points = centre + standard @ np.linalg.cholesky(spread).T
    own = -(_DEGREES + len(centre)) / 2 * np.log1p(np.sum(standard**2, axis=1) / _DEGREES)
    return points, log_density(points) - own


def _refitted(
    centre: Array, spread: Array, points: Array, log_ratios: Array
) -> tuple[Array, Array]:
    """The weighted moments, trusted as far as the batch has effective draws for each dimension."""
    weights = np.exp(smoothed(log_ratios)[0])
    weights /= weights.sum()
    trust, mean = 1 / (1 + 3 * len(centre) * (weights @ weights)), weights @ points
    seen = (points - mean).T * weights @ (points - mean)
    return centre + trust * (mean - centre), spread + trust * (seen - spread)
