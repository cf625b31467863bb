"""Randomized quantile residuals, and observed against expected frequencies."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from stanbdctm import limits
from stanbdctm.checks.observations import Observations, log_mean_exp
from stanbdctm.checks.ranges import few_groups
from stanbdctm.posterior.answers import crossed
from stanbdctm.posterior.draws import Posterior

_MOST_BARS = 100


def quantile_residuals(posterior: Posterior, observations: Observations, seed: int) -> pd.Series:
    """One residual for each unit, standard normal if the model is right."""
    limits.TABLE_CELLS.check(observations.units.sum(), "residuals()")
    rows, number = observations.collapsed()
    log = np.empty((3, len(rows)))
    for place, block in posterior.blocks(rows.inputs, len(rows)):
        low, high = rows.low[place], rows.high[place]
        with np.errstate(divide="ignore", over="ignore"):
            lower = block.below(np.maximum(low - 1, 0)).mean(axis=1)
            log[0, place] = np.log(lower * (low > 0))
        log[1, place] = log_mean_exp(block.log_probability(low, high))
        beyond = block.log_probability(np.where(np.isinf(high), low, high + 1), high + np.inf)
        log[2, place] = np.where(np.isinf(high), -np.inf, log_mean_exp(beyond))
    units = np.repeat(np.arange(len(number)), observations.units)
    lower, own, upper = log[:, number[units]]
    # The plain seed's stream may be the very one that simulated the user's covariates.
    uniform = np.random.default_rng([seed, 2]).random(len(units))
    # Each tail is taken from its own side, so that an outlier's residual stays finite.
    from_below = np.logaddexp(lower, own + np.log(uniform))
    from_above = np.logaddexp(upper, own + np.log1p(-uniform))
    residuals = special.ndtri_exp(np.minimum(from_below, from_above))
    signed = np.where(from_below < from_above, residuals, -residuals)
    return pd.Series(signed, observations.index[units], name="residual")


def expected_frequencies(
    posterior: Posterior, observations: Observations, max_count: int | None, by: list[pd.Series]
) -> pd.DataFrame:
    """For each group and outcome, the units seen and expected.

    The last count stands for itself or more. A censored unit is spread over its range as the
    model expects.
    """
    design, (rows, number) = posterior.design, observations.collapsed()
    group, labels = few_groups(by, observations.weights)
    weights = sparse.csr_array((observations.weights, (number, group)))
    response = design.response
    if design.outcomes.ordinal:
        first, last = 0, design.outcomes.last_listed(max_count, 0)
    else:
        first = int(rows.low.min()) if rows.low.min() > 20 else response.smallest
        last = int(min(rows.low.max(), first + 10 * _MOST_BARS) if max_count is None else max_count)
        if max_count is None and last - first > _MOST_BARS:
            last = max(int(np.sort(rows.low.clip(max=last))[int(0.99 * len(rows))]), first + 1)
        first = min(first, last)
    last = int(min(last, response.top))
    limits.TABLE_CELLS.check(
        (last - first) * max(weights.shape), "frequencies()", "Lower max_count."
    )
    outcomes = np.arange(first, last + 1.0)
    observed, expected = np.zeros((2, weights.shape[1], len(outcomes)))
    for place, block in posterior.blocks(rows.inputs, len(rows)):
        below = np.ones((block.shape[0], len(outcomes)))
        for i in range(len(outcomes) - 1):
            below[:, i] = block.below(outcomes[i]).mean(axis=1)
        mass = np.diff(below, prepend=0).clip(0)
        low, high = (np.clip(end[place, None], first, last) for end in (rows.low, rows.high))
        inside = (mass + 1e-300) * ((low <= outcomes) & (outcomes <= high))
        expected += weights[place].T @ mass
        observed += weights[place].T @ (inside / inside.sum(axis=1, keepdims=True))
    index = pd.Index(design.outcomes.labels(outcomes), name=response.name)
    columns = {"observed": observed.ravel(), "expected": expected.ravel()}
    return pd.DataFrame(columns, crossed([labels, index]))
