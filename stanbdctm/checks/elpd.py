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
    return Elpd(method, pointwise, warning, observations.fingerprint(), survey)


def comparison(estimates: dict[str, Elpd]) -> pd.DataFrame:
    """The estimates from best to worst, with each one's paired difference from the best.

    One that is not a finite number has no rank, and comes last.
    """
    unranked = [name for name, own in estimates.items() if not np.isfinite(own.elpd)]
    ranked = [name for name in estimates if name not in unranked]
    names = sorted(ranked, key=lambda name: -estimates[name].elpd) + unranked
    best = estimates[names[0]]
    found, unlike = {}, [name for name in names if not _held_out_alike(estimates[name], best)]
    for name in names:
        own = estimates[name]
        if own._rows != best._rows:
            raise InputError(
                f"{name!r} and {names[0]!r} were not fitted to the same rows and responses, so "
                'their scores cannot be compared. With missing="drop", drop the rows first.'
            )
        if own.method != best.method:
            raise InputError(f"Cannot compare {own.method} with {best.method}. Use one method.")
        with np.errstate(invalid="ignore"):
            difference = own.pointwise["elpd"].to_numpy() - best.pointwise["elpd"].to_numpy()
        found[name] = {
            "elpd": own.elpd,
            "se": own.se,
            "p": own.p,
            "elpd_diff": own.elpd - best.elpd,
            "se_diff": sum_error(
                difference, own.pointwise["weight"].to_numpy(), own._survey or best._survey
            ),
            "warning": own.warning is not None or name in unranked + unlike,
        }
    if unlike:
        warn(
            f"{some(unlike)} and {names[0]!r} did not hold out the same groups of rows. New groups "
            "are harder to predict than new rows of known groups, so this ranking says little "
            "about the models. Give each the same by= in cross_validate, and the same design."
        )
    if unranked:
        warn(
            f"The elpd of {some(unranked)} is not finite, so it is listed last and not ranked. "
            "Its .pointwise table shows which rows are the cause."
        )
    return pd.DataFrame.from_dict(found, orient="index")


def _held_out_alike(one: Elpd, other: Elpd) -> bool:
    first, second = (
        np.arange(len(own.pointwise)) if own._survey is None else own._survey.cluster
        for own in (one, other)
    )
    return np.array_equal(first, second)
