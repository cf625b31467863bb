"""The way back: a run made elsewhere, as a fit."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.idle import without_unused_labels
from stanbdctm.design.plain.design import Plain
from stanbdctm.design.plain.wave import for_wave
from stanbdctm.design.survey import fitted_rows
from stanbdctm.engines.base import STATISTICS
from stanbdctm.engines.cmdstan_chains import Chain
from stanbdctm.errors import InputError, some, warn
from stanbdctm.export.bundle import DESIGN
from stanbdctm.export.chains import check_one_run, read_chains
from stanbdctm.export.edited import check_edited
from stanbdctm.export.folder import stored_json
from stanbdctm.export.verification import is_of_prior, with_unit_rows
from stanbdctm.posterior.run import Run
from stanbdctm.records import Fitted, Prepared
from stanbdctm.sampling.finish import finished
from stanbdctm.storage.fits import read_model
from stanbdctm.tables.table import as_frame
from stanbdctm.version import __version__

_UPGRADES = {
    **dict.fromkeys(
        ("0.1.0", "0.2.0"),
        "The bundle is from an older release. Read its draws with stanbdctm 0.3.0, and save "
        "the fit, which this one opens.",
    ),
    "0.3.0": "The bundle is from stanbdctm 0.3.0. Pass its draws to read_draws of the model as it "
    'was then, where counts had link="logit", and an exposure family="count", link="cloglog".',
}
"""The way on, for each release whose bundles hold no design."""


def bundled_fit(folder: Path, paths: Any, table: Any, edited: bool) -> Fitted:
    """The fit of a bundle's own design, to its own rows or to those of a wave."""
    release = str(stored_json(folder / "settings.json").get("stanbdctm", __version__))
    if not (folder / DESIGN).exists():
        way_on = _UPGRADES.get(release, "Give the folder that export wrote, with all its files.")
        raise InputError(f"{folder} has no {DESIGN}. {way_on}")
    model, chains = read_model(folder / DESIGN), read_chains(folder if paths is None else paths)
    if table is None:
        sources = [(model, plain) for plain in _styles(model, folder)]
        way_on = "If Stan was given other rows, pass those as table=."
    else:
        sources = [(wave, wave.plain) for wave in _waves(model, table)]
        way_on = "table= must hold the rows that with_rows was given, in the same order."
    try:
        return _fitted(chains, sources, folder, edited, way_on, recount=not edited)
    except InputError:
        if edited or release == __version__:
            raise
    fit = _fitted(chains, sources, folder, edited, way_on, recount=False)
    warn(
        f"The draws' lp__ is not that of today's program, but stanbdctm {release[:20]} wrote "
        "theirs. Their priors are taken to be the exported ones."
    )
    return fit


def fit_from_draws(model: Prepared, paths: Any, edited: bool) -> Fitted:
    """The fit of a model that the user has built again."""
    chains = read_chains(paths)
    beside = chains[0].path.absolute().parent
    inside = any((beside / name).exists() for name in ("data.json", "settings.json"))
    folder = beside if inside else beside.parent
    way_on = _UPGRADES.get(
        str(stored_json(folder / "settings.json").get("stanbdctm")),
        "Build the model as it was at export, and keep the bundle's data.json beside the draws. "
        "stanbdctm.read_bundle needs no model.",
    )
    sources = [(model, plain) for plain in _styles(model, folder)]
    return _fitted(chains, sources, folder, edited, way_on, recount=not edited)


def _styles(model: Prepared, folder: Path) -> list[Plain | None]:
    """The plain program and the fast one, which is None. The bundle's own comes first."""
    is_plain = stored_json(folder / "settings.json").get("style") == "plain"
    return [model.plain, None] if is_plain else [None, model.plain]


def _waves(first: Prepared, table: Any) -> list[Prepared]:
    """The model of a wave with its own groups, and with the first table's if it has no others."""
    frame = fitted_rows(first.design.spec, as_frame(table), "error")[0]
    if not len(frame := frame[Prepared(first.design, frame).weights > 0]):
        raise InputError("The table has no rows with a weight.")
    frame = without_unused_labels(first.design, frame)
    waves = [Prepared(for_wave(first.design, frame, new), frame) for new in (True, False)]
    with suppress(InputError):
        waves[1].design.read(frame, quiet=True)
        return waves
    return waves[:1]


def _fitted(
    chains: list[Chain],
    sources: list[tuple[Prepared, Plain | None]],
    folder: Path,
    edited: bool,
    way_on: str,
    recount: bool,
) -> Fitted:
    """The fit of the first source that the draws are from. Their columns rule most out."""
    refusals = []
    for model, plain in sources:
        if _unlike_columns(chains, model, plain):
            continue
        check_one_run(chains, [p.name for p in (plain or model.design).parameters()])
        try:
            draws, run = _checked_run(chains, model, plain, folder, edited, recount)
        except InputError as error:
            refusals.append(str(error))
        else:
            return Fitted.of(model, *finished(model.problem, model.frame, draws, run))
    refusal = refusals[0] if refusals else _unlike_columns(chains, *sources[0])
    raise InputError(f"{refusal} {way_on}")


def _unlike_columns(chains: list[Chain], model: Prepared, plain: Plain | None) -> str:
    """The refusal of files whose parameters are not this program's, or nothing."""
    parameters = (plain or model.design).parameters()
    for chain in chains:
        shapes = {name: values.shape[1:] for name, values in chain.draws.items()}
        if unlike := [p.name for p in parameters if shapes.get(p.name) != p.shape]:
            return (
                f"{chain.path} is from another program or other data: its columns differ from "
                f"this model's at {some(unlike, 3)}."
            )
    return ""


def _checked_run(
    chains: list[Chain],
    model: Prepared,
    plain: Plain | None,
    folder: Path,
    edited: bool,
    recount: bool,
) -> tuple[dict[str, Array], Run]:
    """The draws, one chain after another. With `recount`, their lp__ must be the model's."""
    problem, parameters, settings = model.problem, model.design.parameters(), chains[0].settings
    if recount:
        prior_only = is_of_prior(chains, problem, plain, folder)
    if plain:
        random = np.random.default_rng(0)
        chains = [replace(chain, draws=plain.to_fast(chain.draws, random)) for chain in chains]
    if not recount:
        check_edited(chains, problem, plain, folder)
        prior_only = stored_json(folder / "settings.json").get("prior_only") is True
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
