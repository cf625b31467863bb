"""Summaries of the draws: the reported quantities, their R-hat and ESS, and terms' effects."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arguments import probability
from stanbdctm.arrays import Array
from stanbdctm.design import design
from stanbdctm.errors import InputError, suggest
from stanbdctm.families.transformation import Transformation
from stanbdctm.formula.parse import label_key
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.pooled import members, on_one_grid
from stanbdctm.priors.parameters import OMEGA_GRID
from stanbdctm.terms.specific import Specific

# Rank-normalized R-hat and effective sample sizes (Vehtari et al. 2021).
#
# ArviZ has these, and the tests compare against it. They are here because every fit needs them, and
# importing ArviZ takes longer than a small fit does.


def r_hat(draws: Array) -> float:
    """The larger of the bulk and the folded split R-hat, for chains by draws."""
    if not _usable(draws):
        return np.nan
    folded = abs(draws - np.median(draws))
    return float(np.nanmax([_r_hat(_normalized(_split(values))) for values in (draws, folded)]))


def ess_bulk(draws: Array) -> float:
    """The effective sample size for the centre of the distribution."""
    return _ess(_normalized(_split(draws))) if _usable(draws) else np.nan


def ess_tail(draws: Array) -> float:
    """The smaller effective sample size of the 5% and the 95% quantile."""
    if not _usable(draws):
        return np.nan
    return min(_ess(_split(draws <= q).astype(float)) for q in np.quantile(draws, [0.05, 0.95]))


def _usable(draws: Array) -> bool:
    return bool(draws.shape[1] >= 8 and np.isfinite(draws).all() and np.ptp(draws) > 0)


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normalized(draws: Array) -> Array:
    _, number, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    twice_rank = 2 * np.cumsum(counts) - counts + 1
    return _normal_scores(draws.size)[twice_rank][number].reshape(draws.shape)


@lru_cache(maxsize=4)
def _normal_scores(size: int) -> Array:
    """By twice the rank, since tied draws share a rank that may end in a half."""
    ranks = np.arange(2 * size + 1).clip(2) / 2
    return np.asarray(special.ndtri((ranks - 3 / 8) / (size + 1 / 4)))


def _r_hat(draws: Array) -> float:
    length, within = draws.shape[1], draws.var(axis=1, ddof=1).mean()
    between = draws.mean(axis=1).var(ddof=1)
    if within == 0:
        return np.inf if between > 0 else np.nan
    return float(np.sqrt((length - 1) / length + between / within))


def _ess(draws: Array) -> float:
    """By Geyer's initial monotone sequence of paired autocorrelations."""
    length = draws.shape[1]
    if np.ptp(draws) == 0:
        return float(draws.size)
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft((abs(spectrum) ** 2).mean(axis=0))[:length] / length
    total = covariance[0] + draws.mean(axis=1).var(ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / total
    correlation[0] = 1
    pairs = correlation[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    rest = correlation[2 * kept] if pairs[kept] >= 0 else max(correlation[2 * kept], 0)
    time = -1 + 2 * np.minimum.accumulate(pairs[:kept]).sum() + rest
    return float(draws.size / max(time, 1 / np.log10(draws.size)))


# The quantities that a summary reports, labelled and in the user's units.


def reported(posterior: Posterior) -> dict[str, Array]:
    """The draws of each row of the summary. Of imputed tables, the rows that all of them have."""
    each = [
        {row.label: row.draws for row in design.reported(own.design, own.draws)}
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
    measures = (ess_bulk, ess_tail, r_hat)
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


# One term's effect on the scale of h, as a grid and its draws.


Effect = tuple[pd.DataFrame, Array]


def effect_labels(posterior: Posterior) -> dict[str, Callable[[], Effect]]:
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
    known = effect_labels(posterior)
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
