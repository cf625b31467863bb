"""What a search found, as a table and in words."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.checks.elpd import sum_error
from stanbdctm.search.candidates import Candidate
from stanbdctm.search.sampling import Sampled
from stanbdctm.search.screening import Score
from stanbdctm.search.steps import Trials

_COLUMNS = ["elpd", "se", "p", "elpd_diff", "se_diff", "method", "note"]


def table(trials: Trials, best: Candidate) -> pd.DataFrame:
    """The chosen candidate, then the others by elpd, then those with no score."""
    scores = trials.scores
    ranked = sorted(scores, key=lambda candidate: -scores[candidate].elpd)
    rows = {}
    for candidate in dict.fromkeys([best, *ranked, *trials.failures]):
        row: dict[str, Any] = {"method": "", "note": trials.failures.get(candidate, "")}
        if score := scores.get(candidate):
            gain, error = score.gain(scores[best]) if best in scores else (np.nan, np.nan)
            row |= {
                "elpd": score.elpd,
                "se": sum_error(score.pointwise, score.weights, score.survey),
            }
            row |= {"p": score.p, "elpd_diff": gain, "se_diff": error, "method": _method(score)}
        rows[candidate.name] = row
    rows[best.name]["note"] = f"Chosen. {rows[best.name]['note']}".strip()
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="candidate"), _COLUMNS)


def _method(score: Score) -> str:
    if score.refitted:
        return f"Laplace LOO; folds for {_rows(score.refitted)}"
    doubtful = sum(map(len, score.doubtful))
    return "Laplace LOO" + f"; rough for {_rows(doubtful)}" * bool(doubtful)


def _rows(count: int) -> str:
    return f"{count:,} row" + "s" * (count != 1)


def reasons(trials: Trials, best: Candidate) -> list[str]:
    """Paragraphs that say what was chosen and why, and what to keep in mind."""
    scores, meanings = trials.standing, [change.meaning for change in best.ordered]
    tried = f"{len(trials.scores)} candidate" + "s" * (len(trials.scores) != 1)
    what = f"chose {_listed(meanings)}" if meanings else "kept the default model"
    found = [f"The search scored {tried} by leave-one-out prediction (elpd), and {what}."]
    if best in scores:
        found[0] = " ".join([found[0], *_evidence(scores, best)])
    cautions = []
    if len(trials.frame) < (rows := int(np.sum(trials.choices.model.weights > 0))):
        cautions.append(
            f"Candidates were scored on {len(trials.frame):,} of the {rows:,} rows, and the chosen "
            "one was fitted to all."
        )
    if trials.cut_short:
        cautions.append("The time budget cut the search short, so a rerun may choose otherwise.")
    if lost := len(trials.failures):
        cautions.append(f"The table says why {lost} of the candidates dropped out.")
    return [*found, " ".join([*cautions, "Intervals take the chosen model as given."])]


def on_means(trials: Trials, found: Sampled, repeat: Callable[[Candidate], str]) -> list[str]:
    """A paragraph if the chosen model's means miss. `repeat` gives a candidate's call."""
    checked = found.fit.checked
    if (miss := checked.worst_of(["mean"])) is None:
        return []
    text = (
        "The search ranks by prediction of whole distributions, and the chosen model's means miss."
    )
    if "formula" in (remedy := checked.remedies[miss]).change:
        return [f"{text} The cause is in the terms, which the search keeps. {remedy.text}"]
    if (other := trials.best_for_means(found.candidate)) is None:
        return [f"{text} It found no candidate whose means hold."]
    elpd = trials.scores[other].elpd
    return [
        f"{text} The best candidate whose means hold is '{other.name}', with an elpd of "
        f"{elpd:.1f}. For means and their ratios, use {repeat(other)}"
    ]


def _evidence(scores: Mapping[Candidate, Score], best: Candidate) -> list[str]:
    def lead(one: Candidate, other: Candidate) -> str:
        gain, error = scores[one].gain(scores[other])
        style = ".1f" if abs(gain) < 1e8 else ".1e"
        return f"{gain:{style}} (se {error:{style}})"

    def top(candidates: list[Candidate]) -> Candidate:
        return max(candidates, key=lambda candidate: scores[candidate].elpd)

    found, default, highest = [], Candidate(), top(list(scores))
    parametric = [c for c in scores if c.is_parametric and not c.size]
    if best != default and default in scores:
        found.append(f"It leads the default model by {lead(best, default)}.")
    if parametric and best not in parametric and (plain := top(parametric)) != highest:
        if scores[best].elpd > scores[plain].elpd:
            found.append(f"It leads the {plain.name} by {lead(best, plain)}.")
        else:
            found.append(f"The {plain.name} predicts about as well.")
    if highest != best:
        found.append(
            f"The highest score is that of '{highest.name}', but its lead of "
            f"{lead(highest, best)} is not clear enough to pay for the change."
        )
    return found


def _listed(phrases: list[str]) -> str:
    last = (", and " if len(phrases) > 2 else " and ") * (len(phrases) > 1)
    return ", ".join(phrases[:-1]) + last + phrases[-1]


def call(arguments: Mapping[str, Any], fit_options: Mapping[str, Any]) -> str:
    """The Python that repeats the fit, given the table as `data`."""
    named = [f"{name}={value!r}" for name, value in arguments.items() if name != "formula"]
    sampler = ", ".join(f"{name}={value!r}" for name, value in fit_options.items())
    return f"Model({', '.join([repr(arguments['formula']), 'data', *named])}).fit({sampler})"
