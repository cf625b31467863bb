"""The contract of a basis: its matrix at any rows, its penalties, and their null space."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.terms.context import Reading, Training
from stanbdctm.terms.covariates import Covariate, Factor, Numeric


@dataclass(frozen=True)
class Spectrum:
    """One curve's penalty, by its eigenvectors and eigenvalues.

    Vectors of value zero are the null space, and the first of them is the constant. Where two
    penalties add up to the values, `first` is the first one's part of each.
    """

    vectors: Array
    values: Array
    first: Array | None = None


class Basis(ABC):
    """Basis functions of some covariates, before centring. They sum to one in every row."""

    margins: tuple[Numeric, ...]
    by: Covariate | None

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        """What `inputs` holds: the margins, then the `by` covariate."""
        return (*self.margins, *([self.by] if self.by else []))

    @property
    def copies(self) -> int:
        """How many curves there are."""
        return len(self.by.levels) if isinstance(self.by, Factor) else 1

    @property
    def lines(self) -> list[str]:
        """The covariates whose straight lines are in the null space."""
        return []

    def inputs(self, reading: Reading) -> Array:
        """The covariates' values."""
        return np.hstack([covariate.inputs(reading) for covariate in self.covariates])

    @abstractmethod
    def matrix(self, inputs: Array) -> Array:
        """The basis functions at each row, one curve's after another's."""

    @abstractmethod
    def spectrum(self) -> Spectrum:
        """The penalty of one curve."""

    @abstractmethod
    def grid(self) -> tuple[pd.DataFrame, Array]:
        """Points that show the curves, as a table and as inputs."""

    def gram(self, training: Training) -> tuple[Array, Array]:
        """The basis functions' mean products, and their means, over the training rows."""
        inputs = self.inputs(Reading(training.frame))
        first, number = distinct_rows(inputs)
        share = np.bincount(number, training.weights) / training.weights.sum()
        gram = mean = np.zeros(())
        for block in np.array_split(np.arange(len(first)), 1 + len(first) // 20_000):
            matrix = self.matrix(inputs[first[block]])
            gram = gram + matrix.T @ (share[block, None] * matrix)
            mean = mean + share[block] @ matrix
        return gram, mean
