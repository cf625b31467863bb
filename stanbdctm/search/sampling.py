"""Samples the winner by NUTS, or the next in line if that one crawls or does not converge."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbdctm.errors import BdctmError
from stanbdctm.records import Fitted, Prepared
from stanbdctm.sampling.finish import finished
from stanbdctm.sampling.pace import OutOfTime, Pace, TooSlow
from stanbdctm.sampling.run import checked, sample
from stanbdctm.search.allowance import TOO_SLOW, Allowance
from stanbdctm.search.candidates import Candidate
from stanbdctm.search.screening import prepared, reason
from stanbdctm.search.steps import Trials

_CANDIDATES = 3


@dataclass(frozen=True)
class Sampled:
    """A candidate and its fit."""

    candidate: Candidate
    fit: Fitted


def sample_winner(
    trials: Trials, options: dict[str, Any], deadline: float, progress: bool
) -> Sampled:
    """The first winner that converges. If none does, the first of those with the mildest faults.

    A candidate with added parts is given up as soon as it is seen to crawl, or to miss `deadline`.
    """
    whole, flawed = trials.choices.model, list[Sampled]()
    while len(flawed) < _CANDIDATES and not (flawed and trials.out_of_time()):
        if (candidate := trials.winner()) is None:
            break
        try:
            model = prepared(trials.choices.specification(candidate), whole.frame, whole.dropped)
            pace = _limited(model, whole, options, deadline) if candidate.size else None
            found = Sampled(candidate, _fit(model, options, progress, pace))
        except TooSlow as error:
            _pass_over(candidate, trials, late=isinstance(error, OutOfTime))
            continue
        except BdctmError as error:
            trials.failures[candidate] = reason(error)
            continue
        if not _own_fault(found.fit, options):
            return found
        trials.failures[candidate] = f"It did not converge. {found.fit.problems[0]}"
        flawed.append(found)
    # With nothing to show, the user's own model is fitted, and an error of its own is raised.
    flawed = flawed or [Sampled(Candidate(), _fit(whole, options, progress, None))]
    found = min(flawed, key=lambda own: sum(trouble.serious for trouble in own.fit.troubles))
    if found.candidate in trials.scores:
        trials.failures.pop(found.candidate, None)
    return found


def _limited(
    model: Prepared, default: Prepared, options: dict[str, Any], deadline: float
) -> Pace | None:
    if deadline == np.inf:
        return None
    request = checked(model.problem, **{k: v for k, v in options.items() if k != "engine"})
    steps = Allowance(default.problem.cost).steps(model.problem.cost)
    return Pace(steps * max(1000, request.draws + (request.warmup or 0)), deadline)


def _pass_over(slow: Candidate, trials: Trials, late: bool) -> None:
    """Give up on every candidate that has the slow one's added parts."""
    parts = {change for change in slow.changes if change.size}
    note = f"Passed over: '{slow.name}' {TOO_SLOW}"
    trials.failures |= {c: note for c in trials.standing if parts <= c.changes}
    trials.cut_short |= late


def _fit(model: Prepared, options: dict[str, Any], progress: bool, pace: Pace | None) -> Fitted:
    drawn = sample(model.problem, progress=progress, pace=pace, **options)
    return Fitted.of(model, *finished(model.problem, model.frame, *drawn))


def _own_fault(fit: Fitted, stated: dict[str, Any]) -> bool:
    """Whether it failed to converge, in a way that the stated settings do not explain."""
    if fit.run.divergences:
        return "adapt_delta" not in stated
    few = fit.mixing[["ess_bulk", "ess_tail"]].min(axis=None) < 100 * fit.run.chains
    slow = few or fit.mixing["r_hat"].max() > 1.01 or any(own.serious for own in fit.troubles)
    return bool(slow) and "draws" not in stated
