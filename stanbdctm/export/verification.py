"""Whether draws are from a program and its data, judged by recomputing their log density."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain as chained
from pathlib import Path
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.plain.design import Plain
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.errors import InputError
from stanbdctm.export.chains import Chain
from stanbdctm.priors.parameters import Hints, Parameter
from stanbdctm.program.plain import PlainOutline
from stanbdctm.sampling.problem import Problem
from stanbdctm.sampling.space import Space, prior_precision

CHECKED_DRAWS = 10
"""Of each chain."""

FEWEST_DIGITS = 6
_TRIALS = 8
_HINT_ERROR = 0.01
"""How far, relatively, another machine's pilot may put a hint from this one's."""

Point = dict[str, Array]


@dataclass(frozen=True)
class Candidate:
    """A program that the draws may be from. lp__ includes a Jacobian that follows any hints."""

    code: str
    data: dict[str, Any]
    prior_only: bool
    space: Space
    hint_error: float = 0

    @classmethod
    def of(cls, problem: Problem, space: Space, hint_error: float) -> "Candidate":
        """The fast program, with the hints of a space."""
        data = problem.unhinted_data() | space.stan_data()
        return cls(problem.code(), data, problem.prior_only, space, hint_error)

    def first_misfit(self, chains: Sequence[Chain]) -> Chain | None:
        """The first chain with a draw whose lp__ is not this problem's."""
        density = Density(self.code, as_json(self.data))
        return next((chain for chain in chains if not self._fits(density, chain)), None)

    def _fits(self, density: Density, chain: Chain) -> bool:
        checked = np.unique(np.linspace(0, len(chain) - 1, CHECKED_DRAWS).astype(int))
        points = [{name: values[i] for name, values in chain.draws.items()} for i in checked]
        stated = chain.statistics["lp"][checked]
        digits = _digits(np.hstack([stated, *(np.ravel(v) for p in points for v in p.values())]))
        if digits < FEWEST_DIGITS:
            raise InputError(
                f"{chain.path} has too few digits to be checked. Sample with sig_figs=12."
            )
        try:
            found, noise = np.transpose([self._recomputed(density, p, digits) for p in points])
        except (RuntimeError, ValueError):  # Stan refuses a value outside its constraints.
            return False
        allowed = _rounding(stated, digits) + 5 * np.maximum(noise, np.median(noise))
        allowed += 1e-6 + 1e-9 * abs(stated) + np.array([self._slack(p) for p in points])
        return bool((abs(found - stated) <= allowed).all())

    def _recomputed(self, density: Density, point: Point, digits: int) -> tuple[float, float]:
        """The log density, and how much it typically moves when the last digits are rounded."""

        def free(values: Point) -> Array:
            exact = with_unit_rows(values, self.space.parameters)
            return density.unconstrain(exact)

        centre, random = free(point), np.random.default_rng(0)
        value, gradient = density(centre)
        moves = []
        for _ in range(_TRIALS):
            nudged = {
                name: values + _rounding(values, digits) * random.choice([-1, 1], values.shape)
                for name, values in point.items()
            }
            moves.append(gradient @ (free(nudged) - centre))
        return value, float(np.sqrt(np.mean(np.square(moves))))

    def _slack(self, point: Point) -> float:
        """What slightly different hints would change in the log Jacobian."""
        draw, total = {name: values[None] for name, values in point.items()}, 0.0
        for parameter in self.space.parameters:
            if self.hint_error and parameter.kind == "shrunk":
                precision = self.space.evidence(parameter, draw)[0]
                total += np.sum((precision / (precision + prior_precision(parameter, draw))) ** 2)
        return float(self.hint_error / 2 * np.sqrt(total))


def is_of_prior(chains: Sequence[Chain], posterior: Problem, plain: Plain | None) -> bool:
    """Whether the chains sampled the prior, and not `posterior`. Anything else is refused."""
    misfits = []
    for candidate in _candidates(posterior, plain, chains[0]):
        if (misfit := candidate.first_misfit(chains)) is None:
            return candidate.prior_only
        misfits.append(misfit)
    furthest = next(c for c in reversed(chains) if any(c is misfit for misfit in misfits))
    raise InputError(
        f"{furthest.path} is from another program, other priors or other data: its lp__ is not "
        "this model's log density at its draws. Build the model as it was at export, and keep "
        "the bundle's data.json, unedited, beside the draws. If you changed priors in "
        "model.stan, pass edited=True (--edited)."
    )


def _candidates(posterior: Problem, plain: Plain | None, chain: Chain) -> Iterator[Candidate]:
    """The bundle's hints if they can be found, which spares the pilot, and then our own."""
    design, parameters = posterior.design, posterior.outline.parameters
    problems = [posterior]
    if all(prior.family != "flat" for prior in design.priors.values()):
        problems.append(Problem(design, posterior.rows, prior_only=True))
    if plain:
        outlines = [PlainOutline.of(plain, prior_only=p.prior_only) for p in problems]
        return (
            Candidate(own.code(), own.data(), own.prior_only, Space(parameters, {}))
            for own in outlines
        )
    folder = chain.path.absolute().parent
    hints = _stored_hints(folder, parameters) or _stored_hints(folder.parent, parameters)
    stored = [Candidate.of(p, Space(parameters, hints), 0) for p in problems if hints]
    own = (Candidate.of(p, p.pilot.space, 0 if hints else _HINT_ERROR) for p in problems)
    return chained(stored, own)


def _stored_hints(folder: Path, parameters: list[Parameter]) -> Hints:
    """Hints leave the posterior as it is, so any that have the right shape can be trusted."""
    shrunk = [parameter for parameter in parameters if parameter.kind == "shrunk"]
    try:
        data: Any = json.loads((folder / "data.json").read_bytes()) if shrunk else {}
        return {p.name: np.array(data[f"{p.name}_hint"], float).reshape(2, p.size) for p in shrunk}
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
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
