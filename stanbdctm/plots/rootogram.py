"""The hanging rootogram of Kleiber and Zeileis: observed against expected frequencies."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from stanbdctm.arguments import whole_number
from stanbdctm.arrays import Array
from stanbdctm.checks.observations import Observations
from stanbdctm.checks.ranges import brief, few_groups, quantiles, range_labels, range_shares
from stanbdctm.distributions.response import Response
from stanbdctm.errors import InputError
from stanbdctm.plots import canvas, thinning
from stanbdctm.posterior.answers import crossed
from stanbdctm.posterior.draws import Posterior

MOST_BARS, MOST_PANELS = 60, 12


def numbers(
    posterior: Posterior,
    rows: Observations,
    max_count: int | None,
    seed: int,
    by: Sequence[pd.Series] = (),
) -> pd.DataFrame:
    """The units observed and expected in each bar, within each group of `by`."""
    response, (group, labels) = posterior.design.response, few_groups(list(by), rows.weights)
    cuts = _cuts(response, rows, max_count)
    if labels is None:
        return _bars(posterior, rows, cuts, seed)
    if len(labels) > MOST_PANELS:
        raise InputError(
            f"by= makes {len(labels):,} groups, and at most {MOST_PANELS} can be drawn. Pass the "
            "rows of some as new=, or use frequencies(by=) for the numbers."
        )
    each = [
        _bars(posterior, rows.only(np.flatnonzero(group == i)), cuts, seed)
        for i in range(len(labels))
    ]
    found = pd.concat(each).set_axis(crossed([labels, each[0].index]))
    found.attrs = max((bars.attrs for bars in each), key=lambda notes: len(notes["rows"]))
    return found


def _bars(posterior: Posterior, rows: Observations, cuts: Array, seed: int) -> pd.DataFrame:
    """A censored unit is spread as expected."""
    response, rows = posterior.design.response, rows.collapsed()[0]
    rows, rows_note = thinning.sampled(rows, seed) if len(rows) > thinning.MOST_ROWS else (rows, "")
    posterior, draws_note = thinning.thinned(posterior, thinning.affordable(posterior, len(rows)))
    starts, ends = np.append(response.smallest, cuts + 1), np.append(cuts, np.inf)
    observed, expected = np.zeros((2, len(starts)))
    for place, block in posterior.blocks(rows.inputs, len(rows)):
        seen, chance = range_shares(block, rows.low[place], rows.high[place], starts, ends)
        observed += rows.weights[place] @ seen
        expected += rows.weights[place] @ chance
    index = pd.Index(range_labels(response, cuts), name=response.name)
    found = pd.DataFrame({"observed": observed, "expected": expected}, index)
    if not response.outcomes.ordinal:
        found.insert(0, "from", starts.astype(int))
    found.attrs = {"rows": rows_note, "draws": draws_note}
    return found


def _cuts(response: Response, rows: Observations, max_count: int | None) -> Array:
    """The highest outcome of each bar but the last."""
    if response.outcomes.ordinal:
        last = min(response.outcomes.last_listed(max_count, 0), response.top)
        width = 1 if last <= MOST_BARS else np.ceil((last + 1) / 15)
        return np.arange(width - 1.0, last, width)
    levels = [0.005, 0.1, 0.9, 0.95, 0.995]
    low, middle, high, most, far = quantiles(rows.low, rows.weights, levels)
    first = low if low > 20 + response.smallest else response.smallest
    last = rows.low.max()
    if max_count is not None:
        last = whole_number(max_count, "max_count", response.smallest + 1, 10**9)
    elif last - first > MOST_BARS:
        # A few huge counts share the last bar, or they would squeeze all others into the first.
        fence = min(far, high + 4 * (high - middle) + 10)
        last = rows.low[rows.low <= fence].max() + (fence < last)
        # Bars of several counts would hide the zeros and any heap.
        last = min(last, first + MOST_BARS) if most < first + MOST_BARS else last
    last = max(min(last, response.top), response.smallest + 1)
    first = first if first < last else response.smallest
    if last - first <= MOST_BARS:
        return np.arange(first, float(last))
    widths = np.outer(10 ** np.arange(10), [1, 2, 5]).ravel()
    width = widths[widths * MOST_BARS * 2 / 3 >= last - first][0]
    cuts = np.arange(first // width * width + width - 1.0, last, width)
    return cuts[cuts >= response.smallest]


def size(found: pd.DataFrame) -> tuple[float, float]:
    """A figure with room for each group."""
    rows, columns = canvas.panel_grid(len(_groups(found)))
    return canvas.SIZE if rows * columns == 1 else (4.2 * columns, 3.2 * rows)


def _groups(found: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each group's name and bars."""
    if found.index.nlevels == 1:
        return [("", found)]
    outcomes, names = found.index.get_level_values(-1), found.index.names[:-1]
    bars = outcomes.nunique()
    return [
        (
            ", ".join(f"{n} = {brief(v)}" for n, v in zip(names, found.index[i], strict=False)),
            found.iloc[i : i + bars].set_axis(outcomes[:bars]),
        )
        for i in range(0, len(found), bars)
    ]


def draw(ax: Axes, found: pd.DataFrame) -> Axes:
    """Divide the axes into a panel for each group, and return the first."""
    groups = _groups(found)
    for panel, (name, bars) in zip(canvas.panels(ax, len(groups)), groups, strict=True):
        _hang(panel, bars, name)
    return ax


def _hang(ax: Axes, found: pd.DataFrame, name: str) -> None:
    """Hang each observed bar from the expected curve."""
    observed, expected = np.sqrt(found[["observed", "expected"]].to_numpy().T)
    at = np.arange(len(found))
    ax.bar(at, observed, 0.85, expected - observed, color="#d4d9de", edgecolor=canvas.GREY, lw=0.5)
    ax.plot(at, expected, "o-", color=canvas.RED, lw=1.4, ms=min(5, 130 / len(at)))
    ax.axhline(0, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.margins(y=0.05)
    note = ""
    if "from" in found and len(found) > 2:
        note = _count_ticks(ax, found["from"].to_numpy(), list(found.index))
    else:
        canvas.categories(ax, found.index)
    canvas.name_axes(ax, str(found.index.name), "Square root of frequency")
    canvas.remark(ax, name, note, found.attrs["rows"])


def _count_ticks(ax: Axes, starts: Array, labels: list[str]) -> str:
    """Round counts, and the open bar at the end. Returns a note if bars are wider than one."""
    width, last = starts[2] - starts[1], len(starts) - 1
    open_below = starts[1] - starts[0] > width
    # Distances are in bars. A label needs its own length and two characters of air.
    character = (last + 2) / canvas.characters(ax, mpl.rcParams["font.size"])
    plain = character * (len(str(starts[-1])) + 2)
    locator = MaxNLocator(int(np.clip(last / plain, 1, 9)), integer=True, steps=[1, 2, 5, 10])
    ticks = locator.tick_values(starts[1] - width, starts[-1])
    at = (ticks - starts[1]) / width + 1 - 0.5 * (width > 1)
    room = plain + character / 2
    kept = (at >= (room if open_below else -0.5)) & (at <= last - max(room, 0.6))
    names = {x: f"{tick:.0f}" for x, tick in zip(at[kept], ticks[kept], strict=True)}
    names |= {last: labels[-1]} | ({0: f"<{starts[1]}"} if open_below else {})
    ax.set_xticks(list(names), list(names.values()))
    ax.set_xlim(-1, last + 1)
    return f"a bar holds {width:,} counts" if width > 1 else ""
