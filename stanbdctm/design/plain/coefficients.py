"""All the linear terms of one formula, as one matrix and one vector in the user's units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.priors.book import FLAT, Prior
from stanbdctm.priors.parameters import Parameter
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.kinds.linear import Linear
from stanbdctm.terms.standardized import Standardized


@dataclass(frozen=True)
class Statement:
    """A prior on one `entry` of a vector, numbered from 1.

    Without a `block`, that vector is beta. A `scaled` prior's scale is divided by the column's.
    """

    label: str
    prior: Prior
    entry: int
    scaled: bool = False
    block: str = ""


@dataclass(frozen=True, kw_only=True)
class Coefficients(Linear):
    """The `blocks` as one term, whose `name` is a prefix such as "hurdle_".

    Its columns are in the formula's order, and `to_units` takes the blocks' standardized
    coefficients to theirs.
    """

    template: ClassVar[str] = "coefficients"
    blocks: tuple[Linear, ...]
    to_units: Array

    @classmethod
    def of(cls, name: str, blocks: Sequence[Linear], order: Sequence[str]) -> Self:
        """Join the blocks. `order` has the formula's terms."""
        designs = [block.design for block in blocks]
        products = {own.names: own for design in designs for own in design.columns.products}
        covariates = {c.expression.source: c for d in designs for c in d.columns.covariates}
        place = {term: number for number, term in enumerate(order)}
        ordered = sorted(products.values(), key=lambda own: place.get(own.term, len(place)))
        columns = Columns(tuple(covariates.values()), tuple(ordered))
        row_of = {column: row for row, column in enumerate(columns.names)}
        centre, unit, pieces = np.zeros(len(row_of)), np.ones(len(row_of)), []
        for design in designs:
            rows = np.array([row_of[column] for column in design.columns.names])
            centre[rows], unit[rows[design.places]] = design.centre, design.unit
            pieces.append(np.zeros((len(row_of), len(design.unit))))
            pieces[-1][rows] = standardizing(design)
        to_units = np.hstack(pieces)
        used = np.flatnonzero(to_units.any(axis=1))
        design = Standardized(columns, centre, unit[used], own=tuple(used.tolist()))
        label = " + ".join(dict.fromkeys(design.owners))
        return cls(label, name, design, FLAT, blocks=tuple(blocks), to_units=to_units[used])

    @property
    def direct(self) -> bool:
        """Whether beta itself can be the parameter, since each entry is only rescaled."""
        alone = np.count_nonzero(self.to_units) == len(self.to_units) == self.to_units.shape[1]
        return alone and not any(block.penalty for block in self.blocks)

    def parameters(self) -> list[Parameter]:
        if self.direct:
            return [Parameter(f"{self.name}beta", (len(self.to_units),))]
        return [parameter for block in self.blocks for parameter in block.parameters()]

    def stan_data(self) -> dict[str, Any]:
        own = {"X_mean": self.design.centre[self.design.places], "X_scale": self.design.unit}
        return {
            self.name + key: value for key, value in (own | {"to_units": self.to_units}).items()
        }

    def renamed(self) -> dict[str, str]:
        """The plain program's name for each coefficient, by the fast program's."""
        number = {column: k for k, column in enumerate(self.design.names, 1)}
        return {
            f"{block.name}_beta[{k}]": f"{self.name}beta[{number[column]}]"
            for block in self.blocks
            for k, column in enumerate(block.design.names, 1)
        }

    def statements(self) -> Iterator[Statement]:
        """Each column's prior, in the formula's order."""
        homes = {name: (b, k) for b in self.blocks for k, name in enumerate(b.design.names)}
        for row, column in enumerate(self.design.names):
            if column not in homes or homes[column][0].penalty:
                continue
            block, k = homes[column]
            if k in dict(block.row_priors):
                if own := dict(block.row_priors)[k]:
                    yield Statement(column, own, row + 1)
            elif np.count_nonzero(self.to_units[row]) == 1:
                scaled = not block.in_user_units and block.prior != FLAT
                yield Statement(column, block.prior, row + 1, scaled)
            else:
                yield Statement(column, block.prior, k + 1, block=block.name)


def standardizing(design: Standardized) -> Array:
    """The matrix that takes a design's centred columns to its standardized ones."""
    return (np.eye(len(design.unit)) if design.mixing is None else design.mixing) / design.unit
