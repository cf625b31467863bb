"""The record of a run of the sampler."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array

METHODS = ("nuts", "metropolis", "laplace")


@dataclass(frozen=True)
class Run:
    """How the draws were made. `method` is one of `METHODS`.

    `notes` are findings that needed Stan. `edited` draws are from a program that a user changed.
    If a search chose the model, `search_account` says why, and `search_table` has the candidates.
    """

    method: str
    engine: str
    engine_version: str
    seed: int
    chains: int
    draws: int
    warmup: int = 0
    adapt_delta: float = 0.0
    prior_only: bool = False
    pareto_k: float | None = None
    statistics: dict[str, Array] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()
    edited: bool = False
    search_account: tuple[str, ...] = ()
    search_table: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    @property
    def divergences(self) -> int:
        """How many transitions diverged after warm-up."""
        return int(np.sum(self.statistics.get("divergent", 0)))
