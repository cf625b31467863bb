"""Finds unpenalized columns that the columns before them already span."""

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.errors import InputError, some

_TOLERANCE = 1e-6

_CLEARLY_NEW = 1e-2
"""With this much of each column left, one pass loses too few digits to need a second."""


class Span:
    """An orthonormal basis that grows a column at a time, starting from the constant.

    `variables` are the table's columns behind it, and the lines that a smooth has claimed.
    """

    def __init__(self, weights: Array) -> None:
        self.root_weights = np.sqrt(weights / weights.sum())
        self.names = ["a constant"]
        self.variables: set[str] = set()
        self.rows = self.root_weights[None, :].copy()
        self.coordinates = [np.ones(1)]

    def _project(self, column: Array) -> tuple[Array, Array]:
        rest, basis = column * self.root_weights, self.rows[: len(self.names)]
        coordinates = np.zeros(len(basis))
        for _ in range(2):  # The second pass removes the rounding of the first.
            part = basis @ rest
            rest, coordinates = rest - part @ basis, coordinates + part
        return rest, coordinates

    def add(self, name: str, column: Array) -> bool:
        """Add a standardized column, unless it is spanned already."""
        rest, coordinates = self._project(column)
        length = np.linalg.norm(rest)
        if length <= _TOLERANCE * np.linalg.norm(coordinates):
            return False
        if len(self.names) == len(self.rows):
            self.rows = np.vstack([self.rows, np.empty_like(self.rows)])
        self.rows[len(self.names)] = rest / length
        self.names.append(name)
        self.coordinates.append(np.append(coordinates, length))
        return True

    def add_all(self, names: list[str], columns: Array) -> bool:
        """Add standardized columns at once if each is clearly new, and else none of them.

        For hundreds of columns, this is many times faster than one at a time.
        """
        from scipy.linalg import solve_triangular

        rest, basis = columns.T * self.root_weights, self.rows[: len(self.names)]
        sizes, earlier = np.linalg.norm(rest, axis=1), rest @ basis.T
        rest -= earlier @ basis
        try:
            own = np.linalg.cholesky(rest @ rest.T)
        except np.linalg.LinAlgError:
            return False
        if not np.all(np.diag(own) > _CLEARLY_NEW * sizes):
            return False
        self.rows = np.vstack([basis, solve_triangular(own, rest, lower=True)])
        self.names += names
        self.coordinates += [np.append(earlier[i], own[i, : i + 1]) for i in range(len(names))]
        return True

    def weights_of(self, column: Array) -> Array:
        """How much of the constant, and of each added column, makes up a spanned one."""
        triangle = np.zeros((len(self.names),) * 2)
        for i, coordinates in enumerate(self.coordinates):
            triangle[: i + 1, i] = coordinates
        return np.linalg.solve(triangle, self._project(column)[1])

    def error(self, name: str, column: Array) -> InputError:
        """An error that names the columns which make up `column`."""
        weights = self.weights_of(column)
        partners = [n for n, w in zip(self.names[1:], weights[1:], strict=True) if abs(w) > 1e-4]
        return InputError(
            f"{name} is collinear with {some(dict.fromkeys(partners)) or self.names[0]}, so their "
            "effects cannot be told apart. Remove one of them from the formula."
        )
