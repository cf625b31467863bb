"""R's `poly()`: polynomials that are orthonormal over the training rows."""

from typing import Any

import numpy as np

from stanbdctm import limits
from stanbdctm.arrays import Array


def learn(x: Array, weights: Array, degree: Any = 1, raw: Any = False) -> dict[str, Any]:
    """The coefficients of the three-term recurrence, by Stieltjes's procedure.

    b[k + 1] p[k + 1] = (z - a[k]) p[k] - b[k] p[k - 1], where z is x less its mean, and each b
    makes the weighted squares of its p sum to one.
    """
    if isinstance(degree, bool) or not isinstance(degree, int) or degree < 1:
        raise ValueError(
            "poly takes one column and a whole degree from 1, as in poly(x, 2). "
            "For two columns, write poly(x, 2) * poly(z, 2)"
        )
    if raw not in (True, False):
        raise ValueError("raw is True or False")
    limits.BASIS_SIZE.check(degree, "poly()")
    if (distinct := len(np.unique(x))) <= degree:
        raise ValueError(f"the degree must be below the number of distinct values, {distinct}")
    state = {"degree": degree, "lower_bound": float(x.min()), "upper_bound": float(x.max())}
    if raw:
        return state
    centre = float(np.average(x, weights=weights))
    z, a, b = x - centre, [], [float(np.sqrt(weights.sum(dtype=float)))]
    previous, current = np.zeros(len(x)), np.full(len(x), 1 / b[0])
    for _ in range(degree):
        a.append(float(weights @ (z * current**2)))
        following = (z - a[-1]) * current - b[-1] * previous
        b.append(float(np.sqrt(weights @ following**2)))
        previous, current = current, following / b[-1]
    return state | {"centre": centre, "a": np.array(a), "b": np.array(b)}


def replay(x: Array, state: dict[str, Any]) -> Array:
    """A column for each degree from 1."""
    if "centre" not in state:
        return np.asarray(x[:, None] ** np.arange(1, state["degree"] + 1))
    z, a, b = x - state["centre"], state["a"], state["b"]
    columns = [np.zeros(len(x)), np.full(len(x), 1 / b[0])]
    for k in range(state["degree"]):
        columns.append(((z - a[k]) * columns[-1] - b[k] * columns[-2]) / b[k + 1])
    return np.column_stack(columns[2:])
