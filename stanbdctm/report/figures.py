"""The page's figures, as pictures that need no other file."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stanbdctm.checks.evidence import Evidence
from stanbdctm.describe import Wording
from stanbdctm.distributions.links import LINKS
from stanbdctm.errors import BdctmWarning, InputError
from stanbdctm.plots import (
    answer,
    canvas,
    check,
    effects,
    estimate,
    forest,
    link,
    probabilities,
    qq,
    rootogram,
    stacked,
)
from stanbdctm.plots.columns import Column
from stanbdctm.plots.thinning import for_means, joined, stand_ins, thinned, training_stand_ins
from stanbdctm.posterior.effects import available
from stanbdctm.records import Fitted
from stanbdctm.report.findings import is_correction

MOST_EFFECTS, MOST_PANELS, MOST_COVARIATES = 24, 6, 6

# Text is left to the browser, which has fonts for more scripts than matplotlib has.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "stanbdctm",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
}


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
    labels, columns = _labels(fit), fit.design.estimated_columns
    with style.context(["default", _STYLE]), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        # The page itself says what goes beyond the data, and what was corrected.
        warnings.simplefilter("always", BdctmWarning)
        terms = [
            picture for label in labels[:MOST_EFFECTS] for picture in _effect(fit, label, wording)
        ]
        return Gallery(
            [_stacked(fit, columns, wording)] if columns and fit.design.outcomes.ordinal else [],
            [_estimate(fit, name, of, at, wording) for name in columns[:MOST_COVARIATES]],
            [*_misses(fit), *_checks(fit)],
            [_coefficients(fit, part, wording) for part in forest.by_part(fit)],
            [*terms, *_link(fit)],
            [_probabilities(fit, name, wording) for name in columns[:MOST_COVARIATES]],
            labels[MOST_EFFECTS:],
            columns[MOST_COVARIATES:],
            any(map(is_correction, caught)),
        )


def _labels(fit: Fitted) -> list[str]:
    """The effects to show: not those that are known, nor those that the forest plot has."""
    # cs(x) is drawn whole, so its part in the shift would only repeat one of its curves.
    hidden = {term.plain_label for term in fit.design.shape} | {
        prefix + label
        for prefix, terms in fit.design.terms_by_prefix.items()
        for term in terms
        for label in term.effect_labels()
        if term.view(label).style in ("known", "coefficients")
    }
    return [label for label in available(fit.posterior.thinned(1)) if label not in hidden]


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
        caption += f" Drawn from {joined(*notes)}."
    return Picture(title, caption, base64.b64encode(file.getvalue()).decode())


def _stacked(fit: Fitted, columns: list[str], wording: Wording) -> Picture:
    """By the first covariate that has a few levels, as a trial's arm has, or else by the first."""
    name = min(columns, key=lambda name: fit.model.frame[name].nunique() > len(canvas.PALETTE))
    title = f"{wording.name(fit.design.response.name)} by {wording.name(name)}"
    try:
        setting = {name: Column.of(fit.model, name).typical()}
        rows = training_stand_ins(fit, stand_ins(fit.design, 300, "mean"), setting)
        table = stacked.numbers(fit, name, None, None, 0.95, new=rows, draws=estimate.DRAWS)
    except InputError as error:
        return Picture(title, f"Not drawn: {error}")
    return _picture(
        title,
        "The model's bars keep the other covariates the same, and the observed ones do not.",
        partial(stacked.draw, table=table, wording=wording),
        "" if rows is None else f"{len(rows):,} rows that stand for all",
        thinned(fit.posterior, estimate.DRAWS)[1],
        size=stacked.size(table),
    )


def _estimate(fit: Fitted, name: str, of: str, at: Any, wording: Wording) -> Picture:
    title = f"If every row had the same {wording.name(name)}"
    try:
        draws = for_means(fit, estimate.DRAWS)
        found = estimate.numbers(fit, name, of, at, draws=draws, most_rows=60)
    except InputError as error:  # A formula may be undefined between or beside the data's values.
        return Picture(title, f"Not drawn: {error}")
    return _picture(
        title,
        "The other covariates stay as they are.",
        partial(answer.draw, all_panels=[estimate.panel(found, wording)]),
        size=(6, 3.3),
    )


def _coefficients(fit: Fitted, part: str, wording: Wording) -> Picture:
    found = forest.numbers(fit, part, None, True, 0.95)
    found.attrs["other parts"] = []
    title = (f"{part}: " * (part != forest.MAIN) + found.attrs["scale"]).capitalize()
    caption = (
        "Medians: for one unit of a number, against a factor's reference level, or over the whole "
        "range of a monotone term."
    )
    panels = [forest.panel(found, wording)]
    return _picture(
        title, caption, partial(answer.draw, all_panels=panels), size=answer.size(panels)
    )


def _misses(fit: Fitted) -> Iterator[Picture]:
    """The columns along which the worst misses lie."""
    misses = fit.checked.worst()[: len(fit.misfits)] if fit.misfits else []
    evidence = Evidence.of_training(fit.members[0].posterior, fit.model.frame)
    for miss in (miss for miss in misses if miss.along_a_column):
        of = miss.check if miss.check in check.QUANTITIES else None
        found = check.numbers(evidence, miss.column, of, 0.95)
        title, draw = f"Observed and fitted along {miss.column}", partial(check.draw, found=found)
        yield _picture(title, evidence.note, draw)


def _checks(fit: Fitted) -> Iterator[Picture]:
    rows = fit.observed()
    bars = rootogram.numbers(fit.posterior, rows, None, fit.run.seed)
    yield _picture(
        "Hanging rootogram",
        "Observed frequencies hang from the expected ones. A bar that ends below zero is an "
        "outcome that the model predicts too seldom; above zero, too often.",
        partial(rootogram.draw, found=bars),
        *bars.attrs.values(),
    )
    residuals = qq.numbers(fit.posterior, rows, 0.95, fit.run.seed)
    yield _picture(
        "Quantile residuals",
        "If the model is right, the points follow the line, and mostly keep to the pointwise "
        "95% band.",
        partial(qq.draw, found=residuals),
        *residuals.attrs.values(),
    )


def _effect(fit: Fitted, label: str, wording: Wording) -> Iterator[Picture]:
    effect = effects.Effect.of(fit.posterior, label, 0.95)
    caption = _caption(effect)
    if len(effect.panels) > MOST_PANELS:
        caption += f" The first {MOST_PANELS} of {len(effect.panels)} parts are shown."
    for panel in islice(effect.panels or [None], MOST_PANELS):
        shown = effect.only(panel)
        draw = partial(effects.draw, effect=shown, frame=fit.model.frame, wording=wording)
        yield _picture(label, caption, draw, effect.draws_note)


def _link(fit: Fitted) -> Iterator[Picture]:
    """The link, if any of it is estimated."""
    own = LINKS.get(fit.design.spec.link)
    if own and own.parameters:
        draw = partial(link.draw, found=link.numbers(fit.posterior, 0.95))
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


def _probabilities(fit: Fitted, name: str, wording: Wording) -> Picture:
    title = wording.name(name)
    try:
        found = probabilities.numbers(fit, name, None, None, None, 0.95)
    except InputError as error:
        return Picture(title, f"Not drawn: {error}")
    return _picture(title, "", partial(probabilities.draw, found=found, wording=wording))
