"""A quantity on the outcome's scale along one covariate, averaged over the rows."""

from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import describe, estimates
from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array
from stanbdctm.checks.ranges import brief, parts
from stanbdctm.design.weights import row_weights
from stanbdctm.errors import InputError, suggest
from stanbdctm.estimates.quantities import QUANTITIES
from stanbdctm.plots import answer, canvas, thinning
from stanbdctm.plots.columns import Column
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
    within: str | None = None,
    values: Any = None,
    new: Any = None,
    new_groups: str = "error",
    draws: int | None = DRAWS,
    groups: str = "own",
    level: float = 0.95,
    correct: bool | None = None,
    most_rows: int | None = None,
) -> pd.DataFrame:
    """A row for each of the covariate's points and each curve."""
    one_of(of, QUANTITIES, "of")
    column, split = Column.of(fit.model, covariate), within if by is None else by
    grid, levels_note = column.grid(values, POINTS)
    if by is not None and within is not None:
        raise InputError("by= sets a column and within= keeps each level's own rows. Give one.")
    if split is not None and (not isinstance(split, str) or split == covariate):
        raise InputError(f"by= and within= take the name of one column other than {covariate!r}.")
    if by not in fit.design.spec.covariate_columns():
        by, within = None, split  # Setting a column that the model does not use changes nothing.
    levels = [] if by is None else Column.of(fit.model, by).few()[1]
    frame = fit.model.frame if new is None else table.as_frame(new)
    weights = fit.model.weights if new is None else row_weights(fit.design.spec, frame)
    frame, weights = frame[weights > 0], weights[weights > 0]
    if not len(frame):
        raise InputError("The table has no rows with weight, so there is nothing to average.")
    part, names = _parts(fit.model, frame, weights, within)
    if (curves := max(len(names), len(levels))) > canvas.MOST_LABELS:
        raise InputError(
            f"{split} has {curves:,} levels, and at most {canvas.MOST_LABELS} can be drawn. "
            "Pass the rows of some as new=, and the column as within=."
        )

    start = frame.assign(**{covariate: grid[len(grid) // 2]}, **({by: levels[0]} if by else {}))
    most = (
        len(frame) if draws is None else thinning.stand_ins(fit.design, most_rows or MOST_ROWS, of)
    )
    rows, kept = thinning.standing_in(fit, start, weights, most, part, new_groups, groups)
    options: dict[str, Any] = {"new_groups": new_groups, "draws": draws, "groups": groups}
    options |= {"level": level, "correct": correct}
    # Only the training rows themselves carry a survey's design.
    options["new"] = None if new is None and len(rows) == len(frame) else rows
    if within is not None:
        options["by"] = pd.Series(
            pd.Categorical.from_codes(part[kept], names), rows.index, name=within
        )
    settings = [{by: levels} if by else {}]
    if by and QUANTITIES[of].compares:  # Each curve is against its own first point.
        settings = [{by: value} for value in levels]
    each = [
        estimates.average(fit, {covariate: list(grid), **s}, of, at, **options) for s in settings
    ]
    order = np.arange(len(each) * len(each[0])).reshape(len(each), -1).T.ravel()
    averages = pd.concat(each).iloc[order]
    if averages.index.nlevels > 2 and len(averages.index.unique(-1)) == 1:
        averages = averages.droplevel(-1)
    if averages.index.nlevels > 2:
        raise InputError(
            f"The curves are either for {split} or for several outcomes. Give one at=."
        )
    titles = [covariate, split or averages.index.names[-1]][: averages.index.nlevels]
    titles = [f"{title} (covariate)" if title in averages else title for title in titles]
    averages = averages.rename_axis(titles).reset_index()
    averages.attrs = each[0].attrs | {
        "smooth": not column.labelled and len(grid) > 2,
        "others": _others(fit, frame, len(rows), [covariate, by], within),
        "levels": levels_note,
        "rows": f"{len(rows):,} of {len(frame):,} rows" if len(rows) < len(frame) else "",
        "draws": thinning.thinned(fit.posterior, draws or fit.posterior.size)[1],
    }
    return averages


def panel(averages: pd.DataFrame, wording: describe.Wording) -> answer.Panel:
    """A curve with its band, or a dot with its interval at each level."""
    about, quantity = averages.attrs, QUANTITIES[averages.attrs["of"]]
    x, second = (averages.iloc[:, i] for i in (0, 1))
    name = answer.axis_name(about, wording)
    if quantity.compares:
        name += f", against {wording.name(str(x.name))} = {wording.level(x.name, x.iloc[0])}"
    return answer.Panel(
        name,
        averages.assign(mean=averages["median"]) if quantity.ratio else averages,
        wording.column(x, keep_values=about["smooth"]),
        None if second.name == "mean" else wording.column(second),
        quantity.no_change if quantity.compares else None,
        smooth=about["smooth"],
        notes=[about["others"], about["levels"]],
    )


def _parts(
    model: Prepared, frame: pd.DataFrame, weights: Array, within: str | None
) -> tuple[Array, list[str]]:
    if within is None:
        return np.zeros(len(frame), dtype=int), []
    if within not in map(str, frame.columns):
        raise InputError(
            f"The rows have no column {within!r}. A fit keeps only those that it uses, so pass a "
            f"table that has it as new=.{suggest(within, frame.columns)}"
        )
    column = intake.new_rows(frame, [within], model.design.spec.missing_values)[within]
    return parts(column, weights, 3)


def _others(fit: Fitted, frame: pd.DataFrame, used: int, moved: list[Any], within: Any) -> str:
    """What became of the other covariates."""
    others = [c for c in fit.design.spec.covariate_columns() if c not in moved and c in frame]
    if len(frame) == 1 and others:
        return "at " + ", ".join(f"{name} = {brief(frame[name].iloc[0])}" for name in others)
    if not others:
        return ""
    if within:
        return f"each curve is for the rows with that {within}, which may differ in other ways"
    rows = f"{used:,} rows that stand for " if used < len(frame) else ""
    return f"other covariates averaged over {rows}all {len(frame):,} rows"
