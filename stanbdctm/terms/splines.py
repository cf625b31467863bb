"""B-spline bases and difference penalties (sections 2.4 to 2.6 of the paper)."""

import numpy as np

from stanbdctm.arrays import Array

DEGREE = 3
INFORMED = 0.01


def padded_knots(inner: Array) -> Array:
    """Knots continued past both ends at the end spacings, as a P-spline needs."""
    steps = np.arange(1, DEGREE + 1)
    before = inner[0] - (inner[1] - inner[0]) * steps[::-1]
    return np.concatenate([before, inner, inner[-1] + (inner[-1] - inner[-2]) * steps])


def even_knots(low: float, high: float, size: int) -> Array:
    """Equally spaced knots for `size` cubic B-splines."""
    return padded_knots(np.linspace(low, high, size - DEGREE + 1))


def basis(knots: Array, x: Array, derivative: int = 0) -> Array:
    """The B-splines at `x`, which is held at the edge beyond the knots' range."""
    from scipy.interpolate import BSpline

    splines = BSpline(knots, np.eye(len(knots) - DEGREE - 1), DEGREE)
    return np.asarray(splines(np.clip(x, knots[DEGREE], knots[-DEGREE - 1]), derivative))


def continued_basis(knots: Array, x: Array) -> Array:
    """The B-splines, each continued along its tangent beyond the knots' range, as in mgcv."""
    beyond = x - np.clip(x, knots[DEGREE], knots[-DEGREE - 1])
    values, outside = basis(knots, x), beyond != 0
    values[outside] += beyond[outside, None] * basis(knots, x[outside], derivative=1)
    return values


def penalty_eigen(size: int, order: int) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of a random walk's penalty.

    The first `order` vectors are the polynomials that it leaves free, the constant first.
    """
    differences = np.diff(np.eye(size), order, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[:order] = 0
    vectors[:, :order] = np.linalg.qr(np.vander(np.arange(size), order, increasing=True))[0]
    return values, fixed_signs(vectors)


def principal_axes(gram: Array) -> Array:
    """The rotation that makes `gram` diagonal, largest entry first."""
    return fixed_signs(np.linalg.eigh(gram)[1][:, ::-1])


def two_penalty_axes(gram: Array, share: Array) -> tuple[Array, Array]:
    """A rotation for coefficients with two penalties, and the first one's share after it.

    It makes `gram` diagonal in the directions that the data inform, and the penalties diagonal
    in the rest, so that each coefficient is nearly independent of the others a posteriori.
    """
    axes = principal_axes(gram)
    weak = np.sum(axes * (gram @ axes), axis=0) < INFORMED * np.trace(gram)
    rest = axes[:, weak]
    axes[:, weak] = rest @ principal_axes(rest.T @ (share[:, None] * rest))
    return axes, axes.T @ (share[:, None] * axes)


def fixed_signs(vectors: Array) -> Array:
    """Eigenvectors with signs that do not depend on the linear algebra library."""
    return vectors * np.where(np.sqrt(np.arange(1, len(vectors) + 1)) @ vectors < 0, -1, 1)


def straight_steps(knots: Array) -> Array:
    """The increments of the coefficients of a straight line that rises by one over the knots."""
    greville_steps = (knots[DEGREE + 1 : -1] - knots[1 : -DEGREE - 1]) / DEGREE
    return np.asarray(greville_steps / (knots[-DEGREE - 1] - knots[DEGREE]))
