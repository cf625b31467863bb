"""A normal approximation from the log density's curvature, at a cost linear in the groups."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.sampling.space import Space

LogDensity = Callable[[Array], tuple[float, Array]]

DENSE_SIZE = 400
"""Up to this dimension the whole Hessian is kept, and the sampler's metric is dense."""

_STEP = 1e-5
_LEAST_PRECISION = 0.05


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian, in blocks. Among the `wide` coordinates only its diagonal is kept."""

    core: Array
    wide: Array
    core_block: Array
    cross_block: Array
    wide_diagonal: Array

    @classmethod
    def at(cls, density: LogDensity, point: Array, space: Space) -> "Curvature":
        """By differences of the gradient. One difference serves all of a term's groups."""
        runs = [
            np.arange(space.size)[space.slices[parameter.name]]
            for parameter in space.parameters
            if parameter.by_group and parameter.size > 50 and space.size > DENSE_SIZE
        ]
        wide = np.concatenate([np.empty(0, dtype=int), *runs])
        core = np.setdiff1d(np.arange(space.size), wide)
        gradient = density(point)[1]

        def change(coordinates: Array) -> Array:
            moved = point.copy()
            moved[coordinates] += _STEP
            return (gradient - density(moved)[1]) / _STEP

        columns = np.column_stack([change(i) for i in core])
        diagonal = np.concatenate([np.empty(0), *(change(run)[run] for run in runs)])
        block = (columns[core] + columns[core].T) / 2
        # With several wide terms, their unknown overlap could make the whole indefinite.
        cross = columns[wide] / max(1, len(runs))
        return cls(core, wide, block, cross, np.maximum(diagonal, _LEAST_PRECISION))

    def diagonal(self) -> Array:
        """Each coordinate's precision given all the others."""
        return self._joined(np.diag(self.core_block), self.wide_diagonal)

    def core_precision(self) -> Array:
        """The core's precision with the wide coordinates integrated out."""
        return self.core_block - self.cross_block.T @ self._regression()

    def core_root(self) -> Array:
        """A square root of the core's covariance. Flat or upturned directions get a wide one."""
        values, vectors = np.linalg.eigh(self.core_precision())
        root = vectors / np.sqrt(np.maximum(abs(values), _LEAST_PRECISION))
        return np.linalg.cholesky(root @ root.T)

    def inverse_metric(self) -> Array:
        """The covariance, or for a large model its diagonal."""
        root = self.core_root()
        if len(self.core) + len(self.wide) <= DENSE_SIZE:
            covariance = root @ root.T
            return np.asarray((covariance + covariance.T) / 2)
        through_core = np.sum((self._regression() @ root) ** 2, axis=1)
        return self._joined(np.sum(root**2, axis=1), 1 / self.wide_diagonal + through_core)

    def deviations(self, normal: Array) -> Array:
        """Draws around the mode, from standard normal ones."""
        core = normal[:, self.core] @ self.core_root().T
        wide = normal[:, self.wide] / np.sqrt(self.wide_diagonal) - core @ self._regression().T
        return self._joined(core, wide)

    def newton_step(self, gradient: Array) -> Array:
        """The way to the mode, were the log density quadratic."""
        root, regression = self.core_root(), self._regression()
        core = root @ (root.T @ (gradient[self.core] - regression.T @ gradient[self.wide]))
        return self._joined(core, gradient[self.wide] / self.wide_diagonal - regression @ core)

    def _regression(self) -> Array:
        return self.cross_block / self.wide_diagonal[:, None]

    def _joined(self, core: Array, wide: Array) -> Array:
        joined = np.empty((*core.shape[:-1], len(self.core) + len(self.wide)))
        joined[..., self.core], joined[..., self.wide] = core, wide
        return joined
