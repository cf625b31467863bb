"""The baseline transformation and its monotone reparameterization (section 2.4 of the paper).

Both families write it as `intercept + rise(y) @ gaps`. The gaps are the paper's exponentiated
coefficients, and `rise` is its basis times the lower triangle of ones, less its value at an
anchor outcome. Anchoring at the median keeps the intercept apart from ill-determined end gaps.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.design import splines
from stanbdctm.design.context import Training
from stanbdctm.design.parameters import Parameter, Penalty
from stanbdctm.design.priors import Prior

END_STEP = 0.03
"""The default prior's first and last step of the random walk, relative to the others.

The outermost B-splines barely touch the data, so their gaps trade off against their neighbours
along a curved ridge on which NUTS diverges. Short end steps give nearly a natural spline.
"""


@dataclass(frozen=True)
class OrdinalBaseline:
    """A threshold for each category but the last. `last` numbers the highest of them."""

    template: ClassVar[str] = "ordinal"
    first: ClassVar[int] = 0
    last: int
    anchor: int
    intercept_prior: Prior
    gap_prior: Prior

    @classmethod
    def learn(cls, categories: int, anchor: int, training: Training) -> "OrdinalBaseline":
        """Choose the priors."""
        priors = training.priors
        intercept, gaps = priors.get("intercept", "coefficient"), priors.get("baseline", "log gap")
        return cls(categories - 2, min(anchor, categories - 2), intercept, gaps)

    @property
    def spacing(self) -> Array:
        """The gaps at which all categories are equally likely under the logit link."""
        below = np.arange(1, self.last + 2) / (self.last + 2)
        return np.diff(np.log(below / (1 - below)))

    def rise(self, outcomes: Array) -> Array:
        """How much of each gap lies between the anchor and each outcome's upper threshold."""
        gap = np.arange(self.last)
        return (gap < outcomes[:, None]).astype(float) - (gap < self.anchor)

    def gaps(self, draws: Draws) -> Array:
        """The distances between neighbouring thresholds."""
        if not self.last:
            return np.empty((len(draws["intercept"]), 0))
        return self.spacing * np.exp(draws["log_gap"])

    def parameters(self) -> list[Parameter]:
        """Stan's parameters."""
        return [Parameter("intercept")] + [Parameter("log_gap", (self.last,))] * (self.last > 0)

    def stan_data(self) -> dict[str, Any]:
        """Stan's data."""
        return {"D": self.last, "spacing": self.spacing} if self.last else {}

    def summary(self, draws: Draws) -> dict[str, Array]:
        """No rows beyond the thresholds."""
        return {}


@dataclass(frozen=True)
class CountBaseline:
    """A monotone cubic P-spline over the counts `first` to `last`.

    Below `first` it is linear on its own scale. Above `last` it goes on rising by its last step
    for each further count, so the tail is geometric or lighter and the mean is finite.
    `informed` is roughly the share of the rows that each gap affects.
    """

    template: ClassVar[str] = "count"
    first: int
    last: int
    anchor: int
    log_scale: bool
    knots: Array
    walk: Array
    informed: Array
    intercept_prior: Prior
    rise_prior: Prior
    penalty: Penalty

    @classmethod
    def learn(
        cls, cuts: Array, weights: Array, anchor: int, size: int, log: bool, training: Training
    ) -> "CountBaseline":
        """Place knots over `cuts`, the counts at which the likelihood evaluates h."""
        first, last = int(cuts.min()), int(max(cuts.max(), cuts.min() + 1))
        scaled = np.log1p(cuts) if log else cuts
        seen = np.union1d(scaled, np.log1p([last]) if log else [last])
        saturated = last - first + 3
        size = min(size, max(4, saturated - training.priors.paper))
        inner = np.linspace(seen[0], seen[-1], size - 2)
        if not training.priors.paper:
            # Knots less than a count apart leave gaps of which the data fix only the sum. On a
            # large table that is a thin, curved ridge.
            whole = first + np.arange(size - 2.0)
            inner = np.maximum(inner, np.log1p(whole) if log else whole)
        knots = splines.padded_knots(inner)
        if np.diff(seen).max() > 2 * np.diff(inner).max():
            # A stray huge count would leave most of the basis where there are no data.
            knots = splines.padded_knots(np.quantile(seen, np.linspace(0, 1, size - 2)))

        # Rotate the random walk so that its directions run from best to least informed.
        informed = weights @ _slopes(knots, scaled) * _spacing(knots) * (seen[-1] - seen[0])
        steps = np.ones(size - 2)
        if not training.priors.paper and size >= min(6, saturated):
            steps[[0, -1]] = END_STEP
        walk = np.tri(size - 1, size - 2, -1) * steps
        walk -= informed @ walk / informed.sum()
        walk = walk @ splines.principal_axes(walk.T @ (informed[:, None] * walk))

        priors = training.priors
        return cls(
            first,
            last,
            int(np.clip(anchor, first, last)),
            log,
            knots,
            walk,
            informed / informed.sum(),
            priors.get("intercept", "coefficient"),
            priors.get("baseline rise", "log rise"),
            Penalty("baseline", size - 2, priors.get("baseline", "baseline sd")),
        )

    @property
    def spacing(self) -> Array:
        """The gaps of a straight line that rises by one from `first` to `last`."""
        return _spacing(self.knots)

    def rise(self, outcomes: Array) -> Array:
        """How much of each gap lies between the anchor and each count."""
        counts = np.concatenate([[self.anchor, self.last - 1, self.last], outcomes])
        scaled = np.log1p(counts) if self.log_scale else counts
        rise = _upper_sums(splines.basis(self.knots, scaled))
        start = self.knots[splines.DEGREE]
        if (scaled < start).any():
            rise += np.minimum(scaled - start, 0)[:, None] * _slopes(self.knots, np.array([start]))
        last_step = np.maximum(rise[2] - rise[1], 0)
        return rise[3:] - rise[0] + np.maximum(outcomes - self.last, 0)[:, None] * last_step

    def gaps(self, draws: Draws) -> Array:
        """The increments of the spline's coefficients."""
        bends = draws["baseline_coef"] @ self.walk.T
        return self.spacing * np.exp(draws["log_rise"][:, None] + bends)

    def parameters(self) -> list[Parameter]:
        """Stan's parameters."""
        return [Parameter("intercept"), Parameter("log_rise"), *self.penalty.parameters()]

    def stan_data(self) -> dict[str, Any]:
        """Stan's data."""
        sizes = {"D": len(self.walk), **self.penalty.stan_data()}
        return {**sizes, "spacing": self.spacing, "walk": self.walk}

    def summary(self, draws: Draws) -> dict[str, Array]:
        """The random walk's scale."""
        return self.penalty.summary(draws, "baseline")


Baseline = OrdinalBaseline | CountBaseline


def _upper_sums(basis: Array) -> Array:
    return np.cumsum(basis[:, ::-1], axis=1)[:, -2::-1]


def _slopes(knots: Array, x: Array) -> Array:
    return np.maximum(_upper_sums(splines.basis(knots, x, derivative=1)), 0)


def _spacing(knots: Array) -> Array:
    degree = splines.DEGREE
    greville_steps = (knots[degree + 1 : -1] - knots[1 : -degree - 1]) / degree
    return greville_steps / (knots[-degree - 1] - knots[degree])
