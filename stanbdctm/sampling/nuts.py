"""How NUTS is run: cheaply at first, and with more care only where its draws call for it.

The chains run in rounds, each from where the last one stopped. A round can show three faults, and
each has one remedy. If the metric does not fit the draws, it is refitted. If a transition diverges,
the steps are shortened. If the chains mix slowly, they go on for longer. The first rounds are short
trials, whose steps are too long on purpose, so that most faults show while they are cheap to mend.
"""

from dataclasses import dataclass, replace

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.engines.engine import MAX_TREEDEPTH, Samples, Settings, one_blas_thread, progress_bar
from stanbdctm.posterior import health, summary
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.summary import ess_bulk
from stanbdctm.sampling import curvature
from stanbdctm.sampling.pilot import NEAR_NORMAL, STEEP, Pilot
from stanbdctm.sampling.rounds import Chains, continued

FEWEST_DRAWS = 400
"""A run with fewer draws in all costs less with careful steps than with a trial."""

FULL_DRAWS = 1000
"""With fewer in a chain, a high R-hat says that the run was short, and not that it mixed badly."""

TRIAL_WARMUP, TRIAL_RATE, TRIAL_DEPTH = 40, 0.6, 6
MOST_TRIALS, MOST_REFITS, MOST_RESTARTS = 8, 3, 2

USUAL_STEPS = 7.0
"""The leapfrogs in an iteration, until a trial says otherwise."""

MISFIT = 1.7
"""A metric is refitted if that changes some width by this factor. Chance alone gives up to 1.4."""

SHORTER = 2 / 3
"""A run's steps relative to those of a trial that never diverged, and a trial's relative to those
of one that did. A run that diverges starts again with its steps shortened twice."""

SAFE_STEP = 0.25
"""In standard deviations. Among thousands of nearly normal parameters it is the acceptance rate
that holds steps below this, long before they are unsafe, so they need no margin."""

PARTS = 4

CROSSING = 2.0
"""In standard deviations, the length of a path that gives most of an independent draw. NUTS goes
up to three times as far, for accuracy that a costly fit can do without."""

EFFICIENT = 0.2
"""The effective draws that a kept draw should be worth, in the slowest parameter."""

ENOUGH = 120
"""Effective draws for each chain. A fit warns under 100, so a run that stops has room to spare."""

LONGEST, MOST_STEPS = 8, 400
"""A run goes no further once a kept draw has cost this many iterations, or leapfrogs."""

_MOST_THINNING, _WATCHED = 4, 10


@dataclass(frozen=True)
class Tried:
    """What the trials found: settings with a fixed step, and what to expect of them.

    `steps` are the leapfrogs in an iteration. `iterations` is how many each chain has behind it.
    """

    settings: Settings
    steps: float
    iterations: int


def untried(start: Settings, pilot: Pilot) -> Settings:
    """The settings of a run that is too short for a trial."""
    rate = 0.9 if pilot.steepness < NEAR_NORMAL else 0.97 if pilot.steepness < STEEP else 0.995
    return replace(start, adapt_delta=rate)


def tried(start: Settings, pilot: Pilot, chains: Chains) -> Tried:
    """Run trials until one shows no fault."""
    length = int(np.clip(start.draws // 10, 50, 200))
    trial = replace(start, warmup=TRIAL_WARMUP, draws=length, adapt_delta=TRIAL_RATE)
    trial = replace(trial, max_depth=TRIAL_DEPTH).reseeded(200)
    refits, iterations, steps, shortened = 0, 0, USUAL_STEPS, False
    for left in reversed(range(MOST_TRIALS)):
        chains.expect(steps * (length + start.draws))
        samples = chains.trial(trial)
        iterations += trial.warmup + length
        points, found = chains.points(samples), samples.statistics
        step, steps = float(np.median(found["stepsize"])), float(found["n_leapfrog"].mean())
        trial = replace(continued(trial, pilot.space, samples), warmup=0, step_size=step)
        rate = float(found["accept_stat"].mean())
        better = (
            _refitted(trial.inv_metric, points, pilot, chains) if refits < MOST_REFITS else None
        )
        if better is not None and left:
            # The new metric needs a new step, as careful as any that was shortened.
            trial = replace(trial, inv_metric=better, warmup=TRIAL_WARMUP)
            trial = replace(trial, adapt_delta=min(rate, 0.95)) if shortened else trial
            refits, steps = refits + 1, USUAL_STEPS
        elif found["divergent"].any() and left:
            trial, shortened = replace(trial, step_size=step * SHORTER), True
        else:
            break
    margin = _margin(pilot, step)
    # The share of proposals that are refused goes with the square of the step.
    rate = float(np.clip(1 - (1 - rate) * margin**2, TRIAL_RATE, 0.999))
    settings = replace(
        trial,
        seed=start.seed,
        draws=start.draws,
        warmup=0,
        step_size=step * margin,
        adapt_delta=round(rate, 3),
        max_depth=MAX_TREEDEPTH,
        thin=int(min(np.ceil(EFFICIENT / _efficiency(points)), _MOST_THINNING)),
    )
    return Tried(settings, steps / margin, iterations)


def watched(found: Tried, design: Design, chains: Chains) -> Samples:
    """The draws. A run that diverges is thrown away whole, but the last is kept as it is.

    Slow mixing loses nothing: the longer chains are thinned evenly, with every divergence counted.
    """
    settings, steps, title = found.settings, found.steps, "Sampling"
    full = settings.draws >= FULL_DRAWS
    if full:
        settings = replace(settings, thin=1)
    restarts, runs = 0, list[Samples]()
    while True:
        may_restart = restarts < MOST_RESTARTS
        last = _run(settings, title, steps, chains, may_restart, short_paths=full and not runs)
        settings = continued(settings, chains.space, last, PARTS)
        if may_restart and last.statistics["divergent"].any():
            settings = replace(settings, step_size=settings.step_size * SHORTER**2)
            title, steps, restarts, runs = (
                "Again, with more care",
                steps / SHORTER**2,
                restarts + 1,
                [],
            )
            continue
        runs.append(last)
        samples, title = Samples.joined(runs).thinned(len(runs)), "Longer, for slow mixing"
        if not (full and _has_room(runs) and _mixes_slowly(design, samples, settings.chains)):
            return samples


def _run(
    settings: Settings, title: str, steps: float, chains: Chains, may_stop: bool, short_paths: bool
) -> Samples:
    """One run, at about `steps` leapfrogs an iteration. With `may_stop`, a divergence ends it.

    A costly run is made in parts. With `short_paths` it starts with paths that just cross the
    posterior, and doubles them after each part that mixes too slowly for that.
    """
    costly = chains.costly(settings, steps)
    if costly and short_paths:
        depth = np.clip(np.ceil(np.log2(CROSSING / settings.step_size)), 3, MAX_TREEDEPTH)
        settings = replace(settings, max_depth=int(depth))
    parts, done = list[Samples](), 0
    with progress_bar(settings, chains.progress, title) as advance:
        for end in np.unique(np.linspace(0, settings.draws, 1 + PARTS**costly, dtype=int))[
            1:
        ].tolist():
            chains.expect(
                min(steps, 2**settings.max_depth - 1) * (settings.draws - done) * settings.thin
            )
            part = chains.run(replace(settings, draws=end - done), advance, done * settings.thin)
            parts.append(part)
            if end == settings.draws or (may_stop and part.statistics["divergent"].any()):
                break
            settings, done = continued(settings, chains.space, part), end
            if settings.max_depth < MAX_TREEDEPTH and _efficiency(chains.points(part)) < EFFICIENT:
                settings = replace(settings, max_depth=settings.max_depth + 1)
    return Samples.joined(parts)


def _refitted(inv_metric: Array, points: Array, pilot: Pilot, chains: Chains) -> Array | None:
    """A better metric, if there is one. Near a normal posterior, a few draws a dimension tell."""
    points = points.reshape(-1, points.shape[-1])
    if pilot.steepness < NEAR_NORMAL:
        points = points[:: max(1, len(points) // (8 * points.shape[1]))]
    gradients = chains.gradients(points)
    with one_blas_thread():
        better, change = curvature.refitted_metric(inv_metric, points, gradients)
    return better if change > MISFIT else None


def _margin(pilot: Pilot, step: float) -> float:
    """The run's step relative to the last trial's."""
    if pilot.steepness >= NEAR_NORMAL:
        return SHORTER
    # A learned scale has a long tail, which the pilot's steepness does not show.
    return float(np.clip(SAFE_STEP / step, SHORTER, 1)) if pilot.space.hints else 1.0


def _efficiency(points: Array) -> float:
    """Effective draws for each iteration, in the slowest coordinates."""
    moves = np.mean(np.diff(points, axis=1) ** 2, axis=(0, 1))
    slowest = np.argsort(moves / np.maximum(points.var(axis=(0, 1)), 1e-300))[:_WATCHED]
    sizes = np.nan_to_num([ess_bulk(points[:, :, i]) for i in slowest], nan=1)
    return float(sizes.min() / points[:, :, 0].size)


def _has_room(runs: list[Samples]) -> bool:
    steps = sum(run.statistics["n_leapfrog"].mean() for run in runs)
    return len(runs) < LONGEST and steps < MOST_STEPS


def _mixes_slowly(design: Design, samples: Samples, chains: int) -> bool:
    posterior = Posterior(design, samples.merged(design.parameters()))
    # Where one draw hardly depends on the last, the costlier measures are sure to pass.
    sticky = {name: v for name, v in summary.reported(posterior).items() if _slow(v)}
    if sticky:
        mixing = summary.mixing(sticky, chains)
        few = mixing[["ess_bulk", "ess_tail"]].min(axis=None) < ENOUGH * chains
        if few or mixing["r_hat"].max() > 1.01:
            return True
    any_sticky = any(map(_sticky, posterior.draws.values()))
    return any_sticky and not health.unmixed_weights(posterior, chains).empty


def _slow(draws: Array) -> bool:
    """Whether the draws are sticky, or their stays in either tail are."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return any(map(_sticky, (draws, 1.0 * (draws <= low), 1.0 * (draws >= high))))


def _sticky(draws: Array) -> bool:
    return bool(np.any(np.mean(np.diff(draws, axis=0) ** 2, axis=0) < 1.4 * draws.var(axis=0)))
