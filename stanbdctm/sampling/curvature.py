"""The posterior's normal approximation, how far the posterior is from it, and the sampler's metric.

The approximation's precision is minus the Hessian of the log density, [[A, C'], [C, D]]. D belongs
to the effects of many groups, which seldom share a row, so only its diagonal is kept and the cost
is linear in the groups. A is the dense block of all the other coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array, linalg

from stanbdctm.arrays import Array, cached_property
from stanbdctm.sampling.space import Space
from stanbdctm.stan.fast import DENSE_SIZE, MANY_GROUPS

LogDensity = Callable[[Array], tuple[float, Array]]
"""From a point to the log density and its gradient."""

NEAR_NORMAL, STEEP = 1.25, 2.5
"""Thresholds of `steepness`, which is 1 for a normal posterior."""


@dataclass(frozen=True)
class Curvature:
    """The precision's blocks. `dense` lists the coordinates of A, and `diagonal` those of D.

    Attributes:
        regression: D^-1 C. As the dense coordinates move by x, the others' mean moves by -D^-1 C x.
        marginal_precision: A - C' D^-1 C, for the dense coordinates with the others integrated out.
        diagonal_precision: The diagonal of D.
    """

    dense: Array
    diagonal: Array
    regression: Array
    marginal_precision: Array
    diagonal_precision: Array

    @classmethod
    def at(cls, density: LogDensity, point: Array, space: Space) -> "Curvature":
        """By forward differences of the gradient. One serves all the effects that share no row."""
        followed = {other.name for parameter in space.parameters for other in parameter.coupled_to}
        disjoint = [
            space.coordinates([p])[entries]
            for p in space.parameters
            if p.by_group and p.size > MANY_GROUPS and not space.dense and p.name not in followed
            for entries in p.disjoint_sets()
        ]
        diagonal = np.concatenate([np.empty(0, dtype=int), *disjoint])
        dense = np.setdiff1d(np.arange(space.size), diagonal)
        times = precision_times(density, point)
        columns = np.column_stack([times(i) for i in dense])
        a, c = (columns[dense] + columns[dense].T) / 2, columns[diagonal]
        d = np.concatenate([np.empty(0), *(times(effects)[effects] for effects in disjoint)])
        d = np.maximum(d, 0.5)  # Hints make it near one. Far less is a kink, and not a width.
        if len(disjoint) > 1:  # Sets of effects share rows, so D has entries off its diagonal.
            regression = conjugate_gradients(lambda v: times(diagonal, v)[diagonal], d, c)
        else:
            regression = c / d[:, None]
        explained = c.T @ regression
        return cls(dense, diagonal, regression, a - (explained + explained.T) / 2, d)

    @cached_property
    def root(self) -> Array:
        """The Cholesky factor of the dense coordinates' covariance."""
        values, vectors = positive_eigh(self.marginal_precision, floor=0.05)
        root = vectors / np.sqrt(values)
        return np.linalg.cholesky(root @ root.T)

    def conditional_precisions(self) -> Array:
        """Each coordinate's precision, given the dense ones other than itself."""
        return self._joined(np.diag(self.marginal_precision), self.diagonal_precision)

    def sd(self) -> Array:
        """Each coordinate's marginal standard deviation, by the law of total variance."""
        of_mean = np.sum((self.regression @ self.root) ** 2, axis=1)
        dense = np.sum(self.root**2, axis=1)
        return np.sqrt(self._joined(dense, 1 / self.diagonal_precision + of_mean))

    def inverse_metric(self) -> Array:
        """The covariance, or for a large model its diagonal."""
        if (size := len(self.dense) + len(self.diagonal)) > DENSE_SIZE:
            return self.sd() ** 2
        root = self.deviations(np.eye(size))
        return np.asarray(root.T @ root)

    def deviations(self, normal: Array) -> Array:
        """Draws less the mode, from standard normal ones: the dense, then the rest given them."""
        dense = normal[:, self.dense] @ self.root.T
        noise = normal[:, self.diagonal] / np.sqrt(self.diagonal_precision)
        return self._joined(dense, noise - dense @ self.regression.T)

    def marginal_gradient(self, gradient: Array) -> Array:
        """The gradient in the dense coordinates, with the others integrated out."""
        return np.asarray(gradient[self.dense] - self.regression.T @ gradient[self.diagonal])

    def newton_step(self, gradient: Array) -> Array:
        """The covariance times the gradient, by block elimination."""
        dense = self.root @ (self.root.T @ self.marginal_gradient(gradient))
        rest = gradient[self.diagonal] / self.diagonal_precision - self.regression @ dense
        return self._joined(dense, rest)

    def slopes(self, coordinates: Array, given: Array) -> Array:
        """The regression coefficients of some coordinates on `given` ones, which are dense."""
        factors = self._joined(self.root.T, -self.root.T @ self.regression.T)
        return np.asarray(np.linalg.lstsq(factors[:, given], factors[:, coordinates], None)[0].T)

    def _joined(self, dense: Array, diagonal: Array) -> Array:
        joined = np.empty((*dense.shape[:-1], len(self.dense) + len(self.diagonal)))
        joined[..., self.dense], joined[..., self.diagonal] = dense, diagonal
        return joined


def climbed(density: LogDensity, point: Array, newton_step: Callable[[Array], Array]) -> Array:
    """Newton's steps, which are halved whenever one fails, until the top is within 0.1 sd."""
    (value, gradient), length = density(point), 1.0
    for _ in range(20):
        if gradient @ (step := newton_step(gradient)) < 0.1**2:
            break
        if (there := density(point + length * step))[0] > value:
            point, (value, gradient) = point + length * step, there
        else:
            length /= 2
    return point


def precision_times(density: LogDensity, point: Array) -> Callable[..., Array]:
    """The product of minus the Hessian with a vector that is zero outside some coordinates."""
    gradient = density(point)[1]

    def times(coordinates: Array, vector: Array | float = 1.0) -> Array:
        moved, step = point.copy(), 1e-5 / max(np.max(np.abs(vector)), 1e-100)
        moved[coordinates] += step * vector
        return np.asarray((gradient - density(moved)[1]) / step)

    return times


def conjugate_gradients(times: Callable[[Array], Array], diagonal: Array, right: Array) -> Array:
    """D^-1 `right`, where D is known only by its diagonal and by its products with vectors."""
    matrix = linalg.LinearOperator((len(diagonal),) * 2, times, dtype=float)
    scaling = diags_array(1 / diagonal)
    columns = [linalg.cg(matrix, b, rtol=1e-3, maxiter=30, M=scaling)[0] for b in right.T]
    return np.nan_to_num(np.column_stack(columns))


def positive_eigh(matrix: Array, floor: float | None = None) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues, as max(|value|, floor), and its eigenvectors.

    A log density can be flat or curve upwards, as under a heavy-tailed prior. The default floor,
    1e-12 of the largest eigenvalue, only guards against rounding.
    """
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(abs(values), floor or 1e-12 * values[-1]), vectors


def matrix_power(matrix: Array, exponent: float, floor: float | None = None) -> Array:
    """U diag(s^exponent) U', with s and U from `positive_eigh`."""
    values, vectors = positive_eigh(matrix, floor)
    return np.asarray(vectors * values**exponent @ vectors.T)


def steepness(density: LogDensity, space: Space, mode: Array, curvature: Curvature) -> float:
    """The log density's largest fall over 3 sd of a coefficient, relative to a normal one's 4.5.

    That is about as far as a chain goes. The other coordinates move as their regression on the
    coefficient says, so a bent ridge is steep too. The fall is also measured with each scale 2 sd
    larger, where coefficients reach furthest. Beyond 150 coefficients, only a sample is tried.
    """
    normal, is_scale = np.zeros((1, space.size)), np.isin(curvature.dense, space.scales)

    def one_sd(row_of_root: Array) -> Array:
        normal[0, curvature.dense] = row_of_root / np.linalg.norm(row_of_root)
        return np.asarray(curvature.deviations(normal)[0])

    raised = mode + 2 * sum(map(one_sd, curvature.root[is_scale]))
    top, raised_top, falls = density(mode)[0], density(raised)[0], []
    rows = curvature.root[~is_scale]
    for row in [*rows[:150], *rows[150 :: 1 + len(rows) // 150]]:
        away = 3 * one_sd(row)
        falls.append(top - min(density(mode + away)[0], density(mode - away)[0]))
        falls.append(raised_top - (density(raised + away)[0] + density(raised - away)[0]) / 2)
    return float(np.nanmax(falls) / 4.5)


def cheapest_metric(inv_metric: Array, cost: int) -> Array:
    """The metric, or its diagonal where the correlations do not repay their algebra.

    Under a diagonal metric the steps grow with the posterior's length over its width. Under a dense
    one a step costs more, the more so the smaller the gradient's `cost`.
    """
    if inv_metric.ndim == 1:
        return inv_metric
    variances = np.diag(inv_metric).copy()
    values = np.linalg.eigvalsh(inv_metric / np.sqrt(np.outer(variances, variances)))
    repays = values[-1] > (1 + len(values) / np.sqrt(4 * cost)) ** 2 * values[0]
    return inv_metric if repays else variances


def refitted_metric(inv_metric: Array, points: Array, gradients: Array) -> tuple[Array, float]:
    """A metric for these draws, and the largest factor by which it changes an sd.

    With S the covariance of the draws and G that of their gradients, it is the geometric mean of S
    and G^-1, S^1/2 (S^1/2 G S^1/2)^-1/2 S^1/2 (Seyboldt, Carlson and Carpenter, "Preconditioning
    Hamiltonian Monte Carlo by minimizing Fisher divergence"). The two agree on a normal posterior,
    so few draws suffice. Elsewhere the draws widen it along a long tail, and the gradients narrow
    it across a steep wall. Both are taken in the units of the old metric, which counts as 10 draws.
    """
    points, gradients = points - points.mean(axis=0), gradients - gradients.mean(axis=0)
    if inv_metric.ndim == 1:
        squares = np.sum(points**2, axis=0) / inv_metric + 10
        ratios = np.sqrt(squares / (np.sum(gradients**2, axis=0) * inv_metric + 10))
        refitted = inv_metric * ratios
    else:
        root, old = np.linalg.cholesky(inv_metric), 10 * np.eye(len(inv_metric))
        points, gradients = np.linalg.solve(root, points.T).T, gradients @ root
        half = matrix_power(points.T @ points + old, 0.5)
        mean = half @ matrix_power(half @ (gradients.T @ gradients + old) @ half, -0.5) @ half
        ratios, axes = np.linalg.eigh(mean)
        root = root @ axes * np.sqrt(np.clip(ratios, 1e-4, 1e4))
        refitted = root @ root.T
        refitted = (refitted + refitted.T) / 2
    return refitted, float(np.sqrt(max(ratios.max(), 1 / max(ratios.min(), 1e-4))))
