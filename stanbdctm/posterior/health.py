"""Trouble with the draws, in plain words and with the next step."""

import numpy as np
import pandas as pd

from stanbdctm.design.design import take
from stanbdctm.engines.base import MAX_TREEDEPTH
from stanbdctm.errors import some
from stanbdctm.posterior import convergence
from stanbdctm.posterior.run import Run
from stanbdctm.posterior.transformation import Posterior
from stanbdctm.program.data import Collapsed

_WATCHED_PER_PARAMETER = 25
_WEIGHTS_R_HAT = 1.02
"""The largest of dozens of R-hats passes 1.01 by chance too often to mean anything."""

_NOTICEABLE_SHARE = 0.05


def sampler_problems(run: Run, posterior: Posterior, mixing: pd.DataFrame) -> list[str]:
    """What is wrong with the draws, if anything."""
    if run.method == "laplace":
        if run.pareto_k is not None and run.pareto_k <= 0.7:
            return []
        return [
            f"The Laplace approximation is poor: its Pareto k is {run.pareto_k:.2f}, above 0.7. "
            'Its intervals may be far off. Fit with method="nuts".'
        ]
    problems, total = [], run.chains * run.draws
    more = f"Run longer, with draws={2 * run.draws} and warmup={max(1000, 2 * run.warmup)}."
    if run.divergences:
        problems.append(
            f"{run.divergences} of the transitions diverged, so part of the posterior may "
            f"be missed. Refit with adapt_delta={max(0.99, 1 - (1 - run.adapt_delta) / 5):.4g}; "
            "if some remain, use tighter priors or fewer terms."
        )
    weights = _weights_r_hat(posterior, run.chains)
    r_hat = pd.concat([mixing["r_hat"], weights[weights > _WEIGHTS_R_HAT]])
    if (high := r_hat[r_hat > 1.01].sort_values(ascending=False)).size:
        problems.append(
            f"The chains disagree: R-hat is up to {high.iloc[0]:.3f}, above 1.01, "
            f"for {some(high.index, 3)}. {more}"
        )
    ess = mixing[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    if (low := ess[ess < 100 * run.chains].sort_values()).size:
        problems.append(
            f"The effective sample size is as low as {low.iloc[0]:.0f}, under 100 a chain, "
            f"for {some(low.index, 3)}. {more}"
        )
    if deep := int(np.sum(run.statistics["treedepth"] >= MAX_TREEDEPTH)):
        problems.append(
            f"{deep} of {total:,} draws reached the largest tree depth, which slows the "
            "sampler. Look for terms that explain the same thing, or refit with warmup=1000."
        )
    energy = run.statistics["energy"]
    if run.draws >= 100 and (np.mean(np.diff(energy) ** 2, 1) < 0.3 * energy.var(axis=1)).any():
        problems.append(f"E-BFMI is under 0.3, so the tails may be poorly explored. {more}")
    return problems


def _weights_r_hat(posterior: Posterior, chains: int) -> pd.Series:
    """R-hat for an even sample of the spline weights and group effects, by their term."""
    worst: dict[str, float] = {}
    for prefix, terms in posterior.design.parts.items():
        for term in terms:
            for parameter in term.parameters():
                if parameter.kind == "shrunk":
                    step = -(-parameter.size // _WATCHED_PER_PARAMETER)
                    watched = posterior.draws[parameter.name][:, ::step].T
                    found = [convergence.r_hat(values.reshape(chains, -1)) for values in watched]
                    label = f"the coefficients of {prefix}{term.label}"
                    worst[label] = np.fmax.reduce([*found, worst.get(label, np.nan)])
    return pd.Series(worst, dtype=float)


def floor_note(posterior: Posterior, rows: Collapsed) -> list[str]:
    """A note if the smooth floor changes the model for a noticeable share of the rows."""
    if not (posterior.design.hurdle or posterior.design.shape):
        return []
    kept = np.flatnonzero(rows.weights > 0)
    kept = kept[:: 1 + len(kept) // 20_000]
    active = np.zeros(len(kept), dtype=bool)
    for place, block in posterior.thinned(100).blocks(take(rows.inputs, kept), len(kept)):
        if (ratios := block.floor_ratios()) is not None:
            active[place] = ratios < 0.25
    share = np.average(active, weights=rows.weights[kept])
    if share < _NOTICEABLE_SHARE:
        return []
    return [
        f"In {share:.0%} of the rows, hurdle or cs() effects nearly close a gap between two "
        "outcomes, and a floor holds it open. Probabilities are valid, but those coefficients "
        "overstate the change in h there. Read effects through predict() or contrast()."
    ]
