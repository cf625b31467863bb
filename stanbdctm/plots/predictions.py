"""Figures on the outcome's scale along one covariate: estimates, probabilities and stacked shares.

An estimate or a share is averaged over the rows, and probabilities hold the other covariates still.
"""

from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from stanbdctm import arguments, describe
from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array
from stanbdctm.checks.residuals import (
    brief,
    quantiles,
    range_labels,
    range_probabilities,
    range_shares,
    subgroups,
)
from stanbdctm.data import table
from stanbdctm.design.design import Design
from stanbdctm.design.rows import row_weights
from stanbdctm.errors import InputError, some, suggest
from stanbdctm.estimates import questions
from stanbdctm.estimates.population import QUANTITIES
from stanbdctm.plots import answer, canvas, grids
from stanbdctm.plots.grids import Column
from stanbdctm.posterior import predictive, summary
from stanbdctm.posterior.pooled import by_rubins_rules, members
from stanbdctm.records import Fitted, Prepared
from stanbdctm.terms.context import GRID_POINTS

POINTS, MOST_ROWS, DRAWS = 25, 200, 400
MOST_BARS, MOST_SEGMENTS, _NUMBERED = 40, 60, 12


def estimate_table(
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
    subgroup, names = _subgroups_within(fit.model, frame, weights, within)
    if (curves := max(len(names), len(levels))) > canvas.MOST_LABELS:
        raise InputError(
            f"{split} has {curves:,} levels, and at most {canvas.MOST_LABELS} can be drawn. "
            "Pass the rows of some as new=, and the column as within=."
        )

    start = frame.assign(**{covariate: grid[len(grid) // 2]}, **({by: levels[0]} if by else {}))
    most = grids.representative_count(fit.design, most_rows or MOST_ROWS, of)
    most = len(frame) if draws is None else most
    rows, kept = grids.representative_rows(fit, start, weights, most, subgroup, new_groups, groups)
    options: dict[str, Any] = {"new_groups": new_groups, "draws": draws, "groups": groups}
    options |= {"level": level, "correct": correct}
    # Only the training rows themselves carry a survey's design.
    options["new"] = None if new is None and len(rows) == len(frame) else rows
    if within is not None:
        curve = pd.Categorical.from_codes(subgroup[kept], names)
        options["by"] = pd.Series(curve, rows.index, name=within)
    settings = [{by: levels} if by else {}]
    if by and QUANTITIES[of].compares:  # Each curve is against its own first point.
        settings = [{by: value} for value in levels]
    each = [
        questions.average(fit, {covariate: list(grid), **s}, of, at, **options) for s in settings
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
        "others": _note_on_others(fit, frame, len(rows), [covariate, by], within),
        "levels": levels_note,
        "rows": f"{len(rows):,} of {len(frame):,} rows" if len(rows) < len(frame) else "",
        "draws": grids.thinned(fit.posterior, draws or fit.posterior.size)[1],
    }
    return averages


def estimate_panel(averages: pd.DataFrame, wording: describe.Wording) -> answer.Panel:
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


def _subgroups_within(
    model: Prepared, frame: pd.DataFrame, weights: Array, within: str | None
) -> tuple[Array, list[str]]:
    if within is None:
        return np.zeros(len(frame), dtype=int), []
    if within not in map(str, frame.columns):
        raise InputError(
            f"The rows have no column {within!r}. A fit keeps only those that it uses, so pass a "
            f"table that has it as new=.{suggest(within, frame.columns)}"
        )
    column = table.new_rows(frame, [within], model.design.spec.missing_values)[within]
    return subgroups(column, weights, 3)


def _note_on_others(
    fit: Fitted, frame: pd.DataFrame, used: int, moved: list[Any], within: Any
) -> str:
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


def probabilities_table(
    fit: Fitted, covariate: str, at: Mapping[str, Any] | None, values: Any, cuts: Any, level: float
) -> pd.DataFrame:
    """A row for each range of outcomes and each value of the covariate."""
    design, posterior, model = fit.design, fit.posterior, fit.model
    column, given = Column.of(model, covariate), _checked_at(fit, covariate, at)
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

    cuts = _chosen_cuts(fit, cuts, len(canvas.PALETTE))
    arguments.TABLE_CELLS.check(len(rows) * len(cuts) * posterior.size, "probabilities()")
    labels = range_labels(design.response, cuts)
    shares = (range_probabilities(block, cuts) for _, block in posterior.blocks(inputs, len(rows)))
    blocks = [summary.describe(draws, level, members(posterior), median=True) for draws in shares]
    estimates = {name: np.hstack([block[name] for block in blocks]).ravel() for name in blocks[0]}
    names = [
        f"{name} ({role})" if name in estimates else name
        for name, role in ((covariate, "covariate"), (design.response.name, "response"))
    ]
    keys = [pd.Series(np.tile(grid, len(labels))), pd.Series(np.repeat(labels, len(grid)))]
    result = pd.concat([pd.concat(keys, axis=1, keys=names), pd.DataFrame(estimates)], axis=1)
    result.attrs = {
        "at": {n: v if isinstance(v, pd.Timestamp) else table.label(v) for n, v in held.items()},
        "groups": "no group effect" if absent else "",
        "rows": note,
        "smooth": not column.labelled and len(grid) > 2,
    }
    return result


def draw_probabilities(ax: Axes, table: pd.DataFrame, wording: describe.Wording) -> Axes:
    """A curve, or a row of dots, for each range of outcomes."""
    about, outcome = table.attrs, wording.column(table.iloc[:, 1])
    x = wording.column(table.iloc[:, 0], keep_values=about["smooth"])
    along, note = canvas.series(ax, x, outcome, table.iloc[:, 2:], about["smooth"], "Probability")
    (ax.set_ylim if along == "x" else ax.set_xlim)(0, min(1.02, 1.05 * table["upper"].max()))
    held = ", ".join(f"{wording.name(c)} = {wording.level(c, v)}" for c, v in about["at"].items())
    canvas.remark(ax, held and f"at {held}", about["groups"], about["rows"], note)
    return ax


def _checked_at(fit: Fitted, covariate: str, at: Mapping[str, Any] | None) -> Mapping[str, Any]:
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

    def names(factors: Any, source: pd.DataFrame) -> set[str]:
        groups = set(zip(*(factor.labels(source) for factor in factors), strict=True))
        return {":".join(table.text(table.label(label)) for label in group) for group in groups}

    for factors in (term.groupings for term in design.terms):
        named = factors and chosen.issuperset(name for f in factors for name in f.columns)
        if named and (unseen := sorted(names(factors, rows) - names(factors, frame))):
            source = ":".join(factor.source for factor in factors)
            raise InputError(f"{source} has no group {some(unseen)} in the model.")


def _chosen_cuts(fit: Fitted, cuts: Any, most: int) -> Array:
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
    numbers = np.unique(design.outcomes.numbered(labels, "cuts", pd.RangeIndex(len(labels))))
    if numbers[0] < response.smallest:
        raise InputError(f"cuts= has a count below truncate={response.smallest}.")
    if numbers[-1] >= design.outcomes.highest:
        last = design.outcomes.labels(numbers[-1:])[0]
        raise InputError(f"Nothing lies above {last!r}. Leave it out of cuts=.")
    return numbers


def stacked_table(
    fit: Fitted, covariate: str, by: str | None, cuts: Any, level: float, **options: Any
) -> pd.DataFrame:
    """A row for each setting and range of outcomes. `options` are those of `average`."""
    if by == covariate:
        raise InputError(f"by= is the name of one column other than {covariate!r}.")
    names = [covariate] if by is None else [by, covariate]
    columns = {name: Column.of(fit.model, name) for name in names}
    places, values = zip(*(column.few() for column in columns.values()), strict=True)
    counts = list(map(len, values))
    if (bars := int(np.prod(counts))) > MOST_BARS:
        raise InputError(f"The figure would have {bars:,} bars, and at most {MOST_BARS} fit.")
    response, cuts = fit.design.response, _chosen_cuts(fit, cuts, MOST_SEGMENTS)
    settings, at = dict(zip(names, values, strict=True)), response.outcomes.labels(cuts)
    if len(cuts) == response.outcomes.highest:
        draws = questions.average(fit, settings, "probability", summary=False, **options)
        shares = draws.to_numpy().T
    else:
        draws = questions.average(fit, settings, "exceedance", at, summary=False, **options)
        # Corrected exceedances can cross.
        above = np.minimum.accumulate(draws.to_numpy().T.reshape(bars, len(cuts), -1), axis=1)
        shares = -np.diff(above, axis=1, prepend=1, append=0)
    ranges = pd.Index(range_labels(response, cuts), name=response.name)
    index = predictive.crossed([*(pd.Index(settings[name], name=name) for name in names), ranges])
    shares = by_rubins_rules(shares, fit.each_thinned(options.get("draws")), level)
    table = predictive.tabulated(shares.reshape(-1, len(draws)), index, level)
    bar = np.asarray(np.ravel_multi_index(places, counts))
    table["observed"] = _observed_shares(fit, bar, bars, cuts).ravel()
    table.attrs = {"of": "probability", "at": "", "response": response.name, "level": level}
    thirds = [name for name in names if columns[name].values.nunique() > len(settings[name])]
    table.attrs |= {"compares": False, "thirds": thirds}
    return table


def _observed_shares(fit: Fitted, bar: Array, bars: int, cuts: Array) -> Array:
    """Bars by ranges. A censored row is spread as the model expects, and an empty bar is NaN."""
    rows, posterior = fit.members[0].observed(), fit.members[0].posterior.thinned(20)
    starts, ends = np.append(fit.design.response.smallest, cuts + 1), np.append(cuts, np.inf)
    totals = np.zeros((bars, len(ends)))
    for place, block in posterior.blocks(rows.inputs, len(rows)):
        seen = range_shares(block, rows.low[place], rows.high[place], starts, ends)[0]
        np.add.at(totals, bar[place], seen * rows.weights[place, None])
    with np.errstate(invalid="ignore"):
        return np.asarray(totals / totals.sum(axis=1, keepdims=True))


def stacked_size(table: pd.DataFrame) -> tuple[float, float]:
    """The size of a figure that has room for the bars and the legend."""
    bars = len(table.index.droplevel(-1).unique())
    return 8.5, max(1.3 + 0.55 * bars, 1.2 + 0.22 * min(len(table) // bars, 12))


def draw_stacked(ax: Axes, table: pd.DataFrame, wording: describe.Wording) -> Axes:
    """A thick bar of the model's shares for each setting, over a thin one of the observed."""
    *keys, outcome = (
        wording.column(pd.Series(table.index.get_level_values(depth)))
        for depth in range(table.index.nlevels)
    )
    segments = len(table.index.unique(-1))
    settings = [[describe.setting_text(key.name, v) for v in key[::segments]] for key in keys]
    at = np.arange(len(settings[0]), dtype=float)
    if len(keys) > 1:
        at += 0.35 * pd.factorize(keys[0][::segments])[0]
    colours = mpl.colormaps["viridis_r"](np.linspace(0.03, 0.97, segments))
    style: dict[str, Any] = {"edgecolor": "white", "lw": 0.6 if segments <= _NUMBERED else 0.15}
    for column, shift, thickness in (("mean", 0, 0.5), ("observed", 0.39, 0.18)):
        shares = table[column].fillna(0).to_numpy().reshape(-1, segments).T
        for share, left, colour in zip(shares, shares.cumsum(0) - shares, colours, strict=True):
            bars = ax.barh(at + shift, share, thickness, left, color=colour, **style)
            if column == "mean" and segments <= _NUMBERED:
                texts = [f"{100 * value:.0f}" if value >= 0.045 else "" for value in share]
                ink = "black" if colour[1] > 0.65 else "white"
                ax.bar_label(bars, texts, label_type="center", color=ink, fontsize="small")
    canvas.categories(ax, map(", ".join, zip(*settings, strict=True)), "y", len(at))
    ax.set_yticks(at, [label.get_text() for label in ax.get_yticklabels()])
    ax.set(xlim=(0, 1), ylim=(at[-1] + 0.65, -0.45))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    canvas.name_axes(ax, "Share of the outcomes", "")
    canvas.legend(ax, ax.containers[:segments], list(outcome[:segments]), str(outcome.name))
    thirds = "".join(f", by thirds of {wording.name(name)}" for name in table.attrs["thirds"])
    canvas.remark(ax, "thick: the model, for all rows", f"thin: observed{thirds}")
    return ax
