"""What each row shows and what the model expects of it, for every quantity that is checked."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.checks.observations import Observations
from stanbdctm.checks.ranges import quantiles, range_shares
from stanbdctm.design.design import Design
from stanbdctm.posterior.distribution import Distribution
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.quantities import mean_and_variance
from stanbdctm.posterior.summation import Summation

_SINGLE_OUTCOMES = 20
_MOST_THRESHOLDS = 20
_FARTHEST = 1e-6
"""The smallest tail probability that counts, so that no outlier has a residual beyond 5."""


@dataclass(frozen=True)
class Expectation:
    """For one unit of each row: a quantity's value, and its mean and variance under the model.

    A quantity with no `variance` is a yes or a no, and `expected` is its probability. `by_draw`
    has the expectation in each draw, which shows how much of a miss the fit would have absorbed.
    """

    observed: Array
    expected: Array
    variance: Array | None = None
    by_draw: Array | None = None

    @classmethod
    def about(cls, observed: Array, expected: float, weights: Array) -> "Expectation":
        """A quantity with the same mean in every row, whose variance is taken from all rows."""
        variance = np.average((observed - expected) ** 2, weights=weights)
        return cls(observed, np.full(len(observed), expected), np.full(len(observed), variance))


@dataclass(frozen=True)
class Expectations:
    """The quantities that are checked. There is no `mean` if some rows are censored.

    `ranges` and `thresholds` are events, by their first and last outcome. `residuals` are rows by
    draws. `drawn_mean` is `mean` with each row's expectation from just one draw. Rows may be sorted
    by that: a row's posterior mean leans towards its own outcome, but given a draw, the outcome
    has just the model's distribution.
    """

    mean: Expectation | None
    drawn_mean: Expectation | None
    zeros: Expectation | None
    spread: Expectation
    residuals: Array
    ranges: dict[tuple[float, float], Expectation]
    thresholds: list[tuple[float, float]]

    @classmethod
    def of(cls, posterior: Posterior, observations: Observations) -> "Expectations":
        """Evaluate the distinct rows, a block at a time."""
        design, (rows, number) = posterior.design, observations.collapsed()
        thresholds = _thresholds(design, rows)
        ranges = sorted({*_ranges(design, rows), *thresholds})
        starts, ends = np.array(ranges).T
        exact = ((rows.low == rows.high) | (rows.low == design.outcomes.highest)).all()
        summation = Summation.of(posterior)
        own_draw = distinct_rows(np.zeros(len(rows)), *rows.inputs.values())[1] % posterior.size

        seen, chance = np.empty((2, len(rows), len(ranges)), dtype=np.float32)
        residuals = np.empty((len(rows), posterior.size), dtype=np.float32)
        means = np.zeros((len(rows), posterior.size))
        squares, variance = np.zeros((2, len(rows)))
        for at, block in posterior.blocks(rows.inputs, len(rows)):
            low, high = rows.low[at], rows.high[at]
            seen[at], chance[at] = range_shares(block, low, high, starts, ends)
            residuals[at], squared = _residual_moments(block, low, high)
            squares[at] = squared.mean(axis=1)
            if exact:
                means[at], variances = mean_and_variance(block, summation)
                variance[at] = variances.mean(axis=1)

        values, variance = design.outcomes.values(observations.low), variance[number]
        drawn, means = means[np.arange(len(means)), own_draw], means[number]
        events = {r: Expectation(seen[number, i], chance[number, i]) for i, r in enumerate(ranges)}
        return cls(
            Expectation(values, means.mean(axis=1), variance, means) if exact else None,
            Expectation(values, drawn[number], variance) if exact else None,
            None if design.outcomes.ordinal else events.get((0, 0)),
            Expectation.about(squares[number], 1, observations.weights),
            residuals[number],
            events,
            thresholds,
        )


def _residual_moments(block: Distribution, low: Array, high: Array) -> tuple[Array, Array]:
    """The mean and the mean square of each row's randomized quantile residual, by draw.

    That residual is a standard normal variable between a = ndtri P(Y < low) and
    b = ndtri P(Y <= high), so these are a truncated normal's moments, and need no random numbers.
    """
    smallest, open_end = block.design.response.smallest, np.isinf(high)
    before = block.below(np.maximum(low - 1, smallest)) * (low > smallest)[:, None]
    through = np.where(open_end[:, None], 1, block.below(np.where(open_end, smallest, high)))
    before, through = (np.clip(p, _FARTHEST, 1 - _FARTHEST) for p in (before, through))
    a, b, mass = special.ndtri(before), special.ndtri(through), through - before
    density_a, density_b = (np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in (a, b))
    wide, mass = mass > 1e-10, np.maximum(mass, 1e-10)
    return (
        np.where(wide, (density_a - density_b) / mass, a),
        np.where(wide, 1 + (a * density_a - b * density_b) / mass, a**2),
    )


def _ranges(design: Design, rows: Observations) -> set[tuple[float, float]]:
    """The first, the commonest and the largest outcomes; tenths; quarters; and all beyond."""
    smallest, last = design.response.smallest, min(design.response.top, design.outcomes.highest)
    values, number = np.unique(rows.low, return_inverse=True)
    exact = np.bincount(number, rows.weights * (rows.low == rows.high))
    commonest = values[np.argsort(-exact, kind="stable")[:_SINGLE_OUTCOMES]]
    first = np.arange(_SINGLE_OUTCOMES) + values[0]
    single = np.unique([smallest, *commonest, *first[first < values[-1]], values[-1]])
    found = {(value, value) for value in single[single < last].tolist()}
    for count in (10, 4):
        cuts = np.unique(quantiles(rows.low, rows.weights, np.arange(1, count) / count))
        cuts = cuts[cuts < last].tolist()
        found |= set(zip([smallest, *(cut + 1 for cut in cuts)], [*cuts, np.inf], strict=True))
    found.add((min(rows.high.max() + 1, last), np.inf))
    return found - {(smallest, np.inf), (np.inf, np.inf)}


def _thresholds(design: Design, rows: Observations) -> list[tuple[float, float]]:
    """The outcomes above each threshold of ordered categories, or above some of very many."""
    if not design.outcomes.ordinal:
        return []
    last = min(design.response.top, design.outcomes.highest)
    cuts = np.arange(last)
    if last > _MOST_THRESHOLDS:
        cuts = np.unique(quantiles(rows.low, rows.weights, np.arange(1, 10) / 10))
    return [(cut + 1, np.inf) for cut in cuts[cuts < last].tolist()]
