"""Penalized smooths in mixed-model form: curves, surfaces, cycles and fields over regions.

A smooth is f(x) = B(x) (N a + Z b) for a basis B. N spans the penalty's null space, less the
constant, and a has a fixed prior. Z spans the penalty's range, and b is normal with a learned sd.
"""

import ast
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from stanbdctm import arguments
from stanbdctm.arrays import Array, Draws, distinct_rows
from stanbdctm.errors import FormulaError
from stanbdctm.formula import syntax
from stanbdctm.formula.parse import Call, LinearTerm, Special
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Penalty, Reported
from stanbdctm.terms import bases
from stanbdctm.terms.bases import Basis, CyclicBasis, SplineBasis
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Covariate, Factor, Numeric, Reading, Training, learn_covariate
from stanbdctm.terms.linear import corrections_for, line_of
from stanbdctm.terms.standardized import Blocks, Span
from stanbdctm.terms.term import Term, View


@dataclass(frozen=True)
class Penalized(Term):
    """A term with a basis whose weights are `transform` (a, b).

    a holds the `free` coefficients of the null space, and b those under the `penalty`.
    """

    basis: Basis
    transform: Array
    free: int
    free_prior: Prior | None
    penalty: Penalty

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.basis.covariates

    def coefficients(self, draws: Draws) -> Array:
        """(a, b): draws by coefficients."""
        names = ("free", "coef") if self.free else ("coef",)
        return np.hstack([draws[f"{self.name}_{name}"] for name in names])

    def parameters(self) -> list[Parameter]:
        name, label = f"{self.name}_free", f"{self.label} linear"
        free = [Parameter.real(name, self.free_prior, label, self.free)] if self.free else []
        return [replace(p, adds=self.acts == "adds") for p in free] + self.penalty.parameters()

    def stan_data(self) -> dict[str, Any]:
        return self.penalty.stan_data() | (self.named(F=self.free) if self.free else {})


@dataclass(frozen=True)
class Smooth(Penalized):
    """`s(x)` and `te(x, y)`, in which `transform` is [N, Z].

    Z is scaled so that the learned sd is the typical size of the curve's nonlinear part.
    `corrections` give what linear blocks add to the slope of each margin, whose mean is in `means`.
    """

    template: ClassVar[str] = "smooth"
    words: ClassVar[tuple[str, ...]] = ("s", "te")
    corrections: dict[str, Array] | None = None
    means: Array | None = None

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        return [read_smooth(cls, call, "by")]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        basis = SplineBasis.learn(spec, training)
        return cls.on(basis, spec.label, "s" if len(basis.margins) == 1 else "te", training)

    @classmethod
    def on(cls, basis: Basis, label: str, stem: str, training: Training) -> Self:
        """The smooth on a basis, with one block of N and of Z for each level of `by`."""
        gram, scaled = basis.gram(training)[0], not training.priors.paper
        curves = np.split(np.arange(len(gram)), basis.copies)
        forms = [mixed_model_form(basis, gram[np.ix_(curve, curve)], scaled) for curve in curves]
        nulls, ranges, shares = zip(*forms, strict=True)
        null, penalized = block_diag(*nulls), block_diag(*ranges)
        share = None if shares[0] is None else block_diag(*shares)

        selected = training.selected(label)
        on = "the sd of the curve's bends" if null.size and not selected else "the effect's sd"
        prior = training.prior(label, "smooth sd", selected, on)
        n_free = 0 if selected else null.shape[1]
        on = "the curve's straight part, standardized"
        free_prior = training.prior(f"{label} linear", "coefficient", on=on) if n_free else None
        if selected and share is not None:
            share = block_diag(np.eye(null.shape[1]) / 2, share)
        transform = np.hstack([null, penalized])
        named = basis.margins or basis.covariates
        name = training.identifier(stem, *(covariate.expression.columns[0] for covariate in named))
        penalty = Penalty(name, transform.shape[1] - n_free, prior, share)
        return cls(label, name, basis, transform, n_free, free_prior, penalty)

    @property
    def lines(self) -> list[str]:
        return self.basis.lines

    def beside(self, linear: Blocks, span: Span, training: Training) -> Self:
        """`x + s(x)` and `s(x) + te(x, y)` share a straight line, and the first keeps it."""
        inputs = self.inputs(Reading(training.frame))
        blocks = np.array_split(inputs, 1 + len(inputs) // 20_000)
        null = np.vstack([self.unpenalized(block) for block in blocks])
        repeats = [i for i, column in enumerate(null.T) if not span.add(self.label, column)]
        variables = {name for c in self.covariates for name in c.expression.columns}
        if repeats and not variables & span.variables and not training.fold:
            raise span.error(self.label, null[:, repeats[0]])
        lines = [line_of(m.expression.source) for m in self.basis.margins]
        lines = [line if line not in span.variables else "" for line in lines]
        span.variables |= set(lines) if self.lines else set()
        span.variables |= variables
        if len(repeats) == self.free:
            training.withdraw(f"{self.label} linear", "another term holds that straight line")
        transform = np.delete(self.transform, repeats, axis=1)
        kept = replace(self, transform=transform, free=self.free - len(repeats))
        if corrections := corrections_for(lines, linear) if self.lines else None:
            return replace(kept, corrections=corrections, means=training.mean(inputs))
        return kept

    def inputs(self, reading: Reading) -> Array:
        return self.basis.inputs(reading)

    def prepare(self, draws: Draws) -> Draws:
        return {**draws, "weights": self.transform @ self.coefficients(draws).T}

    def value(self, inputs: Array, draws: Draws) -> Array:
        return self.basis.matrix(inputs) @ draws["weights"]

    def unpenalized(self, inputs: Array) -> Array:
        return np.asarray(self.basis.matrix(inputs) @ self.transform[:, : self.free])

    def row_data(self, inputs: Array) -> dict[str, Any]:
        first, number = distinct_rows(inputs)
        basis = self.basis.matrix(inputs[first]) @ self.transform
        return self.named(M=len(first), basis=basis, at=number + 1)

    def reported(self, draws: Draws, unit: str) -> list[Reported]:
        return self.penalty.reported(draws, self.label, unit)

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, inputs = self.basis.grid()
        values = self.value(inputs, draws)
        for name, slopes in (self.corrections or {}).items():
            values = values + (inputs - self.means) @ slopes @ draws[f"{name}_coef"].T
        return grid, values

    def view(self, label: str) -> View:
        by = self.basis.by if isinstance(self.basis.by, Factor) else None
        return View(self.basis.margins, by, "curve" if self.basis.margins else "groups")


def read_smooth(kind: type[Term], call: Call, *allowed: str) -> Special:
    """`s(...)` or `te(...)`, which may have `k=` and the `allowed` options."""
    margins, (sources, options) = 2 if call.name == "te" else 1, call.arguments()
    if len(sources) != margins or set(options) - {"k", *allowed}:
        raise FormulaError(
            f"Cannot read {call.text}. Write s(x), s(x, k=10), s(x, by=g), s(x, cyclic=(0, 24)), "
            's(x, monotone="increasing") or te(x, y, k=10).'
        )
    by = options.get("by")
    label = f"{call.name}({', '.join(sources)}{f', by={by}' if by else ''})"
    k = syntax.tree(options.get("k", "10"))
    items = k.elts if isinstance(k, ast.Tuple | ast.List) else [k] * margins
    sizes: list[Any] = [getattr(item, "value", None) for item in items]
    if len(sizes) != margins or any(type(size) is not int or size < 4 for size in sizes):
        raise FormulaError(f"In {call.text}, k must be a whole number of at least 4.")
    arguments.BASIS_SIZE.check(max(sizes), call.text, "Choose a smaller k.")
    return Special(kind, label, tuple(sources), by, tuple(sizes))


def absent_factors(training: Training) -> list[str]:
    """The factors in `by=` whose levels nothing else in the formula lets differ on average.

    Each level's curve is centred, so such a factor belongs in the formula.
    """
    special, frame = training.predictor.special, training.frame
    levelled = [s.expressions for s in special if not s.sizes and (s.intercept or not s.linear)]
    absent: list[LinearTerm] = []
    for source in dict.fromkeys(term.by for term in special if term.sizes and term.by):
        by, terms = learn_covariate(source, training), [*training.predictor.linear, *absent]
        if not isinstance(by, Factor) or (source,) in [*terms, *levelled]:
            continue
        # Other columns may tell its levels apart already, as a dummy for each person does an arm's.
        columns, span = Columns.learn(terms, training), Span(training.weights)
        for column in columns.matrix(columns.inputs(Reading(frame))).T:
            span.add("", column - training.mean(column))
        dummies = by.inputs(Reading(frame)) == np.arange(1, len(by.levels))
        if all(span.add(source, dummy) for dummy in dummies.T):
            absent.append((source,))
    return [source for (source,) in absent]


def mixed_model_form(basis: Basis, gram: Array, scaled: bool) -> tuple[Array, Array, Array | None]:
    """One curve's N and Z, and with two penalties the first one's share of b's precision.

    The penalty is U diag(s) U', and `gram` is G = B'WB over the curve's rows. N is the null space
    U0, made orthonormal under G. Z = (I - N N'G) U+ diag(s+)^(-1/2) is orthogonal to N under G and
    has the identity as its penalty. It is rotated to the principal axes of Z'GZ, and if `scaled`,
    divided by sqrt(trace(Z'GZ)), so that standard normal b give a curve of mean square one.
    """
    spectrum = basis.spectrum()
    in_range = spectrum.values > 0
    # Where the curve multiplies a number, that number's size stays in G.
    if not isinstance(basis.by, Numeric):
        gram = gram / gram.sum() if gram.any() else np.eye(len(gram)) / len(gram)
    # A tiny ridge keeps a curve defined where its rows are too few.
    gram = gram + np.eye(len(gram)) * np.trace(gram) * 1e-9
    null = spectrum.vectors[:, ~in_range]
    null = null @ np.linalg.inv(np.linalg.cholesky(null.T @ gram @ null)).T
    penalized = spectrum.vectors[:, in_range] / np.sqrt(spectrum.values[in_range])
    penalized -= null @ (null.T @ gram @ penalized)
    information = penalized.T @ gram @ penalized
    if spectrum.first is None:
        axes, share = bases.principal_axes(information), None
    else:
        first = spectrum.first[in_range] / spectrum.values[in_range]
        axes, share = bases.two_penalty_axes(information, first)
    penalized = penalized @ axes
    if scaled:
        penalized /= np.sqrt(np.trace(information))
    if not isinstance(basis.by, Numeric):
        null = null[:, 1:]  # The thresholds hold the constant.
    return null, penalized, share


@dataclass(frozen=True)
class Cyclic(Smooth):
    """`s(x, cyclic=(0, 24))`: a smooth whose two ends meet. Only the constant is unpenalized."""

    words: ClassVar[tuple[str, ...]] = ("s",)

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        if (source := call.arguments()[1].get("cyclic")) is None:
            return []
        try:
            start, end = map(float, ast.literal_eval(syntax.tree(source)))
        except (ValueError, TypeError, OverflowError):
            start = end = math.nan
        if not -math.inf < start < end < math.inf:
            raise FormulaError(
                f"In {call.text}, cyclic= takes the two numbers at which the cycle starts and "
                "starts again, as cyclic=(0, 24)."
            )
        return [replace(read_smooth(cls, call, "by", "cyclic"), option=(start, end))]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        return cls.on(CyclicBasis.learn(spec, training), spec.label, "s", training)
