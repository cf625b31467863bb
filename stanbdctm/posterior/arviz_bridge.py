"""The only module that imports ArviZ, and only when asked. It serves versions 0.23 and 1.x."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np

from stanbdctm.arrays import Array


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1 on import.
        import arviz

    return arviz


def assemble(
    groups: dict[str, dict[str, Array]], coords: dict[str, Any], dims: dict[str, list[str]]
) -> Any:
    """An InferenceData on ArviZ 0.23, or a DataTree on 1.x."""
    arviz = _arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def smoothed_log_weights(log_ratios: Array) -> tuple[Array, Array]:
    """Pareto-smoothed, normalized log importance weights for each row, and each row's k."""
    arviz = _arviz()
    weights = np.full(log_ratios.shape, -np.log(log_ratios.shape[1]))
    k = np.zeros(len(log_ratios))
    varying = np.ptp(log_ratios, axis=1) > 1e-9
    if varying.any():
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if arviz.__version__.startswith("0."):
                weights[varying], k[varying] = arviz.psislw(log_ratios[varying])
            else:
                from arviz_stats.base import array_stats

                # Version 1 takes the log likelihood, which is minus the log ratio.
                weights[varying], k[varying] = array_stats.psislw(-log_ratios[varying], axis=-1)
    return weights, k
