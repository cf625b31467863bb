"""The page's figures, as pictures that need no other file."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stanbdctm.design.design import Design
from stanbdctm.design.terms.group import Group
from stanbdctm.design.terms.linear import Linear
from stanbdctm.design.terms.offset import Offset
from stanbdctm.errors import InputError
from stanbdctm.formula import table
from stanbdctm.plots import canvas, effects, probabilities, qq, rootogram
from stanbdctm.plots.thinning import joined

if TYPE_CHECKING:
    from stanbdctm.fit import Fit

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


def gallery(fit: "Fit") -> Gallery:
    """Every figure, in matplotlib's default style whatever the caller's is."""
    design = fit.model._design
    labels = _labels(design)
    groups = probabilities.only_groups(design)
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
    repeated = {term.label[3:-1] for term in design.shape}
    found = {
        prefix + label: isinstance(term, Linear)
        for prefix, terms in design.parts.items()
        for term in terms
        for label in term.effect_labels()
        if not isinstance(term, Offset) and prefix + label not in repeated
    }
    return ["baseline", *sorted(found, key=found.__getitem__)]


def _picture(title: str, caption: str, draw: Callable[[Axes], Any], *notes: str) -> Picture:
    figure, file = Figure(canvas.SIZE, layout="constrained"), io.BytesIO()
    draw(canvas.only_axes(figure))
    figure.savefig(file, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    if any(notes):
        caption += f" Drawn from {joined(*notes)}."
    return Picture(title, caption, base64.b64encode(file.getvalue()).decode())


def _checks(fit: "Fit") -> Iterator[Picture]:
    rows = fit._observed()
    bars = rootogram.numbers(fit._posterior, rows, None, fit.seed)
    yield _picture(
        "Hanging rootogram",
        "Observed frequencies hang from the expected ones. A bar that ends below zero is an "
        "outcome that the model predicts too seldom; above zero, too often.",
        partial(rootogram.draw, found=bars),
        *bars.attrs.values(),
    )
    residuals = qq.numbers(fit._posterior, rows, 0.95, fit.seed)
    yield _picture(
        "Quantile residuals",
        "If the model is right, the points follow the line, and mostly keep to the pointwise "
        "95% band.",
        partial(qq.draw, found=residuals),
        *residuals.attrs.values(),
    )


def _effect(fit: "Fit", label: str) -> Iterator[Picture]:
    effect, model = effects.Effect.of(fit._posterior, label, 0.95), fit.model
    caption = _caption(effect)
    if len(effect.panels) > MOST_PANELS:
        caption += f" The first {MOST_PANELS} of {len(effect.panels)} parts are shown."
    for panel in islice(effect.panels or [None], MOST_PANELS):
        shown = effect.only(panel)
        draw = partial(effects.draw, effect=shown, design=model._design, frame=model._frame)
        yield _picture(label, caption, draw, effect.draws_note)


def _caption(effect: effects.Effect) -> str:
    if effect.term is None:
        return "The transformation h at average covariates."
    if isinstance(effect.term, Group):
        return "The groups' effects, sorted by their means."
    if len(effect.margins) == 2:
        return "The posterior mean. Triangles mark the data; far from them it rests on the prior."
    specific = "The whole effect, by threshold. " if effect.label.startswith("cs(") else ""
    return specific + ("Ticks mark the data." if effect.margins else "")


def _probabilities(fit: "Fit", name: str) -> Picture:
    try:
        found = fit.plot.probabilities_table(name)
    except InputError as error:  # A formula may be undefined between or beside the data's values.
        return Picture(name, f"Not drawn: {error}")
    held = [f"{column} = {_short(value)}" for column, value in found.attrs["at"].items()]
    if probabilities.group_columns(fit.model._design):
        held.append("no group effect")
    caption = f"At {', '.join(held)}." if held else ""
    return _picture(name, caption, partial(probabilities.draw, found=found))


def _short(value: table.Label) -> str:
    return f"{value:.5g}" if isinstance(value, float) else table.text(value)
