"""Watches a full run: carries it on if it mixes slowly, and starts it again if it diverges.

A short trial can miss a rare steep place. The full run is then treated as one more trial: it is
thrown away, and a more careful one is kept whatever it shows. Slow mixing loses nothing. The chains
go on from where they stopped, and are thinned evenly, with every divergence counted.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.engines.base import Samples, Settings
from stanbdctm.posterior import health, summary
from stanbdctm.posterior.draws import Posterior
from stanbdctm.sampling.space import Space
from stanbdctm.sampling.tuning import FEWEST_DRAWS, continued

Runner = Callable[[Settings, str], Samples]
"""Runs the chains, under a title for the progress bar."""

SHORTER = 3
"""How many times shorter a second start's steps are. A higher acceptance rate would not do: in a
short warm-up, 0.995 and 0.999 give nearly the same steps."""

FULL_DRAWS = 1000
"""With fewer in a chain, a high R-hat says that the run was short, and not that it mixed badly."""

ENOUGH = 150
"""Effective draws for each chain. A fit warns under 100, so a run that stops has room to spare."""

LONGEST, MOST_STEPS = 8, 400
"""A run goes no further once a kept draw has cost this many iterations, or leapfrogs."""


def supervised(settings: Settings, design: Design, space: Space, run: Runner) -> Samples:
    """The draws. A full run starts unthinned, whatever the trial expected."""
    full, may_restart = (
        settings.draws >= FULL_DRAWS,
        settings.chains * settings.draws >= FEWEST_DRAWS,
    )
    settings = replace(settings, thin=1) if full else settings
    pieces = [run(settings, "Sampling")]
    while True:
        samples = Samples.joined(pieces).thinned(len(pieces))
        step = float(pieces[-1].statistics["stepsize"].mean())
        if may_restart and samples.statistics["divergent"].any():
            title, step, kept, may_restart = "Again, with more care", step / SHORTER, [], False
        elif full and _has_room(pieces) and _mixes_slowly(design, samples, settings.chains):
            title, kept = "Longer, for slow mixing", pieces
        else:
            return samples
        settings = replace(continued(settings, space, pieces[-1]), warmup=0, step_size=step)
        pieces = [*kept, run(settings, title)]


def _has_room(pieces: list[Samples]) -> bool:
    steps = sum(piece.statistics["n_leapfrog"].mean() for piece in pieces)
    return len(pieces) < LONGEST and steps < MOST_STEPS


def _mixes_slowly(design: Design, samples: Samples, chains: int) -> bool:
    posterior = Posterior(design, samples.merged(design.parameters()))
    # Where one draw hardly depends on the last, the costlier measures are sure to pass.
    sticky = {name: v for name, v in summary.reported(posterior).items() if _sticky(v)}
    if sticky:
        mixing = summary.mixing(sticky, chains)
        few = mixing[["ess_bulk", "ess_tail"]].min(axis=None) < ENOUGH * chains
        if few or mixing["r_hat"].max() > 1.01:
            return True
    any_sticky = any(map(_sticky, posterior.draws.values()))
    return any_sticky and not health.unmixed_weights(posterior, chains).empty


def _sticky(draws: Array) -> bool:
    return bool(np.any(np.mean(np.diff(draws, axis=0) ** 2, axis=0) < 1.4 * draws.var(axis=0)))
