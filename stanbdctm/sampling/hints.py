"""Reads the hints and couplings that place shrunk coefficients off the density's curvature."""

from dataclasses import replace
from functools import cache

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.priors.parameters import Hints, Parameter
from stanbdctm.sampling.curvature import Curvature
from stanbdctm.sampling.space import Space, coupled_values, prior_precision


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
