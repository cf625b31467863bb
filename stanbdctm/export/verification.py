"""Whether draws are from a program and its data, judged by recomputing their log density."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.plain.design import Plain
from stanbdctm.engines.cmdstan_chains import Chain
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.errors import InputError
from stanbdctm.export.folder import stored_json
from stanbdctm.priors.parameters import Hints, Parameter
from stanbdctm.program.plain import PlainOutline
from stanbdctm.sampling.problem import Problem
from stanbdctm.sampling.space import Space

CHECKED_DRAWS = 10
"""Of each chain."""

FEWEST_DIGITS = 6
_TRIALS = 8

Point = dict[str, Array]


@dataclass(frozen=True)
class _Recount:
    """The log density of a program that the draws may be from, and that program's parameters."""

    density: Density
    parameters: list[Parameter]

    def fits(self, chain: Chain) -> bool:
        """Whether the chain's lp__ is this density, to the digits that its file has."""
        checked = np.unique(np.linspace(0, len(chain) - 1, CHECKED_DRAWS).astype(int))
        points = [{p.name: chain.draws[p.name][i] for p in self.parameters} for i in checked]
        stated = chain.statistics["lp"][checked]
        digits = _digits(np.hstack([stated, *(np.ravel(v) for p in points for v in p.values())]))
        if digits < FEWEST_DIGITS:
            raise InputError(
                f"{chain.path} has too few digits to be checked. Sample with sig_figs=12."
            )
        try:
            density, noise = np.transpose([self._recomputed(p, digits) for p in points])
        except (RuntimeError, ValueError):  # Stan refuses a value outside its constraints.
            return False
        allowed = _rounding(stated, digits) + 5 * np.maximum(noise, np.median(noise))
        allowed += 1e-6 + 1e-9 * abs(stated)
        return bool((abs(density - stated) <= allowed).all())

    def _recomputed(self, point: Point, digits: int) -> tuple[float, float]:
        """The log density, and how much it typically moves when the last digits are rounded."""

        def free(values: Point) -> Array:
            return self.density.unconstrain(with_unit_rows(values, self.parameters))

        centre, random = free(point), np.random.default_rng(0)
        value, gradient = self.density(centre)
        moves = []
        for _ in range(_TRIALS):
            nudged = {
                name: values + _rounding(values, digits) * random.choice([-1, 1], values.shape)
                for name, values in point.items()
            }
            moves.append(gradient @ (free(nudged) - centre))
        return value, float(np.sqrt(np.mean(np.square(moves))))


def is_of_prior(
    chains: Sequence[Chain], posterior: Problem, plain: Plain | None, folder: Path
) -> bool:
    """Whether the chains sampled the prior, and not `posterior`. Anything else is refused."""
    design, parameters, misfits = posterior.design, posterior.outline.parameters, []
    problems = [posterior]
    if all(prior.family != "flat" for prior in design.priors.values()):
        problems.append(replace(posterior, prior_only=True))
    hints = _stored_hints(folder, parameters)
    for problem in problems:
        if plain:
            outline = PlainOutline.of(plain, prior_only=problem.prior_only)
            code, data = outline.code(), outline.data()
        else:
            space = Space(parameters, hints) if hints else problem.pilot.space
            code, data = problem.code(), problem.unhinted_data() | space.stan_data()
        recount = _Recount(
            Density(code, as_json(data)), plain.parameters() if plain else parameters
        )
        misfits.append(next((k for k, chain in enumerate(chains) if not recount.fits(chain)), -1))
        if misfits[-1] < 0:
            return problem.prior_only
    raise InputError(
        f"{chains[max(misfits)].path} is from another program, other priors or other data: its "
        "lp__ is not this model's log density at its draws. If you changed priors in the "
        "program, pass edited=True."
    )


def _stored_hints(folder: Path, parameters: list[Parameter]) -> Hints:
    """The fast program's lp__ follows its hints. They leave the posterior as it is."""
    data, shrunk = stored_json(folder / "data.json"), [p for p in parameters if p.kind == "shrunk"]
    try:
        return {p.name: np.array(data[f"{p.name}_hint"], float).reshape(2, p.size) for p in shrunk}
    except (ValueError, LookupError, TypeError):
        return {}


def with_unit_rows(draws: Point, parameters: list[Parameter]) -> Point:
    """Rounding leaves a correlation's Cholesky factor with rows that Stan would refuse."""
    factors = {p.name: draws[p.name] for p in parameters if p.kind == "correlation"}
    with np.errstate(invalid="ignore"):
        return draws | {
            n: v / np.linalg.norm(v, axis=-1, keepdims=True) for n, v in factors.items()
        }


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
