"""How well a model predicts: proper scoring rules, LOO, WAIC and folds. Larger is better."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design import rows
from stanbdctm.design.survey import Survey
from stanbdctm.engines.engine import in_threads
from stanbdctm.errors import InputError, some, suggest, warn
from stanbdctm.posterior.arviz_bridge import smoothed_log_weights
from stanbdctm.posterior.draws import Distribution, Posterior
from stanbdctm.posterior.measures import Summation
from stanbdctm.posterior.observations import Observations, log_mean_exp

SCORES = ("log", "quadratic", "spherical", "ranked")

_NEGLIGIBLE = 1e-6
"""The tail enters a score squared, so the sum can stop sooner than a mean's."""

_ROWS_A_TASK = 250


def unit_scores(posterior: Posterior, observations: Observations) -> pd.DataFrame:
    """The four scores of one unit of each row, under the posterior predictive distribution p.

    log: log p(y). quadratic: 2 p(y) - sum of p(k)^2 - 1. spherical: p(y) / sqrt(sum of p(k)^2).
    ranked: minus the sum of (P(Y <= k) - [y <= k])^2.

    A censored row's range counts as one outcome, as does everything from a top code up.
    """
    rows, number = observations.collapsed()
    top = posterior.design.response.top
    summation = Summation.of(posterior, np.concatenate([rows.low, rows.high, rows.high + 1, [top]]))
    scores = np.empty((len(rows), len(SCORES)))

    def fill(start: int) -> None:
        places = np.arange(start, min(start + _ROWS_A_TASK, len(rows)))
        task = rows.only(places)
        for at, block in posterior.blocks(task.inputs, len(task)):
            scores[places[at]] = _block_scores(block, summation, task.low[at], task.high[at], top)

    in_threads(fill, range(0, len(rows), _ROWS_A_TASK))
    return pd.DataFrame(scores[number], observations.index, SCORES)


def _block_scores(
    block: Distribution, summation: Summation, low: Array, high: Array, top: float
) -> Array:
    log = log_mean_exp(block.log_probability(low, high))
    observed = np.exp(log)
    squares, ranked = observed**2, np.zeros(len(log))
    previous, left = -1.0, np.ones(len(log))
    for outcome, weight, above in summation.survival(block, _NEGLIGIBLE):
        if outcome >= top:
            break
        before = left
        if outcome != previous + 1:
            before = block.above(outcome - 1).mean(axis=1)
        previous, left = outcome, above.mean(axis=1)
        squares += weight * (before - left) ** 2 * ((outcome < low) | (outcome > high))
        ranked += weight * np.where(outcome < low, (1 - left) ** 2, left**2 * (outcome >= high))
    # What is left is the last category or the top code; for plain counts it is negligible.
    squares += left**2 * (high <= previous)
    # If the sum stopped short of a count, each outcome up to it misses by one.
    reached = summation.weights[summation.outcomes <= previous].sum()
    ranked += np.maximum(low - reached, 0)
    return np.column_stack([log, 2 * observed - squares - 1, observed / np.sqrt(squares), -ranked])


@dataclass(frozen=True, repr=False)
class Elpd:
    """An estimate of out-of-sample log predictive density. Larger is better.

    `pointwise` has one unit's `elpd` and the `weight` of each row, and for LOO its `pareto_k`.
    """

    method: str
    pointwise: pd.DataFrame
    warning: str | None
    _rows: str = field(compare=False)
    _survey: Survey | None = field(default=None, compare=False)
    _bias: float = field(default=0.0, compare=False)

    @property
    def elpd(self) -> float:
        """The sum over all units."""
        return float(self.pointwise["weight"] @ self.pointwise["elpd"])

    @property
    def se(self) -> float:
        """The standard error of that sum, over any clusters or groups that were held out."""
        values, weights = (self.pointwise[name].to_numpy() for name in ("elpd", "weight"))
        return sum_error(values, weights, self._survey)

    @property
    def p(self) -> float:
        """The effective number of parameters; NaN for cross-validation."""
        return float(self.pointwise["weight"] @ self.pointwise["p"])

    def __repr__(self) -> str:
        text = f"{self.method}: elpd {self.elpd:.1f} (se {self.se:.1f}), p {self.p:.1f}"
        return f"{text}, on {self.pointwise['weight'].sum():,.0f} units" + (
            f"\n{self.warning}" if self.warning else ""
        )


def sum_error(values: Array, weights: Array, survey: Survey | None = None) -> float:
    """The standard error of a weighted sum: sqrt(sum of c (x - mean)^2), or else the survey's.

    Whole weights count units, so c = w. Others scale one unit, so c = w^2.
    """
    if not np.isfinite(values).all():
        return np.nan
    centred = values - np.average(values, weights=weights)
    if survey is not None:
        return float(np.linalg.norm(survey.deviations((weights * centred)[:, None])))
    return float(np.sqrt((weights if weights.dtype.kind in "iu" else weights**2) @ centred**2))


def estimate_elpd(
    posterior: Posterior, observations: Observations, method: str, survey: Survey | None
) -> Elpd:
    """PSIS-LOO or WAIC. What is left out is one unit, never a whole weighted row.

    LOO is log sum of w_s p(y | s), with Pareto-smoothed weights w_s for the ratios 1 / p(y | s).
    WAIC is log mean p(y | s), less the variance of log p(y | s) over the draws s.

    A survey's draws have the sandwich covariance, which holds its weights and clusters already.
    Leaving unweighted units out of those costs, in all, what leaving out whole clusters costs a
    refit: the trace of A^-1 J, to second order.
    """
    if posterior.size < 50:
        raise InputError(f"{method} needs at least 50 draws, and the fit has {posterior.size}.")
    rows, number = observations.collapsed()
    fitted, elpd, diagnostic = np.empty((3, len(rows)))
    for place, log in rows.log_likelihood(posterior):
        fitted[place] = log_mean_exp(log)
        if method == "loo":
            log_weights, diagnostic[place] = smoothed_log_weights(-log)
            elpd[place] = log_mean_exp(log + log_weights) + np.log(posterior.size)
        else:
            diagnostic[place] = log.var(axis=1)
            elpd[place] = fitted[place] - diagnostic[place]
    columns = {"elpd": elpd[number], "p": (fitted - elpd)[number], "weight": observations.weights}
    if method == "loo":
        columns["pareto_k"] = diagnostic[number]
        limit = min(0.7, 1 - 1 / np.log10(posterior.size))
        problem, advice = f"Pareto k is above {limit:.2f}", "cross_validate()"
    else:
        limit, problem, advice = 0.4, "The log density's variance is above 0.4", "loo()"
    warning = None
    if bad := int(rows.units[~(diagnostic <= limit)].sum()):
        warning = (
            f"{problem} for {bad} of {rows.units.sum():,} units, so this estimate may be "
            f"too optimistic. See its .pointwise table, or use {advice}."
        )
        warn(warning)
    pointwise = pd.DataFrame(columns, observations.index)
    # Against exact refits, a few rows that fail the diagnostic were off by a tenth of their p in
    # all, and by most of it where most rows failed. docs/checking.md has the figures.
    failed = pointwise[~(diagnostic <= limit)[number]]
    bias = float((0.1 + bad / rows.units.sum()) * (failed["weight"] @ failed["p"]))
    return Elpd(method, pointwise, warning, observations.fingerprint(), survey, bias)


def compare_elpd(estimates: dict[str, Elpd]) -> pd.DataFrame:
    """The estimates from best to worst, with each one's paired difference from the best.

    One that is not a finite number has no rank, and comes last.
    """
    unranked = [name for name, one in estimates.items() if not np.isfinite(one.elpd)]
    ranked = [name for name in estimates if name not in unranked]
    names = sorted(ranked, key=lambda name: -estimates[name].elpd) + unranked
    best, rows = estimates[names[0]], {}
    for name in names:
        rival, pair = estimates[name], f"{name!r} and {names[0]!r}"
        _refuse_unlike(rival, best, pair)
        with np.errstate(invalid="ignore"):
            difference = rival.pointwise["elpd"].to_numpy() - best.pointwise["elpd"].to_numpy()
        weights = rival.pointwise["weight"].to_numpy()
        se_diff = sum_error(difference, weights, rival._survey or best._survey)
        if rival is not best:
            _refuse_unreliable(rival, best, se_diff, pair)
        rows[name] = {
            "elpd": rival.elpd,
            "se": rival.se,
            "p": rival.p,
            "elpd_diff": rival.elpd - best.elpd,
            "se_diff": se_diff,
            "warning": rival.warning is not None or name in unranked,
        }
    if unranked:
        warn(
            f"The elpd of {some(unranked)} is not finite, so it is listed last and not ranked. "
            "Its .pointwise table shows which rows are the cause."
        )
    return pd.DataFrame.from_dict(rows, orient="index")


def _refuse_unlike(one: Elpd, other: Elpd, pair: str) -> None:
    if one._rows != other._rows:
        raise InputError(
            f"{pair} were not fitted to the same rows and responses, so their scores cannot be "
            'compared. With missing="drop", drop the rows first.'
        )
    if one.method != other.method:
        raise InputError(f"Cannot compare {one.method} with {other.method}. Use one method.")
    first, second = (
        np.arange(len(e.pointwise)) if e._survey is None else e._survey.cluster
        for e in (one, other)
    )
    if not np.array_equal(first, second):
        raise InputError(
            f"{pair} did not hold out the same groups of rows, and new groups are harder to "
            "predict than new rows of known groups. Give each the same by= in cross_validate, and "
            "the same design. Printing each result shows its own score."
        )


def _refuse_unreliable(one: Elpd, other: Elpd, se_diff: float, pair: str) -> None:
    """Refuse a difference that failed diagnostics may move by more than its standard error.

    A difference in elpd of less than 4 is small in any case.
    """
    if (bias := max(one._bias, other._bias)) > max(se_diff, 4):
        raise InputError(
            f"{one.method} fails its own diagnostic on so many rows that the difference between "
            f"{pair} may be off by {bias:.0f}, against a standard error of "
            f"{se_diff:.1f}. Compare the results of cross_validate(fit.model, seed=1) instead. "
            f"Each fit's {one.method}() gives its estimate as it stands."
        )


def assign_folds(
    weights: Array, folds: int, groups: Array | None, random: np.random.Generator
) -> list[tuple[Array, Array]]:
    """For each fold, the rows that it holds out and how many units of each.

    `groups` number the rows that have weight, and each is held out whole. Otherwise a weighted
    row's units go to the folds one by one, as the expanded table's rows would.
    """
    count, what = (int(weights.sum()), "units") if groups is None else (groups.max() + 1, "groups")
    if count < folds:
        raise InputError(f"{folds} folds need as many {what}, and there are {count}.")
    if groups is not None:
        rows, fold = np.flatnonzero(weights), (random.permutation(count) % folds)[groups]
        return [(rows[fold == k], weights[rows[fold == k]]) for k in range(folds)]
    if count >= 10**9:
        raise InputError("Cross-validation by unit takes fewer than 1,000,000,000 units.")
    left, held_out = weights.copy(), []
    for remaining in range(folds, 0, -1):
        held = random.multivariate_hypergeometric(left, int(left.sum()) // remaining)
        left -= held
        held_out.append((np.flatnonzero(held), held[held > 0]))
    return held_out


def fold_labels(frame: pd.DataFrame, by: Any) -> Array:
    """Each row's group by the user's `by=`: a column, its values, or a list of those."""
    keys = rows.as_list(by)
    are_names = len(keys) != len(frame) and any(isinstance(key, str) for key in keys)
    if all(map(pd.api.types.is_scalar, keys)) and not are_names:
        keys = [np.asarray(keys)]
    for key in keys:
        if isinstance(key, str) and key not in frame:
            raise InputError(
                f"by={key!r} is not a column that the model uses.{suggest(key, frame.columns)} "
                "For another column, pass its values."
            )
    columns = [rows.named_column(key, "by", frame, np.full(len(frame), True), True) for key in keys]
    if not columns or any(column.isna().any() for column in columns):
        raise InputError(f"by= needs a label for each of the model's {len(frame)} rows.")
    return rows.group_numbers(columns, len(frame))[0]
