"""A table of answers as a figure. Nothing is computed here: every mark is a cell of the table."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stanbdctm import describe
from stanbdctm.arrays import Array
from stanbdctm.errors import InputError
from stanbdctm.estimates.population import QUANTITIES
from stanbdctm.plots import canvas

MOST_ROWS, _MOST_SERIES, _FEW_ROWS, _LONGEST_ROW = 200, 60, 12, 70
REVERSED = "above 1 means smaller outcomes"


@dataclass(frozen=True)
class Panel:
    """Estimates on one scale, which `name` describes. Their column "mean" holds the dots.

    They run along `x`, with a series for each value of `by`. In a `forest`, `x` labels the rows.
    """

    name: str
    estimates: pd.DataFrame
    x: pd.Series
    by: pd.Series | None = None
    no_change: float | None = None
    forest: bool = False
    smooth: bool = False
    notes: list[str] = field(default_factory=list)


def coefficient_panel(
    rows: pd.DataFrame, scale: str, level: float, notes: list[str], wording: describe.Wording
) -> Panel:
    """A forest of coefficients or their ratios, with a dot at each median."""
    labels = pd.Series(rows.index.map(wording.coefficient), name="")
    name, no_change = _interval_name(scale, level), 0 if scale == "coefficient" else 1
    dots = rows.assign(mean=rows["median"])
    return Panel(name, dots, labels, no_change=no_change, forest=True, notes=notes)


def panels(table: Any, wording: describe.Wording) -> list[Panel]:
    """A panel for each scale: a contrast and its two sides, or each kind of ratio."""
    table = _checked_answer(table)
    about = table.attrs
    if "ratio" in table:
        _check_room(len(table), MOST_ROWS, "rows")
        forests = []
        for kind, rows in table.assign(median=table["ratio"]).groupby("kind", sort=False):
            notes = [REVERSED] if kind.startswith("hazard") else []
            forests.append(coefficient_panel(rows, kind, about["level"], notes, wording))
        return forests
    sides = table["p_greater"].isna() if about.get("sides") else np.full(len(table), False)
    of_sides = {**about, "of": about["of"].removesuffix("_ratio"), "compares": False}
    scales = [(table[~sides], about), (table[sides], of_sides)]
    return [_laid_out(rows, facts, wording) for rows, facts in scales if len(rows)]


def _checked_answer(table: Any) -> pd.DataFrame:
    wanted = "plot.answer draws a table from average, contrast, slope, pairs or ratios"
    if isinstance(table, pd.Series) and "lower" in table.index:
        row, table = table, table.to_frame().T.infer_objects()
        table.attrs = row.attrs
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{wanted}, and not a {type(table).__name__}.")
    if table.index.name == "draw":
        raise InputError(f"{wanted}, and not its draws. Leave out summary=False.")
    needed = ["kind", "ratio"] if "ratio" in table else ["mean", "median"]
    needed += ["lower", "upper", *(["p_greater"] if table.attrs.get("sides") else [])]
    if missing := [name for name in needed if name not in table]:
        raise InputError(f"{wanted}, with all its columns. This one has no {missing[0]!r}.")
    if ("level" if "ratio" in table else "of") not in table.attrs:
        raise InputError(
            f"{wanted}, or some of its rows. This table does not say what its numbers are, as "
            "happens when one is read from a file, or joined to one of another quantity."
        )
    if table.empty:
        raise InputError("The table has no rows, so there is nothing to draw.")
    # reset_index() leaves the labels as the first columns.
    labels = list(table.columns[: table.columns.get_loc(needed[0])])
    return table.set_index(labels) if labels else table


def _laid_out(rows: pd.DataFrame, about: Any, wording: describe.Wording) -> Panel:
    """Along the first label that is a measurement, or else a forest unless the rows are many."""
    quantity, name = QUANTITIES[about["of"]], axis_name(about, wording)
    estimates = rows.assign(mean=rows["median"]) if quantity.ratio else rows
    no_change = quantity.no_change if about["compares"] else None
    keys = [_key(rows.index, depth, about, wording) for depth in range(rows.index.nlevels)]
    varying = [key for key in keys if key.nunique(dropna=False) > 1]
    fixed = [key for key in keys if key.name and key.nunique(dropna=False) == 1]
    notes = [describe.setting_text(key.name, key.iloc[0]) for key in fixed] if varying else []
    measured = [key for key in varying if key.dtype.kind in "iufM" and key.nunique() > 2]
    x = _joined_keys(varying or fixed or keys, named=len(rows) <= _FEW_ROWS // 2)
    legible = len(rows) <= _FEW_ROWS and max(len(str(label)) for label in x) <= _LONGEST_ROW
    if not measured and (len(varying) < 2 or legible):
        _check_room(len(x), MOST_ROWS, "rows")
        name = _interval_name(name, about["level"])
        return Panel(name, estimates, x, None, no_change, forest=True, notes=notes)
    x = measured[0] if measured else max(varying, key=pd.Series.nunique)
    others = [key for key in varying if key is not x]
    order = np.argsort(x.to_numpy(), kind="stable") if measured else np.arange(len(x))
    by = _joined_keys(others, named=False).iloc[order] if others else None
    _check_room(0 if by is None else by.nunique(), _MOST_SERIES, "series")
    smooth = bool(measured) and x.nunique() > canvas.MOST_SIDE_BY_SIDE
    notes.append(f"{about['level'] * 100:g}% intervals")
    return Panel(name, estimates.iloc[order], x.iloc[order], by, no_change, False, smooth, notes)


def _check_room(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"The figure would have {count:,} {what}, and at most {most} can be drawn. Pass some "
            "of the table's rows, as with table.loc[...]."
        )


def _key(index: pd.Index, depth: int, about: Any, wording: describe.Wording) -> pd.Series:
    """One level of the index in the reader's words. It keeps its dtype only if it is measured."""
    key = pd.Series(index.get_level_values(depth))
    name = "" if key.name in (None, "contrast") else str(key.name)
    if key.isin(list(about.get("pairs", ()))).all():
        sign, levels = QUANTITIES[about["of"]].sign, about["pairs"]
        key = key.map(lambda pair: sign.join(wording.level(name, one) for one in levels[pair]))
    elif depth == 0 and not name and key.iloc[0] == about.get("slope"):
        key = key.map(wording.name)
    if name in wording.design.group_columns or key.isna().any():
        key = key.astype(object).where(key.notna(), "missing")
    return wording.column(key.rename(name))


def _joined_keys(keys: list[pd.Series], named: bool) -> pd.Series:
    """One label for each row. A lone key's name is left to the axis or legend, unless `named`."""
    if len(keys) == 1 and not named:
        return keys[0]
    each = [[describe.setting_text(key.name, value) for value in key] for key in keys]
    return pd.Series(list(map(", ".join, zip(*each, strict=True))), name="")


def axis_name(about: Any, wording: describe.Wording) -> str:
    """What the numbers of a table are, from its `attrs`."""
    quantity, response = QUANTITIES[about["of"]], about["response"]
    any_place = {"quantile": "", "probability": "outcome"}.get(quantity.measure, "threshold")
    place = wording.level(response, about["at"]) if about["at"] else any_place
    words = about.get("words", quantity.words).format(y=wording.name(response), at=place).strip()
    if about["compares"] and not quantity.compares:
        words = f"{'change' if 'slope' in about else 'difference'} in {words}"
    if "slope" in about:
        words += f" per unit of {wording.name(about['slope'])}"
    return words[0].upper() + words[1:]


def _interval_name(name: str, level: float) -> str:
    """The name of a forest's axis."""
    return f"{name[0].upper()}{name[1:]}, with {level * 100:g}% interval"


def _panel_height(panel: Panel) -> float:
    """In inches."""
    if panel.forest:
        return 1.2 + canvas.room_for_labels(panel.x)
    if panel.smooth or canvas.side_by_side(panel.x):
        return 3.6
    return float(np.clip(1.2 + canvas.room_for_labels(panel.x.unique()), 3.6, 16))


def size(all_panels: list[Panel]) -> tuple[float, float]:
    """The size of a figure that has room for the panels."""
    return 6.5 if all_panels[0].smooth else 8, sum(map(_panel_height, all_panels))


def draw(ax: Axes, all_panels: list[Panel]) -> Axes:
    """The panels one under the other, with the first in `ax`."""
    heights = [_panel_height(panel) - 1.1 for panel in all_panels]
    for axes, panel in zip(canvas.panels(ax, len(heights), heights), all_panels, strict=True):
        along, note = "y", ""
        if panel.forest:
            _draw_forest(axes, panel)
        else:
            x, by, estimates = panel.x, panel.by, panel.estimates
            along, note = canvas.series(axes, x, by, estimates, panel.smooth, panel.name)
        if panel.no_change is not None:
            canvas.zero_line(axes, along, panel.no_change)
        if panel.no_change == 1:
            canvas.ratio_axis(axes, "x" if along == "y" else "y")
        canvas.remark(axes, *panel.notes, note)
    return ax


def _draw_forest(ax: Axes, panel: Panel) -> None:
    """A dot on its interval for each row, with the numbers at the side."""
    at, rows = np.arange(len(panel.x)), panel.estimates
    canvas.forest(ax, panel.x, rows, len(at))
    # A coefficient per cent of income is invisible beside a factor's, so the numbers are given.
    ends = rows[["mean", "lower", "upper"]].to_numpy(float)
    side = ax.secondary_yaxis("right")
    side.set_yticks(at, [_interval(row, panel.no_change == 1) for row in ends], color=canvas.GREY)
    side.tick_params(length=0, labelsize="small")
    side.spines["right"].set_visible(False)
    canvas.name_axes(ax, panel.name, str(panel.x.name))


def _interval(ends: Array, ratio: bool) -> str:
    middle, lower, upper = ends
    if ratio and (upper > 100 or lower < 0.01):
        texts = [f"{value:,.0f}" if 100 < value < 1e6 else f"{value:.3g}" for value in ends]
    else:
        style = describe.number_style(middle, (upper - lower) / 2)
        texts = [format(value, style) for value in ends]
    return "{} ({} to {})".format(*texts)
