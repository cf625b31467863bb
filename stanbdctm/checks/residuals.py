"""Quantile residuals, and observed against expected frequencies.

Frequencies are for subgroups of the rows, and for ranges of outcomes. As in a plot's `cuts=`, a cut
is the highest outcome of its range.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from stanbdctm import arguments
from stanbdctm.arrays import Array
from stanbdctm.data import table
from stanbdctm.design import rows
from stanbdctm.families.response import Response
from stanbdctm.posterior.draws import Distribution, Posterior
from stanbdctm.posterior.observations import Observations, log_mean_exp
from stanbdctm.posterior.predictive import crossed

FEW_IN_BY = 50
"""A column in `by=` with more distinct numbers than this is cut into thirds."""

_MOST_BARS = 100


def quantiles(values: Array, weights: Array, levels: Any) -> Array:
    """The first observed values at which the weights' share reaches each level."""
    order = np.argsort(values, kind="stable")
    share = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(share, levels)]


def brief(value: Any) -> str:
    """A covariate's value in a sentence: a number to four digits, and a day without its time."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value).tz_localize(None).floor("s")).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1000 <= abs(float(value)) < 1e12 else f"{value:.4g}"
    return table.text(table.label(value))


def subgroups(
    column: pd.Series, weights: Array, count: int, few: int = 8
) -> tuple[Array, list[str]]:
    """Each row's subgroup by a covariate, and the subgroups' names.

    They are its values if those are labels or `few`, and else `count` ranges of about equal weight.
    """
    codes, values = pd.factorize(column, sort=True)
    if column.dtype.kind not in "iufmM" or len(values) <= few:
        names = [brief(value) for value in values]
        return codes, names if len(set(names)) == len(names) else list(map(str, values))
    cuts = np.union1d(quantiles(codes, weights, np.arange(1, count) / count), [len(values) - 1])
    ends = [(values[a], values[b]) for a, b in zip([0, *(cuts[:-1] + 1)], cuts, strict=True)]
    name = brief if brief(values[cuts[0]]) != brief(values[-1]) else str
    names = [name(a) if a == b else f"{name(a)} to {name(b)}" for a, b in ends]
    return np.searchsorted(cuts, codes), names


def few_groups(keys: list[pd.Series], weights: Array) -> tuple[Array, pd.Index | None]:
    """Each row's group by the columns in `by=`, and the groups' labels."""

    def coarse(key: pd.Series) -> pd.Series:
        if key.dtype.kind not in "iufmM" or key.nunique() <= FEW_IN_BY:
            return key
        return pd.Series(pd.Categorical.from_codes(*subgroups(key, weights, 3)), name=key.name)

    return rows.group_numbers(list(map(coarse, keys)), len(weights))


def range_labels(response: Response, cuts: Array) -> list[str]:
    """A name for each range that a cut closes, and for the rest: "0", "1–3" and "4+"."""
    outcomes, starts = response.outcomes, [response.smallest, *(cuts + 1)]
    ends = [*cuts, outcomes.highest] if outcomes.bounded else cuts
    values = {*outcomes.labels(starts), *outcomes.labels(ends)}
    # A measurement's values are shortened, if that keeps them apart.
    short = outcomes.highest > 20 and len(set(map(brief, values))) == len(values)
    name = brief if short else table.text
    first, last = ([name(value) for value in outcomes.labels(side)] for side in (starts, ends))
    joint = " to " if outcomes.ordinal else "–"
    closed = [a if a == b else f"{a}{joint}{b}" for a, b in zip(first, last, strict=False)]
    return closed if outcomes.bounded else [*closed, f"{first[-1]}+"]


def range_text(response: Response, start: float, end: float) -> str:
    """A range of outcomes in a sentence: "3", "1 to 3" or "4 or more"."""
    outcomes = response.outcomes
    first = table.text(outcomes.labels([start])[0])
    if start in (end, outcomes.highest):
        return first
    if np.isinf(end):
        return f"{first} or {'higher' if outcomes.ordinal else 'more'}"
    return f"{first} to {table.text(outcomes.labels([end])[0])}"


def range_probabilities(block: Distribution, cuts: Array) -> Array:
    """Each range's probability: ranges by rows by draws."""
    below = [block.below(cut) for cut in cuts]
    return np.diff([np.zeros(block.shape), *below, np.ones(block.shape)], axis=0).clip(0)


def range_shares(
    block: Distribution, low: Array, high: Array, starts: Array, ends: Array
) -> tuple[Array, Array]:
    """How much of each row is seen in each range, and how much is expected: rows by ranges.

    A censored row is spread over its own range, `low` to `high`, as the model expects.
    """

    def below(outcomes: Array) -> Array:
        under, over = outcomes < block.design.response.smallest, np.isinf(outcomes)
        inside = np.where(under | over, block.design.response.smallest, outcomes)
        return np.where(under | over, over, block.below(inside).mean(axis=1))

    cuts, number = np.unique(np.append(starts - 1, ends), return_inverse=True)
    expected = np.column_stack([below(cut) for cut in cuts])
    seen = (low[:, None] <= cuts).astype(float)
    if (low < high).any():
        before, through = below(low - 1)[:, None], below(high)[:, None]
        # A range too unlikely to have a probability stays at its lowest outcome.
        spread = (low < high) & (through > before + 1e-12)[:, 0]
        seen[spread] = ((expected - before)[spread] / (through - before)[spread]).clip(0, 1)
    first, last = np.split(number, 2)
    return seen[:, last] - seen[:, first], (expected[:, last] - expected[:, first]).clip(0)


def quantile_residuals(posterior: Posterior, observations: Observations, seed: int) -> pd.Series:
    """One residual for each unit, standard normal if the model is right.

    It is ndtri(P(Y < y) + u P(Y = y)), with a uniform u and posterior predictive probabilities.
    """
    arguments.TABLE_CELLS.check(observations.units.sum(), "residuals()")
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
    lower, inside, upper = log[:, number[units]]
    # The plain seed's stream may be the very one that simulated the user's covariates.
    uniform = np.random.default_rng([seed, 2]).random(len(units))
    # Each tail is taken from its own side, so that an outlier's residual stays finite.
    from_below = np.logaddexp(lower, inside + np.log(uniform))
    from_above = np.logaddexp(upper, inside + np.log1p(-uniform))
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
    last = int(min(last, response.top, design.outcomes.highest))
    cells = (last - first) * max(weights.shape)
    arguments.TABLE_CELLS.check(cells, "frequencies()", "Lower max_count.")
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
