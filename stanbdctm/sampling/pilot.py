"""The pilot: a Laplace approximation that also learns how far to centre each coefficient.

A coefficient with a learned prior sd s samples badly when centred if the data say little, and when
non-centred if they say much. So it is partially non-centred. If the data give it a likelihood with
precision t and mean m, Stan samples z, where

    coefficient = t m / (t + 1 / s^2) + z / sqrt(t + 1 / s^2).

The program's data call (t, t m) a hint, and no hint changes the posterior. The Jacobian of that map
integrates the coefficients out approximately, so the mode cannot run to s = 0 as a centred model's
does. The pilot alternates between finding the mode and reading the hints off its curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from stanbdctm.arrays import Array
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.engines.engine import IF_IT_STOPS
from stanbdctm.errors import EngineError
from stanbdctm.priors.parameters import OMEGA_GRID, Parameter
from stanbdctm.sampling.coupling import Coupler, rounded
from stanbdctm.sampling.curvature import Curvature, climbed, positive_eigh, steepness
from stanbdctm.sampling.space import Space, prior_precision


@dataclass(frozen=True)
class Pilot:
    """The partially non-centred `space`, and the mode and the curvature in it.

    `steepness` says how far the posterior is from normal, and `gradient` is what is left of it at
    the mode. All are of the density averaged over any `jitter`.
    """

    space: Space
    mode: Array
    curvature: Curvature
    steepness: float
    gradient: Array
    jitter: Array | None = None


def run_pilot(
    code: str, data: dict[str, Any], parameters: list[Parameter], pinning: dict[str, Any]
) -> Pilot:
    """Start non-centred, improve the hints in up to four rounds, and find the mode under the last.

    `pinning` are data that hold some parameters in place, once a first mode is found without them.
    """
    data, jitter = data | even_penalties(parameters), None
    unchanging = as_json({name: values for name, values in data.items() if name not in pinning})

    def density_in(space: Space) -> Density:
        changing = space.stan_data() | {name: data[name] for name in pinning}
        text = f"{unchanging[:-1]}, {as_json(changing)[1:]}" if changing else unchanging
        return Density(code, text) if jitter is None else Averaged(Density(code, text), jitter)

    space = Space(parameters, {p.name: np.zeros((2, p.size)) for p in parameters if p.prior_sd})
    point = np.concatenate([np.full(p.size, p.start) for p in parameters])
    effects = space.coordinates(p for p in parameters if p.by_group)
    if len(effects) and any(p.of_link for p in parameters):
        jitter = np.zeros(space.size)
        jitter[effects] = np.random.default_rng(0).choice([-1.0, 1.0], len(effects))
    if space.hints and not data["prior_only"]:
        space, point = _hints_at_start(density_in(space), space, point)
        if pinning:
            space, point = _hints_at_mode(density_in, space, point)
            data |= pinning
        if space.hints.keys() != {"baseline_coef"}:  # One round is enough for a baseline.
            space, point = _hints_at_mode(density_in, space, point, any(p.path for p in parameters))
        space, point = _hints_at_mode(density_in, space, point, couple=True)
    density = density_in(space)
    mode, curvature = _find_mode(density, space, point)
    steep = steepness(density, space, mode, curvature)
    return Pilot(space, mode, curvature, steep, density(mode)[1], jitter)


def even_penalties(parameters: list[Parameter]) -> dict[str, Array]:
    """Data that hold omega at one half. A mixture's mode would pick its narrowest member."""
    data = {}
    for parameter in parameters:
        if parameter.two_penalties:
            stem = parameter.name.removesuffix("_coef")
            data[f"{stem}_share"] = np.eye(parameter.size) / 2
            data[f"{stem}_log_det"] = np.zeros(len(OMEGA_GRID))
    return data


class Averaged(Density):
    """E log p(x + z jitter) for a standard normal z, by three-point Gauss-Hermite quadrature.

    With few rows in each group, the joint mode fits the groups' effects too closely, and a learned
    link then takes the shape of what is left. The posterior averages over the effects instead. A
    `jitter` of one in each effect, with random signs, does that as a variational bound would, since
    the hints give each effect a conditional sd near one.
    """

    nodes, weights = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6

    def __init__(self, density: Density, jitter: Array) -> None:
        self.model, self.jitter = density.model, jitter

    def __call__(self, point: Array) -> tuple[float, Array]:
        at_nodes = [Density.__call__(self, point + z * self.jitter) for z in self.nodes]
        values, gradients = zip(*at_nodes, strict=True)
        return float(self.weights @ values), self.weights @ gradients

    def maximize(self, start: Array) -> Array:
        """By SciPy's L-BFGS, since Stan's would not see the average."""

        def loss(point: Array) -> tuple[float, Array]:
            value, gradient = self(point)
            return min(-value, 1e300), -gradient

        options = {"maxiter": 1000, "ftol": 1e-8}
        mode = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return np.asarray(mode.x)


def _find_mode(density: Density, space: Space, start: Array) -> tuple[Array, Curvature]:
    """The mode and the curvature there: by L-BFGS, and by Newton's steps until within 0.1 sd.

    L-BFGS stops at a tolerance relative to the log density, which on a million rows leaves it
    several standard deviations short.
    """
    point = density.maximize(start)
    curvature = _curvature(density, point, space)
    for _ in range(12):
        if (better := climbed(density, point, curvature.newton_step)) is point:
            break
        point, curvature = better, Curvature.at(density, better, space)
    return point, curvature


def _curvature(density: Density, point: Array, space: Space) -> Curvature:
    if not np.isfinite(density(point)[0]):
        raise EngineError(
            "Stan's log density is not finite at the starting values. If the formula has an "
            "offset, it may be far too large: an exposure enters as offset(np.log(t)). "
            + IF_IT_STOPS
        )
    return Curvature.at(density, point, space)


def _hints_at_start(density: Density, space: Space, start: Array) -> tuple[Space, Array]:
    """Precisions alone, from the curvature at the start: the new space, and a point in it."""
    curvature, step = _curvature(density, start, space), np.zeros(space.size)
    # One Newton step for the groups: from effects of zero, thousands would drag their scale down.
    step[curvature.diagonal] = density(start)[1][curvature.diagonal] / curvature.diagonal_precision
    value, trials = density(start)[0], (start + step / 2**halvings for halvings in range(10))
    point = next((trial for trial in trials if density(trial)[0] >= value), start)
    hinted = _partially_non_centred(space, point, curvature, with_means=False)
    return hinted, hinted.point_from(space, point)


def _hints_at_mode(
    density_in: Callable[[Space], Density], space: Space, start: Array, couple: bool = False
) -> tuple[Space, Array]:
    """Precisions and means from the mode, and with `couple` how vectors move with the rest."""
    point, curvature = _find_mode(density := density_in(space), space, start)
    correlations = space.coordinates(p for p in space.parameters if p.kind == "correlation")
    if len(correlations) or space.placing:
        point, space = space.uncoupled.point_from(space, point), space.uncoupled
        point[correlations] = 0  # One would pass an effect's information off as another's.
        curvature = _curvature(density := density_in(space), point, space)
    hinted = _partially_non_centred(space, point, curvature, with_means=True)
    coupler = Coupler(density, space, point, space.constrain(point[None]), curvature)
    hinted = coupler.placed(hinted) if couple else hinted
    return hinted, hinted.point_from(space, point)


def _partially_non_centred(
    space: Space, point: Array, curvature: Curvature, with_means: bool
) -> Space:
    """The space whose hints match the curvature at `point`, with the scales held fixed.

    A coefficient b has the posterior precision t + 1 / s^2, which gives t. At the mode,
    t m = b (t + 1 / s^2). The offset follows m as s grows, so t (m - b) is kept within three sds
    of t m's prior predictive distribution, whose variance is t (1 + t s^2).
    """
    draws, hints = space.constrain(point[None]), {}
    for parameter in (p for p in space.parameters if p.kind == "shrunk"):
        # Groups are compared with each other, so the uncertainty of their common level, which the
        # intercept shares, must not count against them.
        of_z = curvature.conditional_precisions()
        if not parameter.by_group:
            # The geometric mean with the marginal precision, which alone would bend a ridge.
            held = np.append(space.scales, space.coordinates(parameter.coupled_to))
            free = ~np.isin(curvature.dense, held)
            values, vectors = positive_eigh(curvature.marginal_precision[np.ix_(free, free)], 1e-3)
            places = curvature.dense[free]
            of_z[places] = np.sqrt(abs(of_z[places]) / (vectors**2 @ (1 / values)))
        posterior = of_z[space.slices[parameter.name]] / space.jacobian(parameter, draws) ** 2
        prior = prior_precision(parameter, draws)[0]
        t = np.maximum(posterior - prior, 0)
        b, most = draws[parameter.name][0], 3 * np.sqrt(t * (1 + t / prior))
        t_m = b * t + np.clip(b * prior, -most, most) if with_means else np.zeros_like(t)
        hints[parameter.name] = rounded(np.array([t, t_m]))
    return Space(space.parameters, hints)
