"""Observed against fitted values along one column, or over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from stanbdctm.arguments import one_of, probability
from stanbdctm.arrays import Array
from stanbdctm.checks.comparisons import factor_columns
from stanbdctm.checks.evidence import Evidence
from stanbdctm.checks.expectations import Expectation
from stanbdctm.checks.ranges import parts
from stanbdctm.errors import InputError
from stanbdctm.plots import canvas

QUANTITIES = ("mean", "zeros", "spread", "residual")

_MOST_BINS, _ROWS_IN_A_BIN, _MOST_TIMES = 20, 25, 400


def numbers(evidence: Evidence, column: Any, of: str | None, level: float) -> pd.DataFrame:
    """For each part of the column: the two averages, and where chance would put the observed."""
    reach = special.ndtri((1 + probability(level, "level")) / 2)
    values, weights = evidence.column(column, "column"), evidence.rows.weights
    of = ("mean" if evidence.expectations.mean else "residual") if of is None else of
    quantity, name = _quantity(evidence, of)
    measured = values.dtype.kind in "iufmM" and values.nunique() > 2
    measured &= values.name not in evidence.design.group_columns | factor_columns(evidence.design)
    part, labels = _parts(values, evidence.rows.units.sum(), weights, measured)
    averages = evidence.averages(quantity, part)
    ends = [averages.expected + side * reach * averages.sd for side in (-1, 1)]
    table = np.column_stack([averages.observed, averages.expected, *ends])
    if of in ("zeros", "spread") or (of == "mean" and not evidence.design.outcomes.ordinal):
        table = table.clip(0, 1 if of == "zeros" else None)
    index = pd.Index(_middles(values, part, weights) if measured else labels, name=values.name)
    columns = ["observed", "expected", "lower", "upper"]
    found = pd.DataFrame(np.sqrt(table) if of == "spread" else table, index, columns)
    found.attrs = {"quantity": name, "smooth": measured, "level": level, "rows": evidence.note}
    return found


def _quantity(evidence: Evidence, of: str) -> tuple[Expectation, str]:
    one_of(of, QUANTITIES, "of")
    expectations, response = evidence.expectations, evidence.design.response
    if of == "spread":
        return expectations.spread, "Sd of the quantile residuals"
    if of == "residual":
        means = expectations.residuals.mean(axis=1)
        return Expectation.about(means, 0, evidence.rows.weights), "Mean quantile residual"
    if of == "zeros":
        if expectations.zeros is None:
            raise InputError('of="zeros" is for counts that can be zero.')
        return expectations.zeros, f"Share of zeros in {response.name}"
    if expectations.mean is None:
        raise InputError('Censored rows have no observed mean. Use of="residual".')
    return expectations.mean, f"Mean of {response.name}"


def _parts(
    values: pd.Series, units: int, weights: Array, measured: bool
) -> tuple[Array, list[str]]:
    """Each level, each step of a regular series, or else ranges of about equal weight."""
    if not measured:
        return parts(values, weights, 1, few=len(values))
    steps = np.diff(np.sort(values.unique()))
    regular = values.value_counts().nunique() == 1 and np.mean(steps < 1.2 * steps.min()) > 0.8
    if values.dtype.kind == "M" or regular:
        return parts(values, weights, _MOST_TIMES // 2, few=_MOST_TIMES)
    return parts(values, weights, int(np.clip(units // _ROWS_IN_A_BIN, 3, _MOST_BINS)), _MOST_BINS)


def _middles(values: pd.Series, part: Array, weights: Array) -> list[Any]:
    """Each part's median, which is one of its values."""
    order = np.argsort(pd.factorize(values, sort=True)[0], kind="stable")
    totals = np.bincount(part, weights)
    return list(
        values.iloc[order[np.searchsorted(weights[order].cumsum(), totals.cumsum() - totals / 2)]]
    )


def draw(ax: Axes, found: pd.DataFrame) -> Axes:
    """The fitted values with their band, and the observed ones as dots: red outside the band."""
    about, fitted = found.attrs, found.rename(columns={"expected": "mean"})
    x = found.index.to_series()
    along = canvas.series(ax, x, None, fitted, about["smooth"], about["quantity"])[0]
    line = ax.lines[-1]
    at = np.asarray(line.get_xdata() if along == "x" else line.get_ydata())
    outside = ~found["observed"].between(found["lower"], found["upper"]).to_numpy()
    size = float(np.clip(300 / len(found), 2.5, 5.5))
    if not about["smooth"]:
        line.set(marker="_" if along == "x" else "|", markersize=2.5 * size, markeredgewidth=1.7)
    dots = []
    for own, colour in ((~outside, "black"), (outside, canvas.RED)):
        place = (at[own], found["observed"].to_numpy()[own])
        dots += ax.plot(
            *(place if along == "x" else place[::-1]), "o", color=colour, ms=size, mew=0
        )
    canvas.legend(ax, [line, *dots], ["fitted", "observed", "outside"])
    canvas.remark(ax, f"a right model has about {about['level']:.0%} of the dots in the blue range")
    return ax
