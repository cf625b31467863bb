"""Fewer rows and draws, so that a figure's cost has a bound."""

from dataclasses import replace

import numpy as np

from stanbdctm.checks.observations import Observations
from stanbdctm.posterior.transformation import Posterior

MOST_ROWS = 50_000
_LEAST_DRAWS = 20
CHECK_CELLS = 2_000_000
EFFECT_CELLS = 5_000_000
"""Rows, or points of a grid, times draws."""


def sampled(rows: Observations, seed: int) -> tuple[Observations, str]:
    """A random sample of the units if there are too many, and a note that says so."""
    ends = np.cumsum(rows.units)
    if ends[-1] <= MOST_ROWS:
        return rows, ""
    units = np.random.default_rng([seed, 1]).choice(ends[-1], MOST_ROWS, replace=False)
    kept, counts = np.unique(np.searchsorted(ends, units, side="right"), return_counts=True)
    weights = rows.weights[kept] / rows.units[kept] * counts
    sample = replace(rows.only(kept), weights=weights, units=counts)
    return sample, f"a random {MOST_ROWS:,} of {ends[-1]:,} observations"


def thinned(posterior: Posterior, most: int) -> tuple[Posterior, str]:
    """At most so many draws, and a note if that is fewer than all."""
    if posterior.size <= most:
        return posterior, ""
    return posterior.thinned(most), f"{most:,} of {posterior.size:,} draws"


def affordable(posterior: Posterior, rows: int) -> int:
    """How many draws a check of so many rows gets. With `cs()`, each has gaps of its own."""
    design = posterior.design
    cost = 1 + len(design.baseline.spacing) // 8 * bool(design.shape)
    return max(_LEAST_DRAWS, CHECK_CELLS // (rows * cost))


def joined(*notes: str) -> str:
    """The notes that say something."""
    return "; ".join(filter(None, notes))
