"""What the data say: each covariate's average effect, on the outcome's scale."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbdctm import describe, estimates
from stanbdctm.checks.ranges import brief
from stanbdctm.errors import BdctmWarning, InputError
from stanbdctm.plots import thinning
from stanbdctm.plots.columns import Column
from stanbdctm.posterior import summary
from stanbdctm.records import Fitted

MOST_COVARIATES, MOST_LEVELS = 20, 8
ROWS, DRAWS = 300, 1000
_FEW_CATEGORIES = 12


@dataclass(frozen=True)
class Finding:
    """A change in one covariate, and as text the averages before and after and how they compare.

    If there are no `numbers`, `change` says why.
    """

    covariate: str
    change: str
    numbers: tuple[str, ...] = ()
    clear: bool = False
    beyond_data: bool = False


@dataclass(frozen=True)
class Findings:
    """`quantity` is what the covariates change: `of` and `at`, in words.

    `doubts` say, by covariate, where the model misses what those numbers rest on. Under "" is a
    miss that bears on all of them.
    """

    of: str
    at: Any
    quantity: str
    rows: list[Finding]
    more: list[str]
    thinned: str
    doubts: dict[str, str]


def findings(fit: Fitted) -> Findings:
    """Numbers go from their lower to their upper quartile, and factors from their first level."""
    of, at, quantity = _quantity(fit)
    columns, size = fit.design.estimated_columns, int(np.sum(fit.model.weights > 0))
    most, draws = thinning.stand_ins(fit.design, ROWS, of), thinning.for_means(fit, DRAWS)
    shown = columns[:MOST_COVARIATES]
    rows = [row for name in shown for row in _rows(fit, name, of, at, most, draws)]
    thinned = thinning.joined(
        f"{most:,} rows that stand for all {size:,}" * (size > 2 * most),
        thinning.thinned(fit.posterior, draws)[1],
    )
    return Findings(of, at, quantity, rows, columns[MOST_COVARIATES:], thinned, _doubts(fit, shown))


def _doubts(fit: Fitted, names: list[str]) -> dict[str, str]:
    if fit.run.prior_only:
        return {}
    checked, bearing = fit.checked, ("mean", "thresholds")
    misses = {name: checked.worst_of(bearing, [name]) for name in names}
    found = {name: checked.finding(miss) for name, miss in misses.items() if miss}
    if not found and (elsewhere := checked.worst_of(bearing)):
        found[""] = checked.finding(elsewhere)
    return found


def _quantity(fit: Fitted) -> tuple[str, Any, str]:
    """The rate or the mean, unless categories are few: a mean would take their steps as equal."""
    response, model = fit.design.response, fit.model
    if (exposure := fit.design.spec.exposure) is not None:
        return "rate", None, f"the rate of {response.name} for one unit of {exposure}"
    if response.outcomes.highest >= _FEW_CATEGORIES:
        return "mean", None, f"the mean of {response.name}"
    kept = model.weights > 0
    low = response.ranges(model.frame[kept])[0].astype(int)
    below = np.bincount(low, model.weights[kept], int(response.outcomes.highest) + 1).cumsum()
    middle = int(np.argmin(np.abs(below[:-1] / below[-1] - 0.5)))
    at, next_up = response.outcomes.labels([middle, middle + 1])
    higher = " or higher" * (middle + 1 < response.outcomes.highest)
    return "exceedance", at, f"the probability that {response.name} is {brief(next_up)}{higher}"


def _rows(fit: Fitted, name: str, of: str, at: Any, most: int, draws: int) -> Iterator[Finding]:
    column, model = Column.of(fit.model, name), fit.model
    if column.labelled:
        levels, note = column.commonest(MOST_LEVELS)
        values = list(levels)
    else:
        values, note = column.quantiles([0.25, 0.75]), ""
        if values[0] == values[1]:
            values = [column.values.min(), column.values.max()]
    start = model.frame[model.weights > 0].assign(**{name: values[0]})
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rows = thinning.standing_in(fit, start, column.weights, most)[0]
            found = estimates.average(
                fit, {name: values}, of, at, new=rows, draws=draws, summary=False
            )
    except InputError as error:  # A formula may be undefined where one column moves alone.
        yield Finding(name, f"Not computed: {error}")
        return
    beyond = any(issubclass(warning.category, BdctmWarning) for warning in caught)
    first, *others = found.to_numpy().T
    differences = [summary.describe(other - first, 0.95) for other in others]
    narrowest = min((2 * float(change["sd"]) for change in differences), default=1)
    style = describe.number_style(float(first.mean()), narrowest, least=0)
    for value, other, change in zip(values[1:], others, differences, strict=True):
        clear, sign, own = bool(change["lower"] > 0 or change["upper"] < 0), "+", style
        if of == "rate":
            change = summary.describe(other / first, 0.95)
            sign, own = "", describe.number_style(float(change["mean"]), 2 * float(change["sd"]))
        numbers = (
            *(format(side.mean(), style) for side in (first, other)),
            format(change["mean"], sign + own),
            f"{change['lower']:{own}} to {change['upper']:{own}}",
        )
        yield Finding(name, f"{brief(values[0])} → {brief(value)}", numbers, clear, beyond)
    if note:
        yield Finding(name, f"These are {note}.")
