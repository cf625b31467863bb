"""A spline's prior as the differences of its coefficients, which is how the paper writes it.

The parameters are independent normals, and a rotation turns them into the coefficients. Where the
second differences of those are independent too, the same prior can be stated on them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from stanbdctm.arrays import Array
from stanbdctm.priors.parameters import Penalty


@dataclass(frozen=True)
class Differences:
    """The coefficients fill a matrix of `rows` by `columns`, one column after another.

    A difference in each column has the sd `unit`, where the learned sd is one. `rest` takes the
    parameters to any further standard normals, which no difference sees.
    """

    rows: int
    columns: int
    unit: Array
    rest: Array | None = None


def differences(rotation: Array, penalty: Penalty, sizes: list[int]) -> Differences | None:
    """The prior of splines with these margins, if it is a penalty on second differences alone."""
    rows, columns = sizes[-1], len(rotation) // sizes[-1]
    cube = rotation[:, -penalty.size :].reshape(columns, rows, -1)
    down = np.diff(cube, 2, axis=1).reshape(-1, penalty.size)
    if len(sizes) == 1 and penalty.share is None:
        unit = np.linalg.norm(down, axis=1)
        if not _close(down @ down.T, np.diag(unit**2)):
            return None
        rest = linalg.null_space(down).T
        return Differences(rows, columns, unit[:: rows - 2], rest if len(rest) else None)
    if sizes != [columns, rows] or penalty.share is None:
        return None
    across = np.diff(cube, 2, axis=0).reshape(-1, penalty.size)
    first, second = across.T @ across / 2, down.T @ down / 2
    variance = np.trace(first + second) / penalty.size
    whole = _close(first + second, variance * np.eye(penalty.size))
    if whole and _close(first, variance * penalty.share):
        return Differences(rows, columns, np.sqrt([variance]))
    return None


def _close(found: Array, wanted: Array) -> bool:
    return bool(abs(found - wanted).max() < 1e-8 * abs(wanted).max())
