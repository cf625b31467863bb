"""One term's effect on the scale of h, as a grid and its draws."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.distributions.families.transformation import Transformation
from stanbdctm.errors import InputError, suggest
from stanbdctm.formula.parse import label_key
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.pooled import members, on_one_grid
from stanbdctm.priors.parameters import OMEGA_GRID
from stanbdctm.terms.kinds.specific import Specific

Effect = tuple[pd.DataFrame, Array]


def available(posterior: Posterior) -> dict[str, Callable[[], Effect]]:
    """Every effect of the model by its label, not yet computed."""
    design, found = posterior.design, dict[str, Callable[[], Effect]]()
    for prefix, terms in design.terms_by_prefix.items():
        for term in terms:
            for label in term.effect_labels():
                found[prefix + label] = partial(term.effect, label, term.prepare(posterior.draws))
    if family := design.transformation:
        for term in design.shape:
            found[term.label] = partial(_specific, posterior, family, term, found[term.plain_label])
        found["baseline"] = partial(_baseline, posterior, family)
    return found


def effect(posterior: Posterior, label: str) -> Effect:
    """The effect with this label."""
    return on_one_grid([_effect(own, label) for own in members(posterior)])


def _effect(posterior: Posterior, label: str) -> Effect:
    known = available(posterior)
    for name, compute in known.items():
        if label_key(name) == label_key(str(label)):
            return compute()
    raise InputError(f"The model has no term {label!r}.{suggest(label, known)}")


def omega(posterior: Posterior) -> pd.DataFrame:
    """The posterior probability of each omega on the grid, for each term with two penalties."""
    each = members(posterior)
    return sum(map(_omega, each[1:]), _omega(each[0])) / len(each)


def _omega(posterior: Posterior) -> pd.DataFrame:
    found = {}
    for prefix, terms in posterior.design.terms_by_prefix.items():
        for term in terms:
            if (chances := term.omega(posterior.draws)) is not None:
                found[prefix + term.label] = chances.mean(axis=0)
    return pd.DataFrame(found, index=pd.Index(OMEGA_GRID.round(2), name="omega"))


def _baseline(posterior: Posterior, family: Transformation) -> Effect:
    """h at average covariates."""
    design = posterior.design
    cuts, h = family.curve(design.setting, posterior.draws)
    return pd.DataFrame({design.response.name: design.outcomes.labels(cuts)}), h


def _specific(
    posterior: Posterior, family: Transformation, term: Specific, shift: Callable[[], Effect]
) -> Effect:
    """A `cs()` term's whole effect at each threshold, or for counts at a few of them.

    As in the summary it is before the floor, which depends on all of a row's covariates.
    """
    design, draws = posterior.design, posterior.draws
    cuts = family.example_cuts
    grid, change = term.effect(term.label, term.prepare(draws))
    narrowed = family.narrowing(term, change, draws)
    summed = family.summed(np.maximum(cuts, family.start(design.setting)))
    values = shift()[1] + np.tensordot(summed, narrowed, axes=(1, 2))
    labels = [design.response.cut_label(int(cut)) for cut in cuts]
    table = pd.concat([grid] * len(cuts), ignore_index=True)
    table.insert(
        len(table.columns), "threshold", np.repeat(labels, len(grid)), allow_duplicates=True
    )
    return table, values.reshape(len(table), -1)
