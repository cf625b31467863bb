"""Estimates of the expected log predictive density, and comparisons between them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.checks.observations import Observations, log_mean_exp
from stanbdctm.design.survey import Survey
from stanbdctm.errors import InputError, some, warn
from stanbdctm.posterior.arviz_bridge import smoothed_log_weights
from stanbdctm.posterior.draws import Posterior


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
    _doubt: float = field(default=0.0, compare=False)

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
    """The standard error of a weighted sum. Whole weights count units; others scale one unit."""
    if not np.isfinite(values).all():
        return np.nan
    centred = values - np.average(values, weights=weights)
    if survey is not None:
        return float(np.linalg.norm(survey.deviations((weights * centred)[:, None])))
    return float(np.sqrt((weights if weights.dtype.kind in "iu" else weights**2) @ centred**2))


def estimate(
    posterior: Posterior, observations: Observations, method: str, survey: Survey | None
) -> Elpd:
    """PSIS-LOO or WAIC. What is left out is one unit, never a whole weighted row.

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
    doubt = _doubt(pointwise[~(diagnostic <= limit)[number]], bad / rows.units.sum())
    return Elpd(method, pointwise, warning, observations.fingerprint(), survey, doubt)


def _doubt(failed: pd.DataFrame, share: float) -> float:
    """Roughly how far the elpd is off, given the rows that fail the diagnostic and their share.

    Against exact refits, a few such rows were off by a tenth of their `p` in all, and by most of
    it where most rows failed. docs/checking.md has the figures.
    """
    return float((0.1 + share) * (failed["weight"] @ failed["p"]))


def comparison(estimates: dict[str, Elpd]) -> pd.DataFrame:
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
    if (doubt := max(one._doubt, other._doubt)) > max(se_diff, 4):
        raise InputError(
            f"{one.method} fails its own diagnostic on so many rows that the difference between "
            f"{pair} may be off by {doubt:.0f}, against a standard error of "
            f"{se_diff:.1f}. Compare the results of cross_validate(fit.model, seed=1) instead. "
            f"Each fit's {one.method}() gives its estimate as it stands."
        )
