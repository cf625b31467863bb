"""The one list of a model's results: for the summary, and for the labels of Stan's output."""

from dataclasses import replace

import numpy as np

from stanbdctm.arrays import Draws
from stanbdctm.design.design import Design
from stanbdctm.priors.parameters import Quantity
from stanbdctm.terms.kinds.base import Term
from stanbdctm.terms.kinds.specific import Thresholds


def reported(design: Design, draws: Draws) -> list[Quantity]:
    """The summary's rows: each coefficient, threshold and scale.

    Thresholds are h where linear terms and offsets are zero and other terms are at their average.
    """
    baseline, cuts = design.baseline, design.baseline.reported_cuts
    labels = [design.response.cut_label(int(cut)) for cut in cuts]
    at = Thresholds(labels, baseline.summed(cuts), baseline.gaps(draws))
    origin = sum(term.origin(draws) for term in design.shift)
    thresholds = baseline.level(draws) + baseline.heights(at.gaps)(cuts[:, None]) + origin

    rows = {row.label: row for row in _rows(design.shift, draws, _unit(design))}
    for term in design.shape:
        rows |= {row.label: row for row in term.reported(draws, "h")}
        thresholds = thresholds + term.amend(rows, draws, at)
    found = list(rows.values())
    if design.has_hurdle:
        spline_gap = at.gaps @ np.diff(baseline.summed(np.array([0.0, 1.0])), axis=0)[0]
        b0 = spline_gap - draws["hurdle_gap"] + sum(term.origin(draws) for term in design.hurdle)
        found.append(Quantity("hurdle: intercept", "hurdle_intercept", "h", b0))
    for prefix, terms in design.parts.items():
        if prefix == "zero: " and design.has_zero:
            at_zero = draws["zero_intercept"] - sum(term.origin(draws) for term in terms)
            found.append(Quantity("zero: intercept", "zero_log_odds", "log odds", at_zero))
        if prefix:
            found += _prefixed(prefix, _rows(terms, draws, _unit(design, prefix)))
    if "lambda" in draws:
        found.append(Quantity("link: lambda", "lambda", "none", draws["lambda"]))
    for j, (label, values) in enumerate(zip(labels, thresholds, strict=True), 1):
        found.append(Quantity(f"threshold[{label}]", f"threshold[{j}]", "h", values))
    return found + baseline.reported(draws, origin)


def generated(design: Design) -> list[Quantity]:
    """The labels of the other results in Stan's output."""
    return [
        quantity
        for prefix, terms in design.parts.items()
        for term in terms
        for quantity in _prefixed(prefix, term.generated(_unit(design, prefix)))
    ]


def _rows(terms: tuple[Term, ...], draws: Draws, unit: str) -> list[Quantity]:
    """One predictor's rows. Priors split linear terms into blocks, which the order ignores."""
    order = {label: place for term in terms for label, place in term.summary_order().items()}
    rows = [row for term in terms for row in term.reported(draws, unit)]
    return sorted(rows, key=lambda row: order.get(row.label, np.inf))


def _unit(design: Design, prefix: str = "") -> str:
    main = "log mean" if design.baseline.on_mean else "h"
    return {"": main, "scale: ": "log scale", "zero: ": "log odds"}.get(prefix, "h")


def _prefixed(prefix: str, quantities: list[Quantity]) -> list[Quantity]:
    return [replace(quantity, label=prefix + quantity.label) for quantity in quantities]
