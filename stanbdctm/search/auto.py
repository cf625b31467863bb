"""`auto`: a greedy search over the distribution, around the user's terms.

It steps from the default model to whichever candidate scores best, and samples the winner by NUTS,
or the next in line if that one crawls or does not converge. It then says what it chose and why.
"""

import inspect
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of, seed_of
from stanbdctm.checks.scores import sum_error
from stanbdctm.engines.choice import choose_engine
from stanbdctm.errors import BdctmError, InputError
from stanbdctm.fit import Fit
from stanbdctm.model import Model
from stanbdctm.posterior.health import search_text
from stanbdctm.records import Fitted, Prepared, holding, record_of
from stanbdctm.sampling.finish import finished
from stanbdctm.sampling.rounds import OutOfTime, Pace, TooSlow
from stanbdctm.sampling.run import checked_request, sample
from stanbdctm.search import scoring
from stanbdctm.search.candidates import Candidate, Choices
from stanbdctm.search.scoring import TOO_SLOW, Job, Score, perform, prepared

_PRUNED_BELOW = -3.0
"""An addition that loses more elpd than this is not offered again."""


@dataclass
class Scoreboard:
    """The scores so far on the rows of `frame`, and the reasons for those that are missing.

    `deadline` is by `time.monotonic`, and `bar` counts the jobs. `default_cost` is as in a `Job`.
    """

    choices: Choices
    frame: pd.DataFrame
    seed: int
    deadline: float
    executor: Executor | None
    bar: Any
    default_cost: int | None
    scores: dict[Candidate, Score] = field(default_factory=dict)
    failures: dict[Candidate, str] = field(default_factory=dict)
    cut_short: bool = False

    @property
    def scored(self) -> dict[Candidate, Score]:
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
        current, pruned = self._best_of(self.choices.links(start)), set[str]()
        while (grown := self._grown(current, pruned)) != current:
            # The link that suited the smaller model may have stood in for an addition.
            current = self._best_of(self.choices.links(grown))
            if current == grown:
                break
        return current

    def _grown(self, current: Candidate, pruned: set[str]) -> Candidate:
        """With the best addition, again and again. `pruned` collects arguments to give up on."""
        while current in self.scored:
            additions = self.choices.additions(current)
            offered = {name: c for name, c in additions.items() if name not in pruned}
            larger = self._best_of([current, *offered.values()])
            least, scored = self.scores[current].elpd + _PRUNED_BELOW, self.scored
            pruned |= {n for n, c in offered.items() if c not in scored or scored[c].elpd < least}
            if larger == current:
                break
            current = larger
        return current

    def winner(self) -> Candidate | None:
        """The choice, once neither it nor the default rests on an unreliable LOO."""
        while scored := self.scored:
            best = scoring.winner(scored)
            # An unreliable row's elpd errs upwards, so the losers would only lose by more.
            wanted = dict.fromkeys([best, Candidate()])
            unreliable = [c for c in wanted if c in scored and scored[c].unreliable]
            if not unreliable or self.out_of_time():
                return best
            self._run(unreliable)
        return None

    def best_for_means(self, chosen: Candidate) -> Candidate | None:
        """The highest scoring of the other candidates whose means hold, if time remains to look."""
        others = [candidate for candidate in self.scored if candidate != chosen]
        for candidate in sorted(others, key=lambda other: -self.scores[other].elpd):
            if self.out_of_time():
                break
            if scoring.means_hold(self._job(candidate)):
                return candidate
        return None

    def _best_of(self, candidates: list[Candidate]) -> Candidate:
        """Their leader. A lead that rests on many unreliable rows is checked first."""
        self._try(candidates)
        while scored := {c: score for c, score in self.scored.items() if c in candidates}:
            best = scoring.leader(scored)
            if len(scored[best].unreliable) <= scoring.FOLDS or self.out_of_time():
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

    def _job(self, candidate: Candidate) -> Job:
        spec = self.choices.specification(candidate)
        return Job(spec, self.frame, self.seed, self.scores.get(candidate), self.default_cost)

    def _run(self, candidates: list[Candidate]) -> None:
        jobs = [self._job(candidate) for candidate in candidates]
        done = self.executor.map(perform, jobs) if self.executor else map(perform, jobs)
        for candidate, result in zip(candidates, done, strict=True):
            if isinstance(result, str):
                self.failures[candidate] = result
            else:
                self.scores[candidate] = result
            self.bar.update()


Sampled = tuple[Candidate, Fitted]


def _sample_winner(
    board: Scoreboard, options: dict[str, Any], deadline: float, progress: bool
) -> Sampled:
    """The first winner that converges. If three do not, the first of those with the mildest faults.

    A candidate with added parts is given up as soon as it is seen to crawl, or to miss `deadline`.
    """
    default, flawed = board.choices.model, dict[Candidate, Fitted]()

    def fit(model: Prepared, limited: bool) -> Fitted:
        pace = None
        if limited and deadline < np.inf:
            sampler = {name: value for name, value in options.items() if name != "engine"}
            request = checked_request(model.problem, **sampler)
            leapfrogs = scoring.leapfrog_limit(model.problem.cost, default.problem.cost)
            pace = Pace(leapfrogs * max(1000, request.draws + (request.warmup or 0)), deadline)
        drawn = sample(model.problem, progress=progress, pace=pace, **options)
        return Fitted.of(model, *finished(model.problem, model.frame, *drawn))

    while len(flawed) < 3 and not (flawed and board.out_of_time()):
        if (candidate := board.winner()) is None:
            break
        try:
            spec = board.choices.specification(candidate)
            fitted = fit(prepared(spec, default.frame, default.dropped), limited=candidate.size > 0)
        except TooSlow as error:  # So would be every candidate that has the same added parts.
            added = {change for change in candidate.changes if change.size}
            note = f"Passed over: '{candidate.name}' {TOO_SLOW}"
            board.failures |= {c: note for c in board.scored if added <= c.changes}
            board.cut_short |= isinstance(error, OutOfTime)
        except BdctmError as error:
            board.failures[candidate] = scoring.reason(error)
        else:
            if not _failed_to_converge(fitted, options):
                return candidate, fitted
            board.failures[candidate] = f"It did not converge. {fitted.problems[0]}"
            flawed[candidate] = fitted
    # With nothing to show, the user's own model is fitted, and an error of its own is raised.
    flawed = flawed or {Candidate(): fit(default, limited=False)}
    best = min(flawed, key=lambda c: sum(trouble.serious for trouble in flawed[c].troubles))
    if best in board.scores:
        board.failures.pop(best, None)
    return best, flawed[best]


def _failed_to_converge(fit: Fitted, stated: dict[str, Any]) -> bool:
    """Whether it failed to converge, in a way that the stated settings do not explain."""
    if fit.run.divergences:
        return "adapt_delta" not in stated
    few = fit.mixing[["ess_bulk", "ess_tail"]].min(axis=None) < 100 * fit.run.chains
    slow = few or fit.mixing["r_hat"].max() > 1.01 or any(t.serious for t in fit.troubles)
    return bool(slow) and "draws" not in stated


# The account of a search, as a table and in words


def _candidates_table(board: Scoreboard, best: Candidate) -> pd.DataFrame:
    """The chosen candidate, then the others by elpd, then those with no score."""
    scores = board.scores
    ranked = sorted(scores, key=lambda candidate: -scores[candidate].elpd)
    rows = {}
    for candidate in dict.fromkeys([best, *ranked, *board.failures]):
        row: dict[str, Any] = {"method": "", "note": board.failures.get(candidate, "")}
        if score := scores.get(candidate):
            gain, error = score.gain(scores[best]) if best in scores else (np.nan, np.nan)
            se = sum_error(score.pointwise, score.weights, score.survey)
            row |= {"elpd": score.elpd, "se": se, "p": score.p, "method": _method(score)}
            row |= {"elpd_diff": gain, "se_diff": error}
        rows[candidate.name] = row
    rows[best.name]["note"] = f"Chosen. {rows[best.name]['note']}".strip()
    columns = ["elpd", "se", "p", "elpd_diff", "se_diff", "method", "note"]
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="candidate"), columns)


def _method(score: Score) -> str:
    if score.refitted:
        return f"Laplace LOO; folds for {_counted(score.refitted, 'row')}"
    rows = sum(map(len, score.unreliable))
    return f"Laplace LOO; rough for {_counted(rows, 'row')}" if rows else "Laplace LOO"


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _account(board: Scoreboard, best: Candidate) -> list[str]:
    """Paragraphs that say what was chosen and why, and what to keep in mind."""
    scores, meanings = board.scored, [change.meaning for change in best.ordered]
    tried = _counted(len(board.scores), "candidate")
    what = f"chose {_listed(meanings)}" if meanings else "kept the default model"
    choice = [f"The search scored {tried} by leave-one-out prediction (elpd), and {what}."]
    choice += _evidence(scores, best) if best in scores else []
    cautions = []
    if len(board.frame) < (rows := len(board.choices.model.frame)):
        cautions.append(
            f"Candidates were scored on {len(board.frame):,} of the {rows:,} rows, and the chosen "
            "one was fitted to all."
        )
    if board.cut_short:
        cautions.append("The time budget cut the search short, so a rerun may choose otherwise.")
    if lost := len(board.failures):
        cautions.append(f"The table says why {lost} of the candidates dropped out.")
    return [" ".join(choice), " ".join([*cautions, "Intervals take the chosen model as given."])]


def _with_means_that_hold(
    board: Scoreboard, best: Candidate, fit: Fitted, sampler: Callable[[Scoreboard], Sampled]
) -> Sampled:
    """In place of a winner whose means miss, the best rival whose means hold, if it converges.

    No rival can help where the cause is a missing term, since the search keeps the terms.
    """
    miss = fit.checked.worst_of(["mean"])
    if miss is None or "formula" in fit.checked.remedies[miss].change:
        return best, fit
    if (rival := board.best_for_means(best)) is None:
        return best, fit
    alone = replace(board, scores={rival: board.scores[rival]}, failures={})
    chosen, other = sampler(alone)
    if chosen != rival or other.run.divergences or any(t.serious for t in other.troubles):
        return best, fit
    ahead = [c for c, score in board.scored.items() if score.elpd > board.scores[rival].elpd]
    board.failures |= dict.fromkeys([best, *ahead], "Passed over: its means miss.")
    return rival, other


def _evidence(scores: Mapping[Candidate, Score], best: Candidate) -> list[str]:
    """Sentences that compare the choice with the default, the parametric and the top score."""

    def lead(one: Candidate, other: Candidate) -> str:
        gain, error = scores[one].gain(scores[other])
        style = ".1f" if abs(gain) < 1e8 else ".1e"
        return f"{gain:{style}} (se {error:{style}})"

    def top(candidates: list[Candidate]) -> Candidate:
        return max(candidates, key=lambda candidate: scores[candidate].elpd)

    sentences, default, highest = [], Candidate(), top(list(scores))
    parametric = [c for c in scores if c.is_parametric and not c.size]
    if best != default and default in scores:
        sentences.append(f"It leads the default model by {lead(best, default)}.")
    if parametric and best not in parametric and (plain := top(parametric)) != highest:
        if scores[best].elpd > scores[plain].elpd:
            sentences.append(f"It leads the {plain.name} by {lead(best, plain)}.")
        else:
            sentences.append(f"The {plain.name} predicts about as well.")
    if highest != best:
        sentences.append(
            f"The highest score is that of '{highest.name}', but its lead of "
            f"{lead(highest, best)} is not clear enough to pay for the change."
        )
    return sentences


def _listed(phrases: list[str]) -> str:
    *first, last = phrases
    return f"{', '.join(first)}, and {last}" if len(first) > 1 else " and ".join(phrases)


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
    fitting: dict[str, Any] = {"seed": seed}
    for name in _FIT_OPTIONS:
        if (value := options.pop(name, None)) is not None:
            fitting[name] = value.item() if isinstance(value, np.generic) else value
    model = record_of(Model(formula, data, **options))
    # A wrong argument or a missing engine is refused now, since neither is a candidate's fault.
    choose_engine(fitting.get("engine", "auto"))
    checked_request(model.problem, **{k: v for k, v in fitting.items() if k != "engine"})

    # For these three, None is how `Model` itself says "not stated".
    unstated = [name for name in ("family", "link", "effects") if options.get(name) is None]
    stated = [name for name in options if name not in unstated]
    layout = "Searching: {n} fits [{elapsed}]"
    with tqdm(disable=not progress, bar_format=layout) as bar:
        rows = scoring.screened_rows(model, seed)
        screened = prepared(model.design.spec, rows) if len(rows) < len(model.frame) else model
        cost = screened.problem.cost if seconds < np.inf else None
        choices = Choices(model, stated)
        board = Scoreboard(choices, rows, seed, start + seconds / 2, executor, bar, cost)
        board.explore()
        board.winner()
    sampler = partial(_sample_winner, options=fitting, deadline=start + seconds, progress=progress)
    chosen, fit = _with_means_that_hold(board, *sampler(board), sampler)

    given = {name: getattr(model.design.spec, name, options[name]) for name in stated}
    given = {name: value for name, value in given.items() if value != defaults[name]}

    arguments = {"formula": formula} | given | chosen.arguments
    if "effects" in arguments:  # Alone, effects on the mean would give the negative binomial.
        arguments.setdefault("family", model.design.spec.family)
    named = [f"{name}={value!r}" for name, value in arguments.items() if name != "formula"]
    settings = ", ".join(f"{name}={value!r}" for name, value in fitting.items())
    call = f"Model({', '.join([repr(arguments['formula']), 'data', *named])}).fit({settings})"
    table, words = _candidates_table(board, chosen), (*_account(board, chosen), call)
    run = replace(fit.run, search_account=words, search_table=table.copy())
    best = Fit(holding(Model, fit.model), fit.posterior.draws, run)
    record_of(best).warn()
    return Search(best, table, call)


def _seconds(budget: Any) -> float:
    if budget is None:
        return np.inf
    if isinstance(budget, bool) or not isinstance(budget, Real) or not float(budget) >= 0:
        raise InputError(f"budget is a number of seconds, or None, not {budget!r}.")
    return float(budget)
