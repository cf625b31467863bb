"""One term's effect on the scale of h, as a grid and its draws."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design.baseline import CountBaseline
from stanbdctm.design.parameters import OMEGA_GRID
from stanbdctm.design.terms.base import GRID_POINTS, Term
from stanbdctm.design.terms.specific_linear import SpecificLinear
from stanbdctm.errors import InputError, suggest
from stanbdctm.formula.parse import label_key
from stanbdctm.posterior.transformation import Posterior

Effect = tuple[pd.DataFrame, Array]


def available(posterior: Posterior) -> dict[str, Callable[[], Effect]]:
    """Every effect of the model by its label, not yet computed."""
    design, found = posterior.design, {}
    for prefix, terms in design.parts.items():
        for term in terms:
            for label in term.effect_labels():
                found[prefix + label] = partial(term.effect, label, term.prepare(posterior.draws))
    for term in design.shape:
        found[term.label] = partial(_specific, posterior, term, found[term.label[3:-1]])
    return {**found, "baseline": partial(_baseline, posterior)}


def effect(posterior: Posterior, label: str) -> Effect:
    """The effect with this label."""
    known = available(posterior)
    for name, compute in known.items():
        if label_key(name) == label_key(str(label)):
            return compute()
    raise InputError(f"The model has no term {label!r}.{suggest(label, known)}")


def omega(posterior: Posterior) -> pd.DataFrame:
    """The posterior probability of each omega on the grid, for each term with two penalties."""
    found = {}
    for prefix, terms in posterior.design.parts.items():
        for term in terms:
            penalty = getattr(term, "penalty", None)
            if penalty is not None and penalty.share is not None:
                found[prefix + term.label] = penalty.omega_probabilities(posterior.draws).mean(0)
    return pd.DataFrame(found, index=pd.Index(OMEGA_GRID.round(2), name="omega"))


def _baseline(posterior: Posterior) -> Effect:
    """h at average covariates."""
    design, draws = posterior.design, posterior.draws
    baseline, response = design.baseline, design.response
    cuts = (
        np.arange(baseline.last + 1.0)
        if baseline.last < 500
        else _spread_cuts(posterior, GRID_POINTS)
    )
    if baseline.first > 1:
        cuts = cuts[cuts >= baseline.first]
    h = draws["intercept"] + design.rise(cuts) @ baseline.gaps(draws).T
    if design.has_hurdle:
        h[cuts == 0] -= draws["hurdle_gap"]
    labels = cuts.astype(int) if response.levels is None else list(response.levels[:-1])
    return pd.DataFrame({response.name: labels}), h


def _spread_cuts(posterior: Posterior, points: int) -> Array:
    baseline = posterior.design.baseline
    start, stop = np.log1p([baseline.first, baseline.last])
    return np.unique(np.round(np.expm1(np.linspace(start, stop, points))))


def _specific(posterior: Posterior, term: Term, shift: Callable[[], Effect]) -> Effect:
    """A `cs()` term's whole effect at each threshold, or for counts at a few of them."""
    design, draws = posterior.design, posterior.draws
    baseline = design.baseline
    counts = isinstance(baseline, CountBaseline)
    cuts = _spread_cuts(posterior, 6)[:-1] if counts else np.arange(baseline.last + 1.0)
    grid, change = term.effect(term.label, term.prepare(draws))
    gaps = baseline.gaps(draws)
    if isinstance(term, SpecificLinear):
        # As in the summary, before the floor, which depends on all of a row's covariates.
        narrowed = change * gaps if counts else change
    else:
        narrowed = gaps * (1 - change)
    values = shift()[1] + np.tensordot(design.rise(cuts), narrowed, axes=(1, 2))
    labels = [design.response.cut_label(int(cut)) for cut in cuts]
    table = pd.concat([grid] * len(cuts), ignore_index=True)
    table.insert(
        len(table.columns), "threshold", np.repeat(labels, len(grid)), allow_duplicates=True
    )
    return table, values.reshape(len(table), -1)
