"""`truncate=`: counts under some smallest one could not have entered the sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.caching import cached_property
from stanbdctm.distributions.base import Probabilities, Values
from stanbdctm.distributions.parts.base import Part


class Truncation(Part):
    """Every probability is divided by P(Y >= smallest)."""

    argument: ClassVar[str] = "truncate"
    refused: ClassVar[Mapping[str, str]] = {
        "hurdle=": "a hurdle models the zeros, which truncate= rules out. Keep one"
    }

    @classmethod
    def given(cls, spec: Any) -> int:
        return int(spec.truncate)

    def wrap(self, inner: Probabilities, draws: Draws, values: Values) -> Probabilities:
        return Truncated(inner, self.setting.given)

    @property
    def caveat(self) -> str:
        return " before truncation"

    def facts(self) -> dict[str, str]:
        return {"Truncated": f"counts under {self.setting.given} cannot occur"}


@dataclass(frozen=True)
class Truncated(Probabilities):
    """`inner`, given that Y is at least `smallest`."""

    inner: Probabilities
    smallest: int

    @cached_property
    def _log_kept(self) -> Array:
        return self.inner.log_above(np.array([[self.smallest - 1.0]]))

    @cached_property
    def _kept(self) -> Array:
        return np.exp(self._log_kept)

    def log_above(self, y: Array) -> Array:
        return np.minimum(self.inner.log_above(y) - self._log_kept, 0)

    def above(self, y: Array) -> Array:
        if not self._divides_well:
            return super().above(y)
        return np.minimum(self.inner.above(y) / self._kept, 1)

    def below(self, y: Array) -> Array:
        """By the fast way too, unless that would leave few digits."""
        below = 1 - self.above(y)
        return below if below.min() > 1e-6 else super().below(y)

    @cached_property
    def _divides_well(self) -> bool:
        """The inner one's fast way has rounding errors in proportion to its P(Y > 0)."""
        least = np.maximum(self.inner.above(np.zeros((1, 1))) / 100, 1e-200)
        return bool(np.all(self._kept >= least))

    def mean(self) -> Array | None:
        mean = self.inner.mean() if self.smallest == 1 else None  # Zeros add nothing to a mean.
        return None if mean is None else np.exp(np.log(mean) - self._log_kept)

    def log_between(self, low: Array, high: Array) -> Array:
        return self.inner.log_between(low, high) - self._log_kept

    def floor_ratios(self) -> Array | None:
        return self.inner.floor_ratios()
