"""Summaries of the draws: their R-hat and ESS, the reported quantities, and terms' effects.

R-hat and the effective sample sizes are rank-normalized (Vehtari et al. 2021). ArviZ has them, and
the tests compare against it. But every fit needs them, and importing ArviZ outlasts a small fit.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arguments import probability
from stanbdctm.arrays import Array
from stanbdctm.design import design
from stanbdctm.design.design import Design
from stanbdctm.errors import InputError, suggest
from stanbdctm.families.transformation import Transformation
from stanbdctm.formula.parse import label_key
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.pooled import Effect, by_rubins_rules, members, on_one_grid
from stanbdctm.priors.parameters import OMEGA_GRID
from stanbdctm.terms.specific import Specific
from stanbdctm.terms.term import Term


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
    """The normal scores of the ranks r among all S draws: ndtri((r - 3/8) / (S + 1/4))."""
    _, number, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    twice_rank = 2 * np.cumsum(counts) - counts + 1
    return _normal_scores(draws.size)[twice_rank][number].reshape(draws.shape)


@lru_cache(maxsize=4)
def _normal_scores(size: int) -> Array:
    """By twice the rank, since tied draws share a rank that may end in a half."""
    ranks = np.arange(2 * size + 1).clip(2) / 2
    return np.asarray(special.ndtri((ranks - 3 / 8) / (size + 1 / 4)))


def _r_hat(draws: Array) -> float:
    """sqrt((n - 1) / n + B / W), for chains of length n whose means have the variance B."""
    length, within = draws.shape[1], draws.var(axis=1, ddof=1).mean()
    between = draws.mean(axis=1).var(ddof=1)
    if within == 0:
        return np.inf if between > 0 else np.nan
    return float(np.sqrt((length - 1) / length + between / within))


def _ess(draws: Array) -> float:
    """S / (-1 + 2 sum P_k), where P_k = rho_2k + rho_2k+1 is Geyer's initial monotone sequence."""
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


def prefixed_terms(design: Design) -> list[tuple[str, Term]]:
    """Every term, after the prefix that its predictor gives to labels."""
    return [(prefix, term) for prefix, terms in design.terms_by_prefix.items() for term in terms]


def reported(posterior: Posterior) -> dict[str, Array]:
    """The draws of each row of the summary. Of imputed tables, the rows that all of them have."""
    each = [
        {row.label: row.draws for row in design.reported(member.design, member.draws)}
        for member in members(posterior)
    ]
    shared = [label for label in each[0] if all(label in rows for rows in each)]
    return {label: np.concatenate([rows[label] for rows in each]) for label in shared}


def describe(
    values: Array, level: float, tables: Sequence[Posterior] = (), median: bool = False
) -> dict[str, Array]:
    """The mean, sd and central interval along the last axis, by Rubin's rules for some `tables`."""
    values = by_rubins_rules(values, tables, level)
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
    design, columns = posterior.design, {}
    parts = {name or "shift": predictor.terms for name, predictor in design.predictors.items()}
    plain = {term.label: term.plain_label for term in design.shape}
    for part, terms in (parts | {"specific": design.shape}).items():
        means = {
            plain.get(term.label, term.label): chance.mean()
            for term in terms
            if (chance := term.inclusion(posterior.draws)) is not None
        }
        if means:
            columns[part] = pd.Series(means)
    return pd.concat(columns, axis=1, sort=False).rename_axis("term") if columns else pd.DataFrame()


def effect_labels(posterior: Posterior) -> dict[str, Callable[[], Effect]]:
    """Every effect of the model by its label, not yet computed."""
    design, effects = posterior.design, dict[str, Callable[[], Effect]]()
    for prefix, term in prefixed_terms(design):
        for label in term.effect_labels():
            effects[prefix + label] = partial(term.effect, label, term.prepare(posterior.draws))
    if family := design.transformation:
        for term in design.shape:
            shift = effects[term.plain_label]
            effects[term.label] = partial(_specific, posterior, family, term, shift)
        effects["baseline"] = partial(_baseline, posterior, family)
    return effects


def effect(posterior: Posterior, label: str) -> Effect:
    """The effect with this label."""
    effects = []
    for known in map(effect_labels, members(posterior)):
        names = [name for name in known if label_key(name) == label_key(str(label))]
        if not names:
            raise InputError(f"The model has no term {label!r}.{suggest(label, known)}")
        effects.append(known[names[0]]())
    return on_one_grid(effects)


def omega(posterior: Posterior) -> pd.DataFrame:
    """The posterior probability of each omega on the grid, for each term with two penalties."""
    each = members(posterior)
    return sum(map(_omega, each[1:]), _omega(each[0])) / len(each)


def _omega(posterior: Posterior) -> pd.DataFrame:
    means = {
        prefix + term.label: chances.mean(axis=0)
        for prefix, term in prefixed_terms(posterior.design)
        if (chances := term.omega(posterior.draws)) is not None
    }
    return pd.DataFrame(means, index=pd.Index(OMEGA_GRID.round(2), name="omega"))


def _baseline(posterior: Posterior, family: Transformation) -> Effect:
    """h at average covariates."""
    design = posterior.design
    thresholds, h = family.curve(design.setting, posterior.draws)
    return pd.DataFrame({design.response.name: design.outcomes.labels(thresholds)}), h


def _specific(
    posterior: Posterior, family: Transformation, term: Specific, shift: Callable[[], Effect]
) -> Effect:
    """A `cs()` term's whole effect at each threshold, or for counts at a few of them.

    As in the summary it is before the floor, which depends on all of a row's covariates.
    """
    design, draws = posterior.design, posterior.draws
    thresholds = family.example_outcomes
    grid, change = term.effect(term.label, term.prepare(draws))
    narrowed = family.narrowing(term, change, draws)
    cumulative_basis = family.cumulative_basis(np.maximum(thresholds, family.start(design.setting)))
    values = shift()[1] + np.tensordot(cumulative_basis, narrowed, axes=(1, 2))
    labels = [design.response.cut_label(int(y)) for y in thresholds]
    table = pd.concat([grid] * len(thresholds), ignore_index=True)
    table.insert(grid.shape[1], "threshold", np.repeat(labels, len(grid)), allow_duplicates=True)
    return table, values.reshape(len(table), -1)
