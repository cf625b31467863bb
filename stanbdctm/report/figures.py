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

from stanbdctm.design.design import Design
from stanbdctm.errors import InputError
from stanbdctm.formula import table
from stanbdctm.plots import Plots, canvas, effects, probabilities, qq, rootogram
from stanbdctm.plots.thinning import joined
from stanbdctm.records import Fitted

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

    checks: list[Picture]
    effects: list[Picture]
    probabilities: list[Picture]
    more_effects: list[str]
    more_covariates: list[str]


def gallery(fit: Fitted) -> Gallery:
    """Every figure, in matplotlib's default style whatever the caller's is."""
    design = fit.model.design
    labels = _labels(design)
    groups = design.only_groups
    columns = [name for name in design.spec.covariate_columns() if name not in groups]
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        return Gallery(
            list(_checks(fit)),
            [picture for label in labels[:MOST_EFFECTS] for picture in _effect(fit, label)],
            [_probabilities(fit, name) for name in columns[:MOST_COVARIATES]],
            labels[MOST_EFFECTS:],
            columns[MOST_COVARIATES:],
        )


def _labels(design: Design) -> list[str]:
    """The effects to show. Linear ones come last, since the summary has their coefficients."""
    # cs(x) is drawn whole, so its part in the shift would only repeat one of its curves.
    repeated = {term.plain_label for term in design.shape}
    found = {
        prefix + label: term.view(label).style == "coefficients"
        for prefix, terms in design.parts.items()
        for term in terms
        for label in term.effect_labels()
        if term.view(label).style != "known" and prefix + label not in repeated
    }
    return ["baseline", *sorted(found, key=found.__getitem__)]


def _picture(title: str, caption: str, draw: Callable[[Axes], Any], *notes: str) -> Picture:
    figure, file = Figure(canvas.SIZE, layout="constrained"), io.BytesIO()
    draw(canvas.only_axes(figure))
    figure.savefig(file, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    if any(notes):
        caption += f" Drawn from {joined(*notes)}."
    return Picture(title, caption, base64.b64encode(file.getvalue()).decode())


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


def _effect(fit: Fitted, label: str) -> Iterator[Picture]:
    effect, model = effects.Effect.of(fit.posterior, label, 0.95), fit.model
    caption = _caption(effect)
    if len(effect.panels) > MOST_PANELS:
        caption += f" The first {MOST_PANELS} of {len(effect.panels)} parts are shown."
    for panel in islice(effect.panels or [None], MOST_PANELS):
        shown = effect.only(panel)
        draw = partial(effects.draw, effect=shown, design=model.design, frame=model.frame)
        yield _picture(label, caption, draw, effect.draws_note)


def _caption(effect: effects.Effect) -> str:
    if effect.term is None:
        return "The transformation h at average covariates."
    if effect.view.style == "groups":
        return "The groups' effects, sorted by their means."
    if len(effect.margins) == 2:
        return "The posterior mean. Triangles mark the data; far from them it rests on the prior."
    specific = "The whole effect, by threshold. " if effect.label.startswith("cs(") else ""
    return specific + ("Ticks mark the data." if effect.margins else "")


def _probabilities(fit: Fitted, name: str) -> Picture:
    try:
        found = Plots(fit).probabilities_table(name)
    except InputError as error:  # A formula may be undefined between or beside the data's values.
        return Picture(name, f"Not drawn: {error}")
    held = [f"{column} = {_short(value)}" for column, value in found.attrs["at"].items()]
    if fit.design.group_columns:
        held.append("no group effect")
    caption = f"At {', '.join(held)}." if held else ""
    return _picture(name, caption, partial(probabilities.draw, found=found))


def _short(value: table.Label) -> str:
    return f"{value:.5g}" if isinstance(value, float) else table.text(value)
