"""The only module that imports ArviZ, and only when asked. It serves versions 0.23 and 1.x."""

import tempfile
import threading
import warnings
from contextlib import suppress
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import platformdirs
from scipy.special import logsumexp

from stanbdctm.arrays import Array

EVEN = 0.01
"""Log ratios within this range give weights so even that they need no smoothing."""

_importing = threading.Lock()


@cache
def _arviz() -> ModuleType:
    # One narrow filter for good: catch_warnings would swap the filters of every thread.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    with _importing:
        try:
            return import_module("arviz")
        except OSError:
            # 0.23 notes the date of that announcement in the user's cache, which may be read-only.
            usual = platformdirs.user_cache_dir
            with tempfile.TemporaryDirectory() as folder:
                platformdirs.user_cache_dir = lambda *_, **__: folder
                try:
                    return import_module("arviz")
                finally:
                    platformdirs.user_cache_dir = usual


def assemble(
    groups: dict[str, dict[str, Array]], coords: dict[str, Any], dims: dict[str, list[str]]
) -> Any:
    """An InferenceData on ArviZ 0.23, or a DataTree on 1.x."""
    arviz = _arviz()
    if not arviz.__version__.startswith("0."):
        return arviz.from_dict(groups, coords=coords, dims=dims)
    found = arviz.from_dict(**groups, coords=coords, dims=dims)
    if "log_prior" in groups:  # from_dict drops this one.
        found.add_groups(log_prior=arviz.dict_to_dataset(groups["log_prior"]))
    return found


def smoothed_log_weights(log_ratios: Array) -> tuple[Array, Array]:
    """Pareto-smoothed, normalized log importance weights for each row, and each row's k.

    No Pareto distribution fits a tail of ties, as when nearly every draw gives a separated row a
    probability of one. Such a row keeps its raw weights. Its k is zero if they are even, and
    otherwise infinite.
    """
    with np.errstate(all="ignore"):
        spread = np.ptp(log_ratios, axis=1)
        weights = log_ratios - logsumexp(log_ratios, axis=1, keepdims=True)
        k = np.where(spread < EVEN, 0, np.inf)
        rows = np.flatnonzero(np.isfinite(spread) & (spread > 1e-9))
        if len(rows):
            smoothed, shape = _smoothed(log_ratios[rows])
            fitted = np.isfinite(shape) & np.isfinite(smoothed).all(axis=1)
            weights[rows[fitted]], k[rows[fitted]] = smoothed[fitted], shape[fitted]
    return weights, k


def _smoothed(log_ratios: Array) -> tuple[Array, Array]:
    """ArviZ's own answer, with NaN for each row that it refuses."""
    arviz = _arviz()
    if arviz.__version__.startswith("0."):
        weights, k = arviz.psislw(log_ratios)
        return weights, k
    from arviz_stats.base import array_stats

    weights, k = np.full(log_ratios.shape, np.nan), np.full(len(log_ratios), np.nan)
    for row, ratios in enumerate(log_ratios):
        with suppress(ValueError):
            # Version 1 takes the log likelihood, which is minus the log ratio.
            weights[row], k[row] = array_stats.psislw(-ratios, axis=-1)
    return weights, k
