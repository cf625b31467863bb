"""The one list of a model's results: for the summary, and for the labels of Stan's output."""

from dataclasses import replace

import numpy as np

from stanbdctm.arrays import Draws
from stanbdctm.design.design import Design
from stanbdctm.priors.parameters import Quantity
from stanbdctm.terms.kinds.base import Term


def reported(design: Design, draws: Draws) -> list[Quantity]:
    """The summary's rows: each predictor's, and then the family's and the parts' own."""
    main, *further = design.predictors.values()
    rows = {row.label: row for row in _rows(main.terms, draws, main.unit)}
    own = design.family.reported(design.setting, draws, rows)
    intercepts = design.family.intercepts(design.setting, draws)
    for part in design.parts:
        own += part.reported(draws)
        intercepts |= part.intercepts(draws)
    found = list(rows.values())
    for predictor in further:
        if predictor.name in intercepts:
            found.append(intercepts[predictor.name])
        found += _prefixed(predictor.prefix, _rows(predictor.terms, draws, predictor.unit))
    return found + own


def generated(design: Design) -> list[Quantity]:
    """The labels of the other results in Stan's output."""
    return [
        quantity
        for predictor in design.predictors.values()
        for term in design.terms_by_prefix[predictor.prefix]
        for quantity in _prefixed(predictor.prefix, term.generated(predictor.unit))
    ]


def _rows(terms: tuple[Term, ...], draws: Draws, unit: str) -> list[Quantity]:
    """One predictor's rows. Priors split linear terms into blocks, which the order ignores."""
    order = {label: place for term in terms for label, place in term.summary_order().items()}
    rows = [row for term in terms for row in term.reported(draws, unit)]
    return sorted(rows, key=lambda row: order.get(row.label, np.inf))


def _prefixed(prefix: str, quantities: list[Quantity]) -> list[Quantity]:
    return [replace(quantity, label=prefix + quantity.label) for quantity in quantities]
