"""Rows with a known response, and their log likelihood under each draw."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.data import table
from stanbdctm.design.design import Design, Inputs, take
from stanbdctm.design.rows import frequencies, row_weights
from stanbdctm.posterior.draws import Posterior


@dataclass(frozen=True)
class Observations:
    """The rows of positive weight: their inputs, and their responses as ranges.

    `weights` are for sums and averages. `units` count the observations that a row stands for.
    """

    inputs: Inputs
    low: Array
    high: Array
    weights: Array
    index: pd.Index
    units: Array

    @classmethod
    def read(
        cls,
        design: Design,
        data: Any,
        new_groups: str = "error",
        seed: int = 0,
        quiet: bool = False,
    ) -> "Observations":
        """A table without the model's column of weights counts each row once."""
        frame = table.as_frame(data)
        weights, units = row_weights(design.spec, frame), frequencies(design.spec, frame)
        frame, weights, units = frame[weights > 0], weights[weights > 0], units[weights > 0]
        frame, inputs = design.read(frame, new_groups, seed, quiet, response=True)
        return cls(inputs, *design.response.ranges(frame), weights, frame.index, units)

    def __len__(self) -> int:
        return len(self.low)

    def collapsed(self) -> tuple["Observations", Array]:
        """The distinct rows with their total weights, and each row's number among them."""
        first, number = distinct_rows(self.low, self.high, *self.inputs.values())
        weights = np.bincount(number, self.weights).astype(self.weights.dtype)
        units = np.bincount(number, self.units).astype(np.int64)
        return replace(self.only(first), weights=weights, units=units), number

    def only(self, kept: Array) -> "Observations":
        """The rows at these positions."""
        columns = (self.low, self.high, self.weights, self.index, self.units)
        return Observations(take(self.inputs, kept), *(column[kept] for column in columns))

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
    """log(mean(exp(log))) over the last axis, without overflow."""
    top = log.max(axis=-1, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.asarray(top[..., 0] + np.log(np.exp(log - top).mean(axis=-1)))
