"""What all figures share: their axes, colours, marks, and the user's text kept as text."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from os.path import commonprefix
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from stanbdctm.arrays import Array
from stanbdctm.checks.residuals import brief
from stanbdctm.data import table
from stanbdctm.errors import InputError

SIZE = (6.0, 3.9)
BLUE, RED, GREY = "#0072b2", "#d55e00", "#666666"
PALETTE = (BLUE, "#56b4e9", "#009e73", "#888888", "#e69f00", "#cc79a7", RED, "#000000")
"""Okabe and Ito's colours, which readers with any common colour blindness can tell apart."""

MOST_LABELS, MOST_SIDE_BY_SIDE = 30, 10
_LONGEST_LABEL = 34
_WORD = re.compile(r"(?=.)[^ _:/(\[]{0,40}[ _:/(\[]*")
"""A word with the separators that follow it. A longer run of characters is no word."""

_TEX = {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}"}
_TEX |= {c: f"${c}$" for c in "<>|"} | {c: "\\" + c for c in "#$%&_{}"}


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        return only_axes(pyplot.figure(figsize=size, layout="constrained"))
    if not isinstance(ax, Axes):
        raise InputError(f"ax= takes one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def only_axes(figure: Figure) -> Axes:
    """Axes that fill an empty figure."""
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panel_grid(count: int) -> tuple[int, int]:
    """The rows and columns in which so many panels are laid out."""
    columns = 2 if count == 4 else min(count, 3)
    return -(-count // columns), columns


def panels(ax: Axes, count: int, heights: Sequence[float] | None = None) -> list[Axes]:
    """So many axes in the place of `ax`, which shrinks to be the first. `heights` make a column."""
    if count == 1:
        return [ax]
    if (place := ax.get_subplotspec()) is None:
        raise InputError("This figure has several panels, so ax= must be a subplot, to be divided.")
    grid = place.subgridspec(*((count, 1) if heights else panel_grid(count)), height_ratios=heights)
    ax.set_subplotspec(grid[0])
    others = [ax.figure.add_subplot(grid[i]) for i in range(1, count)]
    for other in others:
        for side, spine in ax.spines.items():
            other.spines[side].set_visible(spine.get_visible())
    return [ax, *others]


def literal(label: Any, width: int = 0, lines: int = 3, others: Iterable[Any] = ()) -> str:
    """A label that matplotlib shows as it is, wrapped at `width`.

    One that is too long loses whole words, but not the one in which it differs from the `others`.
    """
    text = _plain(label)
    longest = width * lines * 6 // 7 if width else _LONGEST_LABEL
    words = _WORD.findall(text)
    if len(text) > longest:
        rivals = set(map(_plain, others)) - {text}
        shared = max((len(commonprefix([text, rival])) for rival in rivals), default=0)
        words = _shortened(words, longest, min(shared, len(text) - 1))
    text = _wrapped(words, width or longest * 3)
    if mpl.rcParams["text.usetex"]:
        return text.translate(str.maketrans(_TEX))
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def _shortened(words: list[str], longest: int, telling: int) -> list[str]:
    """About `longest` characters: the first words, and those around the character at `telling`."""
    ends = list(accumulate(map(len, words)))
    needed, head, resume = bisect_right(ends, telling), 0, 0
    if ends[needed] >= longest:
        head = bisect_right(ends, longest // 3)
        resume = max(head, min(needed, bisect_right(ends, ends[-1] - 2 * longest // 3) + 1))
    lost = ends[resume - 1] - sum(map(len, words[:head])) if resume else 0
    stop = max(needed + 1, bisect_right(ends, longest - 2 + lost))
    gap, tail = (["… "] if resume > head else []), (["…"] if stop < len(words) else [])
    return [*words[:head], *gap, *words[resume:stop], *tail]


def _wrapped(words: list[str], width: int) -> str:
    lines = [""]
    for word in words:
        if lines[-1] and word != "…" and len(lines[-1] + word.rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return "\n".join(line.rstrip() for line in lines)


def _plain(label: Any) -> str:
    text = brief(label) if isinstance(label, pd.Timestamp) else table.text(table.label(label))
    return re.sub("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]", " ", text)


def characters(ax: Axes, points: float) -> int:
    """About how many characters of this size fit along the axes."""
    return int(ax.bbox.width / ax.figure.dpi * 72 / (0.62 * points))


def name_axes(ax: Axes, x: str, y: str) -> None:
    """Label both axes."""
    ax.set_xlabel(literal(x, 52, 4))
    ax.set_ylabel(literal(y, 32, 4))


def remark(ax: Axes, *notes: str) -> None:
    """Small print above the axes, which leaves the centre title to the caller."""
    text = "; ".join(filter(None, notes))
    first_lines = [label.get_text().partition("\n")[0] for label in ax.get_yticklabels()]
    names = max(map(len, first_lines), default=0)
    width = max(30, characters(ax, 0.75 * mpl.rcParams["font.size"]) - names)
    ax.set_title(literal(text, width, 5), loc="left", fontsize="small", color=GREY)


def positions(ax: Axes, values: Any, along: str = "x") -> Array:
    """Where values lie on one axis, which is made to show dates if they are such."""
    index = pd.Index(values)
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index / pd.Timedelta(days=1))
    if not isinstance(index, pd.DatetimeIndex):
        numbers = index.to_numpy(float)
        if along == "x":
            # By default ticks are as dense for six digits as for one, and years get halves.
            most: Any = 5 if np.abs(numbers).max() >= 1000 or np.ptp(numbers) < 0.1 else "auto"
            ax.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
        return numbers
    axis, locator = getattr(ax, f"{along}axis"), dates.AutoDateLocator(minticks=3, maxticks=8)
    axis.axis_date()
    axis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return np.asarray(dates.date2num(index.tz_localize(None).to_numpy()))


def room_for_labels(labels: Iterable[Any]) -> float:
    """The inches in which `categories` shows all of these labels, one under the other."""
    lengths = [len(_plain(label)) for label in labels]
    lines = min(4, -(-max(lengths) // (_LONGEST_LABEL - 6)))
    return len(lengths) * (0.1 + 0.16 * lines) + 0.04 * min(len(lengths), 12)


def categories(ax: Axes, labels: Iterable[Any], along: str = "x", most: int = 0) -> Array:
    """Name places on one axis, or as many as fit, and return them.

    They are 0, 1, 2, ..., except that along x a few rising numbers keep their spacing.
    """
    values = pd.Index(list(labels), tupleize_cols=False)
    names, places = list(map(_plain, values)), np.arange(len(values))
    height = ax.bbox.height / ax.figure.dpi * 72 if along == "y" else 0
    if along == "x" and values.dtype.kind in "iuf" and len(values) > 2:
        steps = np.diff(values.to_numpy(float))
        if 25 * steps.min() >= steps.sum() > 0:
            places = np.append(0, steps.cumsum()) / steps.min()
    every = -(-len(names) // (most or max(MOST_LABELS, int(height / 9))))
    kept, style = names[::every], dict[str, Any]()
    if along == "y":
        room = height / len(kept)
        if room < 14 or max(map(len, kept)) > 22:
            style = {"fontsize": "small" if room >= 10 else "x-small"}
        lines = int(np.clip(room // 12, 1, 4))
        shown = [literal(name, _LONGEST_LABEL * (lines > 1), lines, kept) for name in kept]
        ax.set_yticks(places[::every], shown, **style)
        ax.set_ylim(len(names) - 0.5, -0.5)
        return places
    shown = [literal(name, others=kept) for name in kept]
    style = {"fontsize": "x-small"} if len(shown) > 18 else {}
    if len(shown) * (max(map(len, shown)) + 0.5) > (76 if style else 44):
        style |= {"rotation": 90 if style else 35, "ha": "right", "rotation_mode": "anchor"}
        style |= {"va": "center"} if "fontsize" in style else {"fontsize": "small"}
    ax.set_xticks(places[::every], shown, **style)
    ax.set_xlim(-0.5, places[-1] + 0.5)
    return places


def side_by_side(x: pd.Series) -> bool:
    """Whether these labels are few and short enough for the horizontal axis."""
    labels = x.unique()
    return len(labels) <= MOST_SIDE_BY_SIDE and max(len(brief(label)) for label in labels) <= 14


def colours(count: int) -> list[Any]:
    """A colour for each series, from cool to warm. Too many to tell apart get a gradient."""
    if count > len(PALETTE):
        return list(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))
    first_used = (0, 6, 2, 4, 1, 5, 3, 7)
    return [PALETTE[i] for i in sorted(first_used[:count])]


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], title: str = "") -> None:
    """A key beside the axes, where it hides nothing. Of many series it names an even choice."""
    kept = np.unique(np.linspace(0, len(handles) - 1, 12).round().astype(int))
    key = ax.legend(
        [handles[i] for i in kept],
        ["-"] * len(kept),
        title=literal(title, 22),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        alignment="left",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        handlelength=1.4,
        borderaxespad=0.8,
    )
    # Set afterwards, since some versions of matplotlib drop a label that starts with "_".
    for text, i in zip(key.get_texts(), kept, strict=True):
        text.set_text(literal(labels[i], 22, 3 if len(kept) <= 5 else 2, [labels[j] for j in kept]))


def curve(ax: Axes, x: Any, estimates: pd.DataFrame, colour: Any, band: bool = True) -> Any:
    """A line through the means, over a band."""
    if band:
        ax.fill_between(x, estimates["lower"], estimates["upper"], color=colour, alpha=0.18, lw=0)
    return ax.plot(x, estimates["mean"].to_numpy(), color=colour, lw=1.7 if band else 1.1)[0]


def points(ax: Axes, at: Any, estimates: pd.DataFrame, colour: Any, along: str = "x") -> Any:
    """A dot at each mean, on a line across its interval."""
    size, mean = min(5, max(2, 100 / len(estimates))), estimates["mean"].to_numpy()
    lines = ax.vlines if along == "x" else ax.hlines
    lines(at, estimates["lower"], estimates["upper"], color=colour, lw=size / 3.5, alpha=0.75)
    return ax.plot(*((at, mean) if along == "x" else (mean, at)), "o", ms=size, color=colour)[0]


def forest(ax: Axes, labels: Any, estimates: pd.DataFrame, most_labels: int = 0) -> None:
    """A labelled row for each estimate, from the top down."""
    points(ax, np.arange(len(estimates)), estimates, BLUE, "y")
    categories(ax, labels, "y", most_labels)


def curves(ax: Axes, x: pd.Series, by: pd.Series, estimates: pd.DataFrame) -> str:
    """A curve for each value of `by`. Returns a note if they are too many for bands."""
    codes, names = pd.factorize(by)
    few, at = len(names) <= len(PALETTE), positions(ax, x)
    handles = [
        curve(ax, at[codes == i], estimates[codes == i], colour, band=few)
        for i, colour in enumerate(colours(len(names)))
    ]
    legend(ax, handles, list(names), str(by.name))
    return "" if few else f"{len(names):,} curves, without their intervals"


def dots(ax: Axes, x: pd.Series, by: pd.Series, estimates: pd.DataFrame, along: str = "x") -> None:
    """For each value of `by`, a dot and an interval at each label in `x`."""
    (codes, names), (numbers, labels) = pd.factorize(by), pd.factorize(x)
    places, handles = categories(ax, labels, along)[numbers], []
    for i, colour in enumerate(colours(len(names))):
        at = places[codes == i] + min(0.6, 0.15 * len(names)) * ((i + 0.5) / len(names) - 0.5)
        handles.append(points(ax, at, estimates[codes == i], colour, along))
        ax.plot(*handles[-1].get_data(), color=colour, lw=0.8, alpha=0.3)
    legend(ax, handles, list(names), str(by.name))


def series(
    ax: Axes, x: pd.Series, by: pd.Series | None, estimates: pd.DataFrame, smooth: bool, name: str
) -> tuple[str, str]:
    """Estimates of `name` along x: curves if it is `smooth`, and otherwise dots.

    Returns the axis that x lies along, which is "y" for many or long labels, and a note.
    """
    along, note = "x", ""
    if smooth and by is None:
        curve(ax, positions(ax, x), estimates, BLUE)
    elif smooth:
        note = curves(ax, x, by, estimates)
    else:
        along = "x" if side_by_side(x) else "y"
        if by is None:
            points(ax, categories(ax, x, along), estimates, BLUE, along)
        else:
            dots(ax, x, by, estimates, along)
    if smooth:
        ax.margins(x=0.01)
    name_axes(ax, *((str(x.name), name) if along == "x" else (name, str(x.name))))
    return along, note


def zero_line(ax: Axes, along: str = "x", at: float = 0) -> None:
    """The line of no effect."""
    (ax.axhline if along == "x" else ax.axvline)(at, color=GREY, lw=0.7, ls="--", zorder=1)


def ratio_axis(ax: Axes, along: str) -> None:
    """A log scale with plain numbers, as few as a narrow axis has room for."""
    ax.set(**{f"{along}scale": "log"})
    ax.autoscale_view(scalex=along == "x", scaley=along == "y")
    axis = getattr(ax, f"{along}axis")
    low, high = axis.get_view_interval()
    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    else:
        subs = (1, 2, 5) if high < 30 * low else (1, 3) if high < 300 * low else (1,)
        axis.set_major_locator(LogLocator(subs=subs, numticks=5 if len(subs) == 1 else 99))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.8g}"))
    axis.set_minor_locator(NullLocator())


def distinct_places(*coordinates: Array, cells: int) -> Array:
    """One point from each occupied cell of a grid. More would only be drawn over each other."""
    cell = np.zeros(len(coordinates[0]))
    for values in coordinates:
        scaled = (values - values.min()) / (np.ptp(values) or 1)
        cell = cell * (cells + 1) + np.round(scaled * cells)
    return np.unique(cell, return_index=True)[1]
