"""Sums over runs of counts, from three points in each."""

import numpy as np

from stanbdctm.arrays import Array


def run_rule(starts: Array) -> tuple[Array, Array, Array]:
    """Nodes and weights for a sum from `starts[0]` to `starts[-1] - 1`, and which nodes end a run.

    Each run gets Gauss's three-point rule for sums, which is exact for polynomials of degree five.
    """
    nodes, weights = [], []
    for start, length in zip(starts, np.diff(starts), strict=False):
        if length <= 3:
            nodes.append(start + np.arange(length))
            weights.append(np.ones(int(length)))
        else:
            reach = np.sqrt((3 * length**2 - 7) / 20)
            side = length * (length**2 - 1) / (24 * reach**2)
            nodes.append(start + (length - 1) / 2 + reach * np.array([-1, 0, 1]))
            weights.append(np.array([side, length - 2 * side, side]))
    ends = np.concatenate([np.arange(len(run)) == len(run) - 1 for run in nodes])
    return np.concatenate(nodes), np.concatenate(weights), ends
