"""Finds unpenalized columns that the columns before them already span."""

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.design.context import Reading, Training
from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.linear import Linear
from stanbdctm.design.terms.smooth import Smooth
from stanbdctm.errors import InputError, some

_TOLERANCE = 1e-6


def identified(terms: list[Term], training: Training) -> tuple[Term, ...]:
    """The terms, with repeated linear parts left out of smooths. Other repeats are errors.

    `x + s(x)` and `s(x) + te(x, y)` share a straight line on purpose, and the first keeps it.
    """
    reading = Reading(training.frame)
    span = _Span(np.sqrt(training.weights / training.weights.sum()))
    seen: set[str] = set()
    kept = []
    for term in terms:
        if isinstance(term, Linear):
            matrix = term.design.matrix(term.inputs(reading))
            for name, column in zip(term.design.columns.names, matrix.T, strict=True):
                if not span.add(name, column) and not training.fold:
                    raise span.error(name, column)
            seen.update(c for v in term.design.columns.covariates for c in v.expression.columns)
        elif isinstance(term, Smooth):
            covariates = [*term.basis.margins, *([term.basis.by] if term.basis.by else [])]
            own = {c for covariate in covariates for c in covariate.expression.columns}
            matrix = term.free_columns(term.inputs(reading))
            repeats = [i for i, column in enumerate(matrix.T) if not span.add(term.label, column)]
            if repeats and not own & seen and not training.fold:
                raise span.error(term.label, matrix[:, repeats[0]])
            term = term.without(repeats)
            seen |= own
        kept.append(term)
    return tuple(kept)


class _Span:
    """An orthonormal basis that grows a column at a time, starting from the constant."""

    def __init__(self, root_weights: Array) -> None:
        self.root_weights = root_weights
        self.names = ["a constant"]
        self.rows = root_weights[None, :].copy()
        self.loadings = [np.ones(1)]

    def _project(self, column: Array) -> tuple[Array, Array]:
        rest, basis = column * self.root_weights, self.rows[: len(self.names)]
        loadings = np.zeros(len(basis))
        for _ in range(2):  # The second pass removes the rounding of the first.
            part = basis @ rest
            rest, loadings = rest - part @ basis, loadings + part
        return rest, loadings

    def add(self, name: str, column: Array) -> bool:
        """Add a standardized column, unless it is spanned already."""
        rest, loadings = self._project(column)
        length = np.linalg.norm(rest)
        if length <= _TOLERANCE * np.linalg.norm(loadings):
            return False
        if len(self.names) == len(self.rows):
            self.rows = np.vstack([self.rows, np.empty_like(self.rows)])
        self.rows[len(self.names)] = rest / length
        self.names.append(name)
        self.loadings.append(np.append(loadings, length))
        return True

    def error(self, name: str, column: Array) -> InputError:
        """An error that names the columns which make up `column`."""
        triangle = np.zeros((len(self.names),) * 2)
        for i, loadings in enumerate(self.loadings):
            triangle[: i + 1, i] = loadings
        weights = np.linalg.solve(triangle, self._project(column)[1])
        partners = [n for n, w in zip(self.names[1:], weights[1:], strict=True) if abs(w) > 1e-4]
        return InputError(
            f"{name} is collinear with {some(dict.fromkeys(partners)) or self.names[0]}, so their "
            "effects cannot be told apart. Remove one of them from the formula."
        )
