"""`auto`: a search over the distribution, around the user's terms."""

import inspect
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of, seed_of
from stanbdctm.checks.scores import sum_error
from stanbdctm.engines.choice import choose_engine
from stanbdctm.errors import BdctmError, InputError, warn
from stanbdctm.fit import Fit
from stanbdctm.model import Model
from stanbdctm.posterior.health import search_text
from stanbdctm.records import Fitted, Prepared, holding, record_of
from stanbdctm.sampling.finish import finished
from stanbdctm.sampling.rounds import OutOfTime, Pace, TooSlow
from stanbdctm.sampling.run import checked, sample
from stanbdctm.search import scoring
from stanbdctm.search.candidates import Candidate, Choices
from stanbdctm.search.scoring import (
    FOLDS,
    TOO_SLOW,
    Allowance,
    Job,
    Score,
    means_hold,
    perform,
    prepared,
    reason,
    screened_rows,
)

# The order in which candidates are tried, and the record of what each one scored.


_HOPELESS = -3.0
"""An addition that loses more elpd than this is not offered again."""


@dataclass
class Trials:
    """The scores so far on the rows of `frame`, and the reasons for those that are missing.

    `deadline` is by `time.monotonic`, and `bar` counts the jobs.
    """

    choices: Choices
    frame: pd.DataFrame
    seed: int
    deadline: float
    executor: Executor | None
    bar: Any
    allowance: Allowance | None = None
    scores: dict[Candidate, Score] = field(default_factory=dict)
    failures: dict[Candidate, str] = field(default_factory=dict)
    cut_short: bool = False

    @property
    def standing(self) -> dict[Candidate, Score]:
        """The scores of the candidates that have not failed since."""
        return {c: score for c, score in self.scores.items() if c not in self.failures}

    def out_of_time(self) -> bool:
        """Whether the budget is spent. Ask only when there is more to do."""
        self.cut_short |= time.monotonic() > self.deadline
        return self.cut_short

    def explore(self) -> None:
        """Choose the link and add what helps, in turn, until neither changes anything."""
        choices = self.choices
        self._run([Candidate()])
        self._try(choices.families())
        current = self._climbed(Candidate())
        self._try([*choices.on_the_mean(current), *choices.sequential(current)])
        for start in choices.families()[:1]:
            self._climbed(start)

    def _climbed(self, start: Candidate) -> Candidate:
        """The best that steps from this candidate reach."""
        current, hopeless = self._best_of(self.choices.links(start)), set[str]()
        while (grown := self._grown(current, hopeless)) != current:
            # The link that suited the smaller model may have stood in for an addition.
            current = self._best_of(self.choices.links(grown))
            if current == grown:
                break
        return current

    def _grown(self, current: Candidate, hopeless: set[str]) -> Candidate:
        """With the best addition, again and again. `hopeless` collects arguments to give up on."""
        while current in self.standing:
            offered = {
                a: c for a, c in self.choices.additions(current).items() if a not in hopeless
            }
            larger = self._best_of([current, *offered.values()])
            least, standing = self.scores[current].elpd + _HOPELESS, self.standing
            hopeless |= {
                a for a, c in offered.items() if c not in standing or standing[c].elpd < least
            }
            if larger == current:
                break
            current = larger
        return current

    def winner(self) -> Candidate | None:
        """The choice, once neither it nor the default rests on an unreliable LOO."""
        while standing := self.standing:
            best = scoring.winner(standing)
            # A doubtful row's elpd errs on the hopeful side, so the losers would only lose by more.
            wanted = dict.fromkeys([best, Candidate()])
            doubtful = [c for c in wanted if c in standing and standing[c].doubtful]
            if not doubtful or self.out_of_time():
                return best
            self._run(doubtful)
        return None

    def best_for_means(self, chosen: Candidate) -> Candidate | None:
        """The highest scoring of the other candidates whose means hold, if time remains to look."""
        others = [candidate for candidate in self.standing if candidate != chosen]
        for candidate in sorted(others, key=lambda other: -self.scores[other].elpd):
            if self.out_of_time():
                break
            if means_hold(Job(self.choices.specification(candidate), self.frame, self.seed)):
                return candidate
        return None

    def _best_of(self, candidates: list[Candidate]) -> Candidate:
        """Their leader. A lead that rests on many doubtful rows is checked first."""
        self._try(candidates)
        while scored := {c: score for c, score in self.standing.items() if c in candidates}:
            best = scoring.leader(scored)
            if len(scored[best].doubtful) <= FOLDS or self.out_of_time():
                return best
            self._run([best])
        return candidates[0]

    def _try(self, candidates: Iterable[Candidate]) -> None:
        new = [c for c in candidates if c not in self.scores and c not in self.failures]
        for batch in [new] if self.executor and new else [[c] for c in new]:
            if self.out_of_time():
                self.failures |= dict.fromkeys(batch, "Not tried: the time budget was spent.")
            else:
                self._run(batch)

    def _run(self, candidates: list[Candidate]) -> None:
        jobs = [
            Job(
                self.choices.specification(c),
                self.frame,
                self.seed,
                self.scores.get(c),
                self.allowance,
            )
            for c in candidates
        ]
        done = self.executor.map(perform, jobs) if self.executor else map(perform, jobs)
        for candidate, result in zip(candidates, done, strict=True):
            if isinstance(result, str):
                self.failures[candidate] = result
            else:
                self.scores[candidate] = result
            self.bar.update()


# Samples the winner by NUTS, or the next in line if that one crawls or does not converge.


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


# What a search found, as a table and in words.


_COLUMNS = ["elpd", "se", "p", "elpd_diff", "se_diff", "method", "note"]


def candidates_table(trials: Trials, best: Candidate) -> pd.DataFrame:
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


def call_text(arguments: Mapping[str, Any], fit_options: Mapping[str, Any]) -> str:
    """The Python that repeats the fit, given the table as `data`."""
    named = [f"{name}={value!r}" for name, value in arguments.items() if name != "formula"]
    sampler = ", ".join(f"{name}={value!r}" for name, value in fit_options.items())
    return f"Model({', '.join([repr(arguments['formula']), 'data', *named])}).fit({sampler})"


# `auto` and its result.


_FIT_OPTIONS = ("chains", "draws", "warmup", "engine", "adapt_delta", "threads")


@dataclass(frozen=True, repr=False, eq=False)
class Search:
    """What `auto` returns. Printing it says what was chosen and why.

    `best` is the chosen model's fit, and `call` the Python that repeats it. `table` has a row for
    each candidate: its `elpd`, its difference from the chosen one, and how that was estimated.
    """

    best: Fit
    table: pd.DataFrame
    call: str

    def __repr__(self) -> str:
        return search_text(record_of(self.best).run, with_table=True)


def auto(
    formula: str,
    data: Any,
    *,
    seed: int | None = None,
    budget: float | None = 600,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> Search:
    """Keep the formula's terms, and find the distribution that predicts best.

    The search tries other links and effects on the mean, the baseline's size, models of the zeros,
    heaps, `scale=` and `cs()`, and other families with those parts. The simpler model wins unless
    the gain is clear.

    Args:
        formula: As for `Model`.
        data: As for `Model`.
        seed: Settles the choice and the draws, unless the budget runs out.
        budget: Seconds for the search and the winner's draws, or None. The search gets half. A
            model with no added parts is sampled however long it takes.
        executor: Any `concurrent.futures` executor, to score candidates elsewhere.
        progress: Whether to show progress on standard error.
        **options: For `Model` or for `Model.fit`. What is stated is not searched, so `scale=None`
            rules a scale out. `family="count"` includes the parametric families.

    Examples:
        >>> from stanbdctm import load_dataset
        >>> votes = load_dataset("anes96")
        >>> search = auto("party ~ age", votes, family="ordinal", seed=1, progress=False)
        >>> search.best.method, "default" in search.table.index
        ('nuts', True)
    """
    from tqdm import tqdm

    start, seconds, seed = time.monotonic(), _seconds(budget), seed_of(seed)
    defaults = {name: p.default for name, p in inspect.signature(Model).parameters.items()}
    for name in options:
        one_of(name, [*list(defaults)[2:], *_FIT_OPTIONS], "An option of auto")
    if executor is not None and not hasattr(executor, "map"):
        raise InputError("executor= is a concurrent.futures executor, or None.")
    fitting = {name: options.pop(name) for name in _FIT_OPTIONS if name in options}
    fitting = {"seed": seed} | {k: _plain(v) for k, v in fitting.items() if v is not None}
    model = record_of(Model(formula, data, **options))
    _check_sampler(model, **fitting)

    # For these three, None is how `Model` itself says "not stated".
    stated = [
        k for k, v in options.items() if v is not None or k not in ("family", "link", "effects")
    ]
    layout = "Searching: {n} fits [{elapsed}]"
    with tqdm(disable=not progress, bar_format=layout) as bar:
        rows = screened_rows(model, seed)
        screened = prepared(model.design.spec, rows) if len(rows) < len(model.frame) else model
        allowance = Allowance(screened.problem.cost) if seconds < np.inf else None
        choices = Choices(model, stated)
        trials = Trials(choices, rows, seed, start + seconds / 2, executor, bar, allowance)
        trials.explore()
        trials.winner()
    found = sample_winner(trials, fitting, start + seconds, progress)

    given = {name: getattr(model.design.spec, name, options[name]) for name in stated}
    given = {name: value for name, value in given.items() if value != defaults[name]}

    def repeat(candidate: Candidate) -> str:
        arguments = {"formula": formula} | given | candidate.arguments
        if "effects" in arguments:  # Alone, effects on the mean would give the negative binomial.
            arguments.setdefault("family", model.design.spec.family)
        return call_text(arguments, fitting)

    call, missed = repeat(found.candidate), on_means(trials, found, repeat)
    table = candidates_table(trials, found.candidate)
    words = (*reasons(trials, found.candidate), *missed, call)
    run = replace(found.fit.run, search_account=words, search_table=table.copy())
    best = Fit(holding(Model, found.fit.model), found.fit.posterior.draws, run)
    record_of(best).warn()
    for paragraph in missed:
        warn(paragraph)
    return Search(best, table, call)


def _seconds(budget: Any) -> float:
    if budget is None:
        return np.inf
    if isinstance(budget, bool) or not isinstance(budget, Real) or not float(budget) >= 0:
        raise InputError(f"budget is a number of seconds, or None, not {budget!r}.")
    return float(budget)


def _check_sampler(model: Prepared, seed: int, engine: str = "auto", **options: Any) -> None:
    """Refuse a wrong argument or a missing engine now: neither is a candidate's fault."""
    choose_engine(engine)
    checked(model.problem, seed, **options)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
