"""Proper scoring rules for the posterior predictive distribution. Larger is better."""

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.checks.observations import Observations, log_mean_exp
from stanbdctm.engines.threads import in_threads
from stanbdctm.posterior.distribution import Distribution
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.summation import Summation

SCORES = ("log", "quadratic", "spherical", "ranked")

_NEGLIGIBLE = 1e-6
"""The tail enters a score squared, so the sum can stop sooner than a mean's."""

_ROWS_A_TASK = 250


def unit_scores(posterior: Posterior, observations: Observations) -> pd.DataFrame:
    """The four scores of one unit of each row.

    A censored row's range counts as one outcome, as does everything from a top code up.
    """
    rows, number = observations.collapsed()
    top = posterior.design.response.top
    summation = Summation.of(posterior, np.concatenate([rows.low, rows.high, rows.high + 1, [top]]))
    scores = np.empty((len(rows), len(SCORES)))

    def fill(start: int) -> None:
        places = np.arange(start, min(start + _ROWS_A_TASK, len(rows)))
        own = rows.only(places)
        for at, block in posterior.blocks(own.inputs, len(own)):
            scores[places[at]] = _block_scores(block, summation, own.low[at], own.high[at], top)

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
