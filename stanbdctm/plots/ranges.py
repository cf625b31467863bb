"""Ranges of outcomes, each closed above by a cut, and the last one open."""

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.response import Response
from stanbdctm.formula import table
from stanbdctm.posterior.distribution import Distribution


def quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    """The first observed values at which the weights' share reaches each level."""
    order = np.argsort(values, kind="stable")
    share = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(share, levels)]


def range_labels(response: Response, cuts: Array) -> list[str]:
    """A name for each range, such as "0", "1–3" and "4+"."""
    ends = [int(cut) for cut in cuts]
    starts = [response.smallest, *(end + 1 for end in ends)]
    if response.levels is None:
        closed = [str(a) if a == b else f"{a}–{b}" for a, b in zip(starts, ends, strict=False)]
        return [*closed, f"{starts[-1]}+"]
    names = [table.text(level) for level in response.levels]
    pairs = zip(starts, [*ends, len(names) - 1], strict=True)
    return [names[a] if a == b else f"{names[a]} to {names[b]}" for a, b in pairs]


def range_probabilities(block: Distribution, cuts: Array) -> Array:
    """Each range's probability: ranges by rows by draws."""
    below = [block.below(cut) for cut in cuts]
    return np.diff([np.zeros(block.shape), *below, np.ones(block.shape)], axis=0).clip(0)
