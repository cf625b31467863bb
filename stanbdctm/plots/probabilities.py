"""Predicted probabilities along one covariate, with the others held still."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stanbdctm import describe, limits
from stanbdctm.arrays import Array
from stanbdctm.checks.ranges import quantiles, range_labels, range_probabilities
from stanbdctm.design.design import Design
from stanbdctm.errors import InputError, some
from stanbdctm.plots import canvas
from stanbdctm.plots.columns import Column
from stanbdctm.posterior import summary
from stanbdctm.posterior.pooled import by_rubins_rules, members
from stanbdctm.records import Fitted
from stanbdctm.tables import table
from stanbdctm.terms.covariates import GRID_POINTS


def numbers(
    fit: Fitted, covariate: str, at: Mapping[str, Any] | None, values: Any, cuts: Any, level: float
) -> pd.DataFrame:
    """A row for each range of outcomes and each value of the covariate."""
    design, posterior, model = fit.design, fit.posterior, fit.model
    column, given = Column.of(model, covariate), _checked(fit, covariate, at)
    frame = model.frame[model.weights > 0]
    absent = design.only_groups - {covariate, *given}
    held = {
        name: given[name] if name in given else Column.of(model, name).typical()
        for name in design.spec.covariate_columns()
        if name != covariate and name not in absent
    }
    grid, note = column.grid(values, GRID_POINTS)
    rows = pd.DataFrame({covariate: grid.to_numpy()} | held)
    rows, inputs = design.read(rows, "zero", quiet=values is None and not given)
    _check_groups(design, frame, rows, {covariate, *given})

    cuts = chosen_cuts(fit, cuts, len(canvas.PALETTE))
    limits.TABLE_CELLS.check(len(rows) * len(cuts) * posterior.size, "probabilities()")
    labels = range_labels(design.response, cuts)
    shares = (range_probabilities(block, cuts) for _, block in posterior.blocks(inputs, len(rows)))
    spread = (by_rubins_rules(draws, members(posterior), level) for draws in shares)
    blocks = [summary.describe(draws, level, median=True) for draws in spread]
    estimates = {name: np.hstack([block[name] for block in blocks]).ravel() for name in blocks[0]}
    names = [
        f"{name} ({role})" if name in estimates else name
        for name, role in ((covariate, "covariate"), (design.response.name, "response"))
    ]
    keys = [pd.Series(np.tile(grid, len(labels))), pd.Series(np.repeat(labels, len(grid)))]
    found = pd.concat([pd.concat(keys, axis=1, keys=names), pd.DataFrame(estimates)], axis=1)
    found.attrs = {
        "at": {n: v if isinstance(v, pd.Timestamp) else table.label(v) for n, v in held.items()},
        "groups": "no group effect" * bool(absent),
        "rows": note,
        "smooth": not column.labelled and len(grid) > 2,
    }
    return found


def draw(ax: Axes, found: pd.DataFrame, wording: describe.Wording) -> Axes:
    """A curve, or a row of dots, for each range of outcomes."""
    about, outcome = found.attrs, wording.column(found.iloc[:, 1])
    x = wording.column(found.iloc[:, 0], keep_values=about["smooth"])
    along, note = canvas.series(ax, x, outcome, found.iloc[:, 2:], about["smooth"], "Probability")
    (ax.set_ylim if along == "x" else ax.set_xlim)(0, min(1.02, 1.05 * found["upper"].max()))
    held = ", ".join(f"{wording.name(c)} = {wording.level(c, v)}" for c, v in about["at"].items())
    canvas.remark(ax, held and f"at {held}", about["groups"], about["rows"], note)
    return ax


def _checked(fit: Fitted, covariate: str, at: Mapping[str, Any] | None) -> Mapping[str, Any]:
    given = {} if at is None else at
    if not isinstance(given, Mapping) or any(np.ndim(value) for value in given.values()):
        raise InputError('at= is a dict from columns to single values, such as {"x": 1}.')
    for name in given:
        Column.of(fit.model, name)
    if covariate in given:
        raise InputError(f"at= cannot hold {covariate!r} still. Choose its points with values=.")
    return given


def _check_groups(
    design: Design, frame: pd.DataFrame, rows: pd.DataFrame, chosen: set[str]
) -> None:
    """Refuse a group that the caller named and the model has not seen."""
    for factors in (term.groupings for term in design.terms):
        if factors and chosen.issuperset(name for factor in factors for name in factor.columns):
            asked, seen = (
                {
                    ":".join(table.text(table.label(label)) for label in group)
                    for group in set(zip(*(f.labels(own) for f in factors), strict=True))
                }
                for own in (rows, frame)
            )
            if unseen := sorted(asked - seen):
                source = ":".join(factor.source for factor in factors)
                raise InputError(f"{source} has no group {some(unseen)} in the model.")


def chosen_cuts(fit: Fitted, cuts: Any, most: int) -> Array:
    """The user's `cuts=`, or up to `most` outcomes apart, or ranges of about equal frequency."""
    design, response, kept = fit.design, fit.design.response, fit.model.weights > 0
    if cuts is not None:
        return _given_cuts(design, cuts)
    if design.outcomes.highest < most:
        return np.arange(response.smallest, design.outcomes.highest)
    low, weights = response.ranges(fit.model.frame[kept])[0], fit.model.weights[kept]
    cuts = quantiles(low, weights, [0.25, 0.5, 0.75, 0.95])
    if not design.outcomes.ordinal and weights[low == 0].sum() > 0.05 * weights.sum():
        cuts = np.append(cuts, 0)
    cuts = np.unique(cuts[cuts < low.max()])
    return cuts if len(cuts) else np.array([max(low.max() - 1, response.smallest)])


def _given_cuts(design: Design, cuts: Any) -> Array:
    response = design.response
    if np.ndim(cuts) != 1 or not len(cuts):
        raise InputError("cuts= is a list of outcomes, each the highest of its range.")
    labels = np.array([table.label(cut) for cut in cuts], dtype=object)
    found = np.unique(design.outcomes.numbered(labels, "cuts", pd.RangeIndex(len(labels))))
    if found[0] < response.smallest:
        raise InputError(f"cuts= has a count below truncate={response.smallest}.")
    if found[-1] == design.outcomes.highest:
        last = design.outcomes.labels(found[-1:])[0]
        raise InputError(f"Nothing lies above {last!r}. Leave it out of cuts=.")
    return found
