"""Rank-normalized R-hat and effective sample sizes (Vehtari et al. 2021).

ArviZ has these, and the tests compare against it. They are here because every fit needs them,
and importing ArviZ takes longer than a small fit does.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from stanbdctm.arrays import Array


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
