"""The log density of each prior at the draws, for ArviZ's analysis of prior sensitivity."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.design import Design
from stanbdctm.design.reported import reported
from stanbdctm.priors.book import Prior


def log_priors(design: Design, draws: Draws) -> dict[str, Array]:
    """For each label of `design.priors`, the log density at each draw, summed over its entries.

    It is the density of the quantity that the prior is on, up to a constant and with no Jacobian.
    Flat priors are left out. So are priors that depend on other parameters, as those of spline
    weights and group effects do: scaling them would change the model, and not only its prior.
    """
    found: dict[str, Array] = {}
    for label, values in _quantities(design, draws):
        prior = design.priors.get(label)
        if prior and prior.family != "flat" and values.size:
            log = _log_density(prior, values).reshape(len(values), -1).sum(axis=1)
            found[label] = found.get(label, 0) + log
    return {label: found[label] for label in design.priors if label in found}


def _quantities(design: Design, draws: Draws) -> Iterator[tuple[str, Array]]:
    """Labels, and the draws of what each one's prior is on."""
    own = design.family.parameters(design.setting)
    for parameter in own + [p for part in design.parts for p in part.parameters()]:
        if parameter.labels:
            yield parameter.labels[0], draws[parameter.name]
    of_terms = set()
    for prefix, terms in design.terms_by_prefix.items():
        for term in terms:
            for label, values in term.under_priors(draws).items():
                of_terms.add(prefix + label)
                yield prefix + label, values
    for row in reported(design, draws):
        if row.label == "intercept":
            yield "log rate", row.draws
        elif row.coefficient:
            # At a threshold, the column's name stands in for a row that has no prior of its own.
            label = row.label if row.label in design.priors else row.label.rpartition("[")[0]
            if label not in of_terms:
                yield label, row.draws


def _log_density(prior: Prior, x: Array) -> Array:
    from scipy import stats  # It is slow to import, and nothing else here needs it.

    known: dict[str, Any] = {
        "normal": stats.norm.logpdf,
        "student_t": stats.t.logpdf,
        "cauchy": stats.cauchy.logpdf,
        "logistic": stats.logistic.logpdf,
        "double_exponential": stats.laplace.logpdf,
        "exponential": lambda x, rate: stats.expon.logpdf(x, scale=1 / rate),
        "gamma": lambda x, shape, rate: stats.gamma.logpdf(x, shape, scale=1 / rate),
        "inv_gamma": lambda x, shape, scale: stats.invgamma.logpdf(x, shape, scale=scale),
        "lognormal": lambda x, mean, sd: stats.lognorm.logpdf(x, sd, scale=np.exp(mean)),
        "variance_inv_gamma": lambda x, *own: known["inv_gamma"](x**2, *own) + np.log(2 * x),
        "spike_and_slab": lambda x, *sds: np.logaddexp(*(stats.norm.logpdf(x, 0, s) for s in sds)),
        "lkj": lambda correlations, eta: (eta - 1) * np.linalg.slogdet(correlations)[1],
    }
    return np.asarray(known[prior.family](x, *prior.arguments))
