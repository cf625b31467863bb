"""Whether the mean quantile residual changes along a column, as a z.

A missing term moves whole distributions, and so that mean. A wrong link changes the residuals'
spread and their tails, and leaves their mean near a line. So where the formula `has_line` for the
column, a straight line does not count.
"""

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arrays import Array
from stanbdctm.checks.evidence import Evidence
from stanbdctm.checks.expectations import Expectation

_DEGREE = 4


def between_levels(evidence: Evidence, values: pd.Series, has_line: bool, part: Array) -> float:
    """The largest z of any `part` of the rows."""
    residuals = _residuals(evidence, values, has_line)
    return float(np.abs(_z(evidence, residuals, part)).max())


def along_a_curve(evidence: Evidence, values: pd.Series, has_line: bool) -> float:
    """A score test of polynomials in the column's ranks, which finds bends that thirds hide.

    The polynomials are orthogonal, so the squares of their z add up to a chi-square.
    """
    weights, codes = evidence.rows.weights, pd.factorize(values, sort=True)[0]
    shares = np.bincount(codes, weights) / weights.sum()
    ranks = (2 * np.cumsum(shares) - shares - 1)[codes]
    powers = np.polynomial.legendre.legvander(ranks, _DEGREE)[:, 1:]
    powers = _beyond_line(powers, weights, values, has_line)
    variances, axes = np.linalg.eigh(powers.T @ (weights[:, None] * powers) / weights.sum())
    curves = (powers @ axes[:, variances > 1e-8]).T
    residuals, everything = _residuals(evidence, values, has_line), np.zeros(len(codes), dtype=int)
    squares = sum(_z(evidence, residuals * curve, everything)[0] ** 2 for curve in curves)
    z = -special.ndtri(special.chdtrc(len(curves), squares) / 2)
    return float(min(z, np.sqrt(squares)))  # The second is for a chance that underflows.


def _residuals(evidence: Evidence, values: pd.Series, has_line: bool) -> Array:
    means = evidence.expectations.residuals.mean(axis=1)[:, None]
    return _beyond_line(means, evidence.rows.weights, values, has_line)[:, 0]


def _beyond_line(columns: Array, weights: Array, values: pd.Series, has_line: bool) -> Array:
    """What a constant leaves of each column, or with `has_line` a straight line in the values."""
    centred = columns - np.average(columns, axis=0, weights=weights)
    if not has_line or values.dtype.kind not in "iufmM" or values.nunique() < 2:
        return np.asarray(centred)
    x = ((values - values.min()) / (values.max() - values.min())).fillna(1).to_numpy(float)
    x = x - np.average(x, weights=weights)
    return np.asarray(centred - np.outer(x, (weights * x) @ centred) / (weights @ x**2))


def _z(evidence: Evidence, values: Array, part: Array) -> Array:
    return evidence.averages(Expectation.about(values, 0, evidence.rows.weights), part).z
