"""The sampler's settings: cheap at first, and more careful only on the evidence of a trial.

The trial is a short run with steps that are too long on purpose. A posterior that survives it is
safe with ordinary ones. If it diverges, the next trial has shorter steps. Its draws also show
whether the pilot's metric is off, and how slowly the chains mix. They are then thrown away.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.engines.base import Samples, Settings
from stanbdctm.engines.blas import one_blas_thread
from stanbdctm.posterior.convergence import ess_bulk
from stanbdctm.program.outline import Outline
from stanbdctm.sampling.pilot import Pilot
from stanbdctm.sampling.space import Space

WARMUP = 100
"""Enough to find the step size, since the metric is kept."""

TRIALS = ((0.6, 0.88), (0.8, 0.95), (0.95, 0.995))
"""A trial's acceptance rate, and the run's if it never diverges: steps two thirds as long."""

MOST_CAREFUL = 0.999
TRIAL_WARMUP, MOST_WIDENINGS = 40, 2

NEAR_NORMAL, STEEP = 1.25, 2.5
"""On the pilot's steepness, which is 1 for a normal posterior. A steep one skips a trial."""

FEWEST_DRAWS = 400
"""A shorter run costs less with careful steps than with a trial."""

UNTRIED = (0.97, 0.995)
"""The rate of such a run, and that of a steep one."""

EFFICIENCY, MOST_THINNING = 0.15, 4
"""The effective draws that a kept draw should be worth, and the most iterations spent on one."""

CHEAP_DENSE, MILD = 100, 5
"""Beyond this dimension a dense metric costs about as much as a gradient. It is dropped there if,
under a diagonal one, the posterior is at most this many times as long as it is wide."""

SEVEN_STEPS = 500
"""Up to this dimension, the lowest rate crosses a normal posterior in seven leapfrogs."""

MANY_GROUPS = 20
"""A scale learned from fewer has a long tail, which the pilot's steepness does not show."""

_WATCHED = 20


def tuned(
    start: Settings, outline: Outline, pilot: Pilot, run: Callable[[Settings], Samples]
) -> Settings:
    """`start`, with its acceptance rate, thinning and metric settled."""
    cheapest, steep, space = _cheapest(outline, pilot), pilot.steepness > STEEP, pilot.space
    with one_blas_thread():
        start = replace(start, inv_metric=_cheapest_metric(start.inv_metric))
    if pilot.steepness < NEAR_NORMAL and not space.hints.keys() - {"baseline_coef"}:
        return replace(start, adapt_delta=cheapest)
    if start.chains * start.draws < FEWEST_DRAWS:
        return replace(start, adapt_delta=UNTRIED[steep])
    length = int(np.clip(start.draws // 10, 50, 200))
    trial = replace(start, warmup=TRIAL_WARMUP, draws=length).reseeded(200)
    care, widenings = int(steep), 0
    while care < len(TRIALS):
        samples = run(replace(trial, adapt_delta=TRIALS[care][0]))
        points = space.unconstrain(samples.merged(space.parameters))
        trial = continued(trial, space, samples)
        with one_blas_thread():
            wider = _widened(trial.inv_metric, points) if widenings < MOST_WIDENINGS else None
        if wider is not None:
            trial, widenings = replace(trial, inv_metric=wider), widenings + 1
        elif samples.statistics["divergent"].any():
            care += 1
        else:
            break
    thin = np.ceil(EFFICIENCY / _efficiency(points.reshape(start.chains, length, -1)))
    # Where the pilot was far off, so are its starting points.
    origin = trial if widenings else start
    return replace(
        start,
        adapt_delta=(cheapest, *(delta for _, delta in TRIALS[1:]), MOST_CAREFUL)[care],
        inv_metric=trial.inv_metric,
        inits=origin.inits,
        unconstrained_inits=origin.unconstrained_inits,
        thin=int(min(thin, MOST_THINNING)),
    )


def started_at(settings: Settings, space: Space, points: Array) -> Settings:
    """`settings`, with a chain starting at each of `points`."""
    values = space.constrain(points)
    inits = [{name: values[name][chain] for name in values} for chain in range(len(points))]
    return replace(settings, inits=inits, unconstrained_inits=points)


def continued(settings: Settings, space: Space, samples: Samples) -> Settings:
    """`settings`, with each chain starting at its last draw, and the next seed."""
    last = {parameter.name: samples.draws[parameter.name][:, -1] for parameter in space.parameters}
    return started_at(settings.reseeded(1), space, space.unconstrain(last))


def _cheapest(outline: Outline, pilot: Pilot) -> float:
    """The target acceptance rate where nothing speaks for care."""
    if outline.coupled:
        fewest = min(parameter.size for parameter in outline.parameters if parameter.by_group)
        normal = pilot.steepness < NEAR_NORMAL and fewest >= MANY_GROUPS
        if normal and pilot.space.size <= SEVEN_STEPS:
            return 0.6
        # With thousands of dimensions, acceptance falls long before steps are unsafe. These
        # rates keep the step near a quarter of a standard deviation, and so the work linear.
        sizes = np.log([400, 2000, 10_000])
        return round(float(np.interp(np.log(pilot.space.size), sizes, [0.85, 0.8, 0.6])), 2)
    if pilot.steepness < NEAR_NORMAL and not pilot.space.hints:
        return 0.6  # Three leapfrogs cross a normal posterior, which no learned scale has.
    return 0.85 if pilot.steepness < NEAR_NORMAL else TRIALS[0][1]


def _cheapest_metric(inv_metric: Array) -> Array:
    """The metric, or its diagonal where the correlations do not repay their algebra."""
    if inv_metric.ndim == 1 or len(inv_metric) <= CHEAP_DENSE:
        return inv_metric
    variances = np.diag(inv_metric).copy()
    axes = np.linalg.eigvalsh(inv_metric / np.sqrt(np.outer(variances, variances)))
    return variances if axes[-1] < MILD**2 * axes[0] else inv_metric


def _widened(inv_metric: Array, points: Array) -> Array | None:
    """The metric, widened where the draws spread far more than chance explains, if they do."""
    if inv_metric.ndim == 1:
        ratios = points.var(axis=0) / inv_metric
        return inv_metric * np.where(ratios > 2, ratios, 1) if ratios.max() > 6 else None
    root = np.linalg.cholesky(inv_metric)
    ratios, axes = np.linalg.eigh(np.atleast_2d(np.cov(np.linalg.solve(root, points.T))))
    # By chance alone the largest is about this, with a third of the draws effective.
    chance = (1 + np.sqrt(3 * len(root) / len(points))) ** 2
    if ratios.max() < 3 * chance:
        return None
    wider = root @ axes * np.sqrt(np.where(ratios > chance, ratios, 1))
    return np.asarray(wider @ wider.T)


def _efficiency(points: Array) -> float:
    """Effective draws for each iteration, in the slowest coordinates."""
    moves = np.mean(np.diff(points, axis=1) ** 2, axis=(0, 1))
    slowest = np.argsort(moves / np.maximum(points.var(axis=(0, 1)), 1e-300))[:_WATCHED]
    sizes = np.nan_to_num([ess_bulk(points[:, :, i]) for i in slowest], nan=1)
    return float(sizes.min() / points[:, :, 0].size)
