"""The order in which candidates are tried, and the record of what each one scored."""

import time
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from stanbdctm.search import choice
from stanbdctm.search.allowance import Allowance
from stanbdctm.search.candidates import Candidate, Choices
from stanbdctm.search.screening import FOLDS, Job, Score, means_hold, perform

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
            best = choice.winner(standing)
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
            best = choice.leader(scored)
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
