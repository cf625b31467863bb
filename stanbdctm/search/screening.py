"""Scores one candidate without sampling it. These functions may run on any executor."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.checks.elpd import sum_error
from stanbdctm.checks.evidence import Evidence
from stanbdctm.checks.misfit import Checked
from stanbdctm.checks.observations import Observations, log_mean_exp
from stanbdctm.comparison import without
from stanbdctm.design.learn import learn_design
from stanbdctm.design.specification import Specification
from stanbdctm.design.survey import Survey
from stanbdctm.design.weights import row_weights
from stanbdctm.errors import BdctmError, EngineError
from stanbdctm.posterior.draws import Posterior
from stanbdctm.records import Prepared
from stanbdctm.sampling.pilot import Pilot
from stanbdctm.search.allowance import TOO_SLOW, Allowance
from stanbdctm.search.leave_out import approximate_loo, cost_of_clusters

MOST_ROWS = 10_000
FOLDS = 5

_DRAWS, _CHECKED_DRAWS = 1000, 24
_MOST_LEVERAGE, _MOST_COST = 0.7, 3.0
"""Beyond either, a row moves the posterior too far for an expansion around the mode."""

_FAR_FROM_MODE = 3.0
_FEW_VALUES, _MANY_GROUPS = 50, 200


@dataclass(frozen=True)
class Score:
    """One unit's elpd in each row, and the effective number of parameters.

    `doubtful` lists each set of identical rows whose elpd is unreliable. `refitted` counts the
    rows that were held out in folds for that reason.
    """

    pointwise: Array
    weights: Array
    p: float
    doubtful: tuple[Array, ...] = ()
    refitted: int = 0
    survey: Survey | None = None

    @property
    def elpd(self) -> float:
        """The sum over all units."""
        return float(self.weights @ self.pointwise)

    def gain(self, other: "Score") -> tuple[float, float]:
        """Its lead over another, and the standard error of that."""
        error = sum_error(self.pointwise - other.pointwise, self.weights, self.survey)
        return self.elpd - other.elpd, error


@dataclass(frozen=True)
class Job:
    """A candidate to score. With `earlier`, only the doubtful rows of that score are redone."""

    spec: Specification
    frame: pd.DataFrame
    seed: int
    earlier: Score | None = None
    allowance: Allowance | None = None


def perform(job: Job) -> Score | str:
    """The score, or why there is none."""
    try:
        with np.errstate(all="ignore"):
            model = prepared(job.spec, job.frame)
            if job.allowance and job.allowance.is_hopeless(model.problem.cost):
                return f"Not tried: it {TOO_SLOW}"
            score = (
                _by_folds(model, job.earlier, job.seed) if job.earlier else _loo(model, job.seed)
            )
    except Exception as error:  # Whatever breaks one candidate, the others still deserve a turn.
        return reason(error)
    return score if np.isfinite(score.elpd) else "Its log score is not finite."


def prepared(spec: Specification, frame: pd.DataFrame, dropped: int = 0) -> Prepared:
    """A candidate's model. The user's own has already warned about the table."""
    return Prepared(learn_design(spec, frame, row_weights(spec, frame), quiet=True), frame, dropped)


def reason(error: Exception) -> str:
    """An error in one line."""
    return " ".join(str(error).split())[:300] or type(error).__name__


def _pilot(model: Prepared) -> Pilot:
    pilot = model.problem.pilot
    if not pilot.gradient @ pilot.curvature.newton_step(pilot.gradient) < _FAR_FROM_MODE**2:
        raise EngineError("Its posterior's mode was not found.")
    return pilot


def _loo(model: Prepared, seed: int) -> Score:
    observed = Observations.read(model.design, model.frame, quiet=True)
    (rows, number), survey, further = observed.collapsed(), model.survey, np.zeros(len(observed))
    elpd, cost, leverage, scores = approximate_loo(model.design, _pilot(model), rows, seed)
    if survey and model.design.spec.clusters is not None:
        further = cost_of_clusters(scores[number], observed.weights, observed.units, survey.cluster)
    doubtful = np.flatnonzero((leverage > _MOST_LEVERAGE) | (cost > _MOST_COST))
    alike = tuple(np.flatnonzero(number == row) for row in doubtful)
    parameters = float(model.weights @ (cost[number] + further))
    return Score(elpd[number] - further, model.weights, parameters, alike, survey=survey)


def _laplace(model: Prepared, draws: int, random: np.random.Generator) -> Posterior:
    """Draws from the normal approximation, in opposite pairs."""
    pilot = _pilot(model)
    away = pilot.curvature.deviations(random.standard_normal((draws // 2, pilot.space.size)))
    return Posterior(model.design, pilot.space.constrain(pilot.mode + np.vstack([away, -away])))


def means_hold(job: Job) -> bool:
    """Whether the check finds none of a candidate's means amiss."""
    try:
        with np.errstate(all="ignore"):
            model = prepared(job.spec, job.frame)
            posterior = _laplace(model, _CHECKED_DRAWS, np.random.default_rng(job.seed))
    except BdctmError:
        return False
    return Checked.of(Evidence.of_training(posterior, model.frame)).worst_of(["mean"]) is None


def _by_folds(model: Prepared, score: Score, seed: int) -> Score:
    """Refit without the doubtful rows, a fold at a time. All the other rows always stay in."""
    random, pointwise = np.random.default_rng(seed), score.pointwise.copy()
    order = random.permutation(len(score.doubtful))
    for fold in np.array_split(order, min(FOLDS, len(order))):
        rows = np.array([score.doubtful[i][0] for i in fold])
        part = without(model, rows, np.ones_like(rows))
        held = Observations.read(part.design, model.frame.iloc[rows], "fresh", seed, quiet=True)
        blocks = held.log_likelihood(_laplace(part, _DRAWS, random))
        for i, elpd in zip(fold, np.hstack([log_mean_exp(log) for _, log in blocks]), strict=True):
            pointwise[score.doubtful[i]] = elpd
    return replace(score, pointwise=pointwise, doubtful=(), refitted=sum(map(len, score.doubtful)))


def screened_rows(model: Prepared, seed: int) -> pd.DataFrame:
    """The rows of positive weight, or about `MOST_ROWS` of them.

    Many groups are sampled whole, since a group's effect shows only in several of its rows. Each
    level of a small factor keeps a row, so that no term is lost.
    """
    frame, random = model.frame[model.weights > 0], np.random.default_rng(seed)
    if len(frame) <= MOST_ROWS:
        return frame
    codes = {name: pd.factorize(frame[name])[0] for name in frame}
    groups = [codes[name] for name in sorted(model.design.group_columns)]
    order = random.permutation(len(frame))
    if groups and (finest := max(groups, key=np.max)).max() >= _MANY_GROUPS:
        order = order[
            np.argsort(random.permutation(finest.max() + 1)[finest[order]], kind="stable")
        ]
    kept = order[:MOST_ROWS]
    for code in codes.values():
        if code.max() < _FEW_VALUES:
            kept = np.union1d(kept, order[np.unique(code[order], return_index=True)[1]])
    return frame.iloc[np.sort(kept)]
