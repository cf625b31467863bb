"""The shares of ordered outcomes as stacked bars: the model's, and beside them the observed."""

from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from stanbdctm import describe, estimates
from stanbdctm.arrays import Array
from stanbdctm.checks.ranges import range_labels, range_shares
from stanbdctm.errors import InputError
from stanbdctm.plots import canvas, probabilities
from stanbdctm.plots.columns import Column
from stanbdctm.posterior import answers
from stanbdctm.posterior.pooled import by_rubins_rules
from stanbdctm.records import Fitted

MOST_BARS, MOST_SEGMENTS, _NUMBERED = 40, 60, 12


def numbers(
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
    response, cuts = fit.design.response, probabilities.chosen_cuts(fit, cuts, MOST_SEGMENTS)
    settings, at = dict(zip(names, values, strict=True)), response.outcomes.labels(cuts)
    if len(cuts) == response.outcomes.highest:
        draws = estimates.average(fit, settings, "probability", summary=False, **options)
        shares = draws.to_numpy().T
    else:
        draws = estimates.average(fit, settings, "exceedance", at, summary=False, **options)
        # Corrected exceedances can cross.
        above = np.minimum.accumulate(draws.to_numpy().T.reshape(bars, len(cuts), -1), axis=1)
        shares = -np.diff(above, axis=1, prepend=1, append=0)
    ranges = pd.Index(range_labels(response, cuts), name=response.name)
    index = answers.crossed([*(pd.Index(settings[name], name=name) for name in names), ranges])
    shares = by_rubins_rules(shares, fit.each_thinned(options.get("draws")), level)
    table = answers.tabulated(shares.reshape(-1, len(draws)), index, level)
    bar = np.asarray(np.ravel_multi_index(places, counts))
    table["observed"] = _observed(fit, bar, bars, cuts).ravel()
    table.attrs = {"of": "probability", "at": "", "response": response.name, "level": level}
    cut = [
        name for name, column in columns.items() if column.values.nunique() > len(settings[name])
    ]
    table.attrs |= {"compares": False, "thirds": cut}
    return table


def _observed(fit: Fitted, bar: Array, bars: int, cuts: Array) -> Array:
    """Bars by ranges. A censored row is spread as the model expects, and an empty bar is NaN."""
    rows, posterior = fit.members[0].observed(), fit.members[0].posterior.thinned(20)
    starts, ends = np.append(fit.design.response.smallest, cuts + 1), np.append(cuts, np.inf)
    totals = np.zeros((bars, len(ends)))
    for place, block in posterior.blocks(rows.inputs, len(rows)):
        seen = range_shares(block, rows.low[place], rows.high[place], starts, ends)[0]
        np.add.at(totals, bar[place], seen * rows.weights[place, None])
    with np.errstate(invalid="ignore"):
        return np.asarray(totals / totals.sum(axis=1, keepdims=True))


def size(table: pd.DataFrame) -> tuple[float, float]:
    """The size of a figure that has room for the bars and the legend."""
    bars = len(table.index.droplevel(-1).unique())
    return 8.5, max(1.3 + 0.55 * bars, 1.2 + 0.22 * min(len(table) // bars, 12))


def draw(ax: Axes, table: pd.DataFrame, wording: describe.Wording) -> Axes:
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
    observed = "thin: observed" + "".join(
        f", by thirds of {wording.name(name)}" for name in table.attrs["thirds"]
    )
    canvas.remark(ax, "thick: the model, for all rows", observed)
    return ax
