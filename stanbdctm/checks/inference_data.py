"""A fit's draws under the user's names, as ArviZ's groups."""

from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.checks.observations import Observations
from stanbdctm.design.design import take
from stanbdctm.posterior import arviz_bridge
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.predictive import simulate
from stanbdctm.posterior.run import Run
from stanbdctm.posterior.summary import reported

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

    def by_chain(values: Array) -> Array:
        return np.moveaxis(values, -1, 0).reshape(run.chains, run.draws, *values.shape[:-1])

    variables = {_variable(label): by_chain(v) for label, v in reported(posterior).items()}
    coords: dict[str, Any] = {}
    dims: dict[str, list[str]] = {}
    for prefix, terms in design.parts.items():
        for term in terms:
            for effect, (labels, values) in term.by_group(term.prepare(posterior.draws)).items():
                dimension, name = _variable(str(labels.name)), _variable(prefix + effect)
                dimension += " (group)" * (dimension in (*variables, "chain", "draw", "row"))
                coords[dimension] = list(labels)
                variables[name], dims[name] = by_chain(values), [dimension]
    groups = {"posterior": variables}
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
        plain = index.is_unique and not isinstance(index, pd.MultiIndex)
        coords["row"], dims[response] = index.to_numpy() if plain else np.arange(total), ["row"]

        def outcomes(numbers: Array) -> Array:
            values = design.outcomes.values(numbers)
            return values.astype(np.int64) if (values == np.floor(values)).all() else values

        groups["observed_data"] = {response: outcomes(rows.low[units].astype(int))}
        if log_likelihood:
            log = np.vstack([log for _, log in rows.log_likelihood(posterior)])
            groups["log_likelihood"] = {response: by_chain(log[units])}
        if predictive:
            random = np.random.default_rng([run.seed, 1])
            drawn = simulate(posterior, take(rows.inputs, units), total, random)
            groups["posterior_predictive"] = {response: by_chain(outcomes(drawn))}
    return arviz_bridge.assemble(groups, coords, dims)


def _variable(label: str) -> str:
    """xarray's trees take a slash for a path, and keep two names for the sampling axes."""
    return label.replace("/", "\N{DIVISION SLASH}") + " (term)" * (
        label in ("chain", "draw", "row")
    )
