"""Rows with a known response."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.design.design import Design, Inputs, frequencies, take
from stanbdctm.errors import InputError
from stanbdctm.formula import table
from stanbdctm.posterior.predictive import read_rows
from stanbdctm.posterior.transformation import Posterior


@dataclass(frozen=True)
class Observations:
    """The rows of positive weight: their inputs, and their responses as ranges."""

    inputs: Inputs
    low: Array
    high: Array
    weights: Array
    index: pd.Index

    @classmethod
    def read(
        cls,
        design: Design,
        data: Any,
        new_groups: str = "error",
        seed: int = 0,
        quiet: bool = False,
    ) -> "Observations":
        """A table without the model's column of frequencies counts each row once."""
        frame, column = table.as_frame(data), design.spec.weights
        weights = np.ones(len(frame), dtype=np.int64)
        if column is not None and column in map(str, frame.columns):
            own = table.select_columns(frame, [column])
            if report := table.complete_rows(own)[1]:
                raise InputError(f"The table has missing values: {report}. Fill or remove them.")
            weights = frequencies(table.clean(own), column)
            frame, weights = frame[weights > 0], weights[weights > 0]
        columns = list(dict.fromkeys([*design.response.columns, *design.spec.covariate_columns()]))
        frame, inputs = read_rows(design, frame, columns, new_groups, seed, quiet)
        return cls(inputs, *design.response.ranges(frame), weights, frame.index)

    def __len__(self) -> int:
        return len(self.low)

    def collapsed(self) -> tuple["Observations", Array]:
        """The distinct rows with their total weights, and each row's number among them."""
        first, number = distinct_rows(self.low, self.high, *self.inputs.values())
        weights = np.bincount(number, self.weights).astype(np.int64)
        rows = (take(self.inputs, first), self.low[first], self.high[first])
        return Observations(*rows, weights, self.index[first]), number

    def log_likelihood(self, posterior: Posterior) -> Iterator[tuple[slice, Array]]:
        """One unit's log likelihood, for each row and draw, a block of rows at a time."""
        for place, block in posterior.blocks(self.inputs, len(self)):
            yield place, block.log_probability(self.low[place], self.high[place])

    def fingerprint(self) -> str:
        """The same for two sets of rows only if their labels, responses and weights are."""
        labels = pd.util.hash_pandas_object(self.index.to_frame(), index=False).to_numpy()
        parts = (labels, self.low, self.high, self.weights)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def log_mean_exp(log: Array) -> Array:
    """The log of the mean over draws."""
    top = log.max(axis=-1, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.asarray(top[..., 0] + np.log(np.exp(log - top).mean(axis=-1)))
