"""What the data say: each covariate's average effect, on the outcome's scale."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import describe, estimates
from stanbdctm.errors import BdctmWarning, InputError
from stanbdctm.plots import thinning
from stanbdctm.plots.columns import Column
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
    corrected: bool = False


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


def is_correction(notice: warnings.WarningMessage) -> bool:
    """Whether it says that an answer was corrected from the rows."""
    return "correct=False" in str(notice.message)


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
    rows = cache(lambda: thinning.training_stand_ins(fit, most, {name: first}))
    for value in others:
        change = f"{wording.level(name, first)} → {wording.level(name, value)}"
        ask = partial(estimates.contrast, fit, {name: first}, {name: value}, at=at, draws=draws)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                contrast = ask("mean_ratio" if ratio else of, new=rows())
                sides = ask(of, new=rows()) if of == "rate" else contrast
        except InputError as error:  # A formula may be undefined where one column moves alone.
            yield Finding(name, f"{change}. Not computed: {error}")
            continue
        notices = [is_correction(one) for one in caught if issubclass(one.category, BdctmWarning)]
        yield Finding(
            name,
            change,
            *_compared(sides, contrast.iloc[-1], ratio),
            not all(notices),
            any(notices),
        )
    if note:
        yield Finding(name, f"These are {note}.")


def _compared(sides: pd.DataFrame, change: pd.Series, ratio: bool) -> tuple[tuple[str, ...], bool]:
    """Both means, their median ratio or mean difference with its interval, and if that is clear."""
    middle, lower, upper = change[["median" if ratio else "mean", "lower", "upper"]]
    style = describe.number_style(middle, 2 * change["sd"], least=2 if ratio else 0)
    means = sides["mean"].iloc[:2]
    plain = describe.number_style(means.max(), 2 * sides["sd"].iloc[0], least=0) if ratio else style
    numbers = (
        *(format(mean, plain) for mean in means),
        format(middle, style if ratio else f"+{style}"),
        f"{lower:{style}} to {upper:{style}}",
    )
    return numbers, not lower <= int(ratio) <= upper
