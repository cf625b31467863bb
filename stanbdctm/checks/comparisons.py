"""The rows of `Fit.check`: which subgroups of the table are compared, and which misses count.

A miss must be both beyond chance and large. The first rule keeps a right model quiet, and the
second a nearly right one on a huge table.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse, special

from stanbdctm.arrays import Array, distinct_rows, summing
from stanbdctm.checks.evidence import Averages, Evidence, Expectation
from stanbdctm.checks.residuals import range_text, subgroups
from stanbdctm.data import table
from stanbdctm.design.design import Design, reported
from stanbdctm.design.rows import group_numbers
from stanbdctm.errors import InputError
from stanbdctm.terms.context import Factor

CHECKS = ("frequencies", "mean", "zeros", "spread", "thresholds", "serial", "clustering")
ALL_ROWS, FITTED_MEAN = "(all rows)", "(fitted mean)"
"""What stands for the column, where a mean is not compared along one."""

WITH_DISPERSION = {"poisson": "negbinomial", "binomial": "betabinomial"}
"""For each family whose mean fixes its spread, the one that frees it."""

_FALSE_ALARMS = 0.002
"""For each check, the chance that a right model's largest miss counts as beyond chance."""

_LEAST_Z = 3.5
_CLEAR_CURVE, _Z_ON_A_CURVE = 4, 2
_MEAN_SHARE, _MEAN_IN_SDS = 0.05, 0.2
_ZEROS_SHARE = 0.05
_SPREAD_RATIO = 1.15
_THRESHOLD_SHARE, _THRESHOLD_LOG_ODDS = 0.03, 0.25
_DEGREE = 4
_FEWEST_PAIRS, _FEWEST_UNITS, _WELL_ABOVE = 5, 10, 1.3
_INFLUENCE_CELLS, _INFLUENCE_DRAWS = 2_000_000, (100, 1000)
_LEAST_CORRELATION = 0.1
"""From about here on, the intervals of effects that change slowly are a tenth too narrow."""


@dataclass(frozen=True)
class Comparison:
    """One row of the table. `flagged` means large until `beyond_chance` has had its say.

    `outcomes` are the first and the last of the event that is counted. `shift_z` is the z of a
    change in the mean quantile residual along the column, beyond any straight line that the formula
    has in it. `curved` says that this is a clear curve.
    """

    check: str
    column: str
    level: str
    observed: float
    expected: float
    z: float
    flagged: bool
    outcomes: tuple[float, float] | None = None
    shift_z: float = 0.0
    curved: bool = False

    @property
    def along_a_column(self) -> bool:
        """Whether its rows are chosen by a column of the table."""
        return self.check != "frequencies" and self.column not in (ALL_ROWS, FITTED_MEAN)


def beyond_chance(rows: list[Comparison]) -> list[Comparison]:
    """Keep the flags of clear misses, with Bonferroni's correction within each check.

    A few large counts can hide a missing curve from the means, but not from the quantile residuals.
    So where those show a curve, a mean's own miss needs less evidence.
    """
    made = [row for row in rows if np.isfinite([row.observed, row.expected, row.z]).all()]
    counts = Counter(row.check for row in made)
    least = {c: max(_LEAST_Z, -special.ndtri(_FALSE_ALARMS / 2 / n)) for c, n in counts.items()}

    def is_clear(row: Comparison) -> bool:
        on_a_curve = row.curved and row.check == "mean"
        return abs(row.z) >= (_Z_ON_A_CURVE if on_a_curve else least[row.check])

    return [
        replace(row, flagged=False) if row.flagged and not is_clear(row) else row
        for row in sorted(made, key=lambda row: CHECKS.index(row.check))
    ]


def overall(evidence: Evidence) -> Iterator[Comparison]:
    """The frequencies of the outcomes, and the mean in all rows and in thirds by the fitted one."""
    expectations, response = evidence.expectations, evidence.design.response
    everything, top = np.zeros(len(evidence.rows), dtype=int), pile_at_the_top(evidence)
    for (start, end), event in expectations.ranges.items():
        share = evidence.averages(event, everything)
        (seen,), (chance,), (total,) = share.observed, share.expected, share.weight
        # Counts beyond a pile may be impossible, so there a small share matters.
        least = 0.002 if start > top else np.clip(0.25 * chance, 0.02, 0.05)
        numbers = (seen * total, chance * total, share.z[0], bool(abs(seen - chance) >= least))
        text = range_text(response, start, end)
        yield Comparison("frequencies", response.name, text, *numbers, (start, end))
    if expectations.mean is None or expectations.drawn_mean is None:
        return
    yield from _means(evidence, expectations.mean, ALL_ROWS, everything, ["all"])
    fitted = expectations.drawn_mean
    if len(evidence.design.spec.covariate_columns()) > 1 and np.isfinite(fitted.expected).all():
        thirds = subgroups(pd.Series(fitted.expected), evidence.rows.weights, 3, few=0)
        yield from _means(evidence, fitted, FITTED_MEAN, *thirds)


def overdispersed(evidence: Evidence) -> bool:
    """Whether residuals spread too widely, with no dispersion or survey design to allow for it."""
    if evidence.design.family.name not in WITH_DISPERSION or evidence.design.spec.survey_columns():
        return False
    squares = evidence.averages(evidence.expectations.spread, np.zeros(len(evidence.rows), int))
    return bool(squares.observed[0] >= _SPREAD_RATIO**2)


def pile_at_the_top(evidence: Evidence) -> float:
    """The largest count if one unit in a hundred has it, and otherwise infinity."""
    rows, largest = evidence.rows, evidence.rows.high.max()
    piled = np.average(rows.low == largest, weights=rows.weights) >= 0.01
    has_ceiling = evidence.design.outcomes.ordinal or evidence.design.response.trials
    return float(largest) if piled and not has_ceiling else np.inf


def along(evidence: Evidence, values: pd.Series, few: int) -> list[Comparison]:
    """Every check in each level of a column, or in its thirds if it has over a `few` numbers."""
    expectations, name = evidence.expectations, str(values.name)
    subgroup, labels = subgroups(values, evidence.rows.weights, 3, few)
    rows: list[Comparison] = []
    if expectations.mean is not None:
        rows += _means(evidence, expectations.mean, name, subgroup, labels)
    if expectations.zeros is not None:
        zeros = evidence.averages(expectations.zeros, subgroup)
        large = abs(zeros.observed - zeros.expected) >= _ZEROS_SHARE
        rows += _rows("zeros", name, labels, zeros, large)
    if evidence.design.outcomes.highest > 1:
        squares = evidence.averages(expectations.spread, subgroup)
        spread = replace(squares, observed=np.sqrt(squares.observed))
        large = abs(np.log(spread.observed)) >= np.log(_SPREAD_RATIO)
        rows += _rows("spread", name, labels, spread, large)
    for outcomes in expectations.thresholds:
        above = evidence.averages(expectations.ranges[outcomes], subgroup)
        seen, chance = np.clip([above.observed, above.expected], 1e-9, 1 - 1e-9)
        large = abs(special.logit(seen) - special.logit(chance)) >= _THRESHOLD_LOG_ODDS
        large &= abs(seen - chance) >= _THRESHOLD_SHARE
        compared = _rows("thresholds", name, labels, above, large)
        rows += [replace(row, outcomes=outcomes) for row in compared]
    has_line, in_thirds = name in shifting_columns(evidence.design), len(labels) < values.nunique()
    if in_thirds:
        z = along_a_curve(evidence, values, has_line)
    else:
        z = float(np.abs(_z(evidence, _residuals(evidence, values, has_line), subgroup)).max())
    return [replace(row, shift_z=z, curved=in_thirds and z >= _CLEAR_CURVE) for row in rows]


def along_a_curve(evidence: Evidence, values: pd.Series, has_line: bool) -> float:
    """A score test of polynomials in the column's ranks, as a z. It finds bends that thirds hide.

    The polynomials are orthogonal, so the squares of their z add up to a chi-square.
    """
    weights, codes = evidence.rows.weights, pd.factorize(values, sort=True)[0]
    shares = np.bincount(codes, weights) / weights.sum()
    ranks = (2 * np.cumsum(shares) - shares - 1)[codes]
    powers = np.polynomial.legendre.legvander(ranks, _DEGREE)[:, 1:]
    powers = _detrended(powers, weights, values, has_line)
    variances, axes = np.linalg.eigh(powers.T @ (weights[:, None] * powers) / weights.sum())
    curves = (powers @ axes[:, variances > 1e-8]).T
    residuals, everything = _residuals(evidence, values, has_line), np.zeros(len(codes), dtype=int)
    squares = sum(_z(evidence, residuals * curve, everything)[0] ** 2 for curve in curves)
    z = -special.ndtri(special.chdtrc(len(curves), squares) / 2)
    return float(min(z, np.sqrt(squares)))  # The second is for a p-value that underflows.


def _residuals(evidence: Evidence, values: pd.Series, has_line: bool) -> Array:
    """Each row's mean quantile residual, less a straight line if the formula has one in the column.

    A missing term moves whole distributions, and so that mean. A wrong link changes the residuals'
    spread and their tails, and leaves their mean near a line.
    """
    means = evidence.expectations.residuals.mean(axis=1)[:, None]
    return _detrended(means, evidence.rows.weights, values, has_line)[:, 0]


def _detrended(columns: Array, weights: Array, values: pd.Series, has_line: bool) -> Array:
    """The residuals of weighted least squares on a constant, and with `has_line` on the values."""
    centred = columns - np.average(columns, axis=0, weights=weights)
    if not has_line or values.dtype.kind not in "iufmM" or values.nunique() < 2:
        return centred
    x = ((values - values.min()) / (values.max() - values.min())).fillna(1).to_numpy(float)
    x = x - np.average(x, weights=weights)
    return centred - np.outer(x, (weights * x) @ centred) / (weights @ x**2)


def _z(evidence: Evidence, values: Array, subgroup: Array) -> Array:
    """The z of each subgroup's mean of values that should average zero."""
    return evidence.averages(Expectation.about(values, 0, evidence.rows.weights), subgroup).z


def _means(
    evidence: Evidence, mean: Expectation, name: str, subgroup: Array, labels: list[str]
) -> Iterator[Comparison]:
    """A miss is large beside the outcome's spread or, for counts, beside the mean itself."""
    means, weights = evidence.averages(mean, subgroup), evidence.rows.weights
    squares = np.bincount(subgroup, weights * (mean.observed - mean.expected) ** 2)
    least = _MEAN_IN_SDS * np.sqrt(squares / means.weight)
    if not evidence.design.outcomes.ordinal:
        least = np.minimum(least, _MEAN_SHARE * means.expected)
    return _rows("mean", name, labels, means, abs(means.observed - means.expected) >= least)


def _rows(
    check: str, name: str, labels: list[str], averages: Averages, large: Array
) -> Iterator[Comparison]:
    columns = (averages.observed, averages.expected, averages.z, large)
    for label, *numbers in zip(labels, *(column.tolist() for column in columns), strict=True):
        yield Comparison(check, name, label, *numbers)


def shifting_columns(design: Design) -> set[str]:
    """The columns whose effects the main formula estimates.

    An effect within groups, as in `(x | g)` or `ar(t, by=g)`, averages zero and so does not count.
    """
    expressions = [
        expression
        for term in design.shift
        if term.parameters()
        for expression in term.groupings or [c.expression for c in term.covariates]
    ]
    return {name for expression in expressions for name in expression.columns}


def factor_columns(design: Design) -> set[str]:
    """The columns whose values a term reads as labels, even if they are numbers."""
    factors = (c for term in design.terms for c in term.covariates if isinstance(c, Factor))
    return {
        name
        for factor in factors
        for name in factor.expression.columns
        if factor.expression.source == name or factor.expression.source.startswith("C(")
    }


# Dependence between rows


def panel_units(evidence: Evidence, by: list[pd.Series]) -> list[pd.Series]:
    """The columns whose levels may be a panel's units, the finest first.

    They are groups, clusters, factors of many levels and the user's `by`, where rows repeat.
    """
    design = evidence.design
    groups = {*design.group_columns, design.spec.clusters}
    names = [name for name in evidence.whole if name in groups | factor_columns(design)]
    columns = {name: evidence.column(name, "new", finite=False) for name in names}
    columns |= {values.name: values for values in by}
    units = [
        values
        for name, values in columns.items()
        if (2 if name in groups else _FEWEST_UNITS) <= values.nunique() <= len(values) / 2
    ]
    return sorted(units, key=lambda values: -values.nunique())


def series_of(evidence: Evidence, time: pd.Series) -> list[pd.Series]:
    """The finest units that share these times and have several each, or none."""
    moments = pd.factorize(time)[0]
    for units in panel_units(evidence, []):
        cells = len(distinct_rows(moments, pd.factorize(units)[0])[0])
        if cells > time.nunique() and cells - units.nunique() >= _FEWEST_PAIRS:
            return [units]
    return []


def clustering(evidence: Evidence, by: list[pd.Series]) -> list[Comparison]:
    """For each column of units, the coefficient whose robust sd most exceeds its posterior's.

    A row's influence on a coefficient is the coefficient's covariance with its log likelihood, and
    the robust variance sums the squares of the units' totals: the infinitesimal jackknife. In a
    right model, that over the posterior's variance is at most a chi-square over its df.
    """
    if evidence.widening > 1 or evidence.design.spec.survey_columns():
        return []
    panels = [units for units in panel_units(evidence, by) if units.nunique() >= _FEWEST_UNITS]
    if not panels:
        return []
    rows = evidence.rows
    most = int(np.clip(_INFLUENCE_CELLS // len(rows), *_INFLUENCE_DRAWS))
    posterior = evidence.unthinned.thinned(most)
    dummies = [f"{units.name}{end}" for units in panels for end in ("[", ")[")]
    coefficients = {
        row.label: row.draws
        for row in reported(posterior.design, posterior.draws)
        if row.coefficient and not any(dummy in row.label for dummy in dummies)
    }
    if not coefficients or posterior.size < _INFLUENCE_DRAWS[0]:
        return []
    draws = np.column_stack(list(coefficients.values()))
    sd = draws.std(axis=0)
    standard = (draws - draws.mean(axis=0)) / (len(draws) * np.where(sd > 0, sd, np.inf))
    log = rows.weights[:, None] * np.vstack([log for _, log in rows.log_likelihood(posterior)])

    def robust(totals: Array, copies: Array | int = 1) -> tuple[Array, Array, float]:
        """As shares of the posterior's variance: the sum, its terms, and its Monte Carlo bias."""
        squares = (totals @ standard) ** 2 / np.reshape(copies, (-1, 1))
        return squares.sum(axis=0), squares, np.sum(totals.var(axis=1) / copies) / len(draws)

    by_rows, _, rows_bias = robust(log, rows.units)
    comparisons = []
    for units in panels:
        variance, squares, bias = robust(summing(pd.factorize(units)[0]) @ log)
        with np.errstate(all="ignore"):  # Satterthwaite's degrees of freedom
            freedom = np.fmin(3 * variance**2 / np.sum(squares**2, axis=0), len(squares) - 1)
        tail = special.chdtrc(freedom, freedom * variance / (1 + bias))
        z = -special.ndtri(np.clip(tail, 1e-300, 1 - 1e-9))
        ratio = np.sqrt(np.maximum(variance - bias, 0))
        # What single rows explain is overdispersion, which has other remedies.
        large = ratio >= _WELL_ABOVE * np.sqrt(np.maximum(by_rows - rows_bias, 1))
        k = np.lexsort([z, large])[-1]
        numbers = float(ratio[k] * sd[k]), float(sd[k]), float(z[k]), bool(large[k])
        comparisons.append(Comparison("clustering", str(units.name), [*coefficients][k], *numbers))
    return comparisons


def serial(evidence: Evidence, time: pd.Series, series: list[pd.Series]) -> Comparison:
    """The correlation of the quantile residuals at successive times, within each series.

    Rows at the same time are summed. Products are taken draw by draw, since residuals about a
    group's estimated effect are negatively correlated even in a right model.
    """
    name, rows = str(time.name), evidence.rows
    of_series = group_numbers(series, len(rows))[0]
    times, order = np.unique(_in_order(time), return_inverse=True)
    moments, moment = np.unique(of_series * len(times) + order, return_inverse=True)
    follows = np.diff(moments // len(times)) == 0
    within = " and ".join(str(column.name) for column in series)
    if follows.sum() < _FEWEST_PAIRS:
        raise InputError(
            f"time={name!r} has {follows.sum()} pairs of successive times"
            f"{f' within {within}' if within else ''}, and a correlation needs {_FEWEST_PAIRS}."
        )
    share = rows.weights / np.sqrt(np.bincount(moment, rows.weights**2 / rows.units))[moment]
    by_moment = sparse.csr_array((share, (moment, np.arange(len(rows)))))
    residuals = by_moment @ evidence.expectations.residuals
    residuals -= residuals.mean(axis=0)
    products = (residuals[1:] * residuals[:-1]).mean(axis=1)[follows]
    correlation = float(products.mean() / np.mean(residuals**2))
    z = float(products.sum() / np.sqrt(products @ products))
    level = f"within {within}" if within else "all"
    large = abs(correlation) >= _LEAST_CORRELATION
    return Comparison("serial", name, level, correlation, 0, z, large)


def _in_order(time: pd.Series) -> Array:
    """Numbers that sort as the times do."""
    if isinstance(time.dtype, pd.CategoricalDtype) and time.dtype.ordered:
        return np.asarray(time.cat.codes)
    try:
        return table.as_numbers(time.array, str(time.name), time.index)
    except InputError:
        raise InputError(
            f"time={time.name!r} cannot be put in order. It must hold numbers, dates such as "
            "2024-01-31, or an ordered categorical."
        ) from None
