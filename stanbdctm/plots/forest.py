"""The coefficients with their intervals, as ratios where they are such."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from stanbdctm import describe
from stanbdctm.arrays import Array
from stanbdctm.design.reported import reported
from stanbdctm.errors import InputError, some, suggest
from stanbdctm.plots import canvas
from stanbdctm.posterior import summary
from stanbdctm.records import Fitted

MOST_ROWS = 40
MAIN = "main"


def by_part(fit: Fitted) -> dict[str, dict[str, Array]]:
    """The coefficients' draws by their label, for each part of the model that has any."""
    found: dict[str, dict[str, Array]] = {}
    for row in reported(fit.design, fit.members[0].posterior.thinned(1).draws):
        if row.coefficient:
            found.setdefault(_part(fit, row.label), {})[row.label] = fit.reported[row.label]
    return found


def _part(fit: Fitted, label: str) -> str:
    prefix = max(
        (prefix for prefix in fit.design.terms_by_prefix if label.startswith(prefix)), key=len
    )
    return prefix.removesuffix(": ") or MAIN


def numbers(fit: Fitted, part: str | None, only: Any, ratios: bool, level: float) -> pd.DataFrame:
    """A row for each coefficient of one part of the model."""
    parts = by_part(fit)
    if not parts:
        raise InputError("The model has no coefficients. plot.effect() draws its other terms.")
    wanted = None if only is None else [str(one) for one in (only if np.ndim(only) else [only])]
    if part is None:
        part = _part(fit, wanted[0]) if wanted else next(iter(parts))
    if not isinstance(part, str) or part not in parts:
        raise InputError(f"The parts with coefficients are {some(parts)}, not {part!r}.")
    rows = parts[part] if wanted is None else _chosen(parts[part], wanted)
    ratio = fit.design.ratio_name("" if part == MAIN else f"{part}: ") if ratios else None
    draws = np.array(list(rows.values()))
    if ratio:
        # A separated level's draws can overflow a variance.
        draws = np.exp(np.clip(ratio[1] * draws, -300, 300))
    found = pd.DataFrame(summary.describe(draws, level), list(rows))
    found.insert(0, "median", np.median(draws, axis=1))
    found.attrs = {
        "scale": ratio[0] if ratio else "coefficient",
        "reversed": bool(ratio and ratio[1] < 0),
        "level": level,
        "other parts": [name for name in parts if name != part and wanted is None],
    }
    return found


def _chosen(rows: dict[str, Array], wanted: list[str]) -> dict[str, Array]:
    """The rows with these labels. A factor's name stands for all its levels."""
    found: dict[str, Array] = {}
    if not wanted:
        raise InputError("only= names no coefficient.")
    for name in wanted:
        own = [name] if name in rows else [row for row in rows if row.partition("[")[0] == name]
        if not own:
            raise InputError(f"This part has no coefficient {name!r}.{suggest(name, rows)}")
        found |= {label: rows[label] for label in own}
    return found


def height(found: pd.DataFrame) -> float:
    """The figure's height in inches."""
    return 1.2 + 0.3 * min(len(found), 12) + 0.2 * max(0, min(len(found), MOST_ROWS) - 12)


def draw(ax: Axes, found: pd.DataFrame) -> Axes:
    """A dot at each median, on its interval, with the numbers at the side."""
    about, shown = found.attrs, found[:MOST_ROWS]
    ratio, at = about["scale"] != "coefficient", np.arange(len(shown))
    canvas.points(ax, at, shown.assign(mean=shown["median"]), canvas.BLUE, "y")
    canvas.categories(ax, shown.index, "y", MOST_ROWS)
    canvas.zero_line(ax, "y", int(ratio))
    if ratio:
        _ratio_axis(ax)
    # A coefficient per cent of income is invisible beside a factor's, so the numbers are given.
    side = ax.secondary_yaxis("right")
    side.set_yticks(at, [_interval(row, ratio) for _, row in shown.iterrows()], color=canvas.GREY)
    side.tick_params(length=0, labelsize="small")
    side.spines["right"].set_visible(False)
    canvas.name_axes(
        ax, f"{about['scale'].capitalize()}, with {about['level'] * 100:g}% interval", ""
    )
    canvas.remark(
        ax,
        "above 1 means smaller outcomes" * about["reversed"],
        f"the first {MOST_ROWS} of {len(found):,}; only= picks others" * (len(found) > MOST_ROWS),
        f"see also part={some(about['other parts'])}" * bool(about["other parts"]),
    )
    return ax


def _interval(row: pd.Series, ratio: bool) -> str:
    ends = row[["median", "lower", "upper"]]
    if ratio and (row["upper"] > 100 or row["lower"] < 0.01):
        middle, low, high = (
            f"{value:,.0f}" if 100 < value < 1e6 else f"{value:.3g}" for value in ends
        )
    else:
        style = describe.number_style(row["median"], (row["upper"] - row["lower"]) / 2)
        middle, low, high = (format(value, style) for value in ends)
    return f"{middle} ({low} to {high})"


def _ratio_axis(ax: Axes) -> None:
    """A log scale with plain numbers, as few as a narrow axis has room for."""
    ax.set_xscale("log")
    ax.autoscale_view(scaley=False)
    low, high = ax.get_xlim()
    if high < 5 * low:
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    else:
        subs = (1, 2, 5) if high < 30 * low else (1, 3) if high < 300 * low else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=subs, numticks=5 if len(subs) == 1 else 99))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.8g}"))
    ax.xaxis.set_minor_locator(NullLocator())
