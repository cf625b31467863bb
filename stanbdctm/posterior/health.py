"""How a fit's draws were made, and what is wrong with them, in plain words with the next step."""

import textwrap
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design.design import take
from stanbdctm.engines.engine import MAX_TREEDEPTH
from stanbdctm.errors import some
from stanbdctm.posterior import summary
from stanbdctm.posterior.draws import Posterior
from stanbdctm.stan.fast import Collapsed

METHODS = ("nuts", "metropolis", "laplace")

_MONITORED_PER_PARAMETER = 25
_WEIGHTS_R_HAT = 1.02
"""The largest of dozens of R-hats passes 1.01 by chance too often to mean anything."""

_SERIOUS_R_HAT, _SERIOUS_DIVERGENT_SHARE = 1.05, 0.005
_SERIOUS_ESS = 100
"""Below this, a mean's Monte Carlo error is over a tenth of the posterior's sd."""

_NOTICEABLE_SHARE = 0.05


@dataclass(frozen=True)
class Run:
    """How the draws were made. `method` is one of `METHODS`.

    `notes` are findings that needed Stan. `edited` draws are from a program that a user changed.
    If a search chose the model, `search_account` says why, and `search_table` has the candidates.
    """

    method: str
    engine: str
    engine_version: str
    seed: int
    chains: int
    draws: int
    warmup: int = 0
    adapt_delta: float = 0.0
    prior_only: bool = False
    pareto_k: float | None = None
    statistics: dict[str, Array] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()
    edited: bool = False
    search_account: tuple[str, ...] = ()
    search_table: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    @property
    def divergences(self) -> int:
        """How many transitions diverged after warm-up."""
        return int(np.sum(self.statistics.get("divergent", 0)))


def shown_candidates(table: pd.DataFrame) -> pd.DataFrame:
    """The candidates that a search scored, as text."""
    scored = table[table["elpd"].notna()].rename_axis(None)
    numbers = scored[["elpd", "elpd_diff", "se_diff"]]
    return numbers.map(lambda x: format(x, ".1f" if abs(x) < 1e8 else ".1e")).join(scored["method"])


def dropped_out(table: pd.DataFrame) -> list[str]:
    """Each reason for which candidates failed, with their names."""
    notes = table["note"].iloc[1:]
    groups = notes[notes != ""].groupby(notes, sort=False)
    return [f"{', '.join(names.index)}: {note}" for note, names in groups]


def search_text(run: Run, with_table: bool = False) -> str:
    """What a search chose and why, and the call that repeats it."""
    *paragraphs, call = run.search_account
    blocks = [textwrap.fill(paragraph, 96) for paragraph in paragraphs]
    blocks.append(f"To repeat the fit without the search:\n  {call}")
    if with_table and run.search_table is not None:
        blocks.append(shown_candidates(run.search_table).to_string())
        blocks += [textwrap.fill(line, 96) for line in dropped_out(run.search_table)]
    return "\n\n".join(blocks)


@dataclass(frozen=True)
class Trouble:
    """A sentence with the next step. `serious` trouble can make results wrong, not just rough."""

    text: str
    serious: bool


def sampler_troubles(run: Run, posterior: Posterior, mixing: pd.DataFrame) -> list[Trouble]:
    """What is wrong with the draws, if anything, the serious things first."""
    troubles = [] if run.method == "nuts" else [_pareto_k(run)]
    longer = f"draws={max(1000, 2 * run.draws)} and warmup={max(1000, 2 * run.warmup)}"
    if run.method == "metropolis":
        longer += ', or else method="nuts"'
    if run.method != "laplace":
        troubles += [
            _divergences(run),
            _r_hat(mixing["r_hat"], unmixed_weights(posterior, run.chains), longer),
            _ess(mixing, run.chains, longer),
        ]
    if run.method == "nuts":
        troubles += [_tree_depth(run), _energy(run, longer)]
    return sorted(filter(None, troubles), key=lambda trouble: not trouble.serious)


def _pareto_k(run: Run) -> Trouble | None:
    if run.pareto_k is not None and run.pareto_k <= 0.7:
        return None
    what = "Laplace approximation" if run.method == "laplace" else "proposal"
    text = (
        f"The {what} is poor: its Pareto k is {run.pareto_k:.2f}, above 0.7. "
        'Its intervals may be far off. Fit with method="nuts".'
    )
    return Trouble(text, True)


def _divergences(run: Run) -> Trouble | None:
    if not run.divergences:
        return None
    count = f"{run.divergences} of the transitions diverged"
    higher = f"adapt_delta={np.clip(1 - (1 - run.adapt_delta) / 5, 0.99, 0.9999):.4g}"
    if run.adapt_delta > 0.98 and run.warmup < 1000:
        higher += " and warmup=1000"  # A short warm-up ends about 0.02 below adapt_delta.
    if run.divergences <= _SERIOUS_DIVERGENT_SHARE * run.chains * run.draws:
        text = f"{count}. So few seldom move the results; to be sure, refit with {higher}."
        return Trouble(text, False)
    text = (
        f"{count}, so part of the posterior may be missed. Refit with {higher}; "
        "if some remain, use tighter priors or fewer terms."
    )
    return Trouble(text, True)


def _r_hat(reported: pd.Series, weights: pd.Series, longer: str) -> Trouble | None:
    r_hat = pd.concat([reported, weights])
    high = r_hat[r_hat > 1.01].sort_values(ascending=False)
    if high.empty:
        return None
    fact = f"R-hat is up to {high.iloc[0]:.3f}, above 1.01, for {_named(high.index)}."
    if high.iloc[0] > _SERIOUS_R_HAT:
        return Trouble(f"The chains disagree: {fact} Run longer, with {longer}.", True)
    return Trouble(f"The chains differ slightly: {fact} For final figures, use {longer}.", False)


def _ess(mixing: pd.DataFrame, chains: int, longer: str) -> Trouble | None:
    ess = mixing[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    low = ess[ess < 100 * chains].sort_values()
    if low.empty:
        return None
    fact = (
        f"The effective sample size is as low as {low.iloc[0]:.0f}, under 100 a chain, "
        f"for {_named(low.index)}."
    )
    if low.iloc[0] < _SERIOUS_ESS:
        return Trouble(f"{fact} That is too few to trust. Run longer, with {longer}.", True)
    return Trouble(f"{fact} The intervals' ends are rough. For final figures, use {longer}.", False)


def _named(labels: pd.Index) -> str:
    return some(labels[:3]) + (f" and {len(labels) - 3:,} more" if len(labels) > 3 else "")


def _tree_depth(run: Run) -> Trouble | None:
    deep = int(np.sum(run.statistics["treedepth"] >= MAX_TREEDEPTH))
    text = (
        f"{deep} of {run.chains * run.draws:,} draws reached the largest tree depth, which slows "
        "the sampler. Look for terms that explain the same thing, or refit with warmup=1000."
    )
    return Trouble(text, False) if deep else None


def _energy(run: Run, longer: str) -> Trouble | None:
    """Each chain's E-BFMI is mean((E_n - E_n-1)^2) / var(E), for the energies E."""
    if run.draws < 100:
        return None
    energy = run.statistics["energy"]
    steps, variance = np.mean(np.diff(energy) ** 2, 1), energy.var(axis=1)
    if not (steps < 0.3 * variance).any():
        return None
    text = f"E-BFMI is under 0.3, so the tails may be poorly explored. Run longer, with {longer}."
    return Trouble(text, bool((steps < 0.2 * variance).any()))


def unmixed_weights(posterior: Posterior, chains: int) -> pd.Series:
    """The terms with a high R-hat in an even sample of their spline weights or group effects."""
    worst: dict[str, float] = {}
    for prefix, term in summary.prefixed_terms(posterior.design):
        for parameter in term.parameters():
            if parameter.kind == "shrunk":
                step = -(-parameter.size // _MONITORED_PER_PARAMETER)
                monitored = posterior.draws[parameter.name][:, ::step].T
                r_hats = [summary.r_hat(values.reshape(chains, -1)) for values in monitored]
                label = f"the coefficients of {prefix}{term.label}"
                worst[label] = np.fmax.reduce([*r_hats, worst.get(label, np.nan)])
    return pd.Series({label: r for label, r in worst.items() if r > _WEIGHTS_R_HAT}, dtype=float)


def floor_note(posterior: Posterior, rows: Collapsed) -> list[str]:
    """A note if the smooth floor changes the model for a noticeable share of the rows."""
    family = posterior.design.transformation
    if not family or not family.has_floor(posterior.design.setting):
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
