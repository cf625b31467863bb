"""Figures on the model's own scale: terms, coefficients and the link."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.spatial import KDTree

from stanbdctm import describe
from stanbdctm.arrays import Array
from stanbdctm.data import table
from stanbdctm.design.design import Design
from stanbdctm.design.rows import row_weights
from stanbdctm.errors import InputError, some, suggest
from stanbdctm.estimates.coefficients import coefficients_by_prefix, exponentiated
from stanbdctm.families.links import LINKS, Link
from stanbdctm.formula.parse import label_key
from stanbdctm.plots import answer, canvas, grids
from stanbdctm.posterior import summary
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.pooled import by_rubins_rules, members
from stanbdctm.records import Fitted
from stanbdctm.terms.context import Numeric
from stanbdctm.terms.term import Term, View

MOST_ROWS = 40
MAIN = "main"
_LEAST_DRAWS, _NAMED = 400, 3
TOO_FAR = 0.1
"""A surface is blank this far from all rows, with each side of the plot counted as one."""

FIXED_LINKS = {"logit": "-", "probit": "--", "cloglog": "-.", "loglog": ":"}
"""With the style of each one's line."""

_REACH = 7
"""The log odds that are shown: probabilities from 0.001 to 0.999."""


@dataclass(frozen=True)
class Effect:
    """A term's estimates on its grid.

    The grid's columns go by position, since the user names them: first one for each of
    `margins`, or one of labels if there are none, and then at most one that splits the rest.
    """

    label: str
    term: Term | None
    view: View
    grid: pd.DataFrame
    estimates: pd.DataFrame
    draws_note: str

    @classmethod
    def of(cls, posterior: Posterior, label: str, level: float) -> "Effect":
        """The effect with this label, from fewer draws if its grid is huge."""
        points = len(summary.effect(posterior.thinned(1), label)[0])
        most = max(_LEAST_DRAWS, grids.EFFECT_CELLS // points)
        posterior, note = grids.thinned(posterior, most)
        grid, values = summary.effect(posterior, label)
        estimates = pd.DataFrame(summary.describe(values, level, members(posterior)))
        for prefix, term in summary.prefixed_terms(posterior.design):
            for name in term.effect_labels():
                if label_key(prefix + name) == label_key(str(label)):
                    return cls(prefix + name, term, term.view(name), grid, estimates, note)
        return cls("baseline", None, View(), grid, estimates, note)

    @property
    def margins(self) -> tuple[Numeric, ...]:
        """The numbers along which it is drawn."""
        return self.view.margins

    @property
    def axis_label(self) -> str:
        """The label, unless it could be taken for the covariate's own name."""
        return f"{self.label} (effect)" if self.view.style == "coefficients" else self.label

    @property
    def split(self) -> pd.Series | None:
        """The `by` level, threshold or group coefficient of each point."""
        return self.grid.iloc[:, -1] if self.grid.shape[1] > max(1, len(self.margins)) else None

    @property
    def panels(self) -> list[Any]:
        """The parts that cannot share axes, or none."""
        if self.split is None or not (self.view.style == "groups" or len(self.margins) == 2):
            return []
        return list(self.split.unique())

    def only(self, wanted: Any) -> "Effect":
        """The named parts. By default all, or the first if they cannot share axes."""
        if wanted is None:
            return self.only(self.panels[:1]) if self.panels else self
        if self.split is None:
            raise InputError(f"{self.label} has one part, so only= has nothing to choose from.")
        names = [table.label(name) for name in (wanted if np.ndim(wanted) else [wanted])]
        codes, known = pd.factorize(self.split)
        chosen = table.codes_of(np.array(names, dtype=object), list(known))
        if (chosen < 0).any():
            name = names[int(np.argmin(chosen))]
            raise InputError(f"{self.label} has no part {name!r}.{suggest(name, known)}")
        if not names or (self.panels and len(names) > 1):
            raise InputError(f"Name one part of {self.label} in only=.")
        kept = np.isin(codes, chosen)
        return replace(self, grid=self.grid[kept], estimates=self.estimates[kept])


def draw_effect(ax: Axes, effect: Effect, frame: pd.DataFrame, wording: describe.Wording) -> Axes:
    """Draw the effect, with the training rows' places where it has numeric covariates."""
    design = wording.design
    places = (
        _training_places(effect, frame[row_weights(design.spec, frame) > 0])
        if effect.margins
        else None
    )
    grid = [
        column.map(wording.coefficient)
        if name == "coefficient"
        else wording.column(column, keep_values=i < len(effect.margins))
        for i, (name, column) in enumerate(effect.grid.items())
    ]
    effect = replace(effect, label=wording.coefficient(effect.label), grid=pd.concat(grid, axis=1))
    if effect.term is None:
        _draw_baseline(ax, effect, design)
    elif effect.view.style == "groups":
        _draw_groups(ax, effect)
    elif places is None:
        _draw_levels(ax, effect)
    elif len(effect.margins) == 1:
        _draw_curves(ax, effect, places)
    else:
        _draw_surface(ax, effect, places)
    return ax


def _training_places(effect: Effect, frame: pd.DataFrame) -> Array:
    """The margins' values, in the rows of the `by` levels that are shown."""
    places = np.hstack([margin.expression.numbers(frame) for margin in effect.margins])
    by = effect.view.by
    if by is not None and effect.split is not None:
        shown = list(effect.split.unique())
        places = places[table.codes_of(by.expression.labels(frame), shown) >= 0]
    return places.T


def _draw_curves(ax: Axes, effect: Effect, places: Array) -> None:
    x, split, estimates = effect.grid.iloc[:, 0], effect.split, effect.estimates
    seen = np.unique(places[0])
    margin = effect.margins[0]
    smooth = not (len(seen) == 2 and (seen[0], seen[1]) == (margin.low[0], margin.high[0]))
    if not smooth:
        ends = x.isin([x.min(), x.max()])
        x, estimates, split = x[ends], estimates[ends], None if split is None else split[ends]
    along, note = canvas.series(ax, x, split, estimates, smooth, effect.axis_label)
    canvas.remark(ax, note)
    canvas.zero_line(ax, along)
    if smooth and seen.size:
        shown = margin.expression.shown(seen[canvas.distinct_places(seen, cells=400)])
        rug = canvas.positions(ax, shown)
        ax.vlines(rug, 0, 0.025, "black", lw=0.5, alpha=0.6, transform=ax.get_xaxis_transform())
        ax.margins(y=0.07)


def _draw_surface(ax: Axes, effect: Effect, places: Array) -> None:
    x, y = (canvas.positions(ax, effect.grid.iloc[:, i].unique(), "xy"[i]) for i in (0, 1))
    height = np.ma.array(effect.estimates["mean"].to_numpy().reshape(len(x), len(y)).T)
    if places.size:
        places = places[:, canvas.distinct_places(*places, cells=80)]
        shown = zip(effect.margins, places, "xy", strict=True)
        places = np.array([canvas.positions(ax, m.expression.shown(p), a) for m, p, a in shown])
        sides = np.array([np.ptp(x), np.ptp(y)])
        distance = KDTree(places.T / sides).query(np.dstack(np.meshgrid(x, y)) / sides)[0]
        height[distance > TOO_FAR] = np.ma.masked
    reach = np.abs(height).max() or 1
    levels = MaxNLocator(16, symmetric=True).tick_values(-reach, reach)
    filled = ax.contourf(x, y, height, levels, cmap="RdBu_r")
    ax.contour(x, y, height, levels, colors="black", linewidths=0.25, alpha=0.4)
    ax.figure.colorbar(filled, ax=ax, label=canvas.literal(effect.label, 36))
    # White is the colour of no effect, so what has no data is grey.
    ax.set_facecolor("#c9ccd0")
    if places.size:
        size = float(np.clip(50 / np.sqrt(places.shape[1]), 1, 4.5))
        style: dict[str, Any] = {"ms": size, "mew": 0, "alpha": 0.7, "rasterized": size < 2}
        ax.plot(*places, "^", color="black", clip_on=False, **style)
    canvas.name_axes(ax, *map(str, effect.grid.columns[:2]))
    split = effect.split
    level = "" if split is None else f"{split.name} = {table.text(split.iloc[0])}"
    canvas.remark(ax, level, "grey where there are no data" if np.ma.is_masked(height) else "")


def _draw_levels(ax: Axes, effect: Effect) -> None:
    labels, split = effect.grid.iloc[:, 0], effect.split
    if split is None:
        canvas.forest(ax, labels, effect.estimates)
    else:
        canvas.dots(ax, split, labels, effect.estimates, "y")
    canvas.zero_line(ax, "y")
    canvas.name_axes(ax, effect.axis_label, str((labels if split is None else split).name))


def _draw_groups(ax: Axes, effect: Effect) -> None:
    order = np.argsort(effect.estimates["mean"].to_numpy(), kind="stable")
    labels, estimates = effect.grid.iloc[order, 0], effect.estimates.iloc[order]
    name = effect.label
    if effect.split is not None:
        coefficient = effect.split.iloc[0]
        name += ": intercept" if coefficient == "1" else f": slope of {coefficient}"
    if len(order) <= canvas.MOST_LABELS:
        canvas.points(ax, np.arange(len(order))[::-1], estimates, canvas.BLUE, "y")
        canvas.categories(ax, labels[::-1], "y")
        canvas.zero_line(ax, "y")
        canvas.name_axes(ax, name, str(labels.name))
        return
    rank = np.arange(1, len(order) + 1)
    if len(order) <= 150:
        canvas.points(ax, rank, estimates, canvas.BLUE)
    else:
        style: dict[str, Any] = {"lw": max(0.15, 200 / len(rank)), "rasterized": True}
        ax.vlines(rank, estimates["lower"], estimates["upper"], "#9cc6e0", **style)
        ax.plot(rank, estimates["mean"].to_numpy(), color=canvas.BLUE, lw=1.7)
    ax.axhline(0, color=canvas.GREY, lw=0.7, ls="--")
    ax.margins(x=0.01)
    _name_extremes(ax, labels, estimates["mean"].to_numpy())
    canvas.name_axes(ax, f"{labels.name}: {len(order):,} groups, by rank", name)


def _name_extremes(ax: Axes, labels: pd.Series, means: Array) -> None:
    """List the lowest and highest groups, in the corners that their rising curve spares."""
    corners = (
        ("Highest", -1 - np.arange(_NAMED), (0.03, 0.97), {"ha": "left", "va": "top"}),
        ("Lowest", np.arange(_NAMED), (0.97, 0.03), {"ha": "right", "va": "bottom"}),
    )
    for title, places, corner, alignment in corners:
        lines = [f"{canvas.literal(labels.iloc[i], 24, 1)}: {means[i]:.2g}" for i in places]
        style: dict[str, Any] = {"transform": ax.transAxes, "fontsize": "small", **alignment}
        ax.text(*corner, "\n".join([title, *lines]), **style)


def _draw_baseline(ax: Axes, effect: Effect, design: Design) -> None:
    response, estimates, name = design.response, effect.estimates, "Baseline transformation h"
    outcomes = effect.grid.iloc[:, 0]
    if design.outcomes.ordinal:
        if pd.api.types.is_numeric_dtype(outcomes) and len(estimates) > canvas.MOST_LABELS:
            canvas.series(ax, outcomes, None, estimates, True, name)
        else:
            canvas.forest(ax, map(response.cut_label, range(len(estimates))), estimates)
            canvas.name_axes(ax, name, response.name)
        return
    counts = outcomes.to_numpy()
    if len(counts) <= 50:
        canvas.points(ax, counts, estimates, canvas.BLUE)
    else:
        canvas.curve(ax, counts, estimates, canvas.BLUE)
    if counts[-1] > 200 * (counts[0] + 1):
        ax.set_xscale("symlog", linthresh=1, linscale=0.4)
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    canvas.name_axes(ax, response.name, name)


def coefficients_by_part(fit: Fitted) -> dict[str, dict[str, Array]]:
    """The coefficients' draws by their label, for each part of the model that has any."""
    parts = coefficients_by_prefix(fit).items()
    return {prefix.removesuffix(": ") or MAIN: rows for prefix, rows in parts}


def forest_table(
    fit: Fitted, part: str | None, only: Any, ratios: bool, level: float
) -> pd.DataFrame:
    """A row for each coefficient of one part of the model."""
    parts = coefficients_by_part(fit)
    if not parts:
        raise InputError("The model has no coefficients. plot.effect() draws its other terms.")
    wanted = None if only is None else [str(one) for one in (only if np.ndim(only) else [only])]
    if part is None:
        named = wanted[0].partition(": ")[0] if wanted else None
        part = named if named in parts else next(iter(parts))
    if not isinstance(part, str) or part not in parts:
        raise InputError(f"The parts with coefficients are {some(parts)}, not {part!r}.")
    rows = parts[part] if wanted is None else _chosen(parts[part], wanted)
    ratio = fit.design.ratio_name("" if part == MAIN else f"{part}: ") if ratios else None
    draws = by_rubins_rules(np.array(list(rows.values())), members(fit.posterior), level)
    draws = exponentiated(draws, ratio[1]) if ratio else draws
    table = pd.DataFrame(summary.describe(draws, level), list(rows))
    table.insert(0, "median", np.median(draws, axis=1))
    table.attrs = {
        "scale": ratio[0] if ratio else "coefficient",
        "reversed": bool(ratio and ratio[1] < 0),
        "level": level,
        "other parts": [name for name in parts if name != part and wanted is None],
    }
    return table


def _chosen(rows: dict[str, Array], wanted: list[str]) -> dict[str, Array]:
    """The rows with these labels. A factor's name stands for all its levels."""
    chosen: dict[str, Array] = {}
    if not wanted:
        raise InputError("only= names no coefficient.")
    for name in wanted:
        labels = [name] if name in rows else [row for row in rows if row.partition("[")[0] == name]
        if not labels:
            raise InputError(f"This part has no coefficient {name!r}.{suggest(name, rows)}")
        chosen |= {label: rows[label] for label in labels}
    return chosen


def forest_panel(table: pd.DataFrame, wording: describe.Wording) -> answer.Panel:
    """The first rows of a `forest_table`, with notes on what is left out."""
    about = table.attrs
    notes = [answer.REVERSED] if about["reversed"] else []
    if len(table) > MOST_ROWS:
        notes.append(f"the first {MOST_ROWS} of {len(table):,}; only= picks others")
    if about["other parts"]:
        notes.append(f"see also part={some(about['other parts'])}")
    shown = table[:MOST_ROWS]
    return answer.coefficient_panel(shown, about["scale"], about["level"], notes, wording)


def link_table(posterior: Posterior, level: float) -> pd.DataFrame:
    """Along z, the log odds under the model's link with their interval, and under the others."""
    name = posterior.design.spec.link
    if len(posterior.design.family.links) < 2:
        raise InputError(f"A {posterior.design.family.title} always has the log link.")
    z = np.linspace(-_REACH, _REACH, 141)
    odds = [_matched(LINKS[name].of(t.draws), z) + np.zeros(t.size) for t in members(posterior)]
    estimates = summary.describe(np.hstack(odds), level)
    fixed = {other: _matched(LINKS[other](), z)[:, 0] for other in FIXED_LINKS}
    table = pd.DataFrame({"z": z, **estimates, **fixed})
    table.attrs = {"link": name}
    return table


def _matched(link: Link, z: Array) -> Array:
    """The log odds, z by draws, with F moved and scaled to have logit's median and slope there.

    The baseline and the coefficients absorb a link's location and scale, so only its shape counts.
    """

    def log_odds(z: Array) -> Array:
        return link.log_below(z) - link.log_above(z)

    def slope(z: Array) -> Array:
        return (log_odds(z + 1e-5) - log_odds(z - 1e-5)) / 2e-5

    median = np.zeros((1, 1))
    for _ in range(20):  # Newton's method
        median = median - log_odds(median) / slope(median)
    return log_odds(median + z[:, None] / slope(median))


def draw_link(ax: Axes, table: pd.DataFrame) -> Axes:
    """The model's link over its band, and the fixed ones as thin lines."""
    handles = [canvas.curve(ax, table["z"], table, canvas.BLUE)]
    for name, style in FIXED_LINKS.items():
        handles += ax.plot(table["z"], table[name], style, color="black", lw=0.8)
    canvas.legend(ax, handles, [f"this fit ({table.attrs['link']})", *FIXED_LINKS])
    ax.set(xlim=(-_REACH, _REACH), ylim=(-_REACH, _REACH))
    canvas.name_axes(ax, "h, scaled to match logit at the median", "Log odds of Y ≤ y")
    return ax
