"""`cs(s(x))`: the paper's monotone tensor of the response and a covariate (section 2.4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.errors import FormulaError
from stanbdctm.formula.parse import Call, Special
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Penalty, Quantity
from stanbdctm.terms import splines
from stanbdctm.terms.bases.spline import SplineBasis
from stanbdctm.terms.context import Training
from stanbdctm.terms.covariates import Covariate
from stanbdctm.terms.kinds.base import View
from stanbdctm.terms.kinds.smooth import Smooth
from stanbdctm.terms.kinds.specific import Baseline, Specific
from stanbdctm.terms.kinds.specific_linear import SpecificLinear
from stanbdctm.terms.standardized import Standardized


@dataclass(frozen=True)
class SpecificSmooth(Specific):
    """A positive multiplier b(x)' exp(F) for each gap of the baseline.

    The B-splines b stay uncentred, which keeps the gaps positive. It is F, splines by gaps, that
    is centred, so the baseline's gaps are estimated once. `transform` maps coefficients to F,
    column by column. By default all of F is shrunk, towards the plain shift model.
    """

    template: ClassVar[str] = "specific_smooth"
    acts: ClassVar[Literal["multiplies"]] = "multiplies"
    basis: SplineBasis
    gaps: int
    transform: Array
    free: int
    free_prior: Prior | None
    penalty: Penalty

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        inner, found = call.terms(), SpecificLinear.read(call)
        if not inner.linear and not inner.special:
            raise FormulaError(f"{call.text} holds no term.")
        for term in inner.special:
            if term.kind is not Smooth or len(term.expressions) != 1 or term.by:
                raise FormulaError(f"cs() takes linear terms or s(x), not {term.label}.")
            found += [term, Special(cls, f"cs({term.label})", term.expressions, sizes=term.sizes)]
        return found

    @classmethod
    def learn_all(
        cls,
        specs: Sequence[Special],
        linear: dict[str, Standardized],
        baseline: Baseline,
        training: Training,
    ) -> list[Self]:
        return [cls._on(SplineBasis.learn(s, training), s.label, baseline, training) for s in specs]

    @classmethod
    def _on(cls, basis: SplineBasis, label: str, baseline: Baseline, training: Training) -> Self:
        gaps, selected = len(baseline.spacing), training.selected(label)
        (gram, mean), spectrum = basis.gram(training), basis.spectrum()
        # The centred curves along x, the straight line first, and the penalty on each.
        curves = spectrum.vectors[:, 1:] - mean @ spectrum.vectors[:, 1:]
        roughness = spectrum.values[1:]
        free, share = 0, None
        if baseline.continuous:
            transform, share = _tied_across_gaps(curves, roughness, gram, baseline.row_shares)
        elif training.priors.paper and not selected:
            transform, free = _with_free_lines(curves, roughness, gaps), gaps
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
        return cls(label, name, basis, gaps, transform, free, free_prior, penalty)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.basis.covariates

    def prepare(self, draws: Draws) -> Draws:
        names = [f"{self.name}_free"] * (self.free > 0) + [f"{self.name}_coef"]
        flat = np.hstack([draws[name] for name in names]) @ self.transform.T
        return {
            "multipliers": np.exp(flat).reshape(len(flat), self.gaps, -1).transpose(2, 0, 1).copy()
        }

    def _positive_basis(self, inputs: Array) -> Array:
        """Beyond the rows x is held at the edge, since a tangent would take a gap below zero."""
        (margin,) = self.basis.margins
        return self.basis.matrix(inputs.clip(margin.low, margin.high))

    def value(self, inputs: Array, draws: Draws) -> Array:
        return np.tensordot(self._positive_basis(inputs), draws["multipliers"], axes=1)

    def narrowing(self, effect: Array, gaps: Array) -> Array:
        return gaps * (1 - effect)

    def parameters(self) -> list[Parameter]:
        free = Parameter.real(
            f"{self.name}_free", self.free_prior, f"{self.label} linear", self.free
        )
        return [free] * (self.free > 0) + self.penalty.parameters()

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return {f"{self.name}_basis": self._positive_basis(inputs)}

    def stan_data(self) -> dict[str, Any]:
        return {
            **self.penalty.stan_data(),
            **({f"{self.name}_F": self.free} if self.free else {}),
            f"{self.name}_B": len(self.transform) // self.gaps,
            f"{self.name}_transform": self.transform,
        }

    def reported(self, draws: Draws, unit: str) -> list[Quantity]:
        return self.penalty.reported(draws, self.label, "log gap")

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, inputs = self.basis.grid()
        return grid, self.value(inputs, draws)

    def view(self, label: str) -> View:
        return View(self.basis.margins)


def _gap_by_gap(curves: Array, roughness: Array, gram: Array, gaps: int) -> Array:
    """An independent curve for each gap. Its line is penalized half as much as its first bend."""
    whitened = curves / np.sqrt(np.maximum(roughness / roughness[1], 0.5))
    return np.kron(np.eye(gaps), whitened @ splines.principal_axes(whitened.T @ gram @ whitened))


def _with_free_lines(curves: Array, roughness: Array, gaps: int) -> Array:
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
    walk, across = splines.penalty_eigen(len(row_shares), 1)
    first = np.repeat(np.maximum(walk / walk[1], 0.25), len(roughness))
    total = first + np.tile(roughness / roughness[1], len(row_shares))
    whitened = np.kron(across, curves) / np.sqrt(total / 2)
    information = whitened.T @ np.kron(np.diag(row_shares), gram) @ whitened
    axes, share = splines.two_penalty_axes(information, first / total)
    return whitened @ axes, share
