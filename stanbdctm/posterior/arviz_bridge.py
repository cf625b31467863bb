"""A fit's draws as ArviZ's groups, and ArviZ's Pareto smoothing of importance weights.

No other module imports ArviZ, and this one does so only when asked. It serves 0.23 and 1.x.
"""

import tempfile
import threading
import warnings
from contextlib import suppress
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import platformdirs
from scipy.special import logsumexp

from stanbdctm import arguments
from stanbdctm.arrays import Array
from stanbdctm.design.design import Design, log_priors, take
from stanbdctm.errors import InputError, warn
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.health import Run
from stanbdctm.posterior.observations import Observations
from stanbdctm.posterior.predictive import simulate
from stanbdctm.posterior.summary import prefixed_terms, reported

_EVEN = 0.01
"""Log ratios within this range give weights so even that they need no smoothing."""

_WEIGHT = "survey weight"
_ARVIZ_NAMES = {
    "accept_stat": "acceptance_rate",
    "stepsize": "step_size",
    "treedepth": "tree_depth",
    "n_leapfrog": "n_steps",
    "divergent": "diverging",
}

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


def smoothed_log_weights(log_ratios: Array) -> tuple[Array, Array]:
    """Pareto-smoothed, normalized log importance weights for each row, and each row's k.

    No Pareto distribution fits a tail of ties, as when nearly every draw gives a separated row a
    probability of one. Such a row keeps its raw weights. Its k is zero if they are even, and
    otherwise infinite.
    """
    with np.errstate(all="ignore"):
        spread = np.ptp(log_ratios, axis=1)
        weights = log_ratios - logsumexp(log_ratios, axis=1, keepdims=True)
        k = np.where(spread < _EVEN, 0, np.inf)
        rows = np.flatnonzero(np.isfinite(spread) & (spread > 1e-9))
        if len(rows):
            smoothed, shape = _psis(log_ratios[rows])
            fitted = np.isfinite(shape) & np.isfinite(smoothed).all(axis=1)
            weights[rows[fitted]], k[rows[fitted]] = smoothed[fitted], shape[fitted]
    return weights, k


def _psis(log_ratios: Array) -> tuple[Array, Array]:
    """ArviZ's own answer, with NaN for each row that it refuses."""
    arviz = _arviz()
    if arviz.__version__.startswith("0."):
        return arviz.psislw(log_ratios)
    from arviz_stats.base import array_stats

    weights, k = np.full(log_ratios.shape, np.nan), np.full(len(log_ratios), np.nan)
    for row, ratios in enumerate(log_ratios):
        with suppress(ValueError):
            # Version 1 takes the log likelihood, which is minus the log ratio.
            weights[row], k[row] = array_stats.psislw(-ratios, axis=-1)
    return weights, k


def inference_data(
    posterior: Posterior, run: Run, rows: Observations, log_likelihood: bool, predictive: bool
) -> Any:
    """The summary's rows, group effects, sampler statistics and what else is asked for.

    It is an InferenceData on ArviZ 0.23, and a DataTree on 1.x.
    """
    design = posterior.design
    if log_likelihood and design.spec.survey_weights is not None:
        raise InputError(
            "ArviZ counts every row once, so its loo would describe the sample and not the "
            "population. Use fit.loo(), which is weighted, or leave log_likelihood= out."
        )

    def by_chain(values: Array) -> Array:
        return np.moveaxis(values, -1, 0).reshape(run.chains, run.draws, *values.shape[:-1])

    variables = {_variable(label): by_chain(v) for label, v in reported(posterior).items()}
    coords: dict[str, Any] = {}
    dims: dict[str, list[str]] = {}
    for prefix, term in prefixed_terms(design):
        for effect, (labels, values) in term.by_group(term.prepare(posterior.draws)).items():
            dimension, name = _variable(str(labels.name)), _variable(prefix + effect)
            if dimension in variables:
                dimension += " (group)"
            coords[dimension] = list(labels)
            variables[name], dims[name] = by_chain(values), [dimension]
    groups = {"posterior": variables}
    if not run.edited and (priors := log_priors(design, posterior.draws)):
        groups["log_prior"] = {_variable(label): by_chain(v) for label, v in priors.items()}
    if run.statistics:
        statistics = {_ARVIZ_NAMES.get(name, name): v for name, v in run.statistics.items()}
        groups["sample_stats"] = statistics | {"diverging": statistics["diverging"].astype(bool)}

    # A weighted row appears once for each of its units, so that ArviZ's LOO leaves out units.
    response = _variable(design.response.name)
    if response in variables or response in coords:
        response += " (response)"
    total = int(rows.units.sum())
    if log_likelihood or predictive:
        arguments.TABLE_CELLS.check(
            total * posterior.size, "to_arviz()", "loo() needs no such array."
        )
    if total <= arguments.TABLE_CELLS.most // 10:
        units = np.repeat(np.arange(len(rows)), rows.units)
        index = rows.index[units]
        if isinstance(index, pd.DatetimeIndex) and index.tz:
            index = index.tz_convert(None)  # NetCDF has no time zones, so these are in UTC.
        plain = index.is_unique and not isinstance(index, pd.MultiIndex)
        coords["row"], dims[response] = index.to_numpy() if plain else np.arange(total), ["row"]

        groups["observed_data"] = {response: _as_numbers(design, rows.low[units])}
        if design.spec.survey_weights is not None:
            groups["constant_data"] = {_WEIGHT: (rows.weights / rows.units)[units]}
            dims[_WEIGHT] = ["row"]
        if log_likelihood:
            log = np.vstack([log for _, log in rows.log_likelihood(posterior)])
            groups["log_likelihood"] = {response: by_chain(log[units])}
        if predictive:
            random = np.random.default_rng([run.seed, 1])
            drawn = simulate(posterior, take(rows.inputs, units), total, random)
            drawn = _censored_alike(design, drawn, rows.low[units], rows.high[units])
            groups["posterior_predictive"] = {response: by_chain(_as_numbers(design, drawn))}
    arviz = _arviz()
    if not arviz.__version__.startswith("0."):
        return arviz.from_dict(groups, coords=coords, dims=dims)
    data = arviz.from_dict(**groups, coords=coords, dims=dims)
    if "log_prior" in groups:  # from_dict drops this one.
        data.add_groups(log_prior=arviz.dict_to_dataset(groups["log_prior"]))
    return data


def _as_numbers(design: Design, numbers: Array) -> Array:
    """Outcomes as ArviZ can plot them: their labels if those are numbers, or else 1, 2, ..."""
    values = numbers.astype(np.int64)
    if levels := design.response.levels:
        words = any(isinstance(level, str) for level in levels)
        values = values + 1 if words else np.array(levels, dtype=float)[values]
    return values.astype(np.int64) if (values == np.floor(values)).all() else values


def _censored_alike(design: Design, drawn: Array, low: Array, high: Array) -> Array:
    """Replicates censored as the observations are, which stand at their ranges' lower ends.

    If no two ranges overlap they are brackets that hold for every row. Otherwise each row had a
    limit of its own, which is known only where it was reached.
    """
    drawn = np.minimum(drawn, design.response.top)
    starts, ends = np.unique(np.column_stack([low, high]), axis=0).T
    if (starts[1:] > ends[:-1]).all():
        bracket = np.maximum(np.searchsorted(starts, drawn, side="right") - 1, 0)
        start, end = starts[bracket], ends[bracket]
    else:
        start, end = low[:, None], high[:, None]
        warn(
            "The rows are censored at limits of their own, which are unknown for the rows that "
            "stayed below them. Their replicates are uncensored, and so tend to be larger than the "
            "observations. fit.check() and fit.plot.qq() allow for that."
        )
    return np.where((start <= drawn) & (drawn <= end), start, drawn)


def _variable(label: str) -> str:
    """xarray's trees take a slash for a path, and the axes' names are taken."""
    name = label.replace("/", "\N{DIVISION SLASH}")
    return f"{name} (term)" if label in ("chain", "draw", "row") else name
