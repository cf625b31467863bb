"""The way back: a run made elsewhere, as the draws and the record that a fit holds."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.plain.design import Plain
from stanbdctm.engines.base import STATISTICS
from stanbdctm.errors import InputError
from stanbdctm.export.chains import Chain, chain_files, read_chain
from stanbdctm.export.edited import check_edited
from stanbdctm.export.verification import is_of_prior, with_unit_rows
from stanbdctm.posterior.run import Run
from stanbdctm.records import Prepared
from stanbdctm.sampling.problem import Problem


def read_run(paths: Any, model: Prepared, edited: bool) -> tuple[dict[str, Array], Run]:
    """The draws in CmdStan's files, one chain after another."""
    files, refusals = chain_files(paths), []
    for plain in _styles(model, files[0]):
        try:
            return _read(files, model.problem, plain, edited)
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def _styles(model: Prepared, path: Path) -> Iterator[Plain | None]:
    """The programs that may have made a file. The refusal of the first is the one to show."""
    beside, style = path.absolute().parent, None
    for folder in (beside.parent, beside):
        with suppress(OSError, ValueError, AttributeError, RecursionError):
            style = json.loads((folder / "settings.json").read_bytes()).get("style", "fast")
    if style == "plain":
        yield model.plain
    yield None
    if style != "plain":
        yield model.plain


def _read(
    files: list[Path], problem: Problem, plain: Plain | None, edited: bool
) -> tuple[dict[str, Array], Run]:
    parameters = problem.design.parameters()
    chains = [read_chain(path, plain.parameters() if plain else parameters) for path in files]
    _check_alike(chains)
    prior_only = not edited and is_of_prior(chains, problem, plain)
    if plain:
        random = np.random.default_rng(0)
        chains = [replace(chain, draws=plain.to_fast(chain.draws, random)) for chain in chains]
    if edited:
        check_edited(chains, problem, plain)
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
        edited=edited,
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
