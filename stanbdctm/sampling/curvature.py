"""A normal approximation from the log density's curvature, at a cost linear in the groups."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.caching import cached_property
from stanbdctm.program.coupling import MANY_GROUPS
from stanbdctm.sampling.space import Space

LogDensity = Callable[[Array], tuple[float, Array]]

_STEP = 1e-5
_LEAST_PRECISION = 0.05


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian, in blocks. Among the `wide` coordinates only its diagonal is kept.

    As the core moves, the wide coordinates' mode moves by minus `regression` times that. `dense`
    says whether the model is small enough for a dense metric.
    """

    core: Array
    wide: Array
    core_block: Array
    cross_block: Array
    wide_diagonal: Array
    regression: Array
    dense: bool

    @classmethod
    def at(cls, density: LogDensity, point: Array, space: Space) -> "Curvature":
        """By differences of the gradient. One difference serves all of a term's groups."""
        coupled_to = {
            other.name for parameter in space.parameters for other in parameter.coupled_to
        }
        runs = [
            space.coordinates([p])[entries]
            for p in space.parameters
            if p.by_group and p.size > MANY_GROUPS and not space.dense and p.name not in coupled_to
            for entries in p.disjoint_sets()
        ]
        wide = np.concatenate([np.empty(0, dtype=int), *runs])
        core = np.setdiff1d(np.arange(space.size), wide)
        gradient = density(point)[1]

        def change(coordinates: Array, direction: Array | float = 1.0) -> Array:
            moved, step = point.copy(), _STEP / max(np.max(np.abs(direction)), 1e-100)
            moved[coordinates] += step * direction
            return np.asarray((gradient - density(moved)[1]) / step)

        columns = np.column_stack([change(i) for i in core])
        diagonal = np.concatenate([np.empty(0), *(change(run)[run] for run in runs)])
        diagonal = np.maximum(diagonal, _LEAST_PRECISION)
        block, cross = (columns[core] + columns[core].T) / 2, columns[wide]
        if len(runs) > 1:
            regression = _solved(lambda direction: change(wide, direction)[wide], diagonal, cross)
        else:
            regression = cross / diagonal[:, None]
        return cls(core, wide, block, cross, diagonal, regression, space.dense)

    def diagonal(self) -> Array:
        """Each coordinate's precision given the rest of the core."""
        return self._joined(np.diag(self.core_precision()), self.wide_diagonal)

    def core_precision(self) -> Array:
        """The core's precision with the wide coordinates integrated out."""
        explained = self.cross_block.T @ self.regression
        return np.asarray(self.core_block - (explained + explained.T) / 2)

    @cached_property
    def core_root(self) -> Array:
        """A square root of the core's covariance. Flat or upturned directions get a wide one."""
        values, vectors = np.linalg.eigh(self.core_precision())
        root = vectors / np.sqrt(np.maximum(abs(values), _LEAST_PRECISION))
        return np.linalg.cholesky(root @ root.T)

    def sd(self) -> Array:
        """Each coordinate's standard deviation."""
        through_core = np.sum((self.regression @ self.core_root) ** 2, axis=1)
        core = np.sum(self.core_root**2, axis=1)
        return np.sqrt(self._joined(core, 1 / self.wide_diagonal + through_core))

    def inverse_metric(self) -> Array:
        """The covariance, or for a large model its diagonal."""
        if not self.dense:
            return self.sd() ** 2
        covariance = self.core_root @ self.core_root.T
        return np.asarray((covariance + covariance.T) / 2)

    def deviations(self, normal: Array) -> Array:
        """Draws around the mode, from standard normal ones."""
        core = normal[:, self.core] @ self.core_root.T
        wide = normal[:, self.wide] / np.sqrt(self.wide_diagonal) - core @ self.regression.T
        return self._joined(core, wide)

    def newton_step(self, gradient: Array) -> Array:
        """The way to the mode, were the log density quadratic."""
        root, regression = self.core_root, self.regression
        core = root @ (root.T @ (gradient[self.core] - regression.T @ gradient[self.wide]))
        return self._joined(core, gradient[self.wide] / self.wide_diagonal - regression @ core)

    def slopes(self, coordinates: Array, given: Array) -> Array:
        """How the mean of some coordinates moves with each of others, which are in the core."""
        root = self.core_root.T
        spread = self._joined(root, -root @ self.regression.T)
        return np.asarray(np.linalg.lstsq(spread[:, given], spread[:, coordinates], None)[0].T)

    def _joined(self, core: Array, wide: Array) -> Array:
        joined = np.empty((*core.shape[:-1], len(self.core) + len(self.wide)))
        joined[..., self.core], joined[..., self.wide] = core, wide
        return joined


def _solved(times: Callable[[Array], Array], diagonal: Array, right: Array) -> Array:
    """Solve by conjugate gradients, for wide terms that overlap in a way that is not stored."""
    from scipy.sparse import diags_array, linalg

    matrix = linalg.LinearOperator((len(diagonal),) * 2, times, dtype=float)
    scaling = diags_array(1 / diagonal)
    columns = [linalg.cg(matrix, b, rtol=1e-3, maxiter=30, M=scaling)[0] for b in right.T]
    return np.nan_to_num(np.column_stack(columns))
