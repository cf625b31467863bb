"""Penalized smooths: curves, surfaces, cycles and fields over regions."""

import ast
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from stanbdctm.arrays import Array, Draws, distinct_rows
from stanbdctm.errors import FormulaError
from stanbdctm.formula import syntax
from stanbdctm.formula.parse import Call, LinearTerm, Special
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Penalty, Reported
from stanbdctm.terms import bases
from stanbdctm.terms.bases import Basis, CyclicBasis, RegionBasis, SplineBasis, read_sizes
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Covariate, Factor, Numeric, Reading, Training, learn_covariate
from stanbdctm.terms.linear import corrections_for, line_of
from stanbdctm.terms.standardized import Span, Standardized
from stanbdctm.terms.term import Term, View

# Penalized smooths, on any basis.


@dataclass(frozen=True)
class Smooth(Term):
    """`s(x)` and `te(x, y)`.

    `transform` turns the basis into centred columns: first `free` ones that the penalty does not
    reach, then ones that are orthogonal to those in the data and whitened against the penalty.
    They are scaled so that the learned sd is the typical size of the curve's nonlinear part.
    `corrections` give what linear blocks add to the slope of each margin, whose mean is in `means`.
    """

    template: ClassVar[str] = "smooth"
    words: ClassVar[tuple[str, ...]] = ("s", "te")
    basis: Basis
    transform: Array
    free: int
    free_prior: Prior | None
    penalty: Penalty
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
        """Centre, split and scale a basis."""
        gram = basis.gram(training)[0]
        curves = np.split(np.arange(len(gram)), basis.copies)
        parts = [_split(basis, gram[np.ix_(own, own)], not training.priors.paper) for own in curves]
        free, penalized = (block_diag(*(part[i] for part in parts)) for i in (0, 1))
        share = None if parts[0][2] is None else block_diag(*(part[2] for part in parts))

        selected = training.selected(label)
        on = "the sd of the curve's bends" if free.size and not selected else "the effect's sd"
        prior = training.prior(label, "smooth sd", selected, on)
        n_free = 0 if selected else free.shape[1]
        on = "the curve's straight part, standardized"
        free_prior = training.prior(f"{label} linear", "coefficient", on=on) if n_free else None
        if selected and share is not None:
            share = block_diag(np.eye(free.shape[1]) / 2, share)
        transform = np.hstack([free, penalized])
        named = basis.margins or basis.covariates
        name = training.identifier(stem, *(covariate.expression.columns[0] for covariate in named))
        penalty = Penalty(name, transform.shape[1] - n_free, prior, share)
        return cls(label, name, basis, transform, n_free, free_prior, penalty)

    @property
    def lines(self) -> list[str]:
        return self.basis.lines

    def beside(self, linear: dict[str, Standardized], span: Span, training: Training) -> Self:
        """`x + s(x)` and `s(x) + te(x, y)` share a straight line, and the first keeps it."""
        inputs = self.inputs(Reading(training.frame))
        blocks = np.array_split(inputs, 1 + len(inputs) // 20_000)
        free = np.vstack([self.basis.matrix(b) @ self.transform[:, : self.free] for b in blocks])
        repeats = [i for i, column in enumerate(free.T) if not span.add(self.label, column)]
        own = {name for covariate in self.covariates for name in covariate.expression.columns}
        if repeats and not own & span.variables and not training.fold:
            raise span.error(self.label, free[:, repeats[0]])
        lines = [line_of(m.expression.source) for m in self.basis.margins]
        lines = [line if line not in span.variables else "" for line in lines]
        span.variables |= set(lines) if self.lines else set()
        span.variables |= own
        if len(repeats) == self.free:
            training.withdraw(f"{self.label} linear", "another term holds that straight line")
        transform = np.delete(self.transform, repeats, axis=1)
        kept = replace(self, transform=transform, free=self.free - len(repeats))
        if corrections := corrections_for(lines, linear) if self.lines else None:
            return replace(kept, corrections=corrections, means=training.mean(inputs))
        return kept

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.basis.covariates

    def inputs(self, reading: Reading) -> Array:
        return self.basis.inputs(reading)

    def prepare(self, draws: Draws) -> Draws:
        names = [f"{self.name}_free"] * (self.free > 0) + [f"{self.name}_coef"]
        return {**draws, "weights": self.transform @ np.hstack([draws[n] for n in names]).T}

    def value(self, inputs: Array, draws: Draws) -> Array:
        return self.basis.matrix(inputs) @ draws["weights"]

    def unpenalized(self, inputs: Array) -> Array:
        return np.asarray(self.basis.matrix(inputs) @ self.transform[:, : self.free])

    def parameters(self) -> list[Parameter]:
        free = Parameter.real(
            f"{self.name}_free", self.free_prior, f"{self.label} linear", self.free
        )
        return [free] * (self.free > 0) + self.penalty.parameters()

    def row_data(self, inputs: Array) -> dict[str, Any]:
        first, number = distinct_rows(inputs)
        return {
            f"{self.name}_M": len(first),
            f"{self.name}_basis": self.basis.matrix(inputs[first]) @ self.transform,
            f"{self.name}_at": number + 1,
        }

    def stan_data(self) -> dict[str, Any]:
        return self.penalty.stan_data() | ({f"{self.name}_F": self.free} if self.free else {})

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
    margins, (arguments, options) = 2 if call.name == "te" else 1, call.arguments()
    if len(arguments) != margins or set(options) - {"k", *allowed}:
        raise FormulaError(
            f"Cannot read {call.text}. Write s(x), s(x, k=10), s(x, by=g), s(x, cyclic=(0, 24)), "
            's(x, monotone="increasing") or te(x, y, k=10).'
        )
    by = options.get("by")
    label = f"{call.name}({', '.join(arguments)}{f', by={by}' if by else ''})"
    sizes = read_sizes(options.get("k", "10"), margins, call.text)
    return Special(kind, label, tuple(arguments), by, sizes)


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


def _split(basis: Basis, gram: Array, scaled: bool) -> tuple[Array, Array, Array | None]:
    """One curve's unpenalized and penalized coefficient directions, and the penalty shares."""
    spectrum = basis.spectrum()
    reached = spectrum.values > 0
    if isinstance(basis.by, Numeric):
        rows = gram  # The curve multiplies a number, whose own size stays in the products.
    else:
        rows = gram / gram.sum() if gram.any() else np.eye(len(gram)) / len(gram)
    # A trace of every basis function keeps a curve defined where its own rows are too few.
    rows = rows + np.eye(len(rows)) * np.trace(rows) * 1e-9
    null = spectrum.vectors[:, ~reached]
    null = null @ np.linalg.inv(np.linalg.cholesky(null.T @ rows @ null)).T
    penalized = spectrum.vectors[:, reached] / np.sqrt(spectrum.values[reached])
    penalized -= null @ (null.T @ rows @ penalized)
    spread = penalized.T @ rows @ penalized
    if spectrum.first is None:
        axes, share = bases.principal_axes(spread), None
    else:
        first = spectrum.first[reached] / spectrum.values[reached]
        axes, share = bases.two_penalty_axes(spread, first)
    penalized = penalized @ axes
    if scaled:
        penalized /= np.sqrt(np.trace(spread))
    if not isinstance(basis.by, Numeric):
        null = null[:, 1:]  # The thresholds hold the constant.
    return null, penalized, share


# `s(x, cyclic=(0, 24))`: a smooth whose two ends meet.


@dataclass(frozen=True)
class Cyclic(Smooth):
    """A `Smooth` on the cyclic basis, in which only the constant is unpenalized."""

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


# `mrf(region)`: a Markov random field, in which neighbouring regions have similar effects.


@dataclass(frozen=True)
class Field(Smooth):
    """A `Smooth` on the regions of a map."""

    words: ClassVar[tuple[str, ...]] = ("mrf",)
    known_as: ClassVar[str] = "mrf()"

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        arguments, options = call.arguments()
        if len(arguments) != 1 or options:
            raise FormulaError(
                f"Cannot read {call.text}. Write mrf(region), and give its map in neighbours=."
            )
        return [Special(cls, f"mrf({arguments[0]})", (arguments[0],))]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        return cls.on(RegionBasis.learn(spec.expressions[0], training), spec.label, "mrf", training)
