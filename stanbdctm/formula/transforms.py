"""Functions such as center() and bs(), which learn from the training rows and then replay."""

from typing import Any

import numpy as np
import patsy

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.formula import polynomials, syntax

SPLINES = ("bs", "cr", "cc")
BASES = (*SPLINES, "poly")
"""The transforms that give several columns. Their second argument is their size."""

BEYOND = {"bs": "continues in a line", "cr": "continues in a line", "poly": "continues"}
"""What a basis does outside its training range."""

_MOST_UNITS = 5_000_000
"""Weights past this total are scaled down before rows are repeated to find quantiles."""


def learn(name: str, x: Array, weights: Array, options: dict[str, Any]) -> Any:
    """A transform's state, as it would be on the table with every row repeated by its weight."""
    x, weights = x[weights > 0], weights[weights > 0]
    if name in ("min", "max"):
        return float(getattr(np, name)(x))
    if name == "poly":
        return polynomials.learn(x, weights, **options)
    total = weights.sum(dtype=float)
    if name in ("median", *SPLINES):
        units = np.repeat(x, np.ceil(weights * min(1, _MOST_UNITS / total)).astype(np.int64))
        return _learn_spline(name, units, options) if name in SPLINES else float(np.median(units))
    mean = float(np.average(x, weights=weights))
    sd = float(np.sqrt(weights @ (x - mean) ** 2 / (total - options.get("ddof", 0))))
    if name in syntax.SUMMARIES:
        return mean if name == "mean" else sd
    return {
        "centre": mean if options.get("center", True) else 0.0,
        "scale": sd if name != "center" and options.get("rescale", True) else 1.0,
    }


def replay(name: str, x: Array, state: Any) -> Any:
    """The transform of any rows."""
    if name in syntax.SUMMARIES:
        return np.float64(state)
    if name == "poly":
        return polynomials.replay(x, state)
    if name == "bs":
        # patsy refuses values beyond the bounds. They follow the chord of a tiny step inwards.
        inside = np.clip(x, state["lower_bound"], state["upper_bound"])
        step = 1e-7 * (state["upper_bound"] - state["lower_bound"])
        edge, near = (patsy.bs(at, **state) for at in (inside, inside - step * np.sign(x - inside)))
        return np.asarray(edge + (edge - near) * abs(x - inside)[:, None] / step)
    if name in SPLINES:
        return np.asarray(getattr(patsy, name)(x, **state))
    return (x - state["centre"]) / state["scale"]


def _learn_spline(name: str, x: Array, options: dict[str, Any]) -> dict[str, Any]:
    """Arguments under which patsy rebuilds this very basis on any rows."""
    sizes = [options.get("df") or 0, options.get("degree", 0), np.size(options.get("knots", []))]
    limits.BASIS_SIZE.check(max(sizes), f"{name}()")
    transform = getattr(patsy, name).__patsy_stateful_transform__()
    transform.memorize_chunk(x, **options)
    transform.memorize_finish()
    knots = transform._all_knots
    if name == "bs":
        if x.min() < knots[0] or x.max() > knots[-1]:
            raise ValueError(f"the values run from {x.min():g} to {x.max():g}, past its bounds")
        ends = transform._degree + 1
        state = {"degree": ends - 1, "include_intercept": bool(options.get("include_intercept"))}
    else:
        ends, state = 1, {"constraints": transform._constraints}
    bounds = {"lower_bound": float(knots[0]), "upper_bound": float(knots[-1])}
    return {"knots": knots[ends:-ends], **bounds, **state}
