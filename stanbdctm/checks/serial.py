"""Serial correlation: whether a residual is like the one before it in time."""

import numpy as np
import pandas as pd
from scipy import sparse

from stanbdctm.arrays import Array
from stanbdctm.checks.comparisons import Comparison
from stanbdctm.checks.evidence import Evidence
from stanbdctm.design import grouping
from stanbdctm.errors import InputError
from stanbdctm.tables import table

_FEWEST_PAIRS = 5
_LEAST_CORRELATION = 0.1
"""From about here on, the intervals of effects that change slowly are a tenth too narrow."""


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
    summing = sparse.csr_array((share, (moment, np.arange(len(rows)))))
    residuals = summing @ evidence.expectations.residuals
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
