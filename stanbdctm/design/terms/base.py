"""What every kind of term offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.context import Reading
from stanbdctm.design.parameters import Parameter, slab_probability
from stanbdctm.design.priors import SPIKE_AND_SLAB, Prior

GRID_POINTS = 100


@dataclass(frozen=True)
class Term(ABC):
    """A term: `label` as users write it, and `name`, the stem of its names in Stan."""

    template: ClassVar[str]
    label: str
    name: str

    @abstractmethod
    def inputs(self, reading: Reading) -> Array:
        """A few numbers for each row, from which the term's value follows."""

    def prepare(self, draws: Draws) -> Draws:
        """The draws that `value` and `effect` take, with what all rows share worked out once."""
        return draws

    @abstractmethod
    def value(self, inputs: Array, draws: Draws) -> Array:
        """The term's value: rows by draws, and by gaps for a term that changes h's shape."""

    @abstractmethod
    def row_data(self, inputs: Array) -> dict[str, Any]:
        """Stan's data that depend on the rows."""

    def stan_data(self) -> dict[str, Any]:
        """Stan's other data."""
        return {}

    def parameters(self) -> list[Parameter]:
        """Stan's parameters, in the order of the template."""
        return []

    def summary(self, draws: Draws) -> dict[str, Array]:
        """The draws of the term's rows of the summary, in the user's units."""
        return {}

    def origin(self, draws: Draws) -> Array | float:
        """What centring took from the term's value, and the thresholds must give back."""
        return 0.0

    def effect_labels(self) -> list[str]:
        """The labels that `effect` knows."""
        return [self.label]

    @abstractmethod
    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        """A grid that shows the term, and the term's value on it."""

    def scale_prior(self) -> Prior | None:
        """The prior of the term's learned scale, if it has one."""
        penalty = getattr(self, "penalty", None)
        return penalty.prior if penalty else None

    def inclusion(self, draws: Draws) -> Array | None:
        """For each draw, the probability that the term is in the model, if it is up for choice."""
        if self.scale_prior() != SPIKE_AND_SLAB:
            return None
        return slab_probability(SPIKE_AND_SLAB, np.asarray(draws[f"{self.name}_sd"]))
