"""The sampler's metric: its idea of how wide the posterior is in each direction."""

import numpy as np

from stanbdctm.arrays import Array

CHEAP_DENSE, MILD = 100, 5
"""Beyond this dimension a dense metric costs about as much as a gradient. It is dropped there if,
under a diagonal one, the posterior is at most this many times as long as it is wide."""

_TRUST = 10
"""The old metric counts as this many draws."""


def cheapest(inv_metric: Array) -> Array:
    """The metric, or its diagonal where the correlations do not repay their algebra."""
    if inv_metric.ndim == 1 or len(inv_metric) <= CHEAP_DENSE:
        return inv_metric
    variances = np.diag(inv_metric).copy()
    axes = np.linalg.eigvalsh(inv_metric / np.sqrt(np.outer(variances, variances)))
    return variances if axes[-1] < MILD**2 * axes[0] else inv_metric


def variances(inv_metric: Array) -> Array:
    """Each coordinate's variance, as the metric has it."""
    return inv_metric if inv_metric.ndim == 1 else np.diag(inv_metric)


def refitted(inv_metric: Array, points: Array, gradients: Array) -> tuple[Array, float]:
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
