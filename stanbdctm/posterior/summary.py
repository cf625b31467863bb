"""The quantities that a summary reports, labelled and in the user's units."""

import numpy as np
import pandas as pd

from stanbdctm.arguments import probability
from stanbdctm.arrays import Array
from stanbdctm.design import reported as results
from stanbdctm.posterior import convergence
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.pooled import members


def reported(posterior: Posterior) -> dict[str, Array]:
    """The draws of each row of the summary. Of imputed tables, the rows that all of them have."""
    each = [
        {row.label: row.draws for row in results.reported(own.design, own.draws)}
        for own in members(posterior)
    ]
    shared = [label for label in each[0] if all(label in own for own in each)]
    return {label: np.concatenate([own[label] for own in each]) for label in shared}


def describe(values: Array, level: float, median: bool = False) -> dict[str, Array]:
    """The mean, sd and central interval along the last axis, and the median if it is wanted."""
    tail = (1 - probability(level, "level")) / 2
    levels = {"lower": tail, "upper": 1 - tail} | ({"median": 0.5} if median else {})
    quantiles = dict(zip(levels, np.quantile(values, list(levels.values()), axis=-1), strict=True))
    sd = values.std(axis=-1, ddof=min(1, values.shape[-1] - 1))
    return {"mean": values.mean(axis=-1), "sd": sd, **quantiles}


def mixing(rows: dict[str, Array], chains: int) -> pd.DataFrame:
    """Each row's effective sample sizes and R-hat."""
    measures = (convergence.ess_bulk, convergence.ess_tail, convergence.r_hat)
    return pd.DataFrame(
        [[measure(values.reshape(chains, -1)) for measure in measures] for values in rows.values()],
        index=list(rows),
        columns=[measure.__name__ for measure in measures],
    )


def inclusion(posterior: Posterior) -> pd.DataFrame:
    """For each selected term, the probability that it is in each part of the model."""
    each = members(posterior)
    return sum(map(_inclusion, each[1:]), _inclusion(each[0])) / len(each)


def _inclusion(posterior: Posterior) -> pd.DataFrame:
    design, found = posterior.design, {}
    parts = {name or "shift": own.terms for name, own in design.predictors.items()}
    plain = {term.label: term.plain_label for term in design.shape}
    for part, terms in (parts | {"specific": design.shape}).items():
        own = {}
        for term in terms:
            if (chance := term.inclusion(posterior.draws)) is not None:
                own[plain.get(term.label, term.label)] = chance.mean()
        if own:
            found[part] = pd.Series(own)
    return pd.concat(found, axis=1, sort=False).rename_axis("term") if found else pd.DataFrame()
