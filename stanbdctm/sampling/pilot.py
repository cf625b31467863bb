"""The pilot: a Laplace approximation that learns how much the data say about each coefficient.

A coefficient with a learned prior scale samples badly when centred if the data say little, and
when non-centred if they say much. The program places each one by its approximate conditional
posterior instead, from hints found here. That placement's Jacobian integrates the coefficients
out approximately, so the mode cannot run to a scale of zero as a centred model's does.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.parameters import OMEGA_GRID, Hints, Parameter
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.errors import EngineError
from stanbdctm.sampling.curvature import Curvature
from stanbdctm.sampling.normality import steepness, stretch
from stanbdctm.sampling.space import Space, leading, prior_precision

ROUNDS = 2
NEWTON_STEPS = 12

NEAR_MODE = 0.1
"""A distance in posterior standard deviations."""


@dataclass(frozen=True)
class Pilot:
    """The hints, and the mode and curvature in the space that they define.

    `stretch` and `steepness` say how far the posterior is from normal.
    """

    space: Space
    mode: Array
    curvature: Curvature
    stretch: Array
    steepness: float


def run_pilot(code: str, data: dict[str, Any], parameters: list[Parameter]) -> Pilot:
    """Alternate between finding the mode and reading hints off its curvature."""
    fixed = as_json(data | _even_penalties(parameters))[:-1]
    shrunk = [parameter for parameter in parameters if parameter.kind == "shrunk"]
    space = Space(parameters, {p.name: np.zeros((2, p.size)) for p in shrunk})
    point = np.zeros(space.size)
    for parameter in parameters:
        point[space.slices[parameter.name]] = _start(parameter)

    def placed(space: Space) -> Density:
        return Density(code, fixed + (", " if shrunk else "") + as_json(space.stan_data())[1:])

    for number in range(ROUNDS + 1 if shrunk and not data["prior_only"] else 0):
        density = placed(space)
        if number:
            point, curvature = _mode(density, space, point)
        correlations = [space.slices[p.name] for p in parameters if p.kind == "correlation"]
        for place in correlations:
            # A correlation would pass one effect's information off as another's.
            point[place] = 0
        if correlations or not number:
            curvature = Curvature.at(density, _finite(density, point), space)
        if not number:
            # From effects of zero, thousands of groups would drag their scale to nothing.
            point[curvature.wide] += density(point)[1][curvature.wide] / curvature.wide_diagonal
        hinted = Space(parameters, _hints(space, point, curvature, number > 0))
        if number == ROUNDS:
            hinted = _pulled(hinted, space, point, curvature)
        space, point = hinted, hinted.carry(point, space)
    density = placed(space)
    point, curvature = _mode(density, space, point)
    around = (density, space, point, curvature)
    return Pilot(space, point, curvature, stretch(*around), steepness(*around))


def _finite(density: Density, point: Array) -> Array:
    if not np.isfinite(density(point)[0]):
        raise EngineError(
            "Stan's log density is not finite at the starting values. An offset far beyond "
            "the link's scale is the usual cause: an exposure enters as offset(np.log(x))."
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


def _even_penalties(parameters: list[Parameter]) -> dict[str, Array]:
    """Data that hold omega at one half. A mixture's mode would pick its narrowest member."""
    data = {}
    for parameter in parameters:
        if parameter.guided:
            stem = parameter.name.removesuffix("_coef")
            data[f"{stem}_share"] = np.eye(parameter.size) / 2
            data[f"{stem}_log_det"] = np.zeros(len(OMEGA_GRID))
    return data


def _start(parameter: Parameter) -> float:
    if parameter.name == "log_rise":
        return 1.5
    return -1.0 if parameter.hyper and parameter.kind == "positive" else 0.0


def _hints(space: Space, point: Array, curvature: Curvature, at_mode: bool) -> Hints:
    """Each shrunk coefficient's precision from the data, with the scales held fixed."""
    draws = space.constrain(point[None])
    free = ~np.isin(curvature.core, space.scales)
    values, vectors = np.linalg.eigh(curvature.core_precision()[np.ix_(free, free)])
    marginal = np.zeros(space.size)
    marginal[curvature.core[free]] = 1 / (vectors**2 @ (1 / np.maximum(abs(values), 1e-3)))

    hints = {}
    for parameter in space.parameters:
        if parameter.kind == "shrunk":
            # Groups are compared with each other, so the uncertainty of their common level,
            # which the intercept shares, must not count against them.
            found = curvature.diagonal() if parameter.by_group else marginal
            multiplier = space.placement(parameter, draws)[1][0]
            prior = prior_precision(parameter, draws)[0]
            precision = np.maximum(found[space.slices[parameter.name]] / multiplier**2 - prior, 0)
            # The placement follows this mean as the scale grows, so it is kept to three
            # standard deviations of what the prior predicts.
            most = 3 * np.sqrt(precision * (1 + precision / prior)) * at_mode
            mean = np.clip(draws[parameter.name][0] * (precision + prior), -most, most)
            hints[parameter.name] = _rounded(np.array([precision, mean]))
    return hints


def _pulled(hinted: Space, space: Space, point: Array, curvature: Curvature) -> Space:
    """`hinted`, with its groups following their leaders as they do around `point` in `space`."""
    draws = space.constrain(point[None])

    def unit(parameter: Parameter) -> Array:
        if parameter.kind == "shrunk":
            return np.asarray(space.placement(parameter, draws)[1][0])
        return draws[parameter.name] if parameter.kind == "positive" else np.ones(parameter.size)

    pulls = {}
    for parameter in space.parameters:
        if parameter.leaders:
            leaders = space.coordinates(parameter.leaders)
            given = np.append(leaders, space.scales)
            slopes = curvature.slopes(space.coordinates([parameter]), given)
            slopes = slopes[:, : len(leaders)] / np.hstack(list(map(unit, parameter.leaders)))
            precision = hinted.placement(parameter, draws)[1][0] ** -2
            pull = _rounded(slopes * (unit(parameter) * precision)[:, None])
            constant = -pull @ leading(parameter, draws)[0, 1:]
            pulls[parameter.name] = np.column_stack([_rounded(constant), pull])
    return replace(hinted, pulls=pulls)


def _rounded(values: Array) -> Array:
    """Four digits, so that the data file is short and the same on most machines."""
    return np.array([float(f"{value:.4g}") for value in values.ravel()]).reshape(values.shape)
