"""A normal approximation to the posterior, how good it is, and the metric from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stanbdctm.arrays import Array, cached_property
from stanbdctm.sampling.space import Space
from stanbdctm.stan.fast import MANY_GROUPS

# A normal approximation from the log density's curvature, at a cost linear in the groups.


LogDensity = Callable[[Array], tuple[float, Array]]

_STEP = 1e-5
_LEAST_PRECISION = 0.05


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian, in blocks. Among the `wide` coordinates only its diagonal is kept.

    As the core moves, the wide coordinates' mode moves by minus `regression` times that. `dense`
    says whether the model is small enough for a dense metric.
    """

    core: Array
    wide: Array
    core_block: Array
    cross_block: Array
    wide_diagonal: Array
    regression: Array
    dense: bool

    @classmethod
    def at(cls, density: LogDensity, point: Array, space: Space) -> "Curvature":
        """By differences of the gradient. One difference serves all of a term's groups."""
        coupled_to = {
            other.name for parameter in space.parameters for other in parameter.coupled_to
        }
        runs = [
            space.coordinates([p])[entries]
            for p in space.parameters
            if p.by_group and p.size > MANY_GROUPS and not space.dense and p.name not in coupled_to
            for entries in p.disjoint_sets()
        ]
        wide = np.concatenate([np.empty(0, dtype=int), *runs])
        core = np.setdiff1d(np.arange(space.size), wide)
        gradient = density(point)[1]

        def change(coordinates: Array, direction: Array | float = 1.0) -> Array:
            moved, step = point.copy(), _STEP / max(np.max(np.abs(direction)), 1e-100)
            moved[coordinates] += step * direction
            return np.asarray((gradient - density(moved)[1]) / step)

        columns = np.column_stack([change(i) for i in core])
        diagonal = np.concatenate([np.empty(0), *(change(run)[run] for run in runs)])
        diagonal = np.maximum(diagonal, _LEAST_PRECISION)
        block, cross = (columns[core] + columns[core].T) / 2, columns[wide]
        if len(runs) > 1:
            regression = _solved(lambda direction: change(wide, direction)[wide], diagonal, cross)
        else:
            regression = cross / diagonal[:, None]
        return cls(core, wide, block, cross, diagonal, regression, space.dense)

    def diagonal(self) -> Array:
        """Each coordinate's precision given the rest of the core."""
        return self._joined(np.diag(self.core_precision()), self.wide_diagonal)

    def core_precision(self) -> Array:
        """The core's precision with the wide coordinates integrated out."""
        explained = self.cross_block.T @ self.regression
        return np.asarray(self.core_block - (explained + explained.T) / 2)

    @cached_property
    def core_root(self) -> Array:
        """A square root of the core's covariance. Flat or upturned directions get a wide one."""
        values, vectors = np.linalg.eigh(self.core_precision())
        root = vectors / np.sqrt(np.maximum(abs(values), _LEAST_PRECISION))
        return np.linalg.cholesky(root @ root.T)

    def sd(self) -> Array:
        """Each coordinate's standard deviation."""
        through_core = np.sum((self.regression @ self.core_root) ** 2, axis=1)
        core = np.sum(self.core_root**2, axis=1)
        return np.sqrt(self._joined(core, 1 / self.wide_diagonal + through_core))

    def inverse_metric(self) -> Array:
        """The covariance, or for a large model its diagonal."""
        if not self.dense:
            return self.sd() ** 2
        covariance = self.core_root @ self.core_root.T
        return np.asarray((covariance + covariance.T) / 2)

    def deviations(self, normal: Array) -> Array:
        """Draws around the mode, from standard normal ones."""
        core = normal[:, self.core] @ self.core_root.T
        wide = normal[:, self.wide] / np.sqrt(self.wide_diagonal) - core @ self.regression.T
        return self._joined(core, wide)

    def newton_step(self, gradient: Array) -> Array:
        """The way to the mode, were the log density quadratic."""
        root, regression = self.core_root, self.regression
        core = root @ (root.T @ (gradient[self.core] - regression.T @ gradient[self.wide]))
        return self._joined(core, gradient[self.wide] / self.wide_diagonal - regression @ core)

    def slopes(self, coordinates: Array, given: Array) -> Array:
        """How the mean of some coordinates moves with each of others, which are in the core."""
        root = self.core_root.T
        spread = self._joined(root, -root @ self.regression.T)
        return np.asarray(np.linalg.lstsq(spread[:, given], spread[:, coordinates], None)[0].T)

    def _joined(self, core: Array, wide: Array) -> Array:
        joined = np.empty((*core.shape[:-1], len(self.core) + len(self.wide)))
        joined[..., self.core], joined[..., self.wide] = core, wide
        return joined


def _solved(times: Callable[[Array], Array], diagonal: Array, right: Array) -> Array:
    """Solve by conjugate gradients, for wide terms that overlap in a way that is not stored."""
    from scipy.sparse import diags_array, linalg

    matrix = linalg.LinearOperator((len(diagonal),) * 2, times, dtype=float)
    scaling = diags_array(1 / diagonal)
    columns = [linalg.cg(matrix, b, rtol=1e-3, maxiter=30, M=scaling)[0] for b in right.T]
    return np.nan_to_num(np.column_stack(columns))


# How far a posterior is from its normal approximation.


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


# The sampler's metric: its idea of how wide the posterior is in each direction.


CHEAP_DENSE, MILD = 100, 5
"""Beyond this dimension a dense metric costs about as much as a gradient. It is dropped there if,
under a diagonal one, the posterior is at most this many times as long as it is wide."""

_TRUST = 10
"""The old metric counts as this many draws."""


def cheapest_metric(inv_metric: Array) -> Array:
    """The metric, or its diagonal where the correlations do not repay their algebra."""
    if inv_metric.ndim == 1 or len(inv_metric) <= CHEAP_DENSE:
        return inv_metric
    variances = np.diag(inv_metric).copy()
    axes = np.linalg.eigvalsh(inv_metric / np.sqrt(np.outer(variances, variances)))
    return variances if axes[-1] < MILD**2 * axes[0] else inv_metric


def metric_variances(inv_metric: Array) -> Array:
    """Each coordinate's variance, as the metric has it."""
    return inv_metric if inv_metric.ndim == 1 else np.diag(inv_metric)


def refitted_metric(inv_metric: Array, points: Array, gradients: Array) -> tuple[Array, float]:
    """A metric for these draws, and the largest factor by which it changes a width.

    It is the geometric mean of the draws' covariance and the inverse of their gradients'
    (Seyboldt, Carlson and Carpenter, "Preconditioning Hamiltonian Monte Carlo by minimizing Fisher
    divergence"). The two agree on a normal posterior, so few draws suffice. Elsewhere the draws
    widen it along a long tail, and the gradients narrow it across a steep wall.
    """
    points, gradients = points - points.mean(axis=0), gradients - gradients.mean(axis=0)
    if inv_metric.ndim == 1:
        spread = np.sum(points**2, axis=0) / inv_metric + _TRUST
        ratios = np.sqrt(spread / (np.sum(gradients**2, axis=0) * inv_metric + _TRUST))
        return inv_metric * ratios, _largest_change(ratios)
    root, old = np.linalg.cholesky(inv_metric), _TRUST * np.eye(len(inv_metric))
    points, gradients = np.linalg.solve(root, points.T).T, gradients @ root
    half = _power(points.T @ points + old, 0.5)
    mean = half @ _power(half @ (gradients.T @ gradients + old) @ half, -0.5) @ half
    ratios, axes = np.linalg.eigh(mean)
    new = root @ axes * np.sqrt(np.clip(ratios, 1e-4, 1e4))
    new = new @ new.T
    return (new + new.T) / 2, _largest_change(ratios)


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent @ vectors.T)


def _largest_change(ratios: Array) -> float:
    return float(np.sqrt(max(ratios.max(), 1 / max(ratios.min(), 1e-4))))
