"""Linear terms, standardized for the sampler and reported in the user's units.

A user's prior may name a whole term, or one row of the summary, such as `arm[T.b]` or
`arm[T.b][2|3]`. A row is linear in the parameters, and its prior takes the place of one
parameter's. No two rows take the same one, and the map is triangular. So no Jacobian is needed, and
each row has exactly the prior that was asked for, whatever the priors of the rest.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.errors import FormulaError, some
from stanbdctm.formula.parse import Special
from stanbdctm.priors.book import SPIKE_AND_SLAB, Prior
from stanbdctm.priors.parameters import Parameter, Penalty, Reported
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Covariate, Training
from stanbdctm.terms.standardized import (
    Aliased,
    Blocks,
    Span,
    Standardized,
    Standardizer,
    term_orders,
)
from stanbdctm.terms.term import Term, View

_LEFT_OUT = "the rows cannot tell it from other terms, and it is left out"

Corrections = dict[str, Array]
"""By the name of a block, what its coefficients add to some of the user's coefficients."""


def named_thresholds(spec: Special, thresholds: Sequence[str]) -> tuple[int, ...]:
    """The numbers of the thresholds in a `cs()` term's `at=`, each given as "low|high" or "low"."""
    numbers = set()
    for name in spec.option or ():
        if not thresholds:
            raise FormulaError(
                f'In {spec.label}, at= is for ordered categories. Use family="ordinal", or for an '
                "effect of its own on a count's zeros, zero=."
            )
        matches = [j for j, label in enumerate(thresholds) if f"{label}|".startswith(f"{name}|")]
        if len(matches) != 1:
            raise FormulaError(
                f"In {spec.label}, at={name!r} names no single threshold. They are "
                f"{some(thresholds, 40)}. Give one of those, or the category below it."
            )
        numbers.update(matches)
    return tuple(sorted(numbers))


@dataclass(frozen=True)
class RowPriors:
    """The priors that the user gave the rows of one linear term.

    Under an ordinal `cs()` a column has a row at each threshold. The column's own name then stands
    for all of them, unless it is the term's label too. With `at=`, that name is the shared effect's
    row, and only the named thresholds have further ones.
    """

    term: str
    columns: list[str]
    training: Training

    def __post_init__(self) -> None:
        names = (name for column in self.columns for name in self._all_names(column))
        self.training.priors.offer(map(self.training.label, names))

    @cached_property
    def specific(self) -> Special | None:
        """The `cs()` that the term is in."""
        label = f"cs({self.term})"
        return next((s for s in self.training.predictor.special if s.label == label), None)

    @cached_property
    def named(self) -> tuple[int, ...]:
        """The numbers of the thresholds in its `at=`."""
        return named_thresholds(self.specific, self.training.thresholds) if self.specific else ()

    @property
    def by_threshold(self) -> bool:
        """Whether the summary has a row at each threshold."""
        return bool(self.specific and self.training.thresholds and not self.named)

    def labels(self, column: str) -> list[str]:
        """The labels of a column's rows in the summary."""
        if self.by_threshold:
            return [f"{column}[{threshold}]" for threshold in self.training.thresholds]
        return [column]

    def labels_apart(self, column: str) -> dict[int, str]:
        """The labels of its further rows under `at=`, by the thresholds' numbers."""
        return {j: f"{column}[{self.training.thresholds[j]}]" for j in self.named}

    def _all_names(self, column: str) -> list[str]:
        names = [*self.labels(column), *self.labels_apart(column).values(), column]
        return [name for name in names if name != self.term]

    @cached_property
    def with_priors(self) -> list[str]:
        """The columns of which some row has a prior."""
        return [c for c in self.columns if any(map(self.training.replaced, self._all_names(c)))]

    def of(self, column: str) -> dict[int, Prior]:
        """The priors of a column's rows, by their numbers among `labels`."""
        priors, training = {}, self.training
        for row, label in enumerate(self.labels(column)):
            if label != self.term and training.replaced(label):
                priors[row] = training.prior(label, "coefficient", on="this row of the summary")
            elif column != self.term and training.replaced(column):
                priors[row] = training.prior(column, "coefficient", on="its row at each threshold")
        return priors

    def root(self, column: str) -> int:
        """The row that the plain term's prior is on, or whose own prior takes the place of that.

        Other thresholds are tied to it gap by gap. Where the user has not asked for the anchor,
        which is chosen from the outcomes, the prior does not depend on it.
        """
        anchor = self.training.anchor if self.by_threshold else 0
        if self.training.replaced(self.term):
            return anchor
        return min(self.of(column), default=anchor)

    def withdraw(self, column: str, reason: str) -> None:
        """Mark the priors of a column without a coefficient as having nothing to act on."""
        for name in self._all_names(column):
            self.training.withdraw(name, reason)


def corrections_for(names: list[str], blocks: Blocks) -> Corrections | None:
    """The corrections to the named columns from blocks that were residualized on them."""
    matrices = {name: block.correction(names) for name, block in blocks.items()}
    return {name: matrix for name, matrix in matrices.items() if matrix.any()} or None


def correction_data(corrections: Corrections | None) -> dict[str, Array]:
    """The corrections as Stan's data."""
    return {f"correction{i}": m for i, m in enumerate((corrections or {}).values(), 1)}


def line_of(source: str) -> str:
    """The name of a smooth's straight line as a lower-order term of linear ones."""
    return f"I(center({source}))"


@dataclass(frozen=True)
class TermPriors:
    """A linear term's prior, and for each of its columns the priors `given` to its rows."""

    prior: Prior
    rows: RowPriors
    given: dict[str, dict[int, Prior]]

    @property
    def is_default(self) -> bool:
        """Whether the term is neither selected nor widened, and no row has a prior of its own."""
        training = self.rows.training
        wide = training.priors.widened(training.label(self.rows.term))
        return self.prior != SPIKE_AND_SLAB and not self.rows.with_priors and not wide


@dataclass(frozen=True)
class Linear(Term):
    """A block of linear terms that share a prior. A user's own is in the user's units.

    `row_priors` are those of single coefficients, by their numbers in the block. None stands for
    one that a `cs()` term states. `positions` are the coefficients' places among all the formula's
    columns, which order the summary. `intercepts` are the columns that stand in for the intercept
    after `0 +`, whose coefficients are log means and not log ratios.
    """

    template: ClassVar[str] = "linear"
    design: Standardized
    prior: Prior
    in_user_units: bool = False
    penalty: Penalty | None = None
    corrections: dict[str, Array] | None = None
    row_priors: tuple[tuple[int, Prior | None], ...] = ()
    positions: tuple[int, ...] = ()
    intercepts: tuple[str, ...] = ()

    @classmethod
    def choose_priors(cls, columns: Columns, training: Training) -> dict[str, TermPriors]:
        """Each term's prior, and the priors of its rows."""
        priors = {}
        for term in columns.terms:
            rows = RowPriors(term, columns.only([term]).names, training)
            selected = training.selected(term, bool(rows.with_priors))
            prior = training.prior(term, "coefficient", selected, _prior_is_on(rows, selected))
            priors[term] = TermPriors(
                prior, rows, {column: rows.of(column) for column in rows.columns}
            )
        return priors

    @classmethod
    def learn_blocks(
        cls,
        columns: Columns,
        choices: dict[str, TermPriors],
        lines: Collection[str],
        span: Span,
        training: Training,
    ) -> tuple[list[Self], tuple[Aliased, ...]]:
        """One block for the terms at the default prior, and one for each other term.

        `lines` are covariates whose straight lines other terms hold.
        """
        stated = [term for term in choices if training.replaced(term)]
        lower = _lower_order_lines(columns, lines, training)
        both = Columns(columns.covariates + lower.covariates, columns.products + lower.products)
        with_priors = stated + [c for choice in choices.values() for c in choice.rows.with_priors]
        standardizer = Standardizer(both, training, with_priors, auxiliary=lower.terms)
        proper = [name for name in with_priors if training.priors.is_proper(training.label(name))]
        aliased = standardizer.identify(span, proper)

        plain = [term for term in choices if term not in stated and choices[term].is_default]
        blocks = []
        if design := standardizer.block(plain):
            name = training.identifier("linear")
            blocks.append(cls(" + ".join(plain), name, design, choices[plain[0]].prior))
        for term in [term for term in choices if term not in plain]:
            design, rows = standardizer.block([term]), choices[term].rows
            for column in rows.columns:
                if not design or column not in design.names:
                    rows.withdraw(column, _LEFT_OUT)
            if design:
                blocks.append(cls._single_term(design, choices[term], training))
            else:
                training.withdraw(term, _LEFT_OUT)
        designs = {block.name: block.design for block in blocks}
        position = {name: i for i, name in enumerate(columns.names)}
        return [
            replace(
                block,
                corrections=corrections_for(block.design.names, designs),
                positions=tuple(position[n] for n in block.design.names),
                intercepts=tuple(standardizer.intercepts),
            )
            for block in blocks
        ], aliased

    @classmethod
    def _single_term(cls, design: Standardized, choice: TermPriors, training: Training) -> Self:
        """The block of one term that is up for selection or has the user's priors."""
        prior, rows = choice.prior, choice.rows
        name, stated = training.identifier("b", rows.term), training.replaced(rows.term)
        given: dict[int, Prior | None] = {
            k: None if rows.by_threshold else choice.given[column][0]
            for k, column in enumerate(design.names)
            if rows.root(column) in choice.given[column]
        }
        if len(given) == len(design.names):
            training.withdraw(rows.term, "each of its rows has its own")
        elif stated:
            _refuse_one_threshold(rows, prior)
        if stated and "poly(" in rows.term:
            # Its columns are mixed with each other, so each row must take the term's prior.
            given = dict.fromkeys(range(len(design.names)), prior) | given
        penalty = Penalty(name, len(design.unit), prior) if prior == SPIKE_AND_SLAB else None
        return cls(rows.term, name, design, prior, stated, penalty, row_priors=(*given.items(),))

    @property
    def shared(self) -> list[int]:
        """The coefficients that have the block's prior, numbered from 1 as in Stan."""
        row_priors = dict(self.row_priors)
        return [k + 1 for k in range(len(self.design.unit)) if k not in row_priors]

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.design.columns.covariates

    def value(self, inputs: Array, draws: Draws) -> Array:
        return self.design.matrix(inputs) @ draws[f"{self.name}_coef"].T

    def unpenalized(self, inputs: Array) -> Array:
        at_default = [] if self.penalty or self.in_user_units else self.shared
        return self.design.matrix(inputs)[:, np.array(at_default, dtype=int) - 1]

    def parameters(self) -> list[Parameter]:
        if self.penalty:
            return self.penalty.parameters()
        shape, labels = self.design.unit.shape, tuple(self.design.owners)
        prior = None if self.row_priors else self.prior
        return [Parameter(f"{self.name}_coef", shape, adds=True, prior=prior, labels=labels)]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return self.named(X=self.design.matrix(inputs))

    def stan_data(self) -> dict[str, Any]:
        unit, corrections = self.design.unit, correction_data(self.corrections)
        return self.named(K=len(unit), divisor=unit, origin=self.design.origin, **corrections)

    def coefficients(self, draws: Draws) -> Array:
        """The user's coefficients, b / unit plus the blocks' corrections: columns by draws."""
        unscaled = (draws[f"{self.name}_coef"] / self.design.unit).T
        corrections = (self.corrections or {}).items()
        return sum((matrix @ draws[f"{name}_coef"].T for name, matrix in corrections), unscaled)

    def reported(self, draws: Draws, unit: str) -> list[Reported]:
        columns = zip(self.design.names, self.coefficients(draws), strict=True)
        return [
            Reported(
                column,
                f"{self.name}_beta[{k}]",
                f"{unit} per unit of {column}",
                values,
                coefficient=column not in self.intercepts,
            )
            for k, (column, values) in enumerate(columns, 1)
        ]

    def under_priors(self, draws: Draws) -> dict[str, Array]:
        if self.penalty:
            return super().under_priors(draws)
        values = draws[f"{self.name}_coef"] / (self.design.unit if self.in_user_units else 1)
        # A poly() hands the term's prior, with its description, to its rows.
        handed = [k for k, prior in self.row_priors if prior and prior.on == self.prior.on]
        if handed:
            return {self.label: self.coefficients(draws)[handed].T}
        owners = self.design.owners
        rows = zip(self.design.names, self.coefficients(draws), strict=True)
        return {name: row for name, row in rows if name in self.intercepts} | {
            term: values[:, [k - 1 for k in self.shared if owners[k - 1] == term]]
            for term in self.effect_labels()
        }

    def summary_order(self) -> dict[str, int]:
        return dict(zip(self.design.names, self.positions, strict=False))

    def origin(self, draws: Draws) -> Array:
        return draws[f"{self.name}_coef"] @ self.design.origin

    def effect_labels(self) -> list[str]:
        return list(dict.fromkeys(self.design.owners))

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, matrix = self.design.grid(label)
        return grid, matrix @ self.coefficients(draws)

    def view(self, label: str) -> View:
        return View(self.design.margins(label), style="coefficients")


def _anchor_label(training: Training) -> str:
    """The threshold at which the plain term's coefficient is the whole effect under `cs()`."""
    if training.thresholds:
        return f"threshold {training.thresholds[training.anchor]}"
    return f"threshold {training.anchor}|{training.anchor + 1}"


def _prior_is_on(rows: RowPriors, selected: bool) -> str:
    on = "its coefficient" if len(rows.columns) == 1 else "each coefficient"
    if any(map(rows.of, rows.with_priors)):
        on = "each other coefficient"
    if rows.named:
        on += " at the thresholds that share one"
    elif rows.specific:
        on += f" at {_anchor_label(rows.training)} alone"
    if selected:
        return f"the sd of {on}, standardized"
    return f"{on}, in your units" if rows.training.replaced(rows.term) else f"{on}, standardized"


def _refuse_one_threshold(rows: RowPriors, prior: Prior) -> None:
    """Under an ordinal `cs()`, a prior on the plain term binds one of the summary's rows for it."""
    training, term = rows.training, rows.term
    if not rows.by_threshold or prior.family == "flat" or training.replaced(f"cs({term})"):
        return
    labels = rows.columns if rows.columns != [term] else rows.labels(term)
    listed = ", ".join(f"{training.label(label)!r}: '{prior}'" for label in labels[:8])
    training.priors.doubts.append(
        f"With cs({term}), the prior for {term} would bind its effect at {_anchor_label(training)} "
        "alone, which is chosen from the outcomes. For that prior at each threshold, write "
        f"priors={{{listed}{', ...' * (len(labels) > 8)}}}. If it is meant for that threshold, "
        f"also give {f'cs({term})'!r} a prior, on the change from one threshold to the next."
    )


def _lower_order_lines(columns: Columns, lines: Collection[str], training: Training) -> Columns:
    """The smooths' straight lines that are below a product, as x is in `s(x) + z + x:z`."""
    products = [order.variables for order in term_orders(columns).values() if order.degree > 1]
    needed = [
        (line_of(source),)
        for source in lines
        if source not in columns.terms
        and any(set(training.expression(source).columns) < variables for variables in products)
    ]
    return Columns.learn(needed, training) if needed else Columns((), ())
