"""P-splines in one or two covariates, optionally by a factor or times a number."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws, distinct_rows
from stanbdctm.design import splines
from stanbdctm.design.context import Reading, Training
from stanbdctm.design.covariates import Numeric
from stanbdctm.design.parameters import Parameter, Penalty
from stanbdctm.design.priors import Prior
from stanbdctm.design.spline_basis import SplineBasis
from stanbdctm.design.terms.base import Term
from stanbdctm.formula.parse import Special


@dataclass(frozen=True)
class Smooth(Term):
    """`s(x)` and `te(x, y)`.

    `transform` turns B-splines into centred columns: first `free` ones that the penalty does not
    reach, then ones that are orthogonal to those in the data and whitened against the penalty.
    They are scaled so that the learned sd is the typical size of the curve's nonlinear part.
    """

    template: ClassVar[str] = "smooth"
    basis: SplineBasis
    transform: Array
    free: int
    free_prior: Prior | None
    penalty: Penalty

    @classmethod
    def learn(cls, spec: Special, training: Training) -> "Smooth":
        """Centre, split and scale the basis."""
        basis = SplineBasis.learn(spec, training)
        book, label = training.priors, training.label(spec.label)
        gram = basis.gram(training)[0]
        parts, size = [], len(gram) // basis.copies
        for copy in range(basis.copies):
            own = gram[copy * size : (copy + 1) * size, copy * size : (copy + 1) * size]
            parts.append(_split_basis(spec.sizes, own, basis, scaled=not book.paper))
        free, penalized = (_block_diagonal([part[i] for part in parts]) for i in (0, 1))
        share = _block_diagonal([part[2] for part in parts]) if len(spec.sizes) == 2 else None

        selected = training.part != "scale" and book.selected(label)
        prior = book.get(label, "shape sd" if training.part == "scale" else "smooth sd", selected)
        role = "scale coefficient" if training.part == "scale" else "coefficient"
        free_prior = None if selected else book.get(f"{label} linear", role)
        if selected and share is not None:
            share = _block_diagonal([np.eye(free.shape[1]) / 2, share])
        transform = np.hstack([free, penalized])
        n_free = 0 if selected else free.shape[1]
        words = [margin.expression.columns[0] for margin in basis.margins]
        name = training.identifier("s" if share is None else "te", *words)
        penalty = Penalty(name, transform.shape[1] - n_free, prior, share)
        return cls(spec.label, name, basis, transform, n_free, free_prior, penalty)

    def free_columns(self, inputs: Array) -> Array:
        """The unpenalized columns."""
        blocks = np.array_split(inputs, 1 + len(inputs) // 20_000)
        return np.vstack([self.basis.matrix(b) @ self.transform[:, : self.free] for b in blocks])

    def without(self, columns: list[int]) -> "Smooth":
        """The term less some unpenalized columns, which another term already has."""
        transform = np.delete(self.transform, columns, axis=1)
        return replace(self, transform=transform, free=self.free - len(columns))

    def inputs(self, reading: Reading) -> Array:
        return self.basis.inputs(reading)

    def prepare(self, draws: Draws) -> Draws:
        names = [f"{self.name}_free"] * (self.free > 0) + [f"{self.name}_coef"]
        return {"weights": self.transform @ np.hstack([draws[name] for name in names]).T}

    def value(self, inputs: Array, draws: Draws) -> Array:
        return self.basis.matrix(inputs) @ draws["weights"]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        first, number = distinct_rows(inputs)
        return {
            f"{self.name}_M": len(first),
            f"{self.name}_basis": self.basis.matrix(inputs[first]) @ self.transform,
            f"{self.name}_at": number + 1,
        }

    def stan_data(self) -> dict[str, Any]:
        return self.penalty.stan_data() | ({f"{self.name}_F": self.free} if self.free else {})

    def parameters(self) -> list[Parameter]:
        return self.penalty.parameters(self.free)

    def summary(self, draws: Draws) -> dict[str, Array]:
        return self.penalty.summary(draws, self.label)

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, inputs = self.basis.grid()
        return grid, self.value(inputs, draws)


def _split_basis(
    sizes: tuple[int, ...], gram: Array, basis: SplineBasis, scaled: bool
) -> tuple[Array, Array, Array]:
    """One curve's unpenalized and penalized coefficient directions, and the penalty shares."""
    eigen = [splines.penalty_eigen(size, 2) for size in sizes]
    vectors = reduce(np.kron, [vectors for _, vectors in eigen])
    first = total = eigen[0][0]
    if len(sizes) == 2:
        first = np.repeat(first, sizes[1]) / 2
        total = first + np.tile(eigen[1][0], sizes[0]) / 2
    reached = total > 0

    if isinstance(basis.by, Numeric):
        rows = gram  # The curve multiplies a number, whose own size stays in the products.
    else:
        rows = gram / gram.sum() if gram.any() else np.eye(len(gram)) / len(gram)
    # A trace of every basis function keeps a curve defined where its own rows are too few.
    rows = rows + np.eye(len(rows)) * np.trace(rows) * 1e-9
    null = vectors[:, ~reached]
    null = null @ np.linalg.inv(np.linalg.cholesky(null.T @ rows @ null)).T
    penalized = vectors[:, reached] / np.sqrt(total[reached])
    penalized -= null @ (null.T @ rows @ penalized)
    spread = penalized.T @ rows @ penalized
    if len(sizes) == 1:
        axes, share = splines.principal_axes(spread), np.eye(len(spread))
    else:
        axes, share = splines.two_penalty_axes(spread, first[reached] / total[reached])
    penalized = penalized @ axes
    if scaled:
        penalized /= np.sqrt(np.trace(spread))
    if not isinstance(basis.by, Numeric):
        null = null[:, 1:]  # The thresholds hold the constant.
    return null, penalized, share


def _block_diagonal(blocks: list[Array]) -> Array:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))
