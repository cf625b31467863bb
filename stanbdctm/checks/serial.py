"""Dependence between rows: in time, and within the units of a panel."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from stanbdctm.arrays import Array, distinct_rows, summing
from stanbdctm.checks.comparisons import Comparison, factor_columns
from stanbdctm.checks.evidence import Evidence
from stanbdctm.design import grouping
from stanbdctm.design.reported import reported
from stanbdctm.errors import InputError
from stanbdctm.tables import table

_FEWEST_PAIRS = 5
_LEAST_CORRELATION = 0.1
"""From about here on, the intervals of effects that change slowly are a tenth too narrow."""

_FEWEST_UNITS, _WELL_ABOVE = 10, 1.3
_INFLUENCE_CELLS, _INFLUENCE_DRAWS = 2_000_000, (100, 1000)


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
        with np.errstate(all="ignore"):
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
    own = grouping.groups(series, len(rows))[0]
    times, order = np.unique(_in_order(time), return_inverse=True)
    moments, moment = np.unique(own * len(times) + order, return_inverse=True)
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
    part = f"within {within}" if within else "all"
    large = abs(correlation) >= _LEAST_CORRELATION
    return Comparison("serial", name, part, correlation, 0, z, large)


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
