"""What the data say: each covariate's average effect, on the outcome's scale."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from stanbdctm import describe, estimates
from stanbdctm.arrays import Array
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
    """`quantity` is what the covariates change: `of` and `at`, in words. `comparison` names how.

    `doubts` say, by covariate, where the model misses what those numbers rest on. Under "" is a
    miss that bears on all of them.
    """

    of: str
    at: Any
    quantity: str
    comparison: str
    rows: list[Finding]
    more: list[str]
    thinned: str
    doubts: dict[str, str]


def findings(fit: Fitted, wording: describe.Wording) -> Findings:
    """Numbers go from their lower to their upper quartile, and factors from their first level."""
    of, at, quantity = _quantity(fit, wording)
    comparison = "Rate ratio" if of == "rate" else "Ratio of means"
    comparison = "Difference" if fit.design.outcomes.ordinal else comparison
    columns, size = fit.design.estimated_columns, int(np.sum(fit.model.weights > 0))
    most, draws = thinning.stand_ins(fit.design, ROWS, of), thinning.for_means(fit, DRAWS)
    shown = columns[:MOST_COVARIATES]
    rows = [row for name in shown for row in _rows(fit, name, of, at, most, draws, wording)]
    thinned = thinning.joined(
        f"{most:,} rows that stand for all {size:,}" * (size > 2 * most),
        thinning.thinned(fit.posterior, draws)[1],
    )
    more, doubts = columns[MOST_COVARIATES:], _doubts(fit, shown)
    return Findings(of, at, quantity, comparison, rows, more, thinned, doubts)


def _doubts(fit: Fitted, names: list[str]) -> dict[str, str]:
    if fit.run.prior_only:
        return {}
    checked, bearing = fit.checked, ("mean", "thresholds")
    misses = {name: checked.worst_of(bearing, [name]) for name in names}
    found = {name: checked.finding(miss) for name, miss in misses.items() if miss}
    if not found and (elsewhere := checked.worst_of(bearing)):
        found[""] = checked.finding(elsewhere)
    return found


def _quantity(fit: Fitted, wording: describe.Wording) -> tuple[str, Any, str]:
    """The rate or the mean, unless categories are few: a mean would take their steps as equal."""
    response, model, name = fit.design.response, fit.model, wording.name(fit.design.response.name)
    if (exposure := fit.design.spec.exposure_column) is not None:
        return "rate", None, f"the rate of {name} for one unit of {wording.name(exposure)}"
    if not response.outcomes.ordinal or response.outcomes.highest >= _FEW_CATEGORIES:
        return "mean", None, f"the mean of {name}"
    kept = model.weights > 0
    low = response.ranges(model.frame[kept])[0].astype(int)
    below = np.bincount(low, model.weights[kept], int(response.outcomes.highest) + 1).cumsum()
    middle = int(np.argmin(np.abs(below[:-1] / below[-1] - 0.5)))
    at, next_up = response.outcomes.labels([middle, middle + 1])
    higher = " or higher" * (middle + 1 < response.outcomes.highest)
    lowest = wording.level(response.name, next_up)
    return "exceedance", at, f"the probability that {name} is {lowest}{higher}"


def _rows(
    fit: Fitted, name: str, of: str, at: Any, most: int, draws: int, wording: describe.Wording
) -> Iterator[Finding]:
    column, ratio = Column.of(fit.model, name), not fit.design.outcomes.ordinal
    if column.labelled:
        levels, note = column.commonest(MOST_LEVELS)
        first, *others = levels
    else:
        (first, *others), note = column.quantiles([0.25, 0.75]), ""
        if first == others[0]:
            first, others = column.values.min(), [column.values.max()]
    asked = "mean_ratio" if ratio and of == "mean" else of
    rows = cache(lambda: thinning.training_stand_ins(fit, most, {name: first}))
    for value in others:
        change = f"{wording.level(name, first)} → {wording.level(name, value)}"
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                options = {"new": rows(), "draws": draws, "summary": False}
                sides = estimates.contrast(fit, {name: first}, {name: value}, asked, at, **options)
        except InputError as error:  # A formula may be undefined where one column moves alone.
            yield Finding(name, f"{change}. Not computed: {error}")
            continue
        beyond = any(issubclass(warning.category, BdctmWarning) for warning in caught)
        yield Finding(name, change, *_compared(sides.to_numpy(), ratio), beyond)
    if note:
        yield Finding(name, f"These are {note}.")


def _compared(sides: Array, ratio: bool) -> tuple[tuple[str, ...], bool]:
    """Both means, their median ratio or mean difference with its interval, and if that is clear."""
    before, after = sides.T[:2]
    change = summary.describe(after / before if ratio else after - before, 0.95, median=True)
    middle, lower, upper = (
        float(change[c]) for c in ("median" if ratio else "mean", "lower", "upper")
    )
    plain = describe.number_style(before.mean(), 2 * (after - before).std(), least=0)
    style = describe.number_style(middle, (upper - lower) / 2) if ratio else plain
    numbers = (
        *(format(side.mean(), plain) for side in (before, after)),
        format(middle, style if ratio else f"+{style}"),
        f"{lower:{style}} to {upper:{style}}",
    )
    return numbers, not lower <= int(ratio) <= upper
