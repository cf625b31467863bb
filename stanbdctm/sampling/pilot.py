"""The pilot: a Laplace approximation that learns how much the data say about each coefficient.

A coefficient with a learned prior scale samples badly when centred if the data say little, and
when non-centred if they say much. The program places each one by its approximate conditional
posterior instead, from hints found here. That placement's Jacobian integrates the coefficients
out approximately, so the mode cannot run to a scale of zero as a centred model's does.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.parameters import OMEGA_GRID, Parameter
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.errors import EngineError
from stanbdctm.sampling.curvature import Curvature
from stanbdctm.sampling.hints import read_hints, with_pulls
from stanbdctm.sampling.normality import steepness, stretch
from stanbdctm.sampling.space import Space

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
        hinted = Space(parameters, read_hints(space, point, curvature, number > 0))
        if number == ROUNDS:
            hinted = with_pulls(hinted, space, point, curvature)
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
