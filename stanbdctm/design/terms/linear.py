"""Linear terms, standardized for the sampler and reported in the user's units."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.collinearity import Span
from stanbdctm.design.columns import Columns
from stanbdctm.design.context import Training
from stanbdctm.design.covariates import Covariate
from stanbdctm.design.hierarchy import ranks
from stanbdctm.design.parameters import Parameter, Penalty, Quantity
from stanbdctm.design.priors import Prior
from stanbdctm.design.standardized import Aliased, Standardized, Standardizer
from stanbdctm.design.terms.base import Term, View

Corrections = dict[str, Array]
"""By the name of a block, what its coefficients add to some of the user's coefficients."""


def corrections_for(names: list[str], blocks: dict[str, Standardized]) -> Corrections | None:
    """The corrections to the named columns from the blocks that they lie beneath."""
    found = {name: block.correction(names) for name, block in blocks.items()}
    return {name: matrix for name, matrix in found.items() if matrix.any()} or None


def correction_data(name: str, corrections: Corrections | None) -> dict[str, Array]:
    """The corrections as Stan's data."""
    return {f"{name}_correction{i}": m for i, m in enumerate((corrections or {}).values(), 1)}


def line_of(source: str) -> str:
    """The name of a smooth's straight line among the columns that lie beneath linear terms."""
    return f"I(center({source}))"


@dataclass(frozen=True)
class Linear(Term):
    """A block of linear terms that share a prior. A user's own is in the user's units."""

    template: ClassVar[str] = "linear"
    design: Standardized
    prior: Prior
    in_user_units: bool = False
    penalty: Penalty | None = None
    corrections: dict[str, Array] | None = None

    @classmethod
    def choose_priors(cls, columns: Columns, training: Training) -> dict[str, tuple[Prior, bool]]:
        """Each term's prior, and whether it is up for selection."""
        selected = {term: training.selected(term) for term in columns.terms}
        return {t: (training.prior(t, "coefficient", own), own) for t, own in selected.items()}

    @classmethod
    def learn_blocks(
        cls,
        columns: Columns,
        priors: dict[str, tuple[Prior, bool]],
        lines: Collection[str],
        span: Span,
        training: Training,
    ) -> tuple[list[Self], tuple[Aliased, ...]]:
        """One block for the terms at the default prior, and one for each other term.

        `lines` are covariates whose straight lines other terms hold.
        """
        own = [term for term in priors if training.replaced(term)]
        held = _lines_beneath(columns, lines, training)
        both = Columns(columns.covariates + held.covariates, columns.products + held.products)
        standardizer = Standardizer(both, training, fixed=own, borrowed=held.terms)
        aliased = standardizer.identify(span)

        plain = [term for term in priors if term not in own and not priors[term][1]]
        blocks = []
        for terms in [plain, *([term] for term in priors if term not in plain)]:
            if design := standardizer.block(terms):
                prior, selected = priors[terms[0]]
                name = training.identifier(*(["linear"] if terms is plain else ["b", terms[0]]))
                penalty = Penalty(name, len(design.unit), prior) if selected else None
                blocks.append(cls(" + ".join(terms), name, design, prior, terms[0] in own, penalty))
        designs = {block.name: block.design for block in blocks}
        return [
            replace(block, corrections=corrections_for(block.design.names, designs))
            for block in blocks
        ], aliased

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.design.columns.covariates

    def value(self, inputs: Array, draws: Draws) -> Array:
        return self.design.matrix(inputs) @ draws[f"{self.name}_coef"].T

    def parameters(self) -> list[Parameter]:
        if self.penalty:
            return self.penalty.parameters()
        shape, labels = self.design.unit.shape, tuple(self.design.owners)
        return [Parameter(f"{self.name}_coef", shape, prior=self.prior, labels=labels)]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return {f"{self.name}_X": self.design.matrix(inputs)}

    def stan_data(self) -> dict[str, Any]:
        return {
            f"{self.name}_K": len(self.design.unit),
            f"{self.name}_divisor": self.design.unit,
            f"{self.name}_origin": self.design.origin,
            **correction_data(self.name, self.corrections),
        }

    def coefficients(self, draws: Draws) -> Array:
        """The user's coefficients: columns by draws."""
        own = (draws[f"{self.name}_coef"] / self.design.unit).T
        return sum((m @ draws[f"{n}_coef"].T for n, m in (self.corrections or {}).items()), own)

    def reported(self, draws: Draws, unit: str) -> list[Quantity]:
        columns = zip(self.design.names, self.coefficients(draws), strict=True)
        return [
            Quantity(
                column,
                f"{self.name}_beta[{k}]",
                f"{unit} per unit of {column}",
                values,
                coefficient=True,
            )
            for k, (column, values) in enumerate(columns, 1)
        ]

    def origin(self, draws: Draws) -> Array:
        return draws[f"{self.name}_coef"] @ self.design.origin

    def effect_labels(self) -> list[str]:
        return list(dict.fromkeys(self.design.owners))

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, matrix = self.design.grid(label)
        return grid, matrix @ self.coefficients(draws)

    def view(self, label: str) -> View:
        return View(self.design.margins(label), style="coefficients")


def _lines_beneath(columns: Columns, lines: Collection[str], training: Training) -> Columns:
    """The smooths' straight lines that lie beneath a product, as x does in `s(x) + z + x:z`."""
    products = [rank.variables for rank in ranks(columns).values() if rank.degree > 1]
    needed = [
        (line_of(source),)
        for source in lines
        if source not in columns.terms
        and any(set(training.expression(source).columns) < variables for variables in products)
    ]
    return Columns.learn(needed, training) if needed else Columns((), ())
