"""Predicted probabilities along one covariate, with the others held still."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.checks.ranges import quantiles, range_labels, range_probabilities
from stanbdctm.design.covariates import GRID_POINTS
from stanbdctm.design.design import Design, Inputs
from stanbdctm.design.terms.group import NO_EFFECT
from stanbdctm.design.weights import row_weights
from stanbdctm.errors import InputError, some, suggest
from stanbdctm.formula import table
from stanbdctm.formula.expression import Expression
from stanbdctm.plots import canvas
from stanbdctm.posterior import summary
from stanbdctm.posterior.transformation import Posterior

_MOST_SIDE_BY_SIDE = 10


def numbers(
    posterior: Posterior,
    frame: pd.DataFrame,
    covariate: str,
    at: Mapping[str, Any] | None,
    values: Any,
    cuts: Any,
    level: float,
) -> pd.DataFrame:
    """A row for each range of outcomes and each value of the covariate."""
    design = posterior.design
    columns, given = design.spec.covariate_columns(), _checked(design, covariate, at)
    weights = row_weights(design.spec, frame)
    frame, weights = frame[weights > 0], weights[weights > 0]
    labelled = _labelled_columns(design, frame)
    held = {
        name: given[name] if name in given else _typical(frame[name], weights, name in labelled)
        for name in columns
        if name != covariate
    }
    grid, note = _grid(frame[covariate], weights, covariate in labelled, values)
    rows = pd.DataFrame({covariate: grid} | held)
    inputs = design.read(rows, "zero", quiet=values is None and not given)[1]
    absent = _drop_groups(design, inputs, rows, {covariate, *given})

    cuts = _default_cuts(design, frame, weights) if cuts is None else _given_cuts(design, cuts)
    limits.TABLE_CELLS.check(len(rows) * len(cuts) * posterior.size, "probabilities()")
    labels = range_labels(design.response, cuts)
    blocks = [
        summary.describe(range_probabilities(block, cuts), level)
        for _, block in posterior.blocks(inputs, len(rows))
    ]
    estimates = {name: np.hstack([block[name] for block in blocks]).ravel() for name in blocks[0]}
    names = [
        f"{name} ({role})" if name in estimates else name
        for name, role in ((covariate, "covariate"), (design.response.name, "response"))
    ]
    keys = [pd.Series(np.tile(grid, len(labels))), pd.Series(np.repeat(labels, len(grid)))]
    found = pd.concat([pd.concat(keys, axis=1, keys=names), pd.DataFrame(estimates)], axis=1)
    found.attrs = {
        "at": {name: table.label(value) for name, value in held.items() if name not in absent},
        "rows": note,
        "smooth": covariate not in labelled and len(grid) > 2,
    }
    return found


def draw(ax: Axes, found: pd.DataFrame) -> Axes:
    """A curve, or a row of dots, for each range of outcomes."""
    x, outcome, estimates, note = found.iloc[:, 0], found.iloc[:, 1], found.iloc[:, 2:], ""
    top = min(1.02, 1.05 * found["upper"].max())
    if found.attrs["smooth"]:
        note = canvas.curves(ax, x, outcome, estimates)
        ax.margins(x=0)
    elif x.nunique() <= _MOST_SIDE_BY_SIDE:
        canvas.dots(ax, x, outcome, estimates)
    else:
        canvas.dots(ax, x, outcome, estimates, "y")
        ax.set_xlim(0, top)
        canvas.name_axes(ax, "Probability", str(x.name))
        canvas.remark(ax, found.attrs["rows"])
        return ax
    ax.set_ylim(0, top)
    canvas.name_axes(ax, str(x.name), "Probability")
    canvas.remark(ax, note)
    return ax


def _checked(design: Design, covariate: str, at: Mapping[str, Any] | None) -> Mapping[str, Any]:
    given, columns = {} if at is None else at, design.spec.covariate_columns()
    if not isinstance(given, Mapping) or any(np.ndim(value) for value in given.values()):
        raise InputError('at= is a dict from columns to single values, such as {"x": 1}.')
    for name in [covariate, *given]:
        if not isinstance(name, str) or name not in columns:
            raise InputError(f"The model has no covariate {name!r}.{suggest(name, columns)}")
    if covariate in given:
        raise InputError(f"at= cannot hold {covariate!r} still. Choose its points with values=.")
    return given


def _expressions(design: Design) -> list[Expression]:
    """Every covariate's expression, those that name groups aside."""
    return [covariate.expression for term in design.terms for covariate in term.covariates]


def _labelled_columns(design: Design, frame: pd.DataFrame) -> set[str]:
    """The columns that have no values between the observed ones."""
    coded = {c for e in _expressions(design) if e.source.startswith("C(") for c in e.columns}
    words = {
        name
        for name in design.spec.covariate_columns()
        if isinstance(frame[name].dtype, pd.CategoricalDtype)
        or not table.looks_numeric(frame[name].to_numpy())
    }
    return coded | words | design.group_columns


def _floats(column: pd.Series) -> Array:
    return table.as_numbers(column.to_numpy(), str(column.name), column.index)


def _typical(column: pd.Series, weights: Array, labelled: bool) -> Any:
    if not labelled:
        return quantiles(_floats(column), weights, [0.5])[0]
    codes, found = pd.factorize(column, sort=True)
    return found[np.bincount(codes, weights).argmax()]


def _grid(column: pd.Series, weights: Array, labelled: bool, values: Any) -> tuple[Array, str]:
    """The covariate's points, and a note if some of its levels are left out."""
    if values is not None:
        if np.ndim(values) != 1 or not len(values):
            raise InputError(f"values= is a list of values of {column.name}.")
        given = pd.Series(list(values), name=column.name).drop_duplicates()
        return (given.to_numpy() if labelled else np.sort(_floats(given))), ""
    if not labelled:
        seen = np.unique(_floats(column))
        return (seen if len(seen) <= 2 else np.linspace(seen[0], seen[-1], GRID_POINTS)), ""
    codes, found = pd.factorize(column, sort=True)
    kept = np.sort(np.argsort(-np.bincount(codes, weights), kind="stable")[: canvas.MOST_LABELS])
    note = f"the {len(kept)} commonest of {len(found):,} levels" if len(kept) < len(found) else ""
    return np.asarray(found)[kept], note


def _drop_groups(design: Design, inputs: Inputs, rows: pd.DataFrame, chosen: set[str]) -> set[str]:
    """Zero the effects of groups that the caller did not choose. Returns the columns now unused."""
    for term in design.terms:
        if term.groupings:
            columns = [name for factor in term.groupings for name in factor.columns]
            codes = inputs[term.name][:, 0]
            if not chosen.issuperset(columns):
                codes[:] = NO_EFFECT
            elif (codes < 0).any():
                unseen = rows.loc[codes < 0, columns].astype(str).agg(":".join, axis=1).unique()
                source = ":".join(f.source for f in term.groupings)
                raise InputError(f"{source} has no group {some(unseen)} in the model.")
    return design.only_groups - chosen


def _default_cuts(design: Design, frame: pd.DataFrame, weights: Array) -> Array:
    """Every outcome apart if they are few, and otherwise ranges of about equal frequency."""
    response = design.response
    if response.levels is not None and len(response.levels) <= len(canvas.PALETTE):
        return np.arange(len(response.levels) - 1.0)
    low = response.ranges(frame)[0]
    cuts = quantiles(low, weights, [0.25, 0.5, 0.75, 0.95])
    if response.levels is None and weights[low == 0].sum() > 0.05 * weights.sum():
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
    if response.levels is not None and found[-1] == len(response.levels) - 1:
        raise InputError(f"Nothing lies above {response.levels[-1]!r}. Leave it out of cuts=.")
    return found
