"""Reads the hints and couplings that place shrunk coefficients off the density's curvature."""

from dataclasses import replace

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.priors.parameters import Hints, Parameter
from stanbdctm.sampling.curvature import Curvature
from stanbdctm.sampling.space import Space, leading, prior_precision


def read_hints(space: Space, point: Array, curvature: Curvature, at_mode: bool) -> Hints:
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


def with_couplings(hinted: Space, space: Space, point: Array, curvature: Curvature) -> Space:
    """`hinted`, with its groups following their leaders as they do around `point` in `space`."""
    draws = space.constrain(point[None])

    def unit(parameter: Parameter) -> Array:
        if parameter.kind == "shrunk":
            return np.asarray(space.placement(parameter, draws)[1][0])
        return draws[parameter.name] if parameter.kind == "positive" else np.ones(parameter.size)

    couplings = {}
    for parameter in space.parameters:
        if parameter.leaders:
            leaders = space.coordinates(parameter.leaders)
            given = np.append(leaders, space.scales)
            slopes = curvature.slopes(space.coordinates([parameter]), given)
            slopes = slopes[:, : len(leaders)] / np.hstack(list(map(unit, parameter.leaders)))
            precision = hinted.placement(parameter, draws)[1][0] ** -2
            coupling = _rounded(slopes * (unit(parameter) * precision)[:, None])
            constant = -coupling @ leading(parameter, draws)[0, 1:]
            couplings[parameter.name] = np.column_stack([_rounded(constant), coupling])
    return replace(hinted, couplings=couplings)


def _rounded(values: Array) -> Array:
    """Four digits, so that the data file is short and the same on most machines."""
    return np.array([float(f"{value:.4g}") for value in values.ravel()]).reshape(values.shape)
