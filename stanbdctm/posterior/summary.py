"""The quantities that a summary reports, labelled and in the user's units."""

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design.baseline import CountBaseline
from stanbdctm.design.terms.specific_linear import SpecificLinear
from stanbdctm.posterior import convergence
from stanbdctm.posterior.predictive import probability
from stanbdctm.posterior.transformation import Posterior


def reported(posterior: Posterior) -> dict[str, Array]:
    """The draws of each coefficient, threshold and scale.

    Thresholds are h where linear terms and offsets are zero and other terms are at their average.
    A count model reports one, at its smallest count.
    """
    design, draws = posterior.design, posterior.draws
    baseline, response = design.baseline, design.response
    counts = isinstance(baseline, CountBaseline)
    cuts = np.array([baseline.first]) if counts else np.arange(baseline.last + 1)
    rise, gaps = baseline.rise(cuts), baseline.gaps(draws)
    origin = sum(term.origin(draws) for term in design.shift)
    thresholds = draws["intercept"] + rise @ gaps.T + origin

    rows: dict[str, Array] = {}
    for term in design.shift:
        rows |= term.summary(draws)
    for term in design.shape:
        rows |= term.summary(draws)
        if isinstance(term, SpecificLinear):
            growth = term.growth(draws) * (gaps[:, None, :] if counts else 1)
            change = np.einsum("spd,cd->pcs", growth, rise) / term.design.unit[:, None, None]
            thresholds = thresholds + np.tensordot(term.design.centre, change, axes=1)
            for name, own in zip(term.design.columns.names, change, strict=True):
                if not counts:
                    shift = rows.pop(name)
                    labels = [f"{name}[{response.cut_label(int(cut))}]" for cut in cuts]
                    rows |= dict(zip(labels, shift + own, strict=True))
    if design.has_hurdle:
        spline_gap = gaps @ np.diff(baseline.rise(np.array([0.0, 1.0])), axis=0)[0]
        origin = sum(term.origin(draws) for term in design.hurdle)
        rows["hurdle: intercept"] = spline_gap - draws["hurdle_gap"] + origin
    for prefix in ("hurdle: ", "scale: "):
        for term in design.parts[prefix]:
            rows |= {prefix + label: values for label, values in term.summary(draws).items()}
    if "lambda" in draws:
        rows["link: lambda"] = draws["lambda"]
    labels = [f"threshold[{response.cut_label(int(cut))}]" for cut in cuts]
    return rows | dict(zip(labels, thresholds, strict=True)) | baseline.summary(draws)


def describe(values: Array, level: float) -> dict[str, Array]:
    """The mean, sd and central interval along the last axis."""
    tail = (1 - probability(level, "level")) / 2
    lower, upper = np.quantile(values, [tail, 1 - tail], axis=-1)
    sd = values.std(axis=-1, ddof=min(1, values.shape[-1] - 1))
    return {"mean": values.mean(axis=-1), "sd": sd, "lower": lower, "upper": upper}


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
    design, found = posterior.design, {}
    parts = {"shift": design.shift, "hurdle": design.hurdle, "specific": design.shape}
    for part, terms in parts.items():
        own = {}
        for term in terms:
            if (chance := term.inclusion(posterior.draws)) is not None:
                own[term.label[3:-1] if part == "specific" else term.label] = chance.mean()
        if own:
            found[part] = pd.Series(own)
    return pd.concat(found, axis=1, sort=False).rename_axis("term") if found else pd.DataFrame()
