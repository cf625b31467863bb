"""The pilot, which finds the posterior's mode and how far to centre each coefficient."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

from stanbdctm.arrays import Array, Draws
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.engines.engine import IF_IT_STOPS
from stanbdctm.errors import EngineError
from stanbdctm.priors.parameters import OMEGA_GRID, Hints, Parameter
from stanbdctm.sampling.curvature import Curvature, steepness, stretch
from stanbdctm.sampling.space import Space, coupled_values, prior_precision

# Reads the hints and couplings that place shrunk coefficients off the density's curvature.


def read_hints(space: Space, point: Array, curvature: Curvature, at_mode: bool) -> Hints:
    """Each shrunk coefficient's precision from the data, with the scales held fixed."""
    draws = space.constrain(point[None])

    @cache
    def marginal(held: tuple[int, ...]) -> Array:
        """Each core coordinate's precision, with all but the `held` ones integrated out."""
        free = ~np.isin(curvature.core, held)
        values, vectors = np.linalg.eigh(curvature.core_precision()[np.ix_(free, free)])
        precision = np.zeros(space.size)
        precision[curvature.core[free]] = 1 / (vectors**2 @ (1 / np.maximum(abs(values), 1e-3)))
        return precision

    hints = {}
    for parameter in space.parameters:
        if parameter.kind == "shrunk":
            # Groups are compared with each other, so the uncertainty of their common level,
            # which the intercept shares, must not count against them.
            held = np.append(space.scales, space.coordinates(parameter.coupled_to))
            found = curvature.diagonal() if parameter.by_group else marginal(tuple(held))
            multiplier = space.placement(parameter, draws)[1][0]
            prior = prior_precision(parameter, draws)[0]
            precision = np.maximum(found[space.slices[parameter.name]] / multiplier**2 - prior, 0)
            # The placement follows this mean as the scale grows, so it is kept to three
            # standard deviations of what the prior predicts.
            most = 3 * np.sqrt(precision * (1 + precision / prior)) * at_mode
            mean = np.clip(draws[parameter.name][0] * (precision + prior), -most, most)
            hints[parameter.name] = _rounded(np.array([precision, mean]))
    return hints


def with_couplings(hinted: Space, space: Space, point: Array, curvature: Curvature) -> Space:
    """`hinted`, with a coupling for each vector that is coupled to others.

    The curvature at `point`, in `space`, says how the effects' mean moves with those others. The
    program adds coupling * (1, others) to the precision-weighted mean. So the coupling is those
    slopes times the precision, after a constant that makes the sum vanish at `point`.
    """
    draws, couplings = space.constrain(point[None]), {}
    for parameter in space.parameters:
        if parameter.coupled_to:
            precision = hinted.placement(parameter, draws)[1][0] ** -2
            slopes = _rounded(_slopes(parameter, space, draws, curvature) * precision[:, None])
            constant = _rounded(-slopes @ coupled_values(parameter, draws)[0, 1:])
            couplings[parameter.name] = np.column_stack([constant, slopes])
    return replace(hinted, couplings=couplings)


def _slopes(parameter: Parameter, space: Space, draws: Draws, curvature: Curvature) -> Array:
    """The change in each effect's mean for a unit of each parameter that it is coupled to.

    The scales are held fixed. The curvature is on the unconstrained scale, so the chain rule
    leads from there to the parameters' own.
    """
    others = space.coordinates(parameter.coupled_to)
    unconstrained = curvature.slopes(
        space.coordinates([parameter]), np.append(others, space.scales)
    )
    own_unit = _unit(parameter, space, draws)
    others_units = np.hstack([_unit(other, space, draws) for other in parameter.coupled_to])
    return np.asarray(unconstrained[:, : len(others)] * own_unit[:, None] / others_units)


def _unit(parameter: Parameter, space: Space, draws: Draws) -> Array:
    """How far a parameter moves when its unconstrained value moves by one."""
    if parameter.kind == "shrunk":
        return np.asarray(space.placement(parameter, draws)[1][0])
    if parameter.kind == "positive":
        return draws[parameter.name][0].reshape(-1)
    return np.ones(parameter.size)


def _rounded(values: Array) -> Array:
    """Four digits, so that the data file is short and the same on most machines."""
    return np.array([float(f"{value:.4g}") for value in values.ravel()]).reshape(values.shape)


# The pilot: a Laplace approximation that learns how much the data say about each coefficient.
#
# A coefficient with a learned prior scale samples badly when centred if the data say little, and
# when non-centred if they say much. The program places each one by its approximate conditional
# posterior instead, from hints found here. That placement's Jacobian integrates the coefficients
# out approximately, so the mode cannot run to a scale of zero as a centred model's does.


NEWTON_STEPS = 12

MANY_CELLS = 200_000
"""Rows times parameters. Beyond it a round of hints is costly, and one places the baseline."""

_NODES, _WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6

NEAR_MODE = 0.1
"""A distance in posterior standard deviations."""

NEAR_NORMAL, STEEP = 1.25, 2.5
"""On the pilot's steepness, which is 1 for a normal posterior."""


@dataclass(frozen=True)
class Pilot:
    """The hints, and the mode and curvature in the space that they define.

    `stretch` and `steepness` say how far the posterior is from normal. `gradient` is what is
    left of it at the mode. All are of the density averaged over `jitter`.
    """

    space: Space
    mode: Array
    curvature: Curvature
    stretch: Array
    steepness: float
    gradient: Array
    jitter: Array | None = None


class Averaged(Density):
    """The mean of log p(x + z jitter) over a standard normal z, by Gauss-Hermite quadrature.

    With few rows in each group, the joint mode fits the groups' effects too closely, and a learned
    link then takes the shape of what is left. The posterior averages over the effects instead. A
    `jitter` of one posterior sd in each effect, with random signs, does that as a variational
    bound would.
    """

    def __init__(self, density: Density, jitter: Array) -> None:
        self.model, self.jitter = density.model, jitter

    def __call__(self, point: Array) -> tuple[float, Array]:
        nodes = [Density.__call__(self, point + z * self.jitter) for z in _NODES]
        values, gradients = zip(*nodes, strict=True)
        return float(_WEIGHTS @ values), _WEIGHTS @ gradients

    def climb(self, start: Array) -> Array:
        """By SciPy's L-BFGS, since Stan's would not see the average."""

        def loss(point: Array) -> tuple[float, Array]:
            value, gradient = self(point)
            return min(-value, 1e300), -gradient

        options = {"maxiter": 1000, "ftol": 1e-8}
        mode = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return np.asarray(mode.x)


def averaged(density: Density, jitter: Array | None) -> Density:
    """The density averaged over this jitter, if there is one."""
    return density if jitter is None else Averaged(density, jitter)


def _jitter(space: Space) -> Array | None:
    """Hints give each effect a conditional sd near one. Only a learned link needs the average."""
    effects = space.coordinates(p for p in space.parameters if p.by_group)
    if not len(effects) or not any(p.sharpens for p in space.parameters):
        return None
    jitter = np.zeros(space.size)
    jitter[effects] = np.random.default_rng(0).choice([-1.0, 1.0], len(effects))
    return jitter


def run_pilot(
    code: str, data: dict[str, Any], parameters: list[Parameter], held: dict[str, Any]
) -> Pilot:
    """Alternate between finding the mode and reading hints off its curvature.

    `held` are data that hold some parameters in place, once a first mode is found without them.
    """
    data = data | even_penalties(parameters)
    fixed = as_json({name: values for name, values in data.items() if name not in held})

    def density_in(space: Space, hold: bool = True) -> Density:
        changing = space.stan_data() | (held if hold else {name: data[name] for name in held})
        text = f"{fixed[:-1]}, {as_json(changing)[1:]}" if changing else fixed
        return averaged(Density(code, text), jitter)

    space = Space(parameters, {p.name: np.zeros((2, p.size)) for p in parameters if p.prior_sd})
    point, jitter = np.concatenate([np.full(p.size, p.start) for p in parameters]), _jitter(space)
    if space.hints and not data["prior_only"]:
        space, point = _first_hints(density_in(space, hold=False), space, point)
        if held:
            space, point = _better_hints(density_in(space, hold=False), space, point, couple=False)
        if space.hints.keys() != {"baseline_coef"} or data["N"] * space.size < MANY_CELLS:
            space, point = _better_hints(density_in(space), space, point, couple=False)
        space, point = _better_hints(density_in(space), space, point, couple=True)
    density = density_in(space)
    point, curvature = _mode(density, space, point)
    around = (density, space, point, curvature)
    gradient = density(point)[1]
    return Pilot(space, point, curvature, stretch(*around), steepness(*around), gradient, jitter)


def _first_hints(density: Density, space: Space, start: Array) -> tuple[Space, Array]:
    """Precisions alone, from the curvature at the start: the new space, and a point in it."""
    curvature, point = Curvature.at(density, _finite(density, start), space), start.copy()
    # One Newton step for the groups: from effects of zero, thousands would drag their scale down.
    value, gradient = density(start)
    step = gradient[curvature.wide] / curvature.wide_diagonal
    for halvings in range(10):  # A Poisson's full step overshoots where counts are large.
        point[curvature.wide] = start[curvature.wide] + step / 2**halvings
        if density(point)[0] >= value:
            break
    hinted = Space(space.parameters, read_hints(space, point, curvature, at_mode=False))
    return hinted, hinted.carry(point, space)


def _better_hints(
    density: Density, space: Space, start: Array, couple: bool
) -> tuple[Space, Array]:
    """Precisions and means from the mode, and with `couple` how groups move with the rest."""
    point, curvature = _mode(density, space, start)
    correlations = space.coordinates(p for p in space.parameters if p.kind == "correlation")
    if len(correlations):
        # A correlation would pass one effect's information off as another's.
        point[correlations] = 0
        curvature = Curvature.at(density, _finite(density, point), space)
    hinted = Space(space.parameters, read_hints(space, point, curvature, at_mode=True))
    if couple:
        hinted = with_couplings(hinted, space, point, curvature)
    return hinted, hinted.carry(point, space)


def _finite(density: Density, point: Array) -> Array:
    if not np.isfinite(density(point)[0]):
        raise EngineError(
            "Stan's log density is not finite at the starting values. If the formula has an "
            "offset, it may be far too large: an exposure enters as offset(np.log(t)). "
            + IF_IT_STOPS
        )
    return point


def _mode(density: Density, space: Space, start: Array) -> tuple[Array, Curvature]:
    """The mode and the curvature there, by L-BFGS and then Newton's steps.

    L-BFGS stops at a tolerance relative to the log density, which on a million rows leaves it
    several standard deviations short.
    """
    point = _finite(density, density.climb(start))
    curvature = Curvature.at(density, point, space)
    for _ in range(NEWTON_STEPS):
        value, gradient = density(point)
        step = curvature.newton_step(gradient)
        if gradient @ step < NEAR_MODE**2:
            break
        trials = (point + step / 2**halvings for halvings in range(10))
        better = next((trial for trial in trials if density(trial)[0] > value), None)
        if better is None:
            break
        point, curvature = better, Curvature.at(density, better, space)
    return point, curvature


def even_penalties(parameters: list[Parameter]) -> dict[str, Array]:
    """Data that hold omega at one half. A mixture's mode would pick its narrowest member."""
    data = {}
    for parameter in parameters:
        if parameter.two_penalties:
            stem = parameter.name.removesuffix("_coef")
            data[f"{stem}_share"] = np.eye(parameter.size) / 2
            data[f"{stem}_log_det"] = np.zeros(len(OMEGA_GRID))
    return data
