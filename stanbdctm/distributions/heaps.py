"""Finds the counts that people favour, such as 10, 20 and 40 cigarettes a day."""

import numpy as np
from scipy import special

from stanbdctm.arrays import Array
from stanbdctm.distributions.base import Sample
from stanbdctm.errors import InputError, some
from stanbdctm.priors.book import Prior
from stanbdctm.terms.context import Training

MOST = 30
_EXCESS = 1.3
"""A smooth distribution's mode can stand about this far above the counts around it."""


def learn_heaps(
    sample: Sample, first: int, training: Training, role: str
) -> tuple[tuple[int, ...], Prior | None]:
    """The heaps above `first` that `heaps=` lists or finds, and their prior in this role."""
    asked = sample.spec.heaps
    if not asked:
        return (), None
    if asked is True:
        exact = sample.low == sample.high
        heaps = find_heaps(sample.low[exact], sample.weights[exact], max(first, 1))
    else:
        heaps = tuple(asked)
    if low := [count for count in heaps if count <= first]:
        raise InputError(
            f"heaps= lists {some(low)}, but in this model a heap must lie above {first}. "
            "For excess zeros, use inflation=."
        )
    prior = training.prior("heaps", role)
    if not heaps:
        training.withdraw("heaps", "no heaps were found")
    return heaps, prior


def find_heaps(counts: Array, weights: Array, least: int) -> tuple[int, ...]:
    """The counts above `least` that stand clearly above their neighbours.

    The clearest is set aside first, so that it does not hide a smaller one beside it.
    """
    values, number = np.unique(counts, return_inverse=True)
    seen = dict(zip(values.astype(int).tolist(), np.bincount(number, weights), strict=True))
    candidates, found = {v for v, units in seen.items() if v > least and units >= 3}, set[int]()
    while candidates and len(found) < MOST:
        # Round numbers are suspected beforehand. Any other must stand out among all the values.
        chance, value = min(
            (_chance(v, seen, found, least) * (1 if v % 5 == 0 else len(seen)), v)
            for v in candidates
        )
        if chance > 0.02 / max(1, len(seen) / 25):
            break
        found.add(value)
        candidates.remove(value)
    return tuple(sorted(found))


def _chance(value: int, seen: dict[int, float], heaps: set[int], least: int) -> float:
    """The binomial chance of so large a share among the counts around it, were it no heap."""
    reach = min(value - least, int(np.clip(value // 5, 2, 20)))
    around = [v for v in range(value - reach, value + reach + 1) if v != value and v not in heaps]
    adjacent = [seen.get(v, 0.0) for v in around if abs(v - value) == 1]
    if not around or seen[value] <= _EXCESS * max(adjacent, default=0):
        return 1.0
    others = sum(seen.get(v, 0.0) for v in around)
    return float(special.betainc(seen[value], others + 1, _EXCESS / (_EXCESS + len(around))))
