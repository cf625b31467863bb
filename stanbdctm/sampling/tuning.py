"""The sampler's settings: cheap at first, and more careful only on the evidence of a trial.

The trial is a short run with steps that are too long on purpose. A posterior that survives it is
safe with ordinary ones, and how often it diverges says how much shorter they must be. Its draws
also show whether the pilot's metric is off, and how slowly the chains mix. They are then thrown
away.

A short trial can miss a rare steep place. The full run is then treated as one more trial: it is
thrown away, and a more careful one is kept whatever it shows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.engines.base import Samples, Settings
from stanbdctm.engines.blas import one_blas_thread
from stanbdctm.posterior import summary
from stanbdctm.posterior.convergence import ess_bulk
from stanbdctm.posterior.transformation import Posterior
from stanbdctm.program.outline import Outline
from stanbdctm.sampling.pilot import Pilot

WARMUP = 100
"""Enough to find the step size, since the metric is kept."""

TRIAL_DELTA, TRIAL_WARMUP, MOST_TRIALS = 0.6, 40, 3
LADDER = (0.97, 0.995, 0.999)
"""The careful acceptance rates. Each mark that a model passes takes it one step up."""

AFTER_CLEAN_TRIAL = 0.95
"""The first of those rates, where only steepness asks for it and the trial never diverged."""

DIVERGED_MARKS = (0, 0.008, 0.03)
"""On the share of the trial's iterations that diverged."""

NEAR_NORMAL, STEEP_MARKS = 1.25, (2.5, 4)
"""On the pilot's steepness, which is 1 for a normal posterior."""

FEWEST_DRAWS = 400
"""A shorter run costs less with careful steps than with a trial."""

EFFICIENCY, MOST_THINNING = 0.15, 4
"""The effective draws that a kept draw should be worth, and the most iterations spent on one."""

FULL_DRAWS = 1000
"""With fewer in a chain, a high R-hat says that the run was short, and not that it mixed badly."""

_WATCHED = 20


def tuned(
    start: Settings, outline: Outline, pilot: Pilot, run: Callable[[Settings], Samples]
) -> Settings:
    """`start`, with its acceptance rate, thinning and metric settled."""
    care = sum(pilot.steepness > mark for mark in STEEP_MARKS)
    ladder = (_cheapest(outline, pilot), *LADDER)
    if pilot.steepness < NEAR_NORMAL and not pilot.space.hints.keys() - {"baseline_coef"}:
        return replace(start, adapt_delta=ladder[0])
    if start.chains * start.draws < FEWEST_DRAWS:
        return replace(start, adapt_delta=ladder[max(care, 1)])
    length = int(np.clip(start.draws // 10, 50, 200))
    trial = replace(start, adapt_delta=TRIAL_DELTA, warmup=TRIAL_WARMUP, draws=length)
    for number in range(1, MOST_TRIALS + 1):
        samples = run(replace(trial, seed=_seed(start, number)))
        points = pilot.space.unconstrain(samples.merged(pilot.space.parameters))
        with one_blas_thread():
            wider = _widened(trial.inv_metric, points)
        if wider is None or number == MOST_TRIALS:
            break
        trial = replace(trial, inv_metric=wider)
    diverged = samples.statistics["divergent"].mean()
    care += sum(diverged > mark for mark in DIVERGED_MARKS)
    delta = AFTER_CLEAN_TRIAL if care == 1 and not diverged else ladder[min(care, len(LADDER))]
    thin = np.ceil(EFFICIENCY / _efficiency(points.reshape(start.chains, length, -1)))
    return replace(
        start,
        adapt_delta=delta,
        inv_metric=trial.inv_metric,
        thin=int(min(thin, MOST_THINNING)),
    )


def more_careful(used: Settings, design: Design, samples: Samples) -> Settings | None:
    """Settings for a second start, if the run would raise a warning that they could prevent."""
    delta, thin = used.adapt_delta, used.thin
    if used.chains * used.draws >= FEWEST_DRAWS and samples.statistics["divergent"].any():
        delta = min((rung for rung in LADDER[1:] if rung > delta), default=delta)
    if used.draws >= FULL_DRAWS and _mixes_badly(design, samples, used.chains):
        thin = thin + 2
    if (delta, thin) == (used.adapt_delta, used.thin):
        return None
    return replace(used, adapt_delta=delta, thin=thin, seed=_seed(used, MOST_TRIALS + 1))


def _mixes_badly(design: Design, samples: Samples, chains: int) -> bool:
    reported = summary.reported(Posterior(design, samples.merged(design.parameters())))
    # Where one draw hardly depends on the last, the costlier measures are sure to pass.
    sticky = {k: v for k, v in reported.items() if np.mean(np.diff(v) ** 2) < 1.4 * v.var()}
    if not sticky:
        return False
    mixing = summary.mixing(sticky, chains)
    few = mixing[["ess_bulk", "ess_tail"]].min(axis=None) < 100 * chains
    return bool(few or mixing["r_hat"].max() > 1.01)


def _seed(start: Settings, number: int) -> int:
    """A seed for each run, so that no chain retraces another."""
    return (start.seed + 7919 * number) % 2**32


def _cheapest(outline: Outline, pilot: Pilot) -> float:
    """The target acceptance rate where nothing speaks for care."""
    if outline.led:
        # With thousands of dimensions, acceptance falls long before steps are unsafe. These
        # rates keep the step near a quarter of a standard deviation, and so the work linear.
        sizes = np.log([400, 2000, 10_000])
        return round(float(np.interp(np.log(pilot.space.size), sizes, [0.85, 0.8, 0.6])), 2)
    if pilot.steepness < NEAR_NORMAL and not pilot.space.hints:
        return 0.6  # Three leapfrogs cross a normal posterior, which no learned scale has.
    return 0.85 if pilot.steepness < NEAR_NORMAL else 0.88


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
