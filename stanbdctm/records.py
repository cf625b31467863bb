"""The plain records behind `Model` and `Fit`, which every layer above the sampler is handed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of, seed_of, whole_number
from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.checks import scores
from stanbdctm.checks.evidence import Evidence
from stanbdctm.checks.misfit import Checked
from stanbdctm.design.design import Design, Inputs
from stanbdctm.design.rows import row_weights
from stanbdctm.design.survey import Survey
from stanbdctm.errors import InputError, SamplerWarning, warn
from stanbdctm.posterior import health, summary
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.health import Run
from stanbdctm.posterior.observations import Observations
from stanbdctm.posterior.pooled import members
from stanbdctm.posterior.predictive import Predictive
from stanbdctm.sampling.problem import Problem
from stanbdctm.stan.fast import Collapsed
from stanbdctm.stan.plain import Plain
from stanbdctm.terms.context import GROUPS, NEW_GROUPS

R = TypeVar("R")
ReadRows = tuple[pd.DataFrame, Inputs]
"""Clean rows, and their terms' inputs."""


class Holder(Generic[R]):
    """A public class around a record, which stays out of its public names."""

    _record: R


def record_of(holder: Holder[R]) -> R:
    """The record behind a `Model` or a `Fit`."""
    return holder._record


def holding(kind: Any, record: Any) -> Any:
    """An instance of a `Holder` around a record that is made already."""
    holder = kind.__new__(kind)
    holder._record = record
    return holder


def passed_on(arguments: dict[str, Any], *but: str) -> dict[str, Any]:
    """A method's arguments as keywords for another, given the `locals()` of its first line."""
    return {name: value for name, value in arguments.items() if name not in ("self", *but)}


@dataclass(frozen=True, eq=False)
class Prepared:
    """A learned design, its clean training rows, and how many others were dropped."""

    design: Design
    frame: pd.DataFrame
    dropped: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, (self.design, self.frame, self.dropped)

    @cached_property
    def weights(self) -> Array:
        """Each row's weight."""
        return row_weights(self.design.spec, self.frame)

    @cached_property
    def survey(self) -> Survey | None:
        """The strata and clusters of the rows that have weight."""
        return Survey.if_complex(self.design.spec, self.frame[self.weights > 0])

    @cached_property
    def plain(self) -> Plain:
        """The design as the plain program states it, with the rows that have weight."""
        return Plain.of(self.design, self.frame[self.weights > 0])

    @cached_property
    def problem(self) -> Problem:
        """What to sample."""
        return Problem(self.design, Collapsed.of(self.design, self.frame, self.weights))


@dataclass(frozen=True, eq=False)
class Fitted:
    """A prepared model, its draws, and how they were made."""

    model: Prepared
    posterior: Posterior
    run: Run

    @classmethod
    def of(cls, model: Prepared, draws: Draws, run: Run) -> Self:
        """Rounding follows memory layout, and a loaded fit must repeat the original exactly."""
        draws = {name: np.ascontiguousarray(values) for name, values in draws.items()}
        return cls(model, Posterior(model.design, draws), run)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted.of, (self.model, self.posterior.draws, self.run)

    @property
    def design(self) -> Design:
        """The design that reads rows for the posterior."""
        return self.posterior.design

    @cached_property
    def reported(self) -> dict[str, Array]:
        """The draws of each row of the summary."""
        return summary.reported(self.posterior)

    @cached_property
    def mixing(self) -> pd.DataFrame:
        """Each of those rows' effective sample sizes and R-hat."""
        table = summary.mixing(self.reported, self.run.chains)
        return table * np.nan if self.run.method == "laplace" else table

    @cached_property
    def troubles(self) -> list[health.Trouble]:
        """What is wrong with the draws, the serious things first."""
        return health.sampler_troubles(self.run, self.posterior, self.mixing)

    @cached_property
    def problems(self) -> list[str]:
        """The same as sentences, each with the next step."""
        return [trouble.text for trouble in self.troubles]

    @cached_property
    def checked(self) -> Checked:
        """The check that every fit runs, on the training rows or on a sample of them."""
        return Checked.of(self.training_evidence)

    @cached_property
    def training_evidence(self) -> Evidence:
        """The training rows, or a sample of them, set against a few draws."""
        return Evidence.of_training(self.posterior, self.model.frame)

    @cached_property
    def answers_evidence(self) -> Evidence:
        """The same with more draws, for the finer check of an answer."""
        evidence = self.training_evidence
        draws = int(np.clip(2_000_000 // len(evidence.rows), 100, 200))
        return replace(evidence, posterior=self.posterior.thinned(draws))

    @cached_property
    def misfits(self) -> list[str]:
        """The worst that the check finds."""
        return [] if self.run.prior_only else self.checked.findings()

    @cached_property
    def cautions(self) -> list[str]:
        """What else changes how the results should be read."""
        if self.run.prior_only:
            return []
        return [*self.run.notes, *health.floor_note(self.posterior, self.model.problem.rows)]

    @property
    def notes(self) -> list[str]:
        """The misfits and the cautions."""
        return [*self.misfits, *self.cautions]

    def warn(self) -> None:
        """Raise the problems and the notes as warnings, with the misfits in one."""
        for problem in self.problems:
            warn(problem, SamplerWarning)
        for note in filter(None, [*self.cautions, "\n".join(self.misfits)]):
            warn(note)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, threshold and scale."""
        draws = np.array(list(self.reported.values()))
        estimates = summary.describe(draws, level, members(self.posterior))
        return pd.DataFrame(estimates, list(self.reported)).join(self.mixing)

    def seed(self, seed: int | None) -> int:
        """The user's seed, or by default the fit's."""
        return self.run.seed if seed is None else seed_of(seed)

    def thinned(self, draws: int | None) -> Posterior:
        """The posterior with at most as many draws as the user's `draws=`."""
        return self.posterior.thinned(None if draws is None else whole_number(draws, "draws", 1))

    @property
    def members(self) -> tuple["Fitted", ...]:
        """The fit of each imputed table, or else this one alone."""
        return (self,)

    def by_table(self, given: Any, new: Any) -> list[Any]:
        """The user's `by=`, `weights=` or setting, for each member. `new` are the rows, if any."""
        return [given] * len(self.members)

    def each_thinned(self, draws: int | None) -> list[Posterior]:
        """Each member's posterior, with an equal share of the user's `draws=`."""
        count = len(self.members)
        share = None if draws is None else max(1, whole_number(draws, "draws", 1) // count)
        return [member.posterior.thinned(share) for member in self.members]

    def check_group_arguments(self, new: Any, new_groups: str, groups: str = "own") -> None:
        """Say so if `groups=` or `new_groups=` changes nothing for these rows."""
        one_of(new_groups, NEW_GROUPS, "new_groups")
        one_of(groups, GROUPS, "groups")
        given = [f'new_groups="{new_groups}"'] if new_groups != "error" else []
        if not self.design.group_columns:
            for argument in given + ([f'groups="{groups}"'] if groups != "own" else []):
                warn(f"{argument} has no effect, since the model has no group terms.")
        elif given and groups != "own":
            warn(f'{given[0]} has no effect, since groups="{groups}" applies to every row.')
        elif given and (new is None or (new_groups != "fresh" and self._knows_groups(new))):
            rule = "average" if new_groups == "fresh" else new_groups
            message = (
                f"{given[0]} has no effect: it is for unseen groups in new=, and every row here "
                f'keeps its own group. To set those aside, pass groups="{rule}" to '
                "predict, average, slope or contrast."
            )
            if new is None:
                raise InputError(message)
            # One batch of new rows may happen to lack the unseen groups that another has.
            warn(message)

    def _knows_groups(self, new: Any) -> bool:
        try:
            self.design.read(new, quiet=True)
        except InputError:
            return False
        return True

    def observed(self, new: Any = None, new_groups: str = "error") -> Observations:
        """Rows with a response, by default the training rows."""
        if new is None or not self.design.group_columns:
            self.check_group_arguments(new, new_groups)
        data = self.model.frame if new is None else new
        return Observations.read(self.design, data, new_groups, self.run.seed)

    def predictive(
        self, new: Any, new_groups: str, groups: str, draws: int | None, seed: int | None
    ) -> Predictive:
        """The distribution of each row, by default of the training rows."""
        read = partial(Design.read, new_groups=new_groups, seed=self.seed(seed), groups=groups)
        frame, inputs = self.training_inputs(read) if new is None else read(self.design, new)
        largest = self.design.response.largest(frame, self.model.problem.rows.largest)
        self.check_group_arguments(new, new_groups, groups)
        return Predictive(self.thinned(draws), inputs, frame.index, largest, seed)

    def training_inputs(self, read: Callable[..., ReadRows]) -> ReadRows:
        """The training rows, as `read` takes them with a design."""
        return read(self.design, self.model.frame, quiet=True)

    def evidence(self, new: Any = None, new_groups: str = "error") -> Evidence:
        """All of those rows, set against the fit."""
        rows = self.observed(new, new_groups)
        if new is None:
            return Evidence.of(self.posterior, self.model.frame, rows)
        known = self.observed()
        seen = rows.fingerprint() == known.fingerprint()
        widening = 1 if seen else 1 + rows.units.sum() / known.units.sum()
        return Evidence.of(self.posterior, new, rows, training=False, widening=widening)

    def check(self, new: Any, by: Any, time: Any, new_groups: str) -> Checked:
        """The check of those rows, also along the user's `by` and `time`."""
        return Checked.of(self.evidence(new, new_groups), by, time)

    def elpd(self, method: str) -> scores.Elpd:
        """LOO or WAIC."""
        if self.run.prior_only:
            raise InputError(f"{method}() needs the posterior, and this fit is of the prior alone.")
        return scores.estimate_elpd(self.posterior, self.observed(), method, self.model.survey)
