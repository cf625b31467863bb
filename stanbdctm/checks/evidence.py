"""Rows set against a fit: the observed and the expected average in any subgroup of them.

`Expectations` has each row's values, and `Evidence.averages` turns them into a z for each subgroup.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arrays import Array, cached_property, distinct_rows, summing
from stanbdctm.checks.residuals import quantiles, range_shares
from stanbdctm.data import dates, table
from stanbdctm.design.design import Design
from stanbdctm.design.rows import as_list, frequencies, named_column, row_weights
from stanbdctm.design.survey import Survey
from stanbdctm.errors import InputError
from stanbdctm.posterior.draws import Distribution, Posterior
from stanbdctm.posterior.measures import Summation, mean_and_variance
from stanbdctm.posterior.observations import Observations
from stanbdctm.terms.context import Numeric

MOST_ROWS, _DRAWS = 20_000, 24
_SINGLE_OUTCOMES, _MOST_THRESHOLDS = 20, 20
_FARTHEST = 1e-6
"""The smallest tail probability that counts, so that no outlier has a residual beyond 5."""

_LEAST_OF_MODEL = 0.4
"""A sum's variance is what its rows show, but at least this share of what the model says.

A few skewed counts understate it. A model that misses the means often overstates it.
"""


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
        row_draw = distinct_rows(np.zeros(len(rows)), *rows.inputs.values())[1] % posterior.size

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
        drawn, means = means[np.arange(len(means)), row_draw], means[number]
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
    b = ndtri P(Y <= high). With its density f and the mass m between them, the truncated normal's
    moments are (f(a) - f(b)) / m and 1 + (a f(a) - b f(b)) / m, which need no random numbers.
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
    ranges = {(value, value) for value in single[single < last].tolist()}
    for count in (10, 4):
        cuts = np.unique(quantiles(rows.low, rows.weights, np.arange(1, count) / count))
        cuts = cuts[cuts < last].tolist()
        ranges |= set(zip([smallest, *(cut + 1 for cut in cuts)], [*cuts, np.inf], strict=True))
    ranges.add((min(rows.high.max() + 1, last), np.inf))
    return ranges - {(smallest, np.inf), (np.inf, np.inf)}


def _thresholds(design: Design, rows: Observations) -> list[tuple[float, float]]:
    """The outcomes above each threshold of ordered categories, or above some of very many."""
    if not design.outcomes.ordinal:
        return []
    last = min(design.response.top, design.outcomes.highest)
    cuts = np.arange(last)
    if last > _MOST_THRESHOLDS:
        cuts = np.unique(quantiles(rows.low, rows.weights, np.arange(1, 10) / 10))
    return [(cut + 1, np.inf) for cut in cuts[cuts < last].tolist()]


@dataclass(frozen=True)
class Averages:
    """For each subgroup: a quantity's observed and expected average, and the z of their distance.

    `sd` is that of the observed average under the model, and `weight` the subgroup's size.
    """

    observed: Array
    expected: Array
    z: Array
    sd: Array
    weight: Array


@dataclass(frozen=True)
class Evidence:
    """The `rows` that have weight, which `kept` marks in the `whole` table.

    Rows that the fit has not seen also differ from it by its own error, so their variances are
    multiplied by `widening`. `posterior` has a few draws. `note` says so if the rows are a sample.
    """

    posterior: Posterior
    unthinned: Posterior
    rows: Observations
    whole: pd.DataFrame
    kept: Array
    training: bool = True
    widening: float = 1.0
    note: str = ""

    @classmethod
    def of(cls, posterior: Posterior, data: Any, rows: Observations, **more: Any) -> "Evidence":
        """`rows` were read from `data`."""
        whole = table.as_frame(data)
        kept = row_weights(posterior.design.spec, whole) > 0
        return cls(posterior.thinned(_DRAWS), posterior, rows, whole, kept, **more)

    @classmethod
    def of_training(cls, posterior: Posterior, frame: pd.DataFrame) -> "Evidence":
        """The training rows, or a random `MOST_ROWS` of their units."""
        spec, note = posterior.design.spec, ""
        if len(frame) > MOST_ROWS * 5 // 4:
            units = frequencies(spec, frame)
            drawn = np.random.default_rng(0).binomial(units, min(1, MOST_ROWS / units.sum()))
            frame = (frame.assign(**{spec.weights: drawn}) if spec.weights else frame)[drawn > 0]
            note = f"Numbers are for a random {drawn.sum():,} of {units.sum():,} observations."
        rows = Observations.read(posterior.design, frame, quiet=True)
        return cls.of(posterior, frame, rows, note=note)

    @property
    def design(self) -> Design:
        """The model's design."""
        return self.posterior.design

    @cached_property
    def expectations(self) -> Expectations:
        """What the model expects of each row."""
        with np.errstate(all="ignore"):
            return Expectations.of(self.posterior, self.rows)

    @cached_property
    def _survey(self) -> Survey:
        return Survey.of(self.design.spec, self.whole[self.kept])

    @cached_property
    def _log_likelihood(self) -> Array:
        """Each row's weighted log likelihood: rows by draws."""
        rows, number = self.rows.collapsed()
        log = np.vstack([block for _, block in rows.log_likelihood(self.posterior)])
        log = np.maximum(log, -1e4)
        log -= log.mean(axis=1, keepdims=True)
        return np.asarray(self.rows.weights[:, None] * log[number], dtype=np.float32)

    def variance_of_misses(self, residuals: Array, fitted: Array) -> Array:
        """The sampling variance of sums of a_i (y_i - m_i), by the infinitesimal jackknife.

        `residuals` are those terms, as rows by sums. `fitted` are the sums of a_i m_i, by draw. A
        row's influence is its term, less the part that the fit absorbed, which is the posterior
        covariance of its log likelihood with the fitted sum (Giordano and Broderick, arXiv
        2305.06466). Each half of the draws estimates that, so their noise is not squared.
        """
        influences, log = [], self._log_likelihood
        for half in np.array_split(np.arange(self.posterior.size), 2):
            centred = fitted[:, half] - fitted[:, half].mean(axis=1, keepdims=True)
            absorbed = log[:, half] @ centred.T.astype(np.float32) / (len(half) - 1)
            influences.append(self._survey.deviations(residuals - absorbed))
        parameters = np.sum(log.var(axis=1) / self.rows.weights)
        noise = fitted.var(axis=1) * (1 + 2 * np.sqrt(parameters)) / self.posterior.size
        return np.asarray(np.maximum(np.sum(np.multiply(*influences), axis=0), 0) + noise)

    def _unabsorbed(self, quantity: Expectation, by_draw: Array, subgroup: Array) -> Array:
        """That variance for each subgroup's total, a few subgroups at a time."""
        weights, numbers = self.rows.weights, np.arange(subgroup.max() + 1)
        misses = (weights * (quantity.observed - quantity.expected))[:, None]
        fitted = summing(subgroup) @ (weights[:, None] * by_draw)
        variances = [
            self.variance_of_misses(misses * (subgroup[:, None] == few), fitted[few])
            for few in np.array_split(numbers, 1 + len(numbers) // 50)
        ]
        return np.concatenate(variances)

    def column(self, key: Any, argument: str, finite: bool = True) -> pd.Series:
        """The clean values of a column that the user gave as this argument.

        A covariate need not be `finite`, since a formula may cap it.
        """
        given = named_column(key, argument, self.whole, self.kept, self.training)
        name, codes = str(given.name), self.design.spec.missing_values
        clean = table.new_rows(given.to_frame(name), [name], codes)[name]
        if finite and clean.dtype.kind == "f" and not np.isfinite(clean).all():
            where = table.rows(clean.index, ~np.isfinite(clean.to_numpy()))
            raise InputError(f"{name!r} is infinite in {where}. Correct or remove those rows.")
        return _as_the_model_reads(clean, self.design)

    def columns(self, keys: Any, argument: str) -> list[pd.Series]:
        """The same for one column, a list of them, or None."""
        return [self.column(key, argument) for key in as_list(keys)]

    def averages(self, quantity: Expectation, subgroup: Array) -> Averages:
        """Compare the quantity within each subgroup. They are numbered from 0, and none is empty.

        z = sum of w (y - m) / its sd. The variance is the design's estimate from the rows, with a
        floor from the model, and less what the fit absorbed where `by_draw` shows that.
        """
        weights, survey = self.rows.weights, self._survey
        total = np.bincount(subgroup, weights)
        observed, expected = (
            np.bincount(subgroup, weights * values) / total
            for values in (quantity.observed, quantity.expected)
        )
        misses, chance = quantity.observed - quantity.expected, quantity.expected
        variance = chance * (1 - chance) if quantity.variance is None else quantity.variance
        by_model = np.bincount(subgroup, weights**2 / self.rows.units * variance)
        by_rows = survey.squares(weights * misses, subgroup)
        with np.errstate(all="ignore"):
            if quantity.variance is None:
                # The rows of an event only say how much weights and clusters add to its variance.
                design_effect = by_rows / np.bincount(subgroup, weights * misses**2)
                independent = np.bincount(subgroup, weights * variance)
                squares = np.fmax(by_model, design_effect * independent)
            else:
                squares = np.maximum(by_rows, _LEAST_OF_MODEL * by_model)
            by_draw = quantity.by_draw
            if by_draw is not None and self.widening == 1 and self.posterior.size >= _DRAWS:
                # Few draws estimate the absorbed part roughly, so it never adds to the variance.
                squares -= np.fmax(by_rows - self._unabsorbed(quantity, by_draw, subgroup), 0)
            error = np.sqrt(self.widening * squares) / total
            z = (observed - expected) / error
            if quantity.variance is None:
                z = _deviance_residual(observed, expected, error, total)
        sd = np.sqrt(self.widening * by_model) / total
        return Averages(observed, expected, np.where(observed == expected, 0, z), sd, total)


def _as_the_model_reads(values: pd.Series, design: Design) -> pd.Series:
    """Text that a term takes for numbers or dates, as those."""
    numeric = (c for term in design.terms for c in term.covariates if isinstance(c, Numeric))
    if values.dtype.kind != "O" or not any(values.name in c.expression.columns for c in numeric):
        return values
    try:
        numbers = table.as_numbers(values.array, str(values.name), values.index)
    except InputError:
        return values
    if dates.kind_of(values.to_numpy()) == dates.DATE:
        numbers = dates.as_dates(numbers)
    return pd.Series(numbers, values.index, name=values.name)


def _deviance_residual(observed: Array, expected: Array, error: Array, total: Array) -> Array:
    """The z of a share, sign(o - e) sqrt(2 n KL(o, e)), with the n that gives this standard error.

    Unlike the difference over its error, it holds for rare events too.
    """
    expected, observed = np.clip(expected, 1e-9, 1 - 1e-9), np.clip(observed, 0, 1)
    each = special.rel_entr(observed, expected) + special.rel_entr(1 - observed, 1 - expected)
    trials = np.minimum(expected * (1 - expected) / error**2, 100 * total)
    return np.asarray(np.sign(observed - expected) * np.sqrt(2 * trials * np.maximum(each, 0)))
