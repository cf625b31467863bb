"""Array types, the grouping of identical rows, and a cache for what is computed from them."""

import functools
import sys
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

Draws = Mapping[str, Array]
"""Posterior draws by Stan's parameter name, with the draw on the first axis."""


def factorize(values: Any, **options: bool) -> tuple[Array, Any]:
    """Each value's code, and the distinct values: `pd.factorize` for any column's `.array`."""
    if type(values) is pd.arrays.NumpyExtensionArray:
        values = np.asarray(values)  # pandas 2 warns of its own wrapper.
    codes, distinct = pd.factorize(values, **options)
    return codes, distinct


def distinct_rows(*matrices: Array) -> tuple[Array, Array]:
    """The first position of each distinct row, and each row's number among those."""
    number = np.zeros(len(matrices[0]), dtype=np.int64)
    for matrix in matrices:
        for column in matrix.T if matrix.ndim == 2 else [matrix]:
            codes, values = factorize(column)
            number = pd.factorize(number * len(values) + codes)[0]
    return np.unique(number, return_index=True)[1], number


def summing(numbers: Array) -> sparse.csr_array:
    """The matrix that adds up the rows that have the same number, from 0."""
    return sparse.csr_array((np.ones(len(numbers)), (numbers, np.arange(len(numbers)))))


def row_products(left: Array, right: Array) -> Array:
    """The Kronecker product of each pair of rows; `right`'s columns vary fastest."""
    products = left[:, :, None] * right[:, None, :]
    return products.reshape(len(left), left.shape[1] * right.shape[1])


def count_of(draws: Draws) -> int:
    """How many draws there are of each parameter."""
    return len(next(iter(draws.values())))


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Without the lock that Python 3.11 shares among all the instances of a class.

        A process that forks while another of its threads holds that lock leaves a child that waits
        for ever. Without it, as in Python 3.12, two threads may both compute the value.
        """

        def __init__(self, func: Callable[[Any], Any]) -> None:
            super().__init__(func)
            self.lock = nullcontext()
