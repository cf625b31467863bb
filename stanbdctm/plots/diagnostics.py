"""Figures that check a fit: along a column, the Q-Q plot and the hanging rootogram.

Each has a function for its table of numbers, and one that draws that table.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from stanbdctm.arguments import one_of, probability, whole_number
from stanbdctm.arrays import Array
from stanbdctm.checks.comparisons import factor_columns
from stanbdctm.checks.evidence import Evidence, Expectation
from stanbdctm.checks.residuals import (
    brief,
    few_groups,
    quantile_residuals,
    quantiles,
    range_labels,
    range_shares,
    subgroups,
)
from stanbdctm.errors import InputError
from stanbdctm.families.response import Response
from stanbdctm.plots import canvas, grids
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.observations import Observations
from stanbdctm.posterior.predictive import crossed

CHECKED_QUANTITIES = ("mean", "zeros", "spread", "residual")
MOST_BARS, MOST_PANELS = 60, 12
_MOST_BINS, _ROWS_IN_A_BIN, _MOST_TIMES = 20, 25, 400


def check_table(evidence: Evidence, column: Any, of: str | None, level: float) -> pd.DataFrame:
    """For each bin of the column: the two averages, and where chance would put the observed."""
    z = special.ndtri((1 + probability(level, "level")) / 2)
    values, weights = evidence.column(column, "column"), evidence.rows.weights
    of = ("mean" if evidence.expectations.mean else "residual") if of is None else of
    quantity, name = _checked_quantity(evidence, of)
    measured = values.dtype.kind in "iufmM" and values.nunique() > 2
    measured &= values.name not in evidence.design.group_columns | factor_columns(evidence.design)
    subgroup, labels = _bins(values, evidence.rows.units.sum(), weights, measured)
    averages = evidence.averages(quantity, subgroup)
    ends = [averages.expected + side * z * averages.sd for side in (-1, 1)]
    numbers = np.column_stack([averages.observed, averages.expected, *ends])
    if of in ("zeros", "spread") or (of == "mean" and not evidence.design.outcomes.ordinal):
        numbers = numbers.clip(0, 1 if of == "zeros" else None)
    index = pd.Index(_medians(values, subgroup, weights) if measured else labels, name=values.name)
    columns = ["observed", "expected", "lower", "upper"]
    table = pd.DataFrame(np.sqrt(numbers) if of == "spread" else numbers, index, columns)
    table.attrs = {"quantity": name, "smooth": measured, "level": level, "rows": evidence.note}
    return table


def _checked_quantity(evidence: Evidence, of: str) -> tuple[Expectation, str]:
    one_of(of, CHECKED_QUANTITIES, "of")
    expectations, response = evidence.expectations, evidence.design.response
    if of == "spread":
        return expectations.spread, "Sd of the quantile residuals"
    if of == "residual":
        means = expectations.residuals.mean(axis=1)
        return Expectation.about(means, 0, evidence.rows.weights), "Mean quantile residual"
    if of == "zeros":
        if expectations.zeros is None:
            raise InputError('of="zeros" is for counts that can be zero.')
        return expectations.zeros, f"Share of zeros in {response.name}"
    if expectations.mean is None:
        raise InputError('Censored rows have no observed mean. Use of="residual".')
    return expectations.mean, f"Mean of {response.name}"


def _bins(values: pd.Series, units: int, weights: Array, measured: bool) -> tuple[Array, list[str]]:
    """Each level, each step of a regular series, or else ranges of about equal weight."""
    if not measured:
        return subgroups(values, weights, 1, few=len(values))
    steps = np.diff(np.sort(values.unique()))
    regular = values.value_counts().nunique() == 1 and np.mean(steps < 1.2 * steps.min()) > 0.8
    if values.dtype.kind == "M" or regular:
        return subgroups(values, weights, _MOST_TIMES // 2, few=_MOST_TIMES)
    count = int(np.clip(units // _ROWS_IN_A_BIN, 3, _MOST_BINS))
    return subgroups(values, weights, count, few=_MOST_BINS)


def _medians(values: pd.Series, subgroup: Array, weights: Array) -> list[Any]:
    """Each bin's weighted median, which is one of its values."""
    order = np.argsort(pd.factorize(values, sort=True)[0], kind="stable")
    totals = np.bincount(subgroup, weights)
    middles = np.searchsorted(weights[order].cumsum(), totals.cumsum() - totals / 2)
    return list(values.iloc[order[middles]])


def draw_check(ax: Axes, table: pd.DataFrame) -> Axes:
    """The fitted values with their band, and the observed ones as dots: red outside the band."""
    about, fitted = table.attrs, table.rename(columns={"expected": "mean"})
    x = table.index.to_series()
    along = canvas.series(ax, x, None, fitted, about["smooth"], about["quantity"])[0]
    line = ax.lines[-1]
    at = np.asarray(line.get_xdata() if along == "x" else line.get_ydata())
    outside = ~table["observed"].between(table["lower"], table["upper"]).to_numpy()
    size = float(np.clip(300 / len(table), 2.5, 5.5))
    if not about["smooth"]:
        line.set(marker="_" if along == "x" else "|", markersize=2.5 * size, markeredgewidth=1.7)
    dots = []
    for chosen, colour in ((~outside, "black"), (outside, canvas.RED)):
        place = (at[chosen], table["observed"].to_numpy()[chosen])
        place = place if along == "x" else place[::-1]
        dots += ax.plot(*place, "o", color=colour, ms=size, mew=0)
    canvas.legend(ax, [line, *dots], ["fitted", "observed", "outside"])
    canvas.remark(ax, f"a right model has about {about['level']:.0%} of the dots in the blue range")
    return ax


def qq_table(posterior: Posterior, rows: Observations, level: float, seed: int) -> pd.DataFrame:
    """The sorted residuals, with the median and an interval of each normal order statistic.

    The kth of n is ndtri of a Beta(k, n + 1 - k) variable.
    """
    tail = (1 - probability(level, "level")) / 2
    rows, rows_note = grids.sampled(rows, seed)
    posterior, draws_note = grids.thinned_for_check(posterior, len(rows))
    table = quantile_residuals(posterior, rows, seed).sort_values(kind="stable").to_frame()
    rank = np.arange(1.0, len(table) + 1)
    for name, p in (("theoretical", 0.5), ("lower", tail), ("upper", 1 - tail)):
        table[name] = special.ndtri(special.betaincinv(rank, rank[::-1], p))
    table.attrs = {"rows": rows_note, "draws": draws_note}
    return table


def draw_qq(ax: Axes, table: pd.DataFrame) -> Axes:
    """The residuals over the band in which each would lie if the model were right."""
    residual, x, lower, upper = table[["residual", "theoretical", "lower", "upper"]].to_numpy().T
    kept = np.union1d(canvas.distinct_places(x, cells=600), [len(x) - 1])
    ax.fill_between(x[kept], lower[kept], upper[kept], color=canvas.GREY, alpha=0.2, lw=0)
    ax.plot(x[[0, -1]], x[[0, -1]], color=canvas.RED, lw=1)
    finite = np.flatnonzero(np.isfinite(residual))
    if len(finite):
        kept = finite[canvas.distinct_places(x[finite], residual[finite], cells=600)]
        ax.plot(x[kept], residual[kept], "o", color=canvas.BLUE, ms=3, mew=0)
    lost = len(x) - len(finite)
    canvas.name_axes(ax, "Standard normal quantile", "Quantile residual")
    canvas.remark(ax, table.attrs["rows"], f"{lost:,} infinite, not shown" if lost else "")
    return ax


def rootogram_table(
    posterior: Posterior,
    rows: Observations,
    max_count: int | None,
    seed: int,
    by: Sequence[pd.Series] = (),
) -> pd.DataFrame:
    """The units observed and expected in each bar of Kleiber and Zeileis's rootogram, by group."""
    response, (group, labels) = posterior.design.response, few_groups(list(by), rows.weights)
    cuts = _bar_cuts(response, rows, max_count)
    if labels is None:
        return _bars(posterior, rows, cuts, seed)
    if len(labels) > MOST_PANELS:
        raise InputError(
            f"by= makes {len(labels):,} groups, and at most {MOST_PANELS} can be drawn. Pass the "
            "rows of some as new=, or use frequencies(by=) for the numbers."
        )
    places = (np.flatnonzero(group == i) for i in range(len(labels)))
    each = [_bars(posterior, rows.only(in_group), cuts, seed) for in_group in places]
    table = pd.concat(each).set_axis(crossed([labels, each[0].index]))
    table.attrs = max((bars.attrs for bars in each), key=lambda notes: len(notes["rows"]))
    return table


def _bars(posterior: Posterior, rows: Observations, cuts: Array, seed: int) -> pd.DataFrame:
    """One group's bars. A censored unit is spread over its range as the model expects."""
    response, rows = posterior.design.response, rows.collapsed()[0]
    rows, rows_note = grids.sampled(rows, seed) if len(rows) > grids.MOST_ROWS else (rows, "")
    posterior, draws_note = grids.thinned_for_check(posterior, len(rows))
    starts, ends = np.append(response.smallest, cuts + 1), np.append(cuts, np.inf)
    observed, expected = np.zeros((2, len(starts)))
    for place, block in posterior.blocks(rows.inputs, len(rows)):
        seen, chance = range_shares(block, rows.low[place], rows.high[place], starts, ends)
        observed += rows.weights[place] @ seen
        expected += rows.weights[place] @ chance
    index = pd.Index(range_labels(response, cuts), name=response.name)
    table = pd.DataFrame({"observed": observed, "expected": expected}, index)
    if not response.outcomes.ordinal:
        table.insert(0, "from", starts.astype(int))
    table.attrs = {"rows": rows_note, "draws": draws_note}
    return table


def _bar_cuts(response: Response, rows: Observations, max_count: int | None) -> Array:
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
    last = max(min(last, response.top, response.outcomes.highest), response.smallest + 1)
    first = first if first < last else response.smallest
    if last - first <= MOST_BARS:
        return np.arange(first, float(last))
    widths = np.outer(10 ** np.arange(10), [1, 2, 5]).ravel()
    width = widths[widths * MOST_BARS * 2 / 3 >= last - first][0]
    cuts = np.arange(first // width * width + width - 1.0, last, width)
    return cuts[cuts >= response.smallest]


def rootogram_size(table: pd.DataFrame) -> tuple[float, float]:
    """A figure with room for each group."""
    rows, columns = canvas.panel_grid(len(_bars_by_group(table)))
    return canvas.SIZE if rows * columns == 1 else (4.2 * columns, 3.2 * rows)


def _bars_by_group(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each group's name and bars."""
    if table.index.nlevels == 1:
        return [("", table)]
    outcomes, names = table.index.get_level_values(-1), table.index.names[:-1]
    bars, groups = outcomes.nunique(), []
    for i in range(0, len(table), bars):
        name = ", ".join(f"{n} = {brief(v)}" for n, v in zip(names, table.index[i], strict=False))
        groups.append((name, table.iloc[i : i + bars].set_axis(outcomes[:bars])))
    return groups


def draw_rootogram(ax: Axes, table: pd.DataFrame) -> Axes:
    """Divide the axes into a panel for each group, and return the first."""
    groups = _bars_by_group(table)
    for panel, (name, bars) in zip(canvas.panels(ax, len(groups)), groups, strict=True):
        _draw_bars(panel, bars, name)
    return ax


def _draw_bars(ax: Axes, table: pd.DataFrame, name: str) -> None:
    """Hang each observed bar from the expected curve."""
    observed, expected = np.sqrt(table[["observed", "expected"]].to_numpy().T)
    at = np.arange(len(table))
    ax.bar(at, observed, 0.85, expected - observed, color="#d4d9de", edgecolor=canvas.GREY, lw=0.5)
    ax.plot(at, expected, "o-", color=canvas.RED, lw=1.4, ms=min(5, 130 / len(at)))
    ax.axhline(0, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.margins(y=0.05)
    note = ""
    if "from" in table and len(table) > 2:
        note = _count_ticks(ax, table["from"].to_numpy(), list(table.index))
    else:
        canvas.categories(ax, table.index)
    canvas.name_axes(ax, str(table.index.name), "Square root of frequency")
    canvas.remark(ax, name, note, table.attrs["rows"])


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
