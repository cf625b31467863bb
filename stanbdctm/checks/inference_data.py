"""A fit's draws under the user's names, as ArviZ's groups."""

from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.checks.observations import Observations
from stanbdctm.design.design import Design, take
from stanbdctm.design.log_priors import log_priors
from stanbdctm.errors import InputError, warn
from stanbdctm.posterior import arviz_bridge
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.predictive import simulate
from stanbdctm.posterior.run import Run
from stanbdctm.posterior.summary import reported

_WEIGHT = "survey weight"
_ARVIZ_NAMES = {
    "accept_stat": "acceptance_rate",
    "stepsize": "step_size",
    "treedepth": "tree_depth",
    "n_leapfrog": "n_steps",
    "divergent": "diverging",
}


def inference_data(
    posterior: Posterior, run: Run, rows: Observations, log_likelihood: bool, predictive: bool
) -> Any:
    """The summary's rows, group effects, sampler statistics and what else is asked for."""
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
    for prefix, terms in design.terms_by_prefix.items():
        for term in terms:
            for effect, (labels, values) in term.by_group(term.prepare(posterior.draws)).items():
                dimension, name = _variable(str(labels.name)), _variable(prefix + effect)
                dimension += " (group)" * (dimension in (*variables, "chain", "draw", "row"))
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
    response += " (response)" * (response in (*variables, *coords, "chain", "draw", "row"))
    total = int(rows.units.sum())
    if log_likelihood or predictive:
        limits.TABLE_CELLS.check(total * posterior.size, "to_arviz()", "loo() needs no such array.")
    if total <= limits.TABLE_CELLS.most // 10:
        units = np.repeat(np.arange(len(rows)), rows.units)
        index = rows.index[units]
        if isinstance(index, pd.DatetimeIndex) and index.tz:
            index = index.tz_convert(None)  # NetCDF has no time zones, so these are in UTC.
        plain = index.is_unique and not isinstance(index, pd.MultiIndex)
        coords["row"], dims[response] = index.to_numpy() if plain else np.arange(total), ["row"]

        groups["observed_data"] = {response: _shown(design, rows.low[units])}
        if design.spec.survey_weights is not None:
            groups["constant_data"] = {_WEIGHT: (rows.weights / rows.units)[units]}
            dims[_WEIGHT] = ["row"]
        if log_likelihood:
            log = np.vstack([log for _, log in rows.log_likelihood(posterior)])
            groups["log_likelihood"] = {response: by_chain(log[units])}
        if predictive:
            random = np.random.default_rng([run.seed, 1])
            drawn = simulate(posterior, take(rows.inputs, units), total, random)
            drawn = _as_recorded(design, drawn, rows.low[units], rows.high[units])
            groups["posterior_predictive"] = {response: by_chain(_shown(design, drawn))}
    return arviz_bridge.assemble(groups, coords, dims)


def _shown(design: Design, numbers: Array) -> Array:
    """Outcomes as ArviZ can plot them: their labels if those are numbers, or else 1, 2, ..."""
    values = numbers.astype(np.int64)
    if levels := design.response.levels:
        words = any(isinstance(level, str) for level in levels)
        values = values + 1 if words else np.array(levels, dtype=float)[values]
    return values.astype(np.int64) if (values == np.floor(values)).all() else values


def _as_recorded(design: Design, drawn: Array, low: Array, high: Array) -> Array:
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
    """xarray's trees take a slash for a path, and keep two names for the sampling axes."""
    return label.replace("/", "\N{DIVISION SLASH}") + " (term)" * (
        label in ("chain", "draw", "row")
    )
