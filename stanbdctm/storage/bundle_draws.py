"""The way back from a bundle: the draws of a CmdStan run that was made elsewhere, as a fit.

The draws must be of the model. That is judged by recomputing their log density, lp__. Where the
priors were edited it cannot be, so their results and Stan's data file are compared instead.
"""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from stanbdctm.arguments import as_path
from stanbdctm.arrays import Array
from stanbdctm.data.table import as_frame
from stanbdctm.design.design import Design, reported
from stanbdctm.design.learn import without_unused_labels
from stanbdctm.design.survey import fitted_rows
from stanbdctm.engines.cmdstan import Chain, read_chain
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.engines.engine import STATISTICS
from stanbdctm.errors import InputError, some, warn
from stanbdctm.posterior.health import Run
from stanbdctm.priors.parameters import Parameter
from stanbdctm.records import Fitted, Prepared
from stanbdctm.sampling.finish import finished
from stanbdctm.sampling.problem import Problem
from stanbdctm.sampling.space import Space
from stanbdctm.stan.plain import Plain, PlainOutline, for_wave
from stanbdctm.storage.bundle import DESIGN, SOMETIMES, stored_json
from stanbdctm.storage.fits import read_model
from stanbdctm.storage.migrations import OLD_BUNDLE_ADVICE
from stanbdctm.version import __version__


def read_chains(paths: Any) -> list[Chain]:
    """The chains that an argument names. A folder stands for CmdStan's CSV files in it."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes | os.PathLike)
    chains: list[Chain] = []
    try:
        for path in map(as_path, paths if several else [paths]):
            files = list(filter(_is_output, path.glob("*.csv"))) if path.is_dir() else [path]
            if not files:
                raise InputError(f"{path} holds none of CmdStan's CSV files. Sample first.")
            chains += map(read_chain, sorted(files, key=_natural_order))
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
    if not chains:
        raise InputError("No files were given. Name CmdStan's CSV files, or their folder.")
    return chains


def _is_output(path: Path) -> bool:
    """An empty file counts: it may be a chain that died, which must not go unnoticed."""
    if not path.is_file() or SOMETIMES.fullmatch(path.name):
        return False
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(1) in ("#", "")


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(20) for part in re.split(r"(\d+)", path.name)]


def check_one_run(chains: Sequence[Chain], parameters: Sequence[str]) -> None:
    """Chains must be finite and equally long. A repeated one would pass for more evidence."""
    first = chains[0]
    for number, chain in enumerate(chains):
        for name, values in ({p: chain.draws[p] for p in parameters} | chain.statistics).items():
            if not np.isfinite(values).all():
                raise InputError(f"{chain.path} is damaged: a value of {name} is not a number.")
        if len(chain) != len(first):
            raise InputError(
                f"{chain.path} has {len(chain):,} draws and {first.path} has {len(first):,}. "
                "Give the files of one run."
            )
        for other in chains[:number]:
            if np.allclose(chain.draws[parameters[0]], other.draws[parameters[0]], 1e-5, 0):
                raise InputError(
                    f"{other.path} and {chain.path} hold the same draws. Give each chain once, "
                    "and sample each with an id of its own."
                )


# Checking draws by their log density


CHECKED_DRAWS = 10
"""Of each chain."""

FEWEST_DIGITS = 6
_TRIALS = 8

Point = dict[str, Array]

Source = tuple[Prepared, Plain | None]
"""A model that draws may be from, with its plain program, or with None for its fast one."""


@dataclass(frozen=True)
class _LogDensity:
    """The log density of a program that the draws may be from, and that program's parameters."""

    density: Density
    parameters: list[Parameter]

    def matches(self, chain: Chain) -> bool:
        """Whether the chain's lp__ is this density, to the digits that its file has."""
        checked = np.unique(np.linspace(0, len(chain) - 1, CHECKED_DRAWS).astype(int))
        points = [{p.name: chain.draws[p.name][i] for p in self.parameters} for i in checked]
        stated = chain.statistics["lp"][checked]
        digits = _digits(np.hstack([stated, *(np.ravel(v) for p in points for v in p.values())]))
        if digits < FEWEST_DIGITS:
            advice = "Sample with sig_figs=12."
            raise InputError(f"{chain.path} has too few digits to be checked. {advice}")
        try:
            density, noise = np.transpose([self._recomputed(p, digits) for p in points])
        except (RuntimeError, ValueError):  # Stan refuses a value outside its constraints.
            return False
        allowed = _rounding(stated, digits) + 5 * np.maximum(noise, np.median(noise))
        allowed += 1e-6 + 1e-9 * abs(stated)
        return bool((abs(density - stated) <= allowed).all())

    def _recomputed(self, point: Point, digits: int) -> tuple[float, float]:
        """The log density, and how much it typically moves when the last digits are rounded."""

        def unconstrained(values: Point) -> Array:
            return self.density.unconstrain(with_unit_rows(values, self.parameters))

        centre, random = unconstrained(point), np.random.default_rng(0)
        value, gradient = self.density(centre)
        moves = []
        for _ in range(_TRIALS):
            nudged = {
                name: values + _rounding(values, digits) * random.choice([-1, 1], values.shape)
                for name, values in point.items()
            }
            moves.append(gradient @ (unconstrained(nudged) - centre))
        return value, float(np.sqrt(np.mean(np.square(moves))))


def is_of_prior(
    chains: Sequence[Chain], posterior: Problem, plain: Plain | None, folder: Path
) -> bool:
    """Whether the chains sampled the prior, and not `posterior`. Anything else is refused."""
    design, parameters, misfits = posterior.design, posterior.outline.parameters, []
    problems = [posterior]
    if all(prior.family != "flat" for prior in design.priors.values()):
        problems.append(replace(posterior, prior_only=True))
    stored = _stored_space(folder, parameters)
    for problem in problems:
        if plain:
            outline = PlainOutline.of(plain, prior_only=problem.prior_only)
            code, data = outline.code(), outline.data()
        else:
            space = stored if stored and stored.hints else problem.pilot.space
            code, data = problem.code(), problem.unhinted_data() | space.stan_data()
        declared = plain.parameters() if plain else parameters
        density = _LogDensity(Density(code, as_json(data)), declared)
        misfits.append(next((k for k, c in enumerate(chains) if not density.matches(c)), -1))
        if misfits[-1] < 0:
            return problem.prior_only
    raise InputError(
        f"{chains[max(misfits)].path} is from another program, other priors or other data: its "
        "lp__ is not this model's log density at its draws. If you changed priors in the "
        "program, pass edited=True."
    )


def _stored_space(folder: Path, parameters: list[Parameter]) -> Space | None:
    """The exported non-centring, on which the fast program's lp__ depends but not the posterior."""
    data, shrunk = stored_json(folder / "data.json"), [p for p in parameters if p.kind == "shrunk"]
    try:
        hints = {p.name: np.array(data[f"{p.name}_hint"], float).reshape(2, p.size) for p in shrunk}
        blurs = {
            name: np.array(data[name], float).reshape(neutral.shape)
            for name, neutral in Space(parameters, hints).stan_data().items()
            if name.endswith("_blur") and name in data
        }
    except (ValueError, LookupError, TypeError):
        return None
    return Space(parameters, hints, blurs)


def with_unit_rows(draws: Point, parameters: list[Parameter]) -> Point:
    """Rounding leaves a correlation's Cholesky factor with rows that Stan would refuse."""
    factors = {p.name: draws[p.name] for p in parameters if p.kind == "correlation"}
    with np.errstate(invalid="ignore"):
        rows = {name: f / np.linalg.norm(f, axis=-1, keepdims=True) for name, f in factors.items()}
    return draws | rows


def _digits(values: Array) -> int:
    """How many significant digits the values were written with, up to 12."""
    for digits in range(1, 12):
        if np.allclose([float(f"{v:.{digits}g}") for v in values], values, rtol=1e-14, atol=0):
            return digits
    return 12


def _rounding(values: Array, digits: int) -> Array:
    """Half a unit in the last digit."""
    with np.errstate(divide="ignore"):
        return np.asarray(0.5 * 10 ** (np.floor(np.log10(abs(values))) + 1 - digits))


# Checking the draws of an edited program


_LINK = re.compile(r"where F is (.+) and$", re.MULTILINE)
_IN_USERS_UNITS = re.compile(
    r"(threshold|\w*beta|\w+_beta_sd)\[\d+\]|log_rate|zero_log_odds|intercept_at_zero"
)


def check_edited(
    chains: Sequence[Chain], problem: Problem, plain: Plain | None, folder: Path
) -> None:
    """Refuse draws that differ from this problem's in more than their priors."""
    _check_results(chains, problem.design, plain.renamed() if plain else {})
    code, data = problem.code(), problem.unhinted_data()
    if plain:
        outline = PlainOutline.of(plain)
        code, data = outline.code(), outline.data()
    # The responses and the link leave no trace in the results, so the files must show them.
    for name in {PureWindowsPath(c.settings.get("file", "data.json")).name for c in chains}:
        if not (stored := stored_json(chains[0].path.parent / name) or stored_json(folder / name)):
            warn(
                f"Stan's data file {name} is neither in the bundle nor beside the draws, so "
                "nothing confirms that the draws are of this table's responses."
            )
        for item in sorted(data.keys() & stored.keys() - {"prior_only"}):
            if not _same(stored[item], data[item]):
                raise InputError(f"The draws are of other data: {name} has another {item}.")
    if (program := folder / "model.stan").is_file():
        stated = _LINK.findall(program.read_text("utf-8", "replace"))
        if stated and stated != _LINK.findall(code):
            raise InputError(f"The draws are of other data or another model: see {program}'s link.")
    words = set(re.findall(r"\w+", re.sub("//.*", "", code)))
    words |= {parameter.name for parameter in problem.outline.parameters}
    if added := [name for name in chains[0].draws if name not in words]:
        warn(
            f"The fit leaves out {some(added)}, which the exported program does not have. Its "
            "predictions follow the exported likelihood."
        )


def _check_results(chains: Sequence[Chain], design: Design, renamed: dict[str, str]) -> None:
    """Refuse draws whose thresholds and coefficients are not what this design makes of them.

    An edited prior leaves that map as it is. Other centres or units of covariates do not.
    """
    parameters = design.parameters()
    for chain in chains:
        draws = {p.name: chain.draws[p.name][:CHECKED_DRAWS] for p in parameters}
        for row in reported(design, with_unit_rows(draws, parameters)):
            name, _, place = (stan := renamed.get(row.stan, row.stan)).rstrip("]").partition("[")
            if name not in chain.draws or not _IN_USERS_UNITS.fullmatch(stan):
                continue
            columns = chain.draws[name].reshape(len(chain), -1)
            stated = columns.take(int(place or 1) - 1, 1, mode="clip")
            if not np.allclose(stated[:CHECKED_DRAWS], row.draws, 1e-3, 0.01 * stated.std()):
                raise InputError(
                    f"{chain.path} is from other data or another formula: its {row.stan} is not "
                    f"this model's {row.label} at its draws."
                )


def _same(stored: Any, expected: Any) -> bool:
    try:
        stored, expected = np.array(stored, float).ravel(), np.ravel(expected)
    except (ValueError, TypeError):
        return False
    return len(stored) == len(expected) and np.allclose(stored, expected, 1e-6, 1e-6)


# From the files to a fit


def bundled_fit(folder: Path, paths: Any, table: Any, edited: bool) -> Fitted:
    """The fit of a bundle's design, to the exported rows or to a survey's later wave in `table`."""
    release = str(stored_json(folder / "settings.json").get("stanbdctm", __version__))
    if not (folder / DESIGN).exists():
        advice = OLD_BUNDLE_ADVICE.get(
            release, "Give the folder that export wrote, with all its files."
        )
        raise InputError(f"{folder} has no {DESIGN}. {advice}")
    model, chains = read_model(folder / DESIGN), read_chains(folder if paths is None else paths)
    if table is None:
        sources = _styles(model, folder)
        advice = "If Stan was given other rows, pass those as table=."
    else:
        sources = [(wave, wave.plain) for wave in _waves(model, table)]
        advice = "table= must hold the rows that with_rows was given, in the same order."
    try:
        return _fitted(chains, sources, folder, edited, advice, by_density=not edited)
    except InputError:
        if edited or release == __version__:
            raise
    fit = _fitted(chains, sources, folder, edited, advice, by_density=False)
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
    advice = OLD_BUNDLE_ADVICE.get(
        str(stored_json(folder / "settings.json").get("stanbdctm")),
        "Build the model as it was at export, and keep the bundle's data.json beside the draws. "
        "stanbdctm.read_bundle needs no model.",
    )
    return _fitted(chains, _styles(model, folder), folder, edited, advice, by_density=not edited)


def _styles(model: Prepared, folder: Path) -> list[Source]:
    """The model's two programs, with the bundle's style first."""
    sources: list[Source] = [(model, None), (model, model.plain)]
    is_plain = stored_json(folder / "settings.json").get("style") == "plain"
    return sources[::-1] if is_plain else sources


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
    sources: list[Source],
    folder: Path,
    edited: bool,
    advice: str,
    by_density: bool,
) -> Fitted:
    """The fit of the first source that the draws are from. Their columns rule most out."""
    refusals = []
    for model, plain in sources:
        if _unlike_columns(chains, model, plain):
            continue
        check_one_run(chains, [p.name for p in (plain or model.design).parameters()])
        try:
            draws, run = _checked_run(chains, (model, plain), folder, edited, by_density)
        except InputError as error:
            refusals.append(str(error))
        else:
            return Fitted.of(model, *finished(model.problem, model.frame, draws, run))
    refusal = refusals[0] if refusals else _unlike_columns(chains, *sources[0])
    raise InputError(f"{refusal} {advice}")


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
    chains: list[Chain], source: Source, folder: Path, edited: bool, by_density: bool
) -> tuple[dict[str, Array], Run]:
    """The draws, one chain after another. With `by_density`, their lp__ must be the model's."""
    model, plain = source
    problem, parameters, settings = model.problem, model.design.parameters(), chains[0].settings
    if by_density:
        prior_only = is_of_prior(chains, problem, plain, folder)
    if plain:
        random = np.random.default_rng(0)
        chains = [replace(chain, draws=plain.to_fast(chain.draws, random)) for chain in chains]
    if not by_density:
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
