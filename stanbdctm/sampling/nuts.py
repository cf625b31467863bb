"""How NUTS is run: cheaply at first, and with more care only where its draws call for it.

The chains run in rounds, each from where the last one stopped. A round can show three faults, and
each has one remedy. If the metric does not fit the draws, it is refitted. If a transition diverges,
the steps are shortened. If the chains mix slowly, they go on for longer. `adapt` takes the place of
Stan's warm-up. Its rounds are short trials, whose steps are too long on purpose, so that most
faults show while they are cheap to mend. `sample_monitored` then makes the draws that are kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.engines.engine import MAX_TREEDEPTH, Samples, Settings, one_blas_thread, progress_bar
from stanbdctm.posterior import health, summary
from stanbdctm.posterior.draws import Posterior
from stanbdctm.sampling.curvature import NEAR_NORMAL, refitted_metric
from stanbdctm.sampling.pilot import Pilot
from stanbdctm.sampling.rounds import Chains, continued
from stanbdctm.sampling.space import Space

TRIAL_WARMUP, TRIAL_RATE, TRIAL_DEPTH = 40, 0.6, 6
MOST_TRIALS, MOST_REFITS, MOST_RESTARTS = 8, 3, 2

USUAL_LEAPFROGS = 7.0
"""In an iteration, until a trial says otherwise."""

MISFIT = 1.7
"""A metric is refitted if that changes some sd by this factor. Chance alone gives up to 1.4."""

SHORTER = 2 / 3
"""A run's steps relative to those of a trial that never diverged, and a trial's relative to those
of one that did. A run that diverges starts again with its steps shortened twice."""

SEGMENTS = 4
"""A costly run is made in this many, so that it can stop early or lengthen its paths."""

EFFICIENT = 0.2
"""The effective draws that a kept draw should be worth, in the slowest parameter."""


@dataclass(frozen=True)
class Adapted:
    """Settings with a fixed step, their `leapfrogs` an iteration, and each chain's `warmup`."""

    settings: Settings
    leapfrogs: float
    warmup: int


def adapt(start: Settings, pilot: Pilot, chains: Chains) -> Adapted:
    """Run trials until one has a fitting metric and no divergence, or none are left."""
    length = int(np.clip(start.draws // 10, 50, 200))
    trial = replace(start, warmup=TRIAL_WARMUP, draws=length, adapt_delta=TRIAL_RATE)
    trial = replace(trial, max_depth=TRIAL_DEPTH).reseeded(200)
    refits, warmup, leapfrogs, shortened = 0, 0, USUAL_LEAPFROGS, False
    for trials_left in reversed(range(MOST_TRIALS)):
        chains.pace.expect(leapfrogs * (length + start.draws))
        samples = chains.trial(trial)
        warmup += trial.warmup + length
        points, statistics = chains.points(samples), samples.statistics
        step = float(np.median(statistics["stepsize"]))
        leapfrogs, rate = (float(statistics[name].mean()) for name in ("n_leapfrog", "accept_stat"))
        trial = replace(continued(trial, pilot.space, samples), warmup=0, step_size=step)
        if not trials_left:
            break
        metric = _better_metric(trial, points, pilot, chains) if refits < MOST_REFITS else None
        if metric is not None:
            # The new metric needs a new step, as careful as any that was shortened.
            target = min(rate, 0.95) if shortened else trial.adapt_delta
            trial = replace(trial, inv_metric=metric, warmup=TRIAL_WARMUP, adapt_delta=target)
            refits, leapfrogs = refits + 1, USUAL_LEAPFROGS
        elif statistics["divergent"].any():
            trial, shortened = replace(trial, step_size=step * SHORTER), True
        else:
            break
    margin = _step_margin(pilot, step)
    # The share of proposals that are refused goes with the square of the step.
    rate = float(np.clip(1 - (1 - rate) * margin**2, TRIAL_RATE, 0.999))
    settings = replace(
        trial,
        seed=start.seed,
        draws=start.draws,
        step_size=step * margin,
        adapt_delta=round(rate, 3),
        max_depth=MAX_TREEDEPTH,
        thin=int(min(np.ceil(EFFICIENT / _efficiency(points, pilot.space)), 4)),
    )
    return Adapted(settings, leapfrogs / margin, warmup)


def _better_metric(trial: Settings, points: Array, pilot: Pilot, chains: Chains) -> Array | None:
    """The refitted metric, if it differs. Near a normal posterior, 8 draws a dimension tell."""
    points = points.reshape(-1, points.shape[-1])
    if pilot.steepness < NEAR_NORMAL:
        points = points[:: max(1, len(points) // (8 * points.shape[1]))]
    gradients = chains.gradients(points)
    with one_blas_thread():
        better, change = refitted_metric(trial.inv_metric, points, gradients)
    return better if change > MISFIT else None


def _step_margin(pilot: Pilot, step: float) -> float:
    """The run's step relative to the last trial's.

    A normal posterior needs no margin, but a learned scale has a long tail, which the pilot's
    steepness does not show. Even so a step of 0.25 sd is safe: among thousands of nearly normal
    parameters, the acceptance rate holds steps below that long before they would diverge.
    """
    if pilot.steepness >= NEAR_NORMAL:
        return SHORTER
    return float(np.clip(0.25 / step, SHORTER, 1)) if pilot.space.hints else 1.0


def sample_monitored(adapted: Adapted, design: Design, chains: Chains) -> Samples:
    """The draws. A run that diverges is thrown away whole, unless no restart is left.

    Slow mixing loses nothing: the chains run again from where they stopped, and all the runs are
    thinned evenly, with every divergence counted. That ends once a kept draw has cost 8 iterations
    or 400 leapfrogs. Chains of under 1000 draws are only thinned as the trials suggest, since a
    high R-hat there says that the run was short, and not that it mixed badly.
    """
    settings, leapfrogs, title = adapted.settings, adapted.leapfrogs, "Sampling"
    if full_length := settings.draws >= 1000:
        settings = replace(settings, thin=1)
    restarts, runs = 0, list[Samples]()
    while True:
        may_restart, short_paths = restarts < MOST_RESTARTS, full_length and not runs
        last = _run_in_segments(settings, leapfrogs, chains, title, may_restart, short_paths)
        settings = continued(settings, chains.space, last, seeds=SEGMENTS)
        if may_restart and last.statistics["divergent"].any():
            settings = replace(settings, step_size=settings.step_size * SHORTER**2)
            leapfrogs /= SHORTER**2
            restarts, runs, title = restarts + 1, [], "Again, with more care"
            continue
        runs.append(last)
        samples, title = Samples.joined(runs).thinned(len(runs)), "Longer, for slow mixing"
        spent = sum(run.statistics["n_leapfrog"].mean() for run in runs)
        may_go_on = full_length and len(runs) < 8 and spent < 400
        if not (may_go_on and _mixes_slowly(design, samples, settings.chains)):
            return samples


def _run_in_segments(
    settings: Settings, leapfrogs: float, chains: Chains, title: str, may_stop: bool, short: bool
) -> Samples:
    """One run, at about so many `leapfrogs` an iteration. With `may_stop`, a divergence ends it.

    With `short`, a costly run starts with paths of 2 sd, which give most of an independent draw.
    NUTS goes up to three times as far, for accuracy that such a fit can do without. The paths
    double after each segment that mixes too slowly.
    """
    costly = chains.costly(settings, leapfrogs)
    if costly and short:
        depth = np.clip(np.round(np.log2(2 / settings.step_size)), 3, MAX_TREEDEPTH)
        settings = replace(settings, max_depth=int(depth))
    ends = np.unique(np.linspace(0, settings.draws, 1 + (SEGMENTS if costly else 1), dtype=int))
    segments, done = list[Samples](), 0
    with progress_bar(settings, chains.progress, title) as advance:
        for end in ends[1:].tolist():
            iterations_left = (settings.draws - done) * settings.thin
            chains.pace.expect(min(leapfrogs, 2**settings.max_depth - 1) * iterations_left)
            last = chains.run(replace(settings, draws=end - done), advance, done * settings.thin)
            segments.append(last)
            if end == settings.draws or (may_stop and last.statistics["divergent"].any()):
                break
            settings, done = continued(settings, chains.space, last), end
            cut_short = settings.max_depth < MAX_TREEDEPTH
            if cut_short and _efficiency(chains.points(last), chains.space) < EFFICIENT:
                settings = replace(settings, max_depth=settings.max_depth + 1)
    return Samples.joined(segments)


def _efficiency(points: Array, space: Space) -> float:
    """The least bulk ESS for each iteration, among the ten most autocorrelated coordinates.

    Groups are left out: among thousands, some would always seem slow by chance.
    """
    points = points[..., space.coordinates(p for p in space.parameters if not p.by_group)]
    squared_jumps = np.mean(np.diff(points, axis=1) ** 2, axis=(0, 1))
    slowest = np.argsort(squared_jumps / np.maximum(points.var(axis=(0, 1)), 1e-300))[:10]
    sizes = np.nan_to_num([summary.ess_bulk(points[:, :, i]) for i in slowest], nan=1)
    return float(sizes.min() / points[:, :, 0].size)


def _mixes_slowly(design: Design, samples: Samples, chains: int) -> bool:
    """Whether an R-hat is over 1.01, or an ESS under 120 a chain. A fit warns only under 100."""
    posterior = Posterior(design, samples.merged(design.parameters()))
    # Where one draw hardly depends on the last, the costlier measures are sure to pass.
    rows = summary.reported(posterior).items()
    if suspects := {name: draws for name, draws in rows if _may_mix_slowly(draws)}:
        mixing = summary.mixing(suspects, chains)
        few = mixing[["ess_bulk", "ess_tail"]].min(axis=None) < 120 * chains
        if few or mixing["r_hat"].max() > 1.01:
            return True
    any_autocorrelated = any(map(_autocorrelated, posterior.draws.values()))
    return any_autocorrelated and not health.unmixed_weights(posterior, chains).empty


def _may_mix_slowly(draws: Array) -> bool:
    """Whether the draws are autocorrelated, or their visits to either 5% tail are."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return any(map(_autocorrelated, (draws, 1.0 * (draws <= low), 1.0 * (draws >= high))))


def _autocorrelated(draws: Array) -> bool:
    """Whether a lag-one autocorrelation r is over 0.3, by E (x[t+1] - x[t])^2 = 2 (1 - r) var x."""
    return bool(np.any(np.mean(np.diff(draws, axis=0) ** 2, axis=0) < 1.4 * draws.var(axis=0)))
