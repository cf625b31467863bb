"""A quantity on the outcome's scale along one covariate, averaged over the rows."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stanbdctm import estimates
from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array
from stanbdctm.checks.ranges import brief, parts
from stanbdctm.design.weights import row_weights
from stanbdctm.errors import InputError, suggest
from stanbdctm.estimates.quantities import QUANTITIES
from stanbdctm.plots import canvas, thinning
from stanbdctm.plots.columns import Column
from stanbdctm.posterior.answers import COLUMNS
from stanbdctm.records import Fitted, Prepared
from stanbdctm.tables import intake, table

POINTS, MOST_ROWS, DRAWS = 25, 200, 400


def numbers(
    fit: Fitted,
    covariate: str,
    of: str = "mean",
    at: Any = None,
    *,
    by: str | None = None,
    values: Any = None,
    new: Any = None,
    level: float = 0.95,
    new_groups: str = "error",
    draws: int | None = DRAWS,
    groups: str = "own",
    most_rows: int | None = None,
) -> pd.DataFrame:
    """A row for each of the covariate's points, and each part of `by` or outcome of `at`."""
    one_of(of, QUANTITIES, "of")
    column, quantity = Column.of(fit.model, covariate), QUANTITIES[of]
    grid, levels_note = column.grid(values, POINTS)
    several = pd.api.types.is_list_like(at) or (quantity.measure == "probability" and at is None)
    if several and by is not None:
        raise InputError(
            "The curves are either the parts of by= or several outcomes. Give one at=."
        )
    frame = fit.model.frame if new is None else table.as_frame(new)
    weights = fit.model.weights if new is None else row_weights(fit.design.spec, frame)
    frame, weights = frame[weights > 0], weights[weights > 0]
    if not len(frame):
        raise InputError("The table has no rows with weight, so there is nothing to average.")
    part, names = _parts(fit.model, frame, weights, by, covariate)

    start = frame.assign(**{covariate: grid[len(grid) // 2]})
    most = (
        len(frame) if draws is None else thinning.stand_ins(fit.design, most_rows or MOST_ROWS, of)
    )
    rows, kept = thinning.standing_in(fit, start, weights, most, part, new_groups, groups)
    key = (
        None if by is None else pd.Series(pd.Categorical.from_codes(part[kept], names), rows.index)
    )
    found = estimates.average(
        fit,
        {covariate: list(grid)},
        of,
        at,
        by=key,
        new=rows,
        level=level,
        new_groups=new_groups,
        draws=draws,
        groups=groups,
    )
    titles = [covariate, by or found.index.names[-1]][: found.index.nlevels]
    found.index = found.index.set_names([f"{t} (covariate)" if t in COLUMNS else t for t in titles])
    found = found.reset_index()
    found.attrs = {
        "quantity": _quantity(fit.design.response.name, of, at, f"{covariate} = {brief(grid[0])}"),
        "ratio": quantity.ratio is not None,
        "no change": 0.5 if quantity.ranks else 1 if quantity.ratio else None,
        "smooth": not column.labelled and len(grid) > 2,
        "others": _others(fit, frame, len(rows), covariate, by),
        "levels": levels_note,
        "rows": f"{len(rows):,} of {len(frame):,} rows" if len(rows) < len(frame) else "",
        "draws": thinning.thinned(fit.posterior, draws or fit.posterior.size)[1],
    }
    return found


def draw(ax: Axes, found: pd.DataFrame) -> Axes:
    """A curve with its band, or a dot with its interval at each level."""
    x, about = found.iloc[:, 0], found.attrs
    split = found.iloc[:, 1] if found.shape[1] > 1 + len(COLUMNS) else None
    along, note = canvas.series(ax, x, split, found, about["smooth"], about["quantity"])
    if about["no change"] is not None:
        canvas.zero_line(ax, along, about["no change"])
    canvas.remark(ax, about["others"], about["levels"], note)
    return ax


def _parts(
    model: Prepared, frame: pd.DataFrame, weights: Array, by: Any, covariate: str
) -> tuple[Array, list[str]]:
    if by is None:
        return np.zeros(len(frame), dtype=int), []
    if not isinstance(by, str) or by == covariate:
        raise InputError(f"by= is the name of one column other than {covariate!r}.")
    if by not in map(str, frame.columns):
        raise InputError(
            f"The rows have no column {by!r}. A fit keeps only those that it uses, so pass a "
            f"table that has it as new=.{suggest(by, frame.columns)}"
        )
    column = intake.new_rows(frame, [by], model.design.spec.missing_values)[by]
    part, names = parts(column, weights, 3)
    if len(names) > canvas.MOST_LABELS:
        raise InputError(
            f"by={by!r} has {len(names):,} levels, and at most {canvas.MOST_LABELS} can be drawn. "
            "Pass the rows of some as new=."
        )
    return part, names


def _quantity(response: str, of: str, at: Any, first: str) -> str:
    one = at is not None and not pd.api.types.is_list_like(at)
    response = response if len(response) <= 30 else f"{response[:29]}…"
    place = brief(at) if one else "each value"
    if QUANTITIES[of].compares:
        return f"{of.replace('_', ' ').capitalize()}, against {first}"
    return {
        "mean": f"Mean of {response}",
        "total": f"Total of {response}",
        "rate": f"Rate of {response}",
        "sd": f"Standard deviation of {response}",
        "quantile": f"{place} quantile of {response}" if one else f"Quantile of {response}",
        "probability": f"P({response} = {place})" if one else "Probability",
        "exceedance": f"P({response} > {place})",
    }[of]


def _others(fit: Fitted, frame: pd.DataFrame, used: int, covariate: str, by: Any) -> str:
    """What became of the other covariates."""
    others = [c for c in fit.design.spec.covariate_columns() if c != covariate and c in frame]
    if len(frame) == 1 and others:
        return "at " + ", ".join(f"{name} = {brief(frame[name].iloc[0])}" for name in others)
    if not others:
        return ""
    rows = f"{used:,} rows that stand for " * (used < len(frame)) + f"all {len(frame):,} rows"
    return f"other covariates averaged over {rows}" + (f", within {by}" if by else "")
