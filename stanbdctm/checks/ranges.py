"""Ranges of outcomes: their ends, names and probabilities."""

from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design import grouping
from stanbdctm.distributions.response import Response
from stanbdctm.posterior.distribution import Distribution
from stanbdctm.tables import table

FEW_IN_BY = 50
"""A column in `by=` with more distinct numbers than this is cut into thirds."""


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


def parts(column: pd.Series, weights: Array, count: int, few: int = 8) -> tuple[Array, list[str]]:
    """Each row's part of a covariate, and the parts' names.

    They are its values if those are labels or `few`, and else `count` ranges of about equal weight.
    """
    codes, values = pd.factorize(column, sort=True)
    if column.dtype.kind not in "iufmM" or len(values) <= few:
        names = [brief(value) for value in values]
        return codes, names if len(set(names)) == len(names) else list(map(str, values))
    cuts = np.union1d(quantiles(codes, weights, np.arange(1, count) / count), [len(values) - 1])
    ends = [(values[a], values[b]) for a, b in zip([0, *(cuts[:-1] + 1)], cuts, strict=True)]
    name = brief if brief(values[cuts[0]]) != brief(values[-1]) else str
    return np.searchsorted(cuts, codes), [
        name(a) if a == b else f"{name(a)} to {name(b)}" for a, b in ends
    ]


def few_groups(keys: list[pd.Series], weights: Array) -> tuple[Array, pd.Index | None]:
    """Each row's group by the columns in `by=`, and the groups' labels."""

    def coarse(key: pd.Series) -> pd.Series:
        if key.dtype.kind not in "iufmM" or key.nunique() <= FEW_IN_BY:
            return key
        return pd.Series(pd.Categorical.from_codes(*parts(key, weights, 3)), name=key.name)

    return grouping.groups(list(map(coarse, keys)), len(weights))


def range_labels(response: Response, cuts: Array) -> list[str]:
    """A name for each range that a cut closes, and for the rest: "0", "1–3" and "4+"."""
    outcomes, starts = response.outcomes, [response.smallest, *(cuts + 1)]
    ends = [*cuts, outcomes.highest] if outcomes.ordinal else cuts
    values = {*outcomes.labels(starts), *outcomes.labels(ends)}
    # A measurement's values are shortened, if that keeps them apart.
    short = outcomes.highest > 20 and len(set(map(brief, values))) == len(values)
    name = brief if short else table.text
    first, last = ([name(value) for value in outcomes.labels(side)] for side in (starts, ends))
    joint = " to " if outcomes.ordinal else "–"
    closed = [a if a == b else f"{a}{joint}{b}" for a, b in zip(first, last, strict=False)]
    return closed if outcomes.ordinal else [*closed, f"{first[-1]}+"]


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
