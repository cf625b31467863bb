"""A design with its draws, and the way from rows to their distribution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from stanbdctm.arrays import Array, Draws, count_of
from stanbdctm.caching import cached_property
from stanbdctm.design.design import Design, Inputs, take
from stanbdctm.distributions.base import MAIN, Probabilities, Values
from stanbdctm.posterior.distribution import Block, Distribution, Mixed, Mixture, far_tails
from stanbdctm.posterior.shift_table import ShiftTable
from stanbdctm.terms.kinds.base import Term

BLOCK_CELLS = 100_000
"""Rows times draws in a block: small enough to stay in the processor's cache."""


@dataclass(frozen=True)
class Posterior:
    """A design and draws of its parameters, with all chains on one axis."""

    design: Design
    draws: Draws

    @property
    def size(self) -> int:
        """How many draws there are."""
        return count_of(self.draws)

    def thinned(self, most: int | None) -> "Posterior":
        """At most `most` evenly spaced draws."""
        if most is None or most >= self.size:
            return self
        return self.only(np.arange(most) * self.size // most)

    def only(self, kept: Array) -> "Posterior":
        """The draws at these positions."""
        return Posterior(self.design, {name: values[kept] for name, values in self.draws.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return Posterior, (self.design, self.draws)

    def blocks(self, inputs: Inputs, rows: int) -> Iterator[tuple[slice, Distribution]]:
        """The rows a block at a time, so that memory does not grow with their number."""
        step = max(1, BLOCK_CELLS // (self.size * (1 + self.design.gaps_by_row // 50)))
        table = None
        if ShiftTable.suits(self.design, rows):
            table = ShiftTable(self._wrapped, self.size, ShiftTable.step_for(self.design))
        for start in range(0, rows, step):
            block = slice(start, min(start + step, rows))
            shape = (block.stop - start, self.size)
            with far_tails():
                values, spreads = self._values(take(inputs, block), shape)
                mixed = self._mixed(values, spreads)
                probabilities = self._averaged(mixed) if spreads else self._wrapped(values)
            yield block, Block(self.design, shape, probabilities, table, mixed)

    @cached_property
    def _family(self) -> Callable[[Values], Probabilities]:
        return self.design.family.probabilities(self.design.setting, self.draws)

    @cached_property
    def _prepared(self) -> dict[str, Draws]:
        return {term.name: term.prepare(self.draws) for term in self.design.terms}

    def _wrapped(self, values: Values) -> Probabilities:
        """The family at known values of the predictors, inside each of the parts in turn."""
        probabilities = self._family(values)
        for part in self.design.parts:
            probabilities = part.wrap(probabilities, self.draws, values)
        return probabilities

    def _values(self, inputs: Inputs, shape: tuple[int, int]) -> tuple[Values, dict[str, Array]]:
        """The predictors, and the sds by which normal group effects spread some of them."""

        def value(term: Term) -> Array:
            return term.value(inputs[term.name], self._prepared[term.name])

        sums, spreads = {}, {}
        for name, predictor in self.design.predictors.items():
            sums[name] = sum(map(value, predictor.terms), np.zeros((1, self.size)))
            found = [t.variance(inputs[t.name], self._prepared[t.name]) for t in predictor.terms]
            if variances := [variance for variance in found if variance is not None]:
                spreads[name] = np.sqrt(np.sum(variances, axis=0))
        values = Values(shape, sums, [(term, value(term)) for term in self.design.shape])
        return values, spreads

    def _averaged(self, mixed: Mixed) -> Probabilities:
        return Mixture(lambda: ((weight, self._wrapped(values)) for weight, values in mixed()))

    def _mixed(self, values: Values, spreads: dict[str, Array]) -> Mixed:
        """The weights and values of an average over those effects."""
        design, shaped = self.design, self.design.transformation
        # A log mean moves h by about the inverse of a count's coefficient of variation, and the
        # floor bends within a gap. Both need closer nodes.
        bends = shaped and shaped.has_floor(design.setting)
        rules = [
            _normal_rule(spread * (3 if design.family.on_mean or (bends and name != MAIN) else 1))
            for name, spread in spreads.items()
        ]

        def components() -> Iterator[tuple[float, Values]]:
            for nodes in product(*rules):
                sums, weight = dict(values.sums), 1.0
                for name, (z, own) in zip(spreads, nodes, strict=True):
                    sums[name], weight = sums[name] + z * spreads[name], weight * own
                yield weight, replace(values, sums=sums)

        return components


def _normal_rule(sd: Array) -> list[tuple[float, float]]:
    """Standard normal nodes and weights, close enough that h moves by under one between them."""
    count = int(np.clip(np.ceil(6 * np.quantile(sd, 0.99)), 7, 60))
    nodes = np.linspace(-5.5, 5.5, 2 * count + 1)
    weights = np.exp(-(nodes**2) / 2)
    return list(zip(nodes, weights / weights.sum(), strict=True))
