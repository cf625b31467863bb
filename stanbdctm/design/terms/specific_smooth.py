"""`cs(s(x))`: the paper's monotone tensor of the response and a covariate (section 2.4)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.design import splines
from stanbdctm.design.baseline import Baseline, CountBaseline
from stanbdctm.design.context import Reading, Training
from stanbdctm.design.parameters import Parameter, Penalty
from stanbdctm.design.priors import Prior
from stanbdctm.design.spline_basis import SplineBasis
from stanbdctm.design.terms.base import Term
from stanbdctm.formula.parse import Special


@dataclass(frozen=True)
class SpecificSmooth(Term):
    """A positive multiplier b(x)' exp(F) for each gap of the baseline.

    The B-splines b stay uncentred, which keeps the gaps positive. It is F, splines by gaps, that
    is centred, so the baseline's gaps are estimated once. `transform` maps coefficients to F,
    column by column. By default all of F is shrunk, towards the plain shift model.
    """

    template: ClassVar[str] = "specific_smooth"
    basis: SplineBasis
    gaps: int
    transform: Array
    free: int
    free_prior: Prior | None
    penalty: Penalty

    @classmethod
    def learn(cls, spec: Special, baseline: Baseline, training: Training) -> "SpecificSmooth":
        """Whiten F against a random walk along x and, for counts, one along the gaps."""
        basis, book = SplineBasis.learn(spec, training), training.priors
        gaps, selected = len(baseline.spacing), book.selected(spec.label)
        gram, mean = basis.gram(training)
        values, vectors = splines.penalty_eigen(spec.sizes[0], 2)
        values, along = values[1:], vectors[:, 1:] - mean @ vectors[:, 1:]
        free, share = 0, None
        if isinstance(baseline, CountBaseline):
            walk, across = splines.penalty_eigen(gaps, 1)
            # A change of all gaps alike is penalized too, though less than any other.
            first = np.repeat(np.maximum(walk / walk[1], 0.25), len(values))
            total = first + np.tile(values / values[1], gaps)
            transform = np.kron(across, along) / np.sqrt(total / 2)
            rows = np.kron(np.diag(baseline.informed), gram)
            axes, share = splines.two_penalty_axes(transform.T @ rows @ transform, first / total)
            transform = transform @ axes
        elif book.paper and not selected:
            blocks = [along[:, :1], along[:, 1:] / np.sqrt(values[1:])]
            transform, free = np.hstack([np.kron(np.eye(gaps), b) for b in blocks]), gaps
        else:
            along /= np.sqrt(np.maximum(values / values[1], 0.5))
            along = along @ splines.principal_axes(along.T @ gram @ along)
            transform = np.kron(np.eye(gaps), along)
        if not free:
            transform /= np.sqrt(
                np.sum(transform * (np.kron(np.eye(gaps), gram) @ transform)) / gaps
            )
        name = training.identifier("css", basis.margins[0].expression.columns[0])
        prior = book.get(spec.label, "multiplier sd", selected)
        free_prior = book.get(f"{spec.label} linear", "specific coefficient") if free else None
        penalty = Penalty(name, transform.shape[1] - free, prior, share)
        return cls(spec.label, name, basis, gaps, transform, free, free_prior, penalty)

    def inputs(self, reading: Reading) -> Array:
        return self.basis.inputs(reading)

    def prepare(self, draws: Draws) -> Draws:
        names = [f"{self.name}_free"] * (self.free > 0) + [f"{self.name}_coef"]
        flat = np.hstack([draws[name] for name in names]) @ self.transform.T
        return {
            "multipliers": np.exp(flat).reshape(len(flat), self.gaps, -1).transpose(2, 0, 1).copy()
        }

    def value(self, inputs: Array, draws: Draws) -> Array:
        return np.tensordot(self.basis.matrix(inputs), draws["multipliers"], axes=1)

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return {f"{self.name}_basis": self.basis.matrix(inputs)}

    def stan_data(self) -> dict[str, Any]:
        return {
            **self.penalty.stan_data(),
            **({f"{self.name}_F": self.free} if self.free else {}),
            f"{self.name}_B": len(self.transform) // self.gaps,
            f"{self.name}_transform": self.transform,
        }

    def parameters(self) -> list[Parameter]:
        return self.penalty.parameters(self.free)

    def summary(self, draws: Draws) -> dict[str, Array]:
        return self.penalty.summary(draws, self.label)

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        grid, inputs = self.basis.grid()
        return grid, self.value(inputs, draws)
