"""`cs()`: effects that differ from one outcome to the next.

The plain term shifts the transformation h. A `cs()` term also changes its shape, through the
baseline's gaps: `cs(x)` narrows each gap linearly in x, and `cs(s(x))` multiplies it by a positive
curve, which makes the paper's monotone tensor of the response and a covariate.
`cs(x, at=[...])` moves the named thresholds alone.
"""

import ast
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.data import table
from stanbdctm.errors import FormulaError
from stanbdctm.formula import syntax
from stanbdctm.formula.parse import Call, RightSide, Special
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Penalty, Reported
from stanbdctm.terms import bases
from stanbdctm.terms.bases import SplineBasis
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Covariate, Training
from stanbdctm.terms.linear import (
    Linear,
    RowPriors,
    correction_data,
    corrections_for,
    named_thresholds,
)
from stanbdctm.terms.smooth import Penalized, Smooth
from stanbdctm.terms.standardized import Blocks, Standardized, Standardizer
from stanbdctm.terms.term import Term, View

MANY_GAPS, COSINES = 6, 8
"""From eight categories on, an effect is smooth across the thresholds. With a coefficient for each
gap, the floor would hold open the many narrow ones, which biases the effect and slows NUTS."""


class Baseline(Protocol):
    """What these terms need to know of a baseline.

    It has a gap for each entry of `spacing`. If it is `continuous`, neighbouring gaps are alike,
    and it has `row_shares` too: the share of the rows that each gap affects.
    """

    continuous: ClassVar[bool]
    row_shares: Any

    @property
    def spacing(self) -> Array: ...


@dataclass(frozen=True)
class Thresholds:
    """The summary's thresholds: their labels, the cumulative basis there, and the gaps' draws."""

    labels: list[str]
    cumulative: Array
    gaps: Array


@dataclass(frozen=True)
class Specific(Term):
    """`cs(term)`: on top of the plain term's shift, a change in the shape of h."""

    words: ClassVar[tuple[str, ...]] = ("cs",)
    known_as: ClassVar[str] = "cs()"

    @classmethod
    @abstractmethod
    def learn_all(
        cls, specs: Sequence[Special], linear: Blocks, baseline: Baseline, training: Training
    ) -> list[Self]:
        """Learn all the terms of this kind, given the blocks of linear terms in the shift."""

    @property
    def plain_label(self) -> str:
        """The label of the plain term."""
        return self.label[3:-1]

    @abstractmethod
    def narrowing(self, effect: Array, gaps: Array) -> Array:
        """By how much values of `effect` narrow each gap, before any floor."""

    def amend(self, rows: dict[str, Reported], draws: Draws, at: Thresholds) -> Array | float:
        """Change the plain term's rows of the summary, and return the thresholds' change."""
        return 0.0


@dataclass(frozen=True)
class SpecificLinear(Specific):
    """`cs(x)`: how a linear effect grows across each gap. Its value narrows the gaps.

    For a few categories each gap has its own coefficients. Otherwise `across` maps coefficients to
    fractions of the gaps. On a continuous baseline they have two penalties: a random walk from gap
    to gap, and a ridge towards the plain shift. For many categories they weigh a few cosines, and
    the term keeps the baseline's `spacing`, from which it has the gaps.

    `at` numbers the thresholds that have an effect of their own, if the others share the plain
    term's. A coefficient is then the difference between the two.

    Each of `row_priors` has a column, a threshold and the prior of the whole effect there. At the
    column's root, in `roots`, it takes the place of the plain term's prior. Elsewhere it takes that
    of the prior across the neighbouring gap on the root's side, or with `at` of the difference.
    """

    template: ClassVar[str] = "specific_linear"
    acts: ClassVar[Literal["narrows"]] = "narrows"
    design: Standardized
    gaps: int
    across: Array | None
    prior: Prior
    in_user_units: bool
    penalty: Penalty | None
    corrections: dict[str, Array] | None = None
    row_priors: tuple[tuple[int, int, Prior], ...] = ()
    roots: tuple[int, ...] = ()
    spacing: Array | None = None
    at: tuple[int, ...] = ()

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        inner, at = _terms_and_thresholds(call)
        return [
            Special(cls, f"cs({':'.join(term)})", linear=(term,), includes=(term,), option=at)
            for term in inner.linear
        ]

    @classmethod
    def learn_all(
        cls, specs: Sequence[Special], linear: Blocks, baseline: Baseline, training: Training
    ) -> list[Self]:
        """Standardizing mixes terms, so only those with the same thresholds are learned at once."""
        alike: dict[tuple[int, ...], list[Special]] = {}
        for spec in specs:
            alike.setdefault(named_thresholds(spec, training.thresholds), []).append(spec)
        return [
            term
            for at, some in alike.items()
            for term in cls._learn_alike(some, at, linear, baseline, training)
        ]

    @classmethod
    def _learn_alike(
        cls,
        specs: Sequence[Special],
        at: tuple[int, ...],
        linear: Blocks,
        baseline: Baseline,
        training: Training,
    ) -> list[Self]:
        """Take each term's columns as the shift has coded them."""
        labels = {":".join(spec.linear[0]): spec.label for spec in specs}
        columns = Columns.learn(training.predictor.linear, training).only(list(labels))
        omitted = set(columns.names).difference(*(block.names for block in linear.values()))
        stated = [t for t in labels if training.replaced(labels[t]) and not baseline.continuous]
        for term in columns.terms if training.thresholds else ():
            stated += RowPriors(term, columns.only([term]).names, training).with_priors
        standardizer = Standardizer(columns, training, stated, omitted)
        # A stated prior is on each gap's coefficient. Terms mix, so all of them have one form.
        has_priors = stated or training.priors.paper or any(map(training.selected, labels.values()))
        many = not baseline.continuous and len(baseline.spacing) >= MANY_GAPS
        make = cls._by_cosines if many and not has_priors else cls._by_gaps
        make = cls._at_thresholds if at else make
        terms = [
            make(design, label, baseline, training)
            for term, label in labels.items()
            if (design := standardizer.block([term]))
        ]
        designs = {term.name: term.design for term in terms}
        return [replace(t, corrections=corrections_for(t.design.names, designs)) for t in terms]

    @classmethod
    def _at_thresholds(
        cls, design: Standardized, label: str, baseline: Baseline, training: Training
    ) -> Self:
        """The effect at threshold j is beta + sum_k b[k] 1(j = at[k]).

        That is the constrained partial proportional odds of Peterson and Harrell (1990). `across`
        holds the indicators' differences from one threshold to the next.
        """
        rows = RowPriors(design.owners[0], design.names, training)
        row_priors = tuple(
            (k, threshold, training.prior(row, "coefficient", on="this row of the summary"))
            for k, column in enumerate(design.names)
            for threshold, row in rows.labels_apart(column).items()
            if training.replaced(row)
        )
        at, gaps = rows.named, len(baseline.spacing)
        across = np.diff(np.eye(gaps + 1)[list(at)])
        name, size = training.identifier("cs", design.owners[0]), len(design.unit) * len(at)
        stated, selected = training.replaced(label), training.selected(label, bool(row_priors))
        on = "the effect at a named threshold less the shared one"
        prior = _coefficient_prior(label, on, selected, training)
        penalty = Penalty(name, size, prior) if selected else None
        if len(row_priors) == size:
            training.withdraw(label, "each threshold's row has its own")
        return cls(
            label, name, design, gaps, across, prior, stated, penalty, row_priors=row_priors, at=at
        )

    @classmethod
    def _by_cosines(
        cls, design: Standardized, label: str, baseline: Baseline, training: Training
    ) -> Self:
        """Gap j of J changes by the fraction sum_k b[k] cos(pi k (j + 1/2) / J) / (k + 1).

        Those sizes fall with k much as in a random walk.
        """
        gaps, name = len(baseline.spacing), training.identifier("cs", design.owners[0])
        k = np.arange(min(gaps, COSINES))[:, None]
        across = np.cos(np.pi * k * (np.arange(gaps) + 0.5) / gaps) / (k + 1)
        on = "each cosine in the gaps' relative change, standardized"
        prior = training.prior(label, "specific cosine", on=on)
        return cls(label, name, design, gaps, across, prior, False, None, spacing=baseline.spacing)

    @classmethod
    def _by_gaps(
        cls, design: Standardized, label: str, baseline: Baseline, training: Training
    ) -> Self:
        """As many coefficients as gaps. On a continuous baseline they have two penalties.

        For a first-order random walk's penalty V diag(s) V', with s relative to its smallest
        positive value, `across` is proportional to V diag((s + 1) / 2)^(-1/2), and the walk's share
        of the precision is s / (s + 1).
        """
        rows = RowPriors(design.owners[0], design.names, training)
        row_priors = tuple(
            (k, threshold, prior)
            for k, column in enumerate(design.names)
            for threshold, prior in rows.of(column).items()
            if rows.by_threshold
        )
        gaps, selected = len(baseline.spacing), training.selected(label, bool(row_priors))
        name, size = training.identifier("cs", design.owners[0]), len(design.unit) * gaps
        if not baseline.continuous:
            stated, on = training.replaced(label), "the effect's change to the next threshold"
            prior = _coefficient_prior(label, on, selected, training)
            penalty = Penalty(name, size, prior) if selected else None
            term = cls(label, name, design, gaps, None, prior, stated, penalty)
            if row_priors:
                term = replace(term, row_priors=row_priors, roots=(*map(rows.root, design.names),))
            if not term.shared:
                training.withdraw(label, "each threshold's row has its own")
            return term
        values, vectors = bases.penalty_eigen(gaps, 1)
        walk = values / values[1]
        across = vectors / np.sqrt((walk + 1) / 2)
        across /= np.sqrt(np.sum(across**2) / gaps)
        prior = training.prior(label, "shape sd", selected, "the sd of the gaps' relative change")
        share = np.diag(np.repeat(walk / (walk + 1), len(design.unit)))
        penalty = Penalty(name, size, prior, share)
        return cls(label, name, design, gaps, across.T, prior, False, penalty)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.design.columns.covariates

    @property
    def by_threshold(self) -> bool:
        """Whether the outcomes are categories, so that thresholds have rows in the summary."""
        return self.across is None or self.spacing is not None or bool(self.at)

    @property
    def width(self) -> int:
        """How many coefficients a column has."""
        return self.gaps if self.across is None else len(self.across)

    @property
    def shared(self) -> list[int]:
        """The coefficients that have the term's prior, numbered from 1 as in Stan."""
        columns = len(self.design.unit)
        replaced = {
            k + columns * (self.at.index(j) if self.at else j - (j > self.roots[k]))
            for k, j, _ in self.row_priors
            if self.at or j != self.roots[k]
        }
        return [i + 1 for i in range(columns * self.width) if i not in replaced]

    def plain_place(self, shift: Sequence[Term]) -> tuple[Linear, int, int]:
        """The block with the plain term's coefficients, and their first and last numbers in it."""
        names = self.design.names
        blocks = [term for term in shift if isinstance(term, Linear)]
        block = next(block for block in blocks if names[0] in block.design.names)
        first = block.design.names.index(names[0]) + 1
        return block, first, first + len(names) - 1

    def _growth(self, draws: Draws, name: str) -> Array:
        """The standardized coefficients of this term or another: columns by draws by gaps."""
        flat = draws[f"{name}_coef"]
        growth = flat.reshape(len(flat), self.width, -1).transpose(2, 0, 1)
        if self.across is not None:
            growth = growth @ self.across
        return growth if self.spacing is None else growth * self.spacing * np.exp(draws["log_gap"])

    def _in_user_units(self, draws: Draws) -> Array:
        growth = self._growth(draws, self.name) / self.design.unit[:, None, None]
        for name, matrix in (self.corrections or {}).items():
            growth = growth + np.tensordot(matrix, self._growth(draws, name), axes=1)
        return growth

    def prepare(self, draws: Draws) -> Draws:
        return {**draws, "growth": self._growth(draws, self.name).copy()}

    def value(self, inputs: Array, draws: Draws) -> Array:
        return np.tensordot(self.design.matrix(inputs), draws["growth"], axes=1)

    def narrowing(self, effect: Array, gaps: Array) -> Array:
        return effect if self.by_threshold else effect * gaps

    def parameters(self) -> list[Parameter]:
        if self.penalty:
            return self.penalty.parameters()
        size = len(self.design.unit) * self.width
        prior = None if self.row_priors else self.prior
        return [Parameter.real(f"{self.name}_coef", prior, self.label, size)]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return self.named(X=self.design.matrix(inputs))

    def stan_data(self) -> dict[str, Any]:
        columns = len(self.design.unit)
        data = self.named(P=columns, K=columns * self.width, origin=self.design.origin)
        if self.by_threshold:
            data |= self.named(divisor=self.design.unit, **correction_data(self.corrections))
        if self.across is not None:
            data |= self.named(across=self.across)
        return data | (self.penalty.stan_data() if self.penalty else {})

    def reported(self, draws: Draws, unit: str) -> list[Reported]:
        if self.by_threshold or self.penalty is None:
            return []
        return self.penalty.reported(draws, self.label, "log gap")

    def under_priors(self, draws: Draws) -> dict[str, Array]:
        if self.penalty:
            return super().under_priors(draws)
        unit = np.tile(self.design.unit, self.width) if self.in_user_units else 1
        return {self.label: (draws[f"{self.name}_coef"] / unit)[:, [i - 1 for i in self.shared]]}

    def amend(self, rows: dict[str, Reported], draws: Draws, at: Thresholds) -> Array:
        """For categories, a row for each threshold takes the place of the plain coefficient's.

        If some thresholds are named, only those get a row, and the plain one stays for the rest.
        """
        if self.by_threshold:
            changes = self._in_user_units(draws) @ at.cumulative.T
            for k, column in enumerate(self.design.names):
                plain = rows.pop(column)
                if self.at:
                    rows[column] = plain
                for j in self.at or range(len(at.labels)):
                    label, stan = f"{column}[{at.labels[j]}]", f"{self.name}_beta[{k + 1},{j + 1}]"
                    effect = plain.draws + changes[k, :, j]
                    rows[label] = replace(plain, label=label, stan=stan, draws=effect)
        origin = np.tensordot(self.design.origin, self._growth(draws, self.name), axes=1)
        return np.asarray(at.cumulative @ self.narrowing(origin, at.gaps).T)

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, matrix = self.design.grid(self.design.owners[0])
        return grid, np.tensordot(matrix, self._in_user_units(draws), axes=1)

    def view(self, label: str) -> View:
        return View(self.design.margins(self.design.owners[0]))


@dataclass(frozen=True)
class SpecificSmooth(Specific, Penalized):
    """`cs(s(x))`: a multiplier b(x)' exp(F) for each gap, as in section 2.4 of the paper.

    The B-splines b stay uncentred, which keeps the gaps positive. It is F, splines by gaps, that
    is centred, so the baseline's gaps are estimated once. `transform` maps coefficients to F,
    column by column. By default all of F is shrunk, towards the plain shift model.
    """

    template: ClassVar[str] = "specific_smooth"
    acts: ClassVar[Literal["multiplies"]] = "multiplies"
    basis: SplineBasis
    gaps: int

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        (inner, at), specs = _terms_and_thresholds(call), SpecificLinear.read(call)
        if not inner.linear and not inner.special:
            raise FormulaError(f"{call.text} holds no term.")
        for term in inner.special:
            if at:
                raise FormulaError(f"With at=, cs() takes only linear terms, not {term.label}.")
            if term.kind is not Smooth or len(term.expressions) != 1 or term.by:
                raise FormulaError(f"cs() takes linear terms or s(x), not {term.label}.")
            specs += [term, Special(cls, f"cs({term.label})", term.expressions, sizes=term.sizes)]
        return specs

    @classmethod
    def learn_all(
        cls, specs: Sequence[Special], linear: Blocks, baseline: Baseline, training: Training
    ) -> list[Self]:
        return [cls._learn_one(spec, baseline, training) for spec in specs]

    @classmethod
    def _learn_one(cls, spec: Special, baseline: Baseline, training: Training) -> Self:
        basis, label = SplineBasis.learn(spec, training), spec.label
        gaps, selected = len(baseline.spacing), training.selected(label)
        (gram, mean), spectrum = basis.gram(training), basis.spectrum()
        # The centred curves along x, the straight line first, and the penalty on each.
        curves = spectrum.vectors[:, 1:] - mean @ spectrum.vectors[:, 1:]
        roughness = spectrum.values[1:]
        free, share = 0, None
        if baseline.continuous:
            transform, share = _tied_across_gaps(curves, roughness, gram, baseline.row_shares)
        elif training.priors.paper and not selected:
            transform, free = _with_unpenalized_lines(curves, roughness, gaps), gaps
        else:
            transform = _gap_by_gap(curves, roughness, gram, gaps)
        if not free:
            # The learned sd is then the root mean square of a gap's log multiplier.
            squares = np.sum(transform * (np.kron(np.eye(gaps), gram) @ transform))
            transform /= np.sqrt(squares / gaps)
        name = training.identifier("css", basis.margins[0].expression.columns[0])
        prior = training.prior(label, "multiplier sd", selected, "the sd of the gaps' log factors")
        free_prior, on = None, "the straight part of each gap's log factor"
        if free:
            free_prior = training.prior(f"{label} linear", "specific coefficient", on=on)
        penalty = Penalty(name, transform.shape[1] - free, prior, share)
        return cls(label, name, basis, transform, free, free_prior, penalty, gaps)

    def prepare(self, draws: Draws) -> Draws:
        factors = np.exp(self.coefficients(draws) @ self.transform.T)
        factors = factors.reshape(len(factors), self.gaps, -1)
        return {"multipliers": factors.transpose(2, 0, 1).copy()}

    def _positive_basis(self, inputs: Array) -> Array:
        """Beyond the rows x is held at the edge, since a tangent would take a gap below zero."""
        (margin,) = self.basis.margins
        return self.basis.matrix(inputs.clip(margin.low, margin.high))

    def value(self, inputs: Array, draws: Draws) -> Array:
        return np.tensordot(self._positive_basis(inputs), draws["multipliers"], axes=1)

    def narrowing(self, effect: Array, gaps: Array) -> Array:
        return gaps * (1 - effect)

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return self.named(basis=self._positive_basis(inputs))

    def stan_data(self) -> dict[str, Any]:
        splines = len(self.transform) // self.gaps
        return super().stan_data() | self.named(B=splines, transform=self.transform)

    def reported(self, draws: Draws, unit: str) -> list[Reported]:
        return self.penalty.reported(draws, self.label, "log gap")

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, inputs = self.basis.grid()
        return grid, self.value(inputs, draws)

    def view(self, label: str) -> View:
        return View(self.basis.margins)


def _terms_and_thresholds(call: Call) -> tuple[RightSide, tuple[str, ...] | None]:
    """The terms inside `cs()`, and the labels in its `at=`, if it has one."""
    terms, *options = (piece for _, piece in call.split(","))
    inner = replace(call, inside=terms).terms()
    if not any(options):
        return inner, None
    name, _, value = options[0].partition("=")
    if name.strip() == "at" and not any(options[1:]):
        with suppress(ValueError, TypeError):
            at = ast.literal_eval(syntax.tree(value.strip()))
            at = at if isinstance(at, list | tuple) else [at]
            if at and all(isinstance(label, table.Label) for label in at):
                return inner, tuple(map(table.text, at))
    raise FormulaError(
        f"Cannot read {call.text}. Write cs(x + z), or for an effect that differs only at some "
        'thresholds, cs(x, at=["mild", "severe"]).'
    )


def shared_anchor(anchor: int, thresholds: Sequence[str], training: Training) -> int:
    """The nearest threshold that no `at=` names, so that a plain term is the shared effect."""
    specs = [spec for spec in training.predictor.special if spec.kind is SpecificLinear]
    named = {j for spec in specs for j in named_thresholds(spec, thresholds)}
    shared = [j for j in range(len(thresholds)) if j not in named]
    if named and not shared:
        raise FormulaError(
            "at= names every threshold, and leaves none for the shared effects. For an effect at "
            "each threshold, write cs(x) without at=."
        )
    return min(shared, key=lambda j: abs(j - anchor)) if named else anchor


def _coefficient_prior(label: str, on: str, selected: bool, training: Training) -> Prior:
    """The prior of a `cs()` term whose coefficients are differences between thresholds."""
    on = f"the sd of {on}" if selected else on
    on += ", in your units" if training.replaced(label) else ", standardized"
    return training.prior(label, "specific coefficient", selected, on)


def _gap_by_gap(curves: Array, roughness: Array, gram: Array, gaps: int) -> Array:
    """An independent curve for each gap. Its line is penalized half as much as its first bend."""
    whitened = curves / np.sqrt(np.maximum(roughness / roughness[1], 0.5))
    return np.kron(np.eye(gaps), whitened @ bases.principal_axes(whitened.T @ gram @ whitened))


def _with_unpenalized_lines(curves: Array, roughness: Array, gaps: int) -> Array:
    """The paper's prior for categories: each gap's unpenalized line, then each gap's bends."""
    lines, bends = curves[:, :1], curves[:, 1:] / np.sqrt(roughness[1:])
    return np.hstack([np.kron(np.eye(gaps), lines), np.kron(np.eye(gaps), bends)])


def _tied_across_gaps(
    curves: Array, roughness: Array, gram: Array, row_shares: Array
) -> tuple[Array, Array]:
    """Two penalties, K1 x I across the gaps and I x K2 along x, and the first one's share.

    Both are diagonal in the products of their eigenvectors, and each is relative to its smallest
    positive eigenvalue. A change of all gaps alike is penalized too, a quarter as much as that.
    """
    walk, across = bases.penalty_eigen(len(row_shares), 1)
    first = np.repeat(np.maximum(walk / walk[1], 0.25), len(roughness))
    total = first + np.tile(roughness / roughness[1], len(row_shares))
    whitened = np.kron(across, curves) / np.sqrt(total / 2)
    information = whitened.T @ np.kron(np.diag(row_shares), gram) @ whitened
    axes, share = bases.two_penalty_axes(information, first / total)
    return whitened @ axes, share
