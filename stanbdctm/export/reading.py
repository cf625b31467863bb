"""The way back: a run made elsewhere, as the draws and the record that a fit holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.engines.base import STATISTICS
from stanbdctm.errors import InputError
from stanbdctm.export.chains import Chain, chain_files, read_chain
from stanbdctm.export.verification import source_of, with_unit_rows
from stanbdctm.posterior.health import Run
from stanbdctm.sampling.problem import Problem


def read_run(paths: Any, problem: Problem) -> tuple[dict[str, Array], Run]:
    """The draws in CmdStan's files, one chain after another, if they are this model's."""
    parameters = problem.design.parameters()
    chains = [read_chain(path, parameters) for path in chain_files(paths)]
    _check_alike(chains)
    prior_only = source_of(chains, problem).prior_only
    settings = chains[0].settings
    try:
        version = ".".join(settings[f"stan_version_{part}"] for part in ("major", "minor", "patch"))
        seed, warmup = int(settings["seed"]) % 2**32, int(settings["num_warmup"])
        adapt_delta = float(settings["delta"])
    except (KeyError, ValueError):
        raise InputError(
            f"{chains[0].path} is damaged: its comments do not give the settings."
        ) from None
    run = Run(
        method="nuts",
        engine="cmdstan",
        engine_version=f"CmdStan {version}, read from CSV",
        seed=seed,
        chains=len(chains),
        draws=len(chains[0]),
        warmup=warmup,
        adapt_delta=adapt_delta,
        prior_only=prior_only,
        statistics={name: np.stack([c.statistics[name] for c in chains]) for name in STATISTICS},
    )
    draws = {p.name: np.concatenate([chain.draws[p.name] for chain in chains]) for p in parameters}
    return with_unit_rows(draws, parameters), run


def _check_alike(chains: Sequence[Chain]) -> None:
    """Chains must be equally long, and a repeated one would pass for independent evidence."""
    first = chains[0]
    for number, chain in enumerate(chains):
        if len(chain) != len(first):
            raise InputError(
                f"{chain.path} has {len(chain):,} draws and {first.path} has {len(first):,}. "
                "Give the files of one run."
            )
        for other in chains[:number]:
            if np.allclose(chain.draws["intercept"], other.draws["intercept"], 1e-5, 0):
                raise InputError(
                    f"{other.path} and {chain.path} hold the same draws. Give each chain once, "
                    "and sample each with an id of its own."
                )
