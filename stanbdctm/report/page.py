"""One self-contained HTML page on a fit: each covariate's average effect, figures and tables."""

import base64
import io
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stanbdctm import describe
from stanbdctm.checks.evidence import Evidence
from stanbdctm.data.writing import atomic_path, replace_only
from stanbdctm.describe import Wording
from stanbdctm.errors import BdctmWarning, InputError
from stanbdctm.estimates import questions
from stanbdctm.families.links import LINKS
from stanbdctm.plots import answer, canvas, diagnostics, effects, grids, predictions
from stanbdctm.plots.grids import Column
from stanbdctm.posterior import health, summary
from stanbdctm.records import Fitted
from stanbdctm.report.notebook import render
from stanbdctm.stan.plain import Plain, PlainOutline
from stanbdctm.version import __version__

MOST_FINDINGS, MOST_LEVELS = 20, 8
MOST_EFFECTS, MOST_PANELS, MOST_COVARIATES = 24, 6, 6
ROWS, DRAWS = 300, 1000
_FEW_CATEGORIES = 12

# Text is left to the browser, which has fonts for more scripts than matplotlib has.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "stanbdctm",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
}

_START = rb"""\s*<!DOCTYPE html>.{0,300}"Content-Security-Policy" content="default-src 'none';"""
"""How every release's page begins."""

_turns = [threading.Lock()]
"""Threads take turns, as matplotlib's settings and the warning filters are shared by all."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _turns.insert(0, threading.Lock()))


@dataclass(frozen=True)
class Finding:
    """A change in one covariate, and as text the averages before and after and how they compare.

    If there are no `numbers`, `change` says why.
    """

    covariate: str
    change: str
    numbers: tuple[str, ...] = ()
    clear: bool = False
    beyond_data: bool = False
    corrected: bool = False


@dataclass(frozen=True)
class Findings:
    """`quantity` is what the covariates change: `of` and `at`, in words. `comparison` names how.

    `doubts` say, by covariate, where the model misses what those numbers rest on. Under "" is a
    miss that bears on all of them.
    """

    of: str
    at: Any
    quantity: str
    comparison: str
    rows: list[Finding]
    more: list[str]
    thinned: str
    doubts: dict[str, str]


def findings(fit: Fitted, wording: Wording) -> Findings:
    """Numbers go from their lower to their upper quartile, and factors from their first level."""
    of, at, quantity = _reported_quantity(fit, wording)
    comparison = "Rate ratio" if of == "rate" else "Ratio of means"
    comparison = "Difference" if fit.design.outcomes.ordinal else comparison
    columns, size = fit.design.estimated_columns, int(np.sum(fit.model.weights > 0))
    most, draws = grids.representative_count(fit.design, ROWS, of), grids.for_means(fit, DRAWS)
    shown = columns[:MOST_FINDINGS]
    rows = [row for name in shown for row in _findings_of(fit, name, of, at, most, draws, wording)]
    sampled = f"{most:,} rows that stand for all {size:,}" if size > 2 * most else ""
    thinned = "; ".join(filter(None, [sampled, grids.thinned(fit.posterior, draws)[1]]))
    more, doubts = columns[MOST_FINDINGS:], _misfits_by_covariate(fit, shown)
    return Findings(of, at, quantity, comparison, rows, more, thinned, doubts)


def is_correction(notice: warnings.WarningMessage) -> bool:
    """Whether it says that an answer was corrected from the rows."""
    return "correct=False" in str(notice.message)


def _misfits_by_covariate(fit: Fitted, names: list[str]) -> dict[str, str]:
    if fit.run.prior_only:
        return {}
    checked, bearing = fit.checked, ("mean", "thresholds")
    misses = {name: checked.worst_of(bearing, [name]) for name in names}
    misfits = {name: checked.finding(miss) for name, miss in misses.items() if miss}
    if not misfits and (elsewhere := checked.worst_of(bearing)):
        misfits[""] = checked.finding(elsewhere)
    return misfits


def _reported_quantity(fit: Fitted, wording: Wording) -> tuple[str, Any, str]:
    """The rate or the mean, unless categories are few: a mean would take their steps as equal."""
    response, model, name = fit.design.response, fit.model, wording.name(fit.design.response.name)
    if (exposure := fit.design.spec.exposure_column) is not None:
        return "rate", None, f"the rate of {name} for one unit of {wording.name(exposure)}"
    if not response.outcomes.ordinal or response.outcomes.highest >= _FEW_CATEGORIES:
        return "mean", None, f"the mean of {name}"
    kept = model.weights > 0
    low = response.ranges(model.frame[kept])[0].astype(int)
    below = np.bincount(low, model.weights[kept], int(response.outcomes.highest) + 1).cumsum()
    middle = int(np.argmin(np.abs(below[:-1] / below[-1] - 0.5)))
    at, next_up = response.outcomes.labels([middle, middle + 1])
    higher = " or higher" if middle + 1 < response.outcomes.highest else ""
    lowest = wording.level(response.name, next_up)
    return "exceedance", at, f"the probability that {name} is {lowest}{higher}"


def _findings_of(
    fit: Fitted, name: str, of: str, at: Any, most: int, draws: int, wording: Wording
) -> Iterator[Finding]:
    column, ratio = Column.of(fit.model, name), not fit.design.outcomes.ordinal
    if column.labelled:
        levels, note = column.commonest(MOST_LEVELS)
        first, *others = levels
    else:
        (first, *others), note = column.quantiles([0.25, 0.75]), ""
        if first == others[0]:
            first, others = column.values.min(), [column.values.max()]
    rows = cache(lambda: grids.representative_training_rows(fit, most, {name: first}))
    for value in others:
        change = f"{wording.level(name, first)} → {wording.level(name, value)}"
        ask = partial(questions.contrast, fit, {name: first}, {name: value}, at=at, draws=draws)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                contrast = ask("mean_ratio" if ratio else of, new=rows())
                sides = ask(of, new=rows()) if of == "rate" else contrast
        except InputError as error:  # A formula may be undefined where one column moves alone.
            yield Finding(name, f"{change}. Not computed: {error}")
            continue
        notices = [is_correction(one) for one in caught if issubclass(one.category, BdctmWarning)]
        numbers, clear = _compared(sides, contrast.iloc[-1], ratio)
        yield Finding(name, change, numbers, clear, not all(notices), corrected=any(notices))
    if note:
        yield Finding(name, f"These are {note}.")


def _compared(sides: pd.DataFrame, change: pd.Series, ratio: bool) -> tuple[tuple[str, ...], bool]:
    """Both means, their median ratio or mean difference with its interval, and if that is clear."""
    middle, lower, upper = change[["median" if ratio else "mean", "lower", "upper"]]
    style = describe.number_style(middle, 2 * change["sd"], least=2 if ratio else 0)
    means = sides["mean"].iloc[:2]
    plain = describe.number_style(means.max(), 2 * sides["sd"].iloc[0], least=0) if ratio else style
    numbers = (
        *(format(mean, plain) for mean in means),
        format(middle, style if ratio else f"+{style}"),
        f"{lower:{style}} to {upper:{style}}",
    )
    return numbers, not lower <= int(ratio) <= upper


@dataclass(frozen=True)
class Picture:
    """`svg` is in base 64, and empty if `caption` says why there is no picture."""

    title: str
    caption: str
    svg: str = ""


@dataclass(frozen=True)
class Gallery:
    """The pictures by section, and the names of what there was no room for."""

    opening: list[Picture]
    estimates: list[Picture]
    checks: list[Picture]
    coefficients: list[Picture]
    effects: list[Picture]
    probabilities: list[Picture]
    more_effects: list[str]
    more_covariates: list[str]
    corrected: bool


def gallery(fit: Fitted, of: str, at: Any, wording: Wording) -> Gallery:
    """Every figure, in matplotlib's default style. Estimates show the quantity `of` and `at`."""
    labels, columns = _shown_effects(fit), fit.design.estimated_columns
    with style.context(["default", _STYLE]), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        # The page itself says what goes beyond the data, and what was corrected.
        warnings.simplefilter("always", BdctmWarning)
        terms = [
            p for label in labels[:MOST_EFFECTS] for p in _effect_pictures(fit, label, wording)
        ]
        stacked = bool(columns) and fit.design.outcomes.ordinal
        return Gallery(
            [_stacked_picture(fit, columns, wording)] if stacked else [],
            [_estimate_picture(fit, name, of, at, wording) for name in columns[:MOST_COVARIATES]],
            [*_miss_pictures(fit), *_check_pictures(fit)],
            [_forest_picture(fit, part, wording) for part in effects.coefficients_by_part(fit)],
            [*terms, *_link_pictures(fit)],
            [_probabilities_picture(fit, name, wording) for name in columns[:MOST_COVARIATES]],
            labels[MOST_EFFECTS:],
            columns[MOST_COVARIATES:],
            any(map(is_correction, caught)),
        )


def _shown_effects(fit: Fitted) -> list[str]:
    """The effects to show: not those that are known, nor those that the forest plot has."""
    # cs(x) is drawn whole, so its part in the shift would only repeat one of its curves.
    hidden = {term.plain_label for term in fit.design.shape} | {
        prefix + label
        for prefix, term in summary.prefixed_terms(fit.design)
        for label in term.effect_labels()
        if term.view(label).style in ("known", "coefficients")
    }
    labels = summary.effect_labels(fit.posterior.thinned(1))
    return [label for label in labels if label not in hidden]


def _picture(
    title: str,
    caption: str,
    draw: Callable[[Axes], Any],
    *notes: str,
    size: tuple[float, float] = canvas.SIZE,
) -> Picture:
    figure, file = Figure(size, layout="constrained"), io.BytesIO()
    draw(canvas.only_axes(figure))
    figure.savefig(file, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    if any(notes):
        caption += f" Drawn from {'; '.join(filter(None, notes))}."
    return Picture(title, caption, base64.b64encode(file.getvalue()).decode())


def _stacked_picture(fit: Fitted, columns: list[str], wording: Wording) -> Picture:
    """By the first covariate that has a few levels, as a trial's arm has, or else by the first."""
    name = min(columns, key=lambda name: fit.model.frame[name].nunique() > len(canvas.PALETTE))
    title = f"{wording.name(fit.design.response.name)} by {wording.name(name)}"
    try:
        setting = {name: Column.of(fit.model, name).typical()}
        most, draws = grids.representative_count(fit.design, ROWS, "mean"), predictions.DRAWS
        rows = grids.representative_training_rows(fit, most, setting)
        table = predictions.stacked_table(fit, name, None, None, 0.95, new=rows, draws=draws)
    except InputError as error:
        return Picture(title, f"Not drawn: {error}")
    return _picture(
        title,
        "The model's bars keep the other covariates the same, and the observed ones do not.",
        partial(predictions.draw_stacked, table=table, wording=wording),
        "" if rows is None else f"{len(rows):,} rows that stand for all",
        grids.thinned(fit.posterior, draws)[1],
        size=predictions.stacked_size(table),
    )


def _estimate_picture(fit: Fitted, name: str, of: str, at: Any, wording: Wording) -> Picture:
    title = f"If every row had the same {wording.name(name)}"
    try:
        draws = grids.for_means(fit, predictions.DRAWS)
        table = predictions.estimate_table(fit, name, of, at, draws=draws, most_rows=60)
    except InputError as error:  # A formula may be undefined between or beside the data's values.
        return Picture(title, f"Not drawn: {error}")
    draw = partial(answer.draw, all_panels=[predictions.estimate_panel(table, wording)])
    return _picture(title, "The other covariates stay as they are.", draw, size=(6, 3.3))


def _forest_picture(fit: Fitted, part: str, wording: Wording) -> Picture:
    table = effects.forest_table(fit, part, None, True, 0.95)
    table.attrs["other parts"] = []
    scale = table.attrs["scale"]
    title = (scale if part == effects.MAIN else f"{part}: {scale}").capitalize()
    caption = (
        "Medians: for one unit of a number, against a factor's reference level, or over the whole "
        "range of a monotone term."
    )
    panels = [effects.forest_panel(table, wording)]
    draw = partial(answer.draw, all_panels=panels)
    return _picture(title, caption, draw, size=answer.size(panels))


def _miss_pictures(fit: Fitted) -> Iterator[Picture]:
    """The columns along which the worst misses lie."""
    misses = fit.checked.worst()[: len(fit.misfits)] if fit.misfits else []
    evidence = Evidence.of_training(fit.members[0].posterior, fit.model.frame)
    for miss in (miss for miss in misses if miss.along_a_column):
        of = miss.check if miss.check in diagnostics.CHECKED_QUANTITIES else None
        table = diagnostics.check_table(evidence, miss.column, of, 0.95)
        draw = partial(diagnostics.draw_check, table=table)
        yield _picture(f"Observed and fitted along {miss.column}", evidence.note, draw)


def _check_pictures(fit: Fitted) -> Iterator[Picture]:
    rows = fit.observed()
    bars = diagnostics.rootogram_table(fit.posterior, rows, None, fit.run.seed)
    yield _picture(
        "Hanging rootogram",
        "Observed frequencies hang from the expected ones. A bar that ends below zero is an "
        "outcome that the model predicts too seldom; above zero, too often.",
        partial(diagnostics.draw_rootogram, table=bars),
        *bars.attrs.values(),
    )
    residuals = diagnostics.qq_table(fit.posterior, rows, 0.95, fit.run.seed)
    yield _picture(
        "Quantile residuals",
        "If the model is right, the points follow the line, and mostly keep to the pointwise "
        "95% band.",
        partial(diagnostics.draw_qq, table=residuals),
        *residuals.attrs.values(),
    )


def _effect_pictures(fit: Fitted, label: str, wording: Wording) -> Iterator[Picture]:
    effect = effects.Effect.of(fit.posterior, label, 0.95)
    caption = _caption(effect)
    if len(effect.panels) > MOST_PANELS:
        caption += f" The first {MOST_PANELS} of {len(effect.panels)} parts are shown."
    for panel in islice(effect.panels or [None], MOST_PANELS):
        shown = effect.only(panel)
        draw = partial(effects.draw_effect, effect=shown, frame=fit.model.frame, wording=wording)
        yield _picture(label, caption, draw, effect.draws_note)


def _link_pictures(fit: Fitted) -> Iterator[Picture]:
    """The link, if any of it is estimated."""
    link = LINKS.get(fit.design.spec.link)
    if link and link.parameters:
        draw = partial(effects.draw_link, table=effects.link_table(fit.posterior, 0.95))
        yield _picture("The link", "Beside the four fixed links. Logit is the straight line.", draw)


def _caption(effect: effects.Effect) -> str:
    if effect.term is None:
        return "The transformation h at average covariates."
    if effect.view.style == "groups":
        return "The groups' effects, sorted by their means."
    if len(effect.margins) == 2:
        return "The posterior mean. Triangles mark the data."
    specific = "The whole effect, by threshold. " if effect.label.startswith("cs(") else ""
    return specific + ("Ticks mark the data." if effect.margins else "")


def _probabilities_picture(fit: Fitted, name: str, wording: Wording) -> Picture:
    title = wording.name(name)
    try:
        table = predictions.probabilities_table(fit, name, None, None, None, 0.95)
    except InputError as error:
        return Picture(title, f"Not drawn: {error}")
    draw = partial(predictions.draw_probabilities, table=table, wording=wording)
    return _picture(title, "", draw)


def write_report(
    fit: Fitted, path: str | os.PathLike[str], labels: Mapping[Any, str] | None = None
) -> None:
    """Write the page. A failure leaves an earlier file whole."""
    wording = Wording(fit.design, labels)
    replace_only(path, "a fit's report", _START)
    with atomic_path(path) as temporary, _turns[0]:
        temporary.write_bytes(_page(fit, wording).encode("utf-8", "xmlcharrefreplace"))


def _page(fit: Fitted, wording: Wording) -> str:
    design, changes, candidates = fit.design, findings(fit, wording), fit.run.search_table
    # The plain program does not depend on the rows, so one of them will do.
    row = fit.model.frame.iloc[[(fit.model.weights > 0).argmax()]]
    return render(
        "page",
        version=__version__,
        formula=design.spec.formula,
        facts=describe.model_facts(fit.model),
        run=describe.run_facts(fit),
        priors=describe.priors(fit.model),
        method=fit.run.method,
        prior_only=fit.run.prior_only,
        scale="the link's scale" if design.spec.effects == "link" else "the log of the mean",
        has_scale=bool(design.scale),
        zeros=design.zeros and f"the {design.zeros} formula",
        verdict=describe.verdict(fit),
        notes=fit.notes,
        misfits=fit.misfits,
        summary=describe.formatted(fit.summary()).rename(index=wording.coefficient),
        named=wording.name,
        has_ratios=design.ratio_name() is not None,
        omega=_two_decimals(summary.omega(fit.posterior).T),
        inclusion=_two_decimals(summary.inclusion(fit.posterior)),
        search=fit.run.search_account,
        candidates=None if candidates is None else health.shown_candidates(candidates),
        dropped_out=[] if candidates is None else health.dropped_out(candidates),
        findings=changes,
        gallery=gallery(fit, changes.of, changes.at, wording),
        plain_code=PlainOutline.of(Plain.of(design, row)).code(),
        stan_code=fit.model.problem.code(),
    )


def _two_decimals(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(lambda value: "" if pd.isna(value) else f"{value:.2f}")
