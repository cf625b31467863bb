"""Scores a search's candidates without sampling them, and picks the winner.

The score is LOO from the Laplace approximation, in closed form. Rows for which that is unreliable
are held out in folds. The simpler candidate wins unless the gain is clear. `perform` may run on any
executor.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, summing
from stanbdctm.checks.evidence import Evidence
from stanbdctm.checks.misfit import Checked
from stanbdctm.checks.scores import sum_error
from stanbdctm.comparison import without
from stanbdctm.design.design import Design
from stanbdctm.design.learn import learn_design
from stanbdctm.design.rows import row_weights
from stanbdctm.design.specification import Specification
from stanbdctm.design.survey import Survey
from stanbdctm.errors import BdctmError, EngineError
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.observations import Observations, log_mean_exp
from stanbdctm.records import Prepared
from stanbdctm.sampling.pilot import Pilot
from stanbdctm.search.candidates import Candidate, Change

_MOST_STEPS = 80
"""Leapfrogs for each iteration asked for, trials included. An easy model takes under ten."""

_USUAL_STEPS = 30
"""What a model with cs() takes. If that many are too costly, it is not even scored."""

_STEPS_OF_DEFAULT, _CHEAP = 150, 300_000
"""An iteration may cost so many of the default model's leapfrogs, or else so much in all. A whole
fit then takes about as long as fifteen default fits, or a quarter of a minute on two cores."""

TOO_SLOW = "would take too long to sample. budget=None allows it."


def affordable_leapfrogs(cost: int, default_cost: int) -> float:
    """How many an iteration may take, where a gradient has this `Problem.cost` and not the default.

    Work is counted and not timed, so that the choice is the same on every machine.
    """
    return max(_STEPS_OF_DEFAULT * default_cost, _CHEAP) / cost


def leapfrog_limit(cost: int, default_cost: int) -> float:
    """The same for sampling a winner with added parts, which must not crawl even if it is cheap."""
    return min(_MOST_STEPS, affordable_leapfrogs(cost, default_cost))


DIRECTIONS = 100
"""With more parameters than this, as many random directions stand in for their axes."""

_STEP = 0.05
_TRUSTED_LEVERAGE = 0.3
"""Leverage beyond this counts to first order only, as in WAIC.

A row's likelihood levels off where a quadratic keeps falling. Taken at its word, the quadratic
overcharges thin-tailed links for the largest count.
"""


def approximate_loo(
    design: Design, pilot: Pilot, rows: Observations, seed: int
) -> tuple[Array, Array, Array, Array]:
    """For one unit of each row: its elpd, what leaving it out costs, its leverage and its score.

    Importance sampling from a normal approximation inherits every flaw of its tails. Here each
    row's log likelihood l is expanded to second order around the mode instead. In units in which
    the posterior's covariance is the identity, let g be its gradient, the score, and c the trace of
    minus its Hessian. If both act along one direction, then up to p l(mode),

        log E exp(p l) = (p^2 g'g / (1 + p c) - log(1 + p c)) / 2.

    A unit of weight w has the elpd log E exp((1 - w) l) - log E exp(-w l), and the leverage w c.
    Were the posterior normal, that would be the Pareto k of importance sampling.
    """
    steps = _STEP * _directions(pilot, np.random.default_rng(seed))
    points = pilot.mode + np.vstack([np.zeros_like(pilot.mode), steps, -steps])
    moved = Posterior(design, pilot.space.constrain(points))
    (at_mode, curvature), scores = np.empty((2, len(rows))), np.empty((len(rows), len(steps)))
    for place, log in rows.log_likelihood(moved):
        at_mode[place] = log[:, 0]
        ahead, behind = np.hsplit((log[:, 1:] - log[:, :1]) / _STEP, 2)
        scores[place] = (ahead - behind) / 2
        curvature[place] = -np.sum(ahead + behind, axis=1) / _STEP
    variance = np.sum(scores**2, axis=1)
    unit_weight = rows.weights / rows.units  # It is 1, but in a survey.
    bounded = np.clip(curvature, -0.5, _TRUSTED_LEVERAGE / np.maximum(unit_weight, 1))

    def log_moment(power: Array) -> Array:
        narrowing = np.maximum(1 + power * bounded, 1 - _TRUSTED_LEVERAGE)
        return np.asarray((power**2 * variance / narrowing - np.log(narrowing)) / 2)

    elpd = (
        at_mode + log_moment(1 - unit_weight) - log_moment(-unit_weight) - (curvature - bounded) / 2
    )
    return elpd, at_mode - elpd, unit_weight * curvature, scores


def _cost_of_clusters(scores: Array, weights: Array, units: Array, cluster: Array) -> Array:
    """What a unit further loses, to first order, when the rest of its cluster is left out too."""
    totals = (summing(cluster) @ (weights[:, None] * scores))[cluster]
    return np.asarray(np.sum(scores * (totals - (weights / units)[:, None] * scores), axis=1))


def _directions(pilot: Pilot, random: np.random.Generator) -> Array:
    """Vectors whose outer products sum to the posterior's covariance, or do so on average."""
    size = pilot.space.size
    if size <= DIRECTIONS:
        return pilot.curvature.deviations(np.eye(size))
    signs = random.choice([-1.0, 1.0], (DIRECTIONS, size))
    return pilot.curvature.deviations(signs / np.sqrt(DIRECTIONS))


MOST_ROWS = 10_000
FOLDS = 5

_MOST_LEVERAGE, _MOST_COST = 0.7, 3.0
"""Beyond either, a row moves the posterior too far for an expansion around the mode."""


@dataclass(frozen=True)
class Score:
    """One unit's elpd in each row, and the effective number of parameters.

    `unreliable` lists each set of identical rows for which the expansion fails. `refitted` counts
    the rows that were held out in folds for that reason.
    """

    pointwise: Array
    weights: Array
    p: float
    unreliable: tuple[Array, ...] = ()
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
    """A candidate to score. With `earlier`, only the unreliable rows of that score are redone.

    `default_cost` is that of the default model's gradient, if the search has a budget.
    """

    spec: Specification
    frame: pd.DataFrame
    seed: int
    earlier: Score | None = None
    default_cost: int | None = None


def perform(job: Job) -> Score | str:
    """The score, or why there is none."""
    try:
        with np.errstate(all="ignore"):
            model = prepared(job.spec, job.frame)
            cost, default = model.problem.cost, job.default_cost
            if default and affordable_leapfrogs(cost, default) < _USUAL_STEPS:
                return f"Not tried: it {TOO_SLOW}"
            score = _refit(model, job.earlier, job.seed) if job.earlier else _loo(model, job.seed)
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
    """The model's pilot, unless it stopped 3 sd or more from the mode."""
    pilot = model.problem.pilot
    if not pilot.gradient @ pilot.curvature.newton_step(pilot.gradient) < 3**2:
        raise EngineError("Its posterior's mode was not found.")
    return pilot


def _loo(model: Prepared, seed: int) -> Score:
    """The closed form, once for each distinct row. A survey's clusters are left out whole."""
    observed = Observations.read(model.design, model.frame, quiet=True)
    (rows, number), survey, further = observed.collapsed(), model.survey, np.zeros(len(observed))
    elpd, cost, leverage, scores = approximate_loo(model.design, _pilot(model), rows, seed)
    if survey and model.design.spec.clusters is not None:
        further = _cost_of_clusters(
            scores[number], observed.weights, observed.units, survey.cluster
        )
    unreliable = np.flatnonzero((leverage > _MOST_LEVERAGE) | (cost > _MOST_COST))
    alike = tuple(np.flatnonzero(number == row) for row in unreliable)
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
            posterior = _laplace(model, 24, np.random.default_rng(job.seed))
    except BdctmError:
        return False
    return Checked.of(Evidence.of_training(posterior, model.frame)).worst_of(["mean"]) is None


def _refit(model: Prepared, score: Score, seed: int) -> Score:
    """Refit without the unreliable rows, a fold at a time. All the other rows always stay in."""
    random, pointwise = np.random.default_rng(seed), score.pointwise.copy()
    order = random.permutation(len(score.unreliable))
    for fold in np.array_split(order, min(FOLDS, len(order))):
        rows = np.array([score.unreliable[i][0] for i in fold])
        part = without(model, rows, np.ones_like(rows))
        held = Observations.read(part.design, model.frame.iloc[rows], "fresh", seed, quiet=True)
        blocks = held.log_likelihood(_laplace(part, 1000, random))
        for i, elpd in zip(fold, np.hstack([log_mean_exp(log) for _, log in blocks]), strict=True):
            pointwise[score.unreliable[i]] = elpd
    return replace(
        score, pointwise=pointwise, unreliable=(), refitted=sum(map(len, score.unreliable))
    )


def screened_rows(model: Prepared, seed: int) -> pd.DataFrame:
    """The training rows, or about `MOST_ROWS` of them.

    Over 200 groups are sampled whole, since a group's effect shows only in several of its rows. In
    a column of up to 50 values each keeps a row, so that no term is lost.
    """
    frame, random = model.frame, np.random.default_rng(seed)
    if len(frame) <= MOST_ROWS:
        return frame
    codes = {name: pd.factorize(frame[name])[0] for name in frame}
    groups = [codes[name] for name in sorted(model.design.group_columns)]
    order = random.permutation(len(frame))
    if groups and (finest := max(groups, key=np.max)).max() >= 200:
        rank_of_group = random.permutation(finest.max() + 1)
        order = order[np.argsort(rank_of_group[finest[order]], kind="stable")]
    kept = order[:MOST_ROWS]
    for code in codes.values():
        if code.max() < 50:
            kept = np.union1d(kept, order[np.unique(code[order], return_index=True)[1]])
    return frame.iloc[np.sort(kept)]


MARGIN = 1.5
"""The elpd that each change must earn. A model that is no better seldom leads by more."""

FEW_UNITS = 100
"""With fewer, a lead must be two standard errors. The glossary of R's loo warns that on few rows
the true error can be twice the estimated one."""


def merit(candidate: Candidate, score: Score) -> float:
    """Its elpd, less the margin for each of its changes."""
    return score.elpd - MARGIN * sum(max(change.size, 1) for change in _charged(candidate))


def _charged(candidate: Candidate) -> frozenset[Change]:
    """A parametric family is as simple as the default, and so pays only for added parts."""
    return (candidate.without("family") if candidate.is_parametric else candidate).changes


def leader(scores: Mapping[Candidate, Score]) -> Candidate:
    """The candidate of greatest merit, however uncertain its lead."""
    return max(scores, key=lambda candidate: merit(candidate, scores[candidate]))


def winner(scores: Mapping[Candidate, Score]) -> Candidate:
    """From the simplest upwards, each rank's leader must also lead by a standard error."""
    ranks = sorted(set(map(_rank, scores)))
    best, *rivals = (leader({c: s for c, s in scores.items() if _rank(c) == r}) for r in ranks)
    for rival in rivals:
        gain, error = scores[rival].gain(scores[best])
        error *= 2 if scores[rival].weights.sum() < FEW_UNITS else 1
        if gain > error and merit(rival, scores[rival]) > merit(best, scores[best]):
            best = rival
    return best


def _rank(candidate: Candidate) -> int:
    """The default and the parametric families, then its other forms, then added parts."""
    return 1 + candidate.size if _charged(candidate) else 0
