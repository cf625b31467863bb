"""How far a posterior is from its normal approximation."""

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.sampling.curvature import Curvature, LogDensity
from stanbdctm.sampling.space import Space

_REACH = 3
"""Standard deviations from the mode: about as far as a chain goes."""

_ALL = 150
"""Steepness looks along the first so many coefficients, and along a sample of the rest."""


def stretch(density: LogDensity, space: Space, mode: Array, curvature: Curvature) -> Array:
    """How much wider than its curvature says each scale's posterior is, by quadrature.

    A log scale has a long left tail where the data allow a term to vanish.
    """
    found, steps = np.ones(space.size), np.linspace(-7, 3, 21)
    sd = curvature.sd()
    for parameter in space.parameters:
        if parameter.name.endswith("_guide"):
            found[space.slices[parameter.name]] = 1.5
        elif parameter.hyper and parameter.kind == "positive":
            for i in range(space.size)[space.slices[parameter.name]]:
                own = sd[i]
                unit, along = min(own, 1.0), np.arange(space.size) == i
                log = np.array([density(mode + step * unit * along)[0] for step in steps])
                spread = np.sqrt(np.cov(steps, aweights=np.exp(log - log.max()), ddof=0)) * unit
                found[i] = np.clip(spread / own, min(1, 1 / own), 3)
    return found


def steepness(density: LogDensity, space: Space, mode: Array, curvature: Curvature) -> float:
    """The log density's worst fall along a coefficient, relative to a normal one's.

    The other coordinates move with it as the approximation has them, so a bent ridge is steep
    too. It is also measured where the scales are large, and coefficients reach furthest.
    """
    normal, root = np.zeros((1, space.size)), curvature.core_root
    is_scale = np.isin(curvature.core, space.scales)

    def along(row: Array) -> Array:
        normal[0, curvature.core] = row / np.linalg.norm(row)
        return np.asarray(curvature.deviations(normal)[0])

    raised = mode + 2 * sum(map(along, root[is_scale]))
    top, raised_top, falls = density(mode)[0], density(raised)[0], []
    rows = root[~is_scale]
    for row in [*rows[:_ALL], *rows[_ALL :: 1 + len(rows) // _ALL]]:
        away = _REACH * along(row)
        falls.append(top - min(density(mode + away)[0], density(mode - away)[0]))
        falls.append(raised_top - (density(raised + away)[0] + density(raised - away)[0]) / 2)
    return float(np.nanmax(falls) / (_REACH**2 / 2))
