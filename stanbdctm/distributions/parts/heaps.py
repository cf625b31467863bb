"""`heaps=`: counts that people favour, such as 10, 20 and 40 cigarettes a day."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.caching import cached_property
from stanbdctm.distributions.base import Probabilities, Values
from stanbdctm.distributions.parts.base import Part
from stanbdctm.priors.parameters import Parameter, Quantity


class Heaps(Part):
    """Each heap's probability is multiplied by exp(heap), and all are then scaled to sum to one.

    A transformation model has no need of this. It gives each heap a gap in its baseline.
    """

    argument: ClassVar[str] = "heaps"

    @property
    def idle(self) -> bool:
        return not self.family.heaps

    def wrap(self, inner: Probabilities, draws: Draws, values: Values) -> Probabilities:
        return Heaped(inner, self.family.heaps, draws["heap"].T, values.shape[0])

    def parameters(self) -> list[Parameter]:
        return [Parameter.positive("heap", "heaps", len(self.family.heaps), start=-0.5)]

    def stan_data(self, low: Array, high: Array, frequencies: Array) -> dict[str, Any]:
        heaps = np.array(self.family.heaps)[:, None]
        holds = (low <= heaps) & (heaps <= high)
        return {"H": len(heaps), "heaped": heaps[:, 0], "holds_heap": holds.astype(int)}

    def reported(self, draws: Draws) -> list[Quantity]:
        return [
            Quantity(f"heap[{count}]", f"heap[{k + 1}]", "log factor", draws["heap"][:, k])
            for k, count in enumerate(self.family.heaps)
        ]

    @property
    def caveat(self) -> str:
        return " before heaping"


@dataclass(frozen=True)
class Heaped(Probabilities):
    """`inner` at some `rows`, with each of `counts` favoured by the draws of its log factor."""

    inner: Probabilities
    counts: tuple[int, ...]
    log_factors: Array
    rows: int

    @cached_property
    def _log_extra(self) -> dict[int, Array]:
        """What each heap adds to the inner probabilities, before they are scaled."""
        found = {}
        for count, log_factor in zip(self.counts, self.log_factors, strict=True):
            at = np.full(self.rows, float(count))
            found[count] = self.inner.log_between(at, at) + np.log(np.expm1(log_factor))
        return found

    @cached_property
    def _extra(self) -> dict[int, Array]:
        return {count: np.exp(log) for count, log in self._log_extra.items()}

    @cached_property
    def _total(self) -> Array:
        return np.asarray(1 + sum(self._extra.values()))

    def _with_heaps(self, log: Array, low: Array, high: Array | float) -> Array:
        for count, extra in self._log_extra.items():
            log = np.logaddexp(log, np.where((low <= count) & (count <= high), extra, -np.inf))
        return np.asarray(log - np.log(self._total))

    def log_above(self, y: Array) -> Array:
        return self._with_heaps(self.inner.log_above(y), y + 1, np.inf)

    def log_between(self, low: Array, high: Array) -> Array:
        return self._with_heaps(self.inner.log_between(low, high), low[:, None], high[:, None])

    def above(self, y: Array) -> Array:
        beyond = sum((count > y) * extra for count, extra in self._extra.items())
        return np.asarray((self.inner.above(y) + beyond) / self._total)

    def below(self, y: Array) -> Array:
        return 1 - self.above(y)

    def mean(self) -> Array | None:
        mean, added = self.inner.mean(), sum(count * own for count, own in self._extra.items())
        return None if mean is None else (mean + added) / self._total
