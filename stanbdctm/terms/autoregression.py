"""The stationary first-order process: its waves, and its course where it was not observed.

Distances are in steps. At a distance d the correlation is exp(-d / memory), or where all
distances are whole, rho^d with rho = tanh(memory), which may be negative.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse, special

from stanbdctm.arrays import Array

_LONGEST_BLOCK, _SHORTEST_BLOCK, _BASIS_CELLS = 200, 16, 300_000
"""A gradient costs the number of times multiplied by a block's length, so long tables get short
blocks."""

FAR = 2.0**40
"""In Stan's data, the distance to a neighbour that does not exist."""

_FINEST = 1 / 8
"""New times that are closer than this are drawn independently, given the course around them."""


def usual_step(gaps: Array) -> float:
    """The median gap, less those within bursts: under a tenth of the mean gap.

    In that mean the four longest count as the fifth, so that a few breaks make no bursts.
    """
    mean = np.minimum(gaps, np.sort(gaps)[-5:][0]).mean()
    return float(np.quantile(gaps[gaps >= mean / 10], 0.5, method="lower"))


def regular_period(times: Array, step: float) -> float:
    """The spacing of a grid that has all the times to within a tenth of it, or else 0.

    Months and years are such a grid, although their lengths in days vary.
    """
    elapsed = np.unique(times) - times.min()
    counts = np.round(np.diff(elapsed) / step)
    if not len(counts) or not counts.all():
        return 0.0
    period = elapsed[-1] / counts.sum()
    return float(period) if np.all(abs(elapsed[1:] / period - counts.cumsum()) < 0.1) else 0.0


@dataclass(frozen=True)
class Waves:
    """An orthonormal basis in which the process is nearly independent, whatever its memory.

    The waves are the eigenvectors of the penalty sum (x[t] - x[t - 1])^2 / gap, which for even
    gaps are cosines. Data of even precision stay independent in such a basis too, so it samples
    well whether they say little or much. It is a rotation, and changes no result.

    Block b of `basis` has the times from `cuts[b]` to `cuts[b + 1]`. A long series has several.
    So that no wave ends in a jump, each time near a cut is then rotated by its `angle` with its
    `mirror` image across the cut, as in a local cosine basis.
    """

    cuts: Array
    basis: Array
    mirror: Array
    angle: Array
    lags: Array
    loadings: Array

    @classmethod
    def over(cls, gaps: Array) -> "Waves":
        """From each time's distance to the one before, which is infinite where a series starts."""
        size, starts = len(gaps), np.flatnonzero(np.isinf(gaps))
        longest = np.clip(_BASIS_CELLS // size, _SHORTEST_BLOCK, _LONGEST_BLOCK)
        series = np.split(np.arange(size), starts[1:])
        blocks = [b for own in series for b in np.array_split(own, -(-len(own) // longest))]
        basis = np.zeros((size, max(map(len, blocks))))
        mirror, angle, ties = np.arange(size), np.zeros(size), 1 / np.maximum(gaps, 1e-6)
        for block in blocks:
            first, inner = block[0], ties[block[1:]]
            # After a cut the waves are odd about it, and before a cut they are even.
            diagonal = np.append(inner, 0) + np.append(2 * ties[first], inner)
            vectors = linalg.eigh_tridiagonal(diagonal, -inner)[1]
            basis[block, : len(block)] = vectors * np.where(vectors[0] < 0, -1, 1)
            if ties[first]:
                reach = np.arange(len(block) // 2)
                before, after = first - 1 - reach, first + reach
                mirror[before], mirror[after] = after, before
                angle[after] = np.pi / 4 * (1 - (reach + 0.5) / len(reach))
                angle[before] = -angle[after]
        cuts = np.array([*(block[0] for block in blocks), size])
        bare = cls(cuts, basis, mirror, angle, np.empty(0), np.empty(0))
        return replace(bare, **_loadings(bare.matrix(), gaps))

    def matrix(self) -> sparse.csr_array:
        """The rotation: times by waves."""
        ends = zip(self.cuts, self.cuts[1:], strict=False)
        blocks = sparse.csr_array(sparse.block_diag([self.basis[a:b, : b - a] for a, b in ends]))
        own, mirrored = (sparse.diags_array(part(self.angle)) for part in (np.cos, np.sin))
        return own @ blocks + mirrored @ blocks[self.mirror]

    def precisions(self, memory: Array, whole_steps: bool) -> Array:
        """Each coefficient's prior precision given the rest, at an sd of one: draws by waves."""
        if whole_steps:
            rho = np.tanh(memory[:, None]) ** self.lags
            parts = np.hstack([rho / (1 - rho**2), (1 - rho) / (1 + rho)])
        else:
            decay = self.lags / memory[:, None]
            parts = np.hstack([np.exp(-decay) / -np.expm1(-2 * decay), np.tanh(decay / 2)])
        return np.asarray(parts @ self.loadings.T)


def _loadings(waves: sparse.csr_array, gaps: Array) -> dict[str, Array]:
    """What `Waves.precisions` needs, with the gaps rounded to powers of two.

    For two successive values a and b, with d their gap over the memory, minus twice the log
    density has (a - b)^2 / (2 sinh d) + (a^2 + b^2) tanh(d / 2) / 2. Between series d is infinite.
    """
    gaps = gaps.clip(1e-6, FAR)
    lags, kind = np.unique(2.0 ** np.round(np.log2(gaps)), return_inverse=True)
    of_kind, earlier = kind[:, None] == np.arange(len(lags)), waves[np.arange(len(gaps)) - 1]
    changes = (waves - earlier).power(2).T @ (of_kind * lags / gaps[:, None])
    sizes = (waves.power(2) + earlier.power(2)).T @ (of_kind / 2)
    return {"lags": lags, "loadings": np.hstack([changes, sizes])}


def bridge(before: Array, after: Array, memory: Array) -> tuple[Array, Array, Array]:
    """Given the process at these distances to either side: their weights, and the sd that is left.

    Results are distances by draws, for a process of sd one. A side with nothing is infinitely far.
    """
    left, right = before[:, None] / memory, after[:, None] / memory
    lost_left, lost_right, lost = (-np.expm1(-2 * d) for d in (left, right, left + right))
    return (
        np.exp(-left) * lost_right / lost,
        np.exp(-right) * lost_left / lost,
        np.sqrt(lost_left * lost_right / lost),
    )


def filled_in(
    series: Array, times: Array, ends: Array, values: Array, sd: Array, memory: Array
) -> Array:
    """A draw of the process at each new time, for each posterior draw.

    `ends` has the nearest known time before each and after it, and `values` the process there. We
    close in on the new time by doubling and halving, and draw the process at each stop. The stops
    and their random numbers depend on nothing but the series and the draw. So all new times lie on
    one course, whether they are asked for together or one by one.
    """
    (low, high), (at_low, at_high) = ends.copy(), values.copy()
    found, rows, stride = np.empty_like(at_low), np.arange(len(times)), 1.0
    while len(rows):
        own, start, end = times[rows], low[rows], high[rows]
        stop = _next_stop(own, start, end, stride)
        left, right, spread = bridge(stop - start, end - stop, memory)
        here = left * at_low[rows] + right * at_high[rows]
        here += sd * spread * _normals(series[rows], stop, sd)
        found[rows], short = here, stop < own
        low[rows[short]], at_low[rows[short]] = stop[short], here[short]
        high[rows[~short]], at_high[rows[~short]] = stop[~short], here[~short]
        rows, stride = rows[stop != own], 2 * stride
    return found


def _next_stop(times: Array, low: Array, high: Array, stride: float) -> Array:
    """Time zero if nothing is known, a stride into the open, or the middle between known times."""
    no_low, no_high = np.isinf(low), np.isinf(high)
    with np.errstate(invalid="ignore"):
        stop = np.select(
            [no_low & no_high, no_low, no_high], [0, high - stride, low + stride], (low + high) / 2
        )
    return np.where(high - low <= np.maximum(_FINEST, 1e-12 * abs(times)), times, stop)


def _normals(series: Array, times: Array, draws: Array) -> Array:
    """Standard normals, rows by draws, that are a hash of the series, the time and the draw."""
    # Adding zero turns -0.0, whose bits differ, into 0.0.
    series, times, draws = ((own + 0.0).view(np.uint64) for own in (series, times, draws))
    bits = _scrambled(_scrambled(_scrambled(series) ^ times)[:, None] ^ _scrambled(draws))
    return np.asarray(special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52))


def _scrambled(bits: Array) -> Array:
    """The output function of the SplitMix64 generator."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ bits >> np.uint64(31))
