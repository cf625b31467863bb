"""Samples the winner by NUTS, with more care if need be, or else the next in line."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stanbdctm.errors import BdctmError
from stanbdctm.records import Fitted, Prepared
from stanbdctm.sampling.finish import finished
from stanbdctm.sampling.run import plan, sample
from stanbdctm.search.candidates import Candidate
from stanbdctm.search.screening import prepared, reason
from stanbdctm.search.steps import Trials

_ATTEMPTS, _CANDIDATES = 3, 3

_MOST_STEPS, _MOST_WORK = 100, 200_000
"""Gradients for each kept draw, of which an easy model takes about ten; and those times rows."""

_FEW_ROWS = 500


@dataclass(frozen=True)
class Sampled:
    """A candidate's fit, and the arguments of `fit` that made it."""

    candidate: Candidate
    fit: Fitted
    options: dict[str, Any]


def sample_winner(trials: Trials, options: dict[str, Any], progress: bool) -> Sampled:
    """The first winner that converges. If none does, the first of those with the mildest faults."""
    whole, flawed = trials.choices.model, list[Sampled]()
    while len(flawed) < _CANDIDATES and not (flawed and trials.out_of_time()):
        if (candidate := trials.winner()) is None:
            break
        try:
            model = prepared(trials.choices.specification(candidate), whole.frame, whole.dropped)
            if _too_slow(candidate, model, trials, options):
                _pass_over(candidate, trials)
                continue
            found = _with_care(candidate, model, trials, options, progress)
        except BdctmError as error:
            trials.failures[candidate] = reason(error)
            continue
        if not _remedies(found.fit).keys() - options.keys():
            return found
        trials.failures[candidate] = f"It did not converge. {found.fit.problems[0]}"
        flawed.append(found)
    # With nothing to show, the user's own model is fitted, and an error of its own is raised.
    flawed = flawed or [_with_care(Candidate(), whole, trials, options, progress)]
    found = min(flawed, key=lambda own: sum(trouble.serious for trouble in own.fit.troubles))
    if found.candidate in trials.scores:
        trials.failures.pop(found.candidate, None)
    return found


def _too_slow(
    candidate: Candidate, model: Prepared, trials: Trials, options: dict[str, Any]
) -> bool:
    """Whether added parts make NUTS crawl on a table large enough for that to matter.

    A run cannot be stopped halfway, so a few iterations are tried first. Work is counted in
    gradients and not in seconds, so that the answer is the same on every machine.
    """
    rows = len(model.problem.rows.low)
    if not candidate.size or rows < _FEW_ROWS or trials.deadline == np.inf:
        return False
    settings = plan(model.problem, **{k: v for k, v in options.items() if k != "engine"})[1]
    short: dict[str, Any] = {
        "chains": 1,
        "draws": 20,
        "warmup": 30,
        "adapt_delta": settings.adapt_delta,
    }
    probe = sample(model.problem, "embedded", seed=settings.seed, **short)[1]
    steps = probe.statistics["n_leapfrog"].mean() * settings.thin
    return bool(steps > max(_MOST_STEPS, _MOST_WORK / rows))


def _pass_over(slow: Candidate, trials: Trials) -> None:
    """Give up on every candidate that has the slow one's added parts."""
    parts = {change for change in slow.changes if change.size}
    note = f"Passed over: '{slow.name}' would take too long to sample. budget=None allows it."
    trials.failures |= {c: note for c in trials.standing if parts <= c.changes}


def _with_care(
    candidate: Candidate, model: Prepared, trials: Trials, stated: dict[str, Any], progress: bool
) -> Sampled:
    """Each attempt starts afresh with settings that answer the last one's faults."""
    found = Sampled(candidate, _fit(model, stated, progress), stated)
    for _ in range(_ATTEMPTS - 1):
        remedies = {k: v for k, v in _remedies(found.fit).items() if k not in stated}
        options = found.options | remedies
        if not remedies or trials.out_of_time() or _too_slow(candidate, model, trials, options):
            break
        found = replace(found, fit=_fit(model, options, progress), options=options)
    return found


def _fit(model: Prepared, options: dict[str, Any], progress: bool) -> Fitted:
    drawn = sample(model.problem, progress=progress, **options)
    return Fitted.of(model, *finished(model.problem, model.frame, *drawn))


def _remedies(fit: Fitted) -> dict[str, Any]:
    """The arguments of `fit` that its faults call for. There are none if it has converged."""
    run, mixing, found = fit.run, fit.mixing, dict[str, Any]()
    if run.divergences:
        found["adapt_delta"] = round(max(0.99, 1 - (1 - run.adapt_delta) / 10), 6)
    few = mixing[["ess_bulk", "ess_tail"]].min(axis=None) < 100 * run.chains
    unexplained = not found and any(trouble.serious for trouble in fit.troubles)
    if few or mixing["r_hat"].max() > 1.01 or unexplained:
        found["draws"] = 2 * run.draws
    return found
