"""Counts whose terms act on the log of the mean, while the shape is still learned.

With the baseline b, a shift eta gives the mean M(eta) = sum over y of 1 - F(b(y) - eta). M is one
increasing function for all rows, so each row gets the eta at which M is its mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arrays import Array, Draws
from stanbdctm.caching import cached_property
from stanbdctm.distributions.families.base import OnTheMean, Sample
from stanbdctm.distributions.families.count import Count
from stanbdctm.distributions.links import Link
from stanbdctm.distributions.quadrature import run_rule
from stanbdctm.priors.parameters import Parameter, Quantity
from stanbdctm.terms import splines
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Training

_KNOT_STEP = 0.125
_AROUND = np.arange(-2, 4)
"""NumPy solves for eta at log means this far apart, and interpolates through six of them."""

_HEAVY_POWER = 0.25
"""The tail's power under links for which a line in log y could make the mean infinite."""

_SATURATED = 0.6
"""With this many coefficients for each unit, the terms can follow the counts' own noise."""

_LINK_SD = {"probit": 1.0, "cloglog": 1.28, "loglog": 1.28, "logit": 1.81, "aranda-ordaz": 1.81}


@dataclass(frozen=True)
class CountMean(OnTheMean, Count):
    """The baseline is zero at the anchor, and `intercept` is the log mean less `log_mean`.

    `guess` names the link, from whose quantiles the search for eta sets out. Beyond the last
    count, h is linear in (y + 1) to the `tail_power`, or at 0 in its log. With `near_poisson` the
    prior is centred on a baseline that gives a Poisson's spread.
    """

    template: ClassVar[str] = "count_mean"
    default_link: ClassVar[str] = "cloglog"
    log_mean: float = 0.0
    guess: str = "logit"
    tail_power: float = 1.0
    near_poisson: bool = False
    prior_on_rate: bool = False

    @classmethod
    def learn(cls, sample: Sample, training: Training) -> Self:
        link = sample.spec.link
        family = replace(
            super().learn(sample, training),
            log_mean=sample.log_mean,
            guess=link,
            prior_on_rate=training.replaced("log rate"),
        )
        if training.edition < 3:
            return family
        family = replace(family, tail_power=0.0 if link in ("cloglog", "probit") else _HEAVY_POWER)
        if training.priors.paper or _coefficients(training) < _SATURATED * sample.weights.sum():
            return family
        return family._held_near_poisson(training)

    def _held_near_poisson(self, training: Training) -> Self:
        """The same family, with priors that keep its spread near a Poisson's.

        Terms that can fit every row explain the spread as well as the baseline does, which is
        then free to turn vertical. A Poisson has P(Y <= y) near Phi(2 sqrt(y + 1) - 2 sqrt(mean)).
        """
        chosen = training.priors.chosen
        for label, arguments in (
            ("baseline rise", (self._poisson_log_rise, 0.1)),
            ("baseline", (0, 0.1)),
        ):
            if not training.replaced(label):
                chosen[label] = replace(chosen[label], arguments=arguments)
        penalty = replace(self.penalty, prior=chosen["baseline"])
        return replace(self, near_poisson=True, rise_prior=chosen["baseline rise"], penalty=penalty)

    @property
    def _poisson_log_rise(self) -> float:
        """A tenth under a Poisson's, since counts vary more than that far more often than less."""
        rise = 2 * (np.sqrt(self.last + 1) - np.sqrt(self.first + 1)) * _LINK_SD[self.guess]
        return round(float(np.log(rise)) - 0.1, 2)

    def pilot_data(self) -> dict[str, Any]:
        """At the joint mode each row's effect fits it exactly, which rewards a vertical baseline
        as the posterior does not. So the pilot holds the baseline at the prior's centre."""
        return {"shape_is_free": 0} if self.near_poisson else {}

    def parameters(self) -> list[Parameter]:
        found = super().parameters()
        if self.near_poisson:  # The prior is meant to bind, so no conflict with it is reported.
            found[1] = replace(found[1], prior=None)
        return found

    @cached_property
    def unbent(self) -> Array:
        """With `near_poisson`, the gaps of sqrt(y + 1), scaled to rise by one."""
        straight = splines.straight_steps(self.knots)
        if not self.near_poisson:
            return straight
        middles = (self.knots[2:-3] + self.knots[3:-2]) / 2
        gaps = straight * (np.exp(middles / 2) if self.log_scale else (middles.clip(0) + 1) ** -0.5)
        return np.asarray(
            gaps / (self.slope_between(self.first, self.last) @ gaps) / (self.last - self.first)
        )

    @cached_property
    def tail_step(self) -> Array:
        """A blend of the last step and the average slope from the anchor on.

        A flat end would give a long tail that no row can check, and the fit could then put any
        mean there, whatever the counts say.
        """
        last, start = self.last, min(self.anchor, self.last - 1)
        if self.tail_power == 1:
            return self.slope_between(last - 1, last) + self.slope_between(start, last) / 3
        in_logs = self._slope_in_logs(last - 1, last) + self._slope_in_logs(start, last)
        return in_logs / 2 / (last + 1)

    def _slope_in_logs(self, low: int, high: int) -> Array:
        """How much of each gap the spline climbs for a unit of log(y + 1), between two counts."""
        return np.asarray(
            self.slope_between(low, high) * (high - low) / np.log((high + 1) / (low + 1))
        )

    def tail_steps(self, counts: Array) -> Array:
        ratio = (np.maximum(counts, self.last) + 1) / (self.last + 1)
        return np.asarray((self.last + 1) * special.boxcox(ratio, self.tail_power))

    @cached_property
    def first_slope(self) -> Array:
        """Likewise, the slope at the first count and the average slope up to the anchor."""
        above = max(self.anchor, self.first + 1)
        counts_a_unit = (above - self.first) / np.log((above + 1) / (self.first + 1))
        average = self.slope_between(self.first, above) * (counts_a_unit if self.log_scale else 1)
        return np.asarray(super().first_slope + average)

    def level(self, draws: Draws) -> Array:
        return np.zeros_like(draws["intercept"])

    def reported(self, draws: Draws, origin: Any) -> list[Quantity]:
        return [self.log_rate(draws, origin), *super().reported(draws, origin)]

    def _nodes(self, mean: float, growth: float) -> tuple[Array, Array]:
        """Counts and weights for M near one mean. Runs lengthen away from it, and from zero.

        So one rule serves every dispersion, from less than a Poisson's to the heaviest tail.
        """
        farthest = (30 if self.tail_power == 1 else 200) * max(mean, self.last)
        steps = growth ** np.arange(np.ceil(np.log(farthest) / np.log(growth)) + 2) - 1
        away = steps * np.sqrt(min(mean, self.last) + 1)
        ends = [*(3 * steps[3 * steps < mean / 2]), *(mean - away[away < mean / 2]), mean / 2]
        starts = np.round([*ends, *(mean + away[away < farthest]), *self.heaps])
        return run_rule(np.unique(starts))[:2]

    def _first_guess(self, means: Array) -> tuple[Array, Array]:
        """Counts y and offsets, such that eta = b(y) + offset gives roughly these means."""
        above = means / (1 + 2 * means)
        return means**2 / (1 + means), -_QUANTILES.get(self.guess, _QUANTILES["logit"])(above)

    def offsets(self, draws: Draws, link: Link) -> Callable[[Array], Array]:
        gaps, knots = self.gaps(draws), _AROUND * 1.0

        @cache
        def solved(knot: int) -> Array:
            return self._solve(np.exp(knot * _KNOT_STEP), gaps, link)

        def offset(shift: Array) -> Array:
            place = np.clip(self.log_means(draws, shift), -40, 30) / _KNOT_STEP
            left = np.floor(place).astype(int)
            needed = np.unique(np.unique(left)[:, None] + _AROUND)
            table, first = (
                np.array([solved(k) for k in needed.tolist()]),
                np.searchsorted(needed, left),
            )
            eta = np.zeros(place.shape)
            for i in _AROUND:
                others = knots[knots != i]
                lagrange = np.prod([place - left - k for k in others], axis=0) / np.prod(i - others)
                eta += lagrange * np.take_along_axis(table, first + i, axis=0)
            return -eta

        return offset

    def _solve(self, mean: float, gaps: Array, link: Link) -> Array:
        """For each draw, the eta with this mean, by the secant method on log M."""
        counts, weights = self._nodes(mean, growth=1.5)
        heights = self.summed(counts) @ gaps.T

        def miss(eta: Array) -> Array:
            return np.log(np.maximum(weights @ link.above(heights - eta), 1e-300) / mean)

        at, offset = self._first_guess(np.array([mean]))
        eta = (self.summed(at) @ gaps.T + offset)[0]
        here = miss(eta)
        step = -0.2 * np.sign(here)
        for _ in range(100):
            eta, before, here = eta + step, here, miss(eta + step)
            moving = abs(here) > 1e-8
            if not moving.any():
                break
            slope = np.maximum((here - before) / np.where(step, step, 1), 1e-12)
            reach = 3 * np.maximum(abs(step), 1)
            step = np.clip(-here / slope, -reach, reach) * moving
        return np.asarray(eta)

    def stan_data(self, cuts: Array, least: int) -> dict[str, Any]:
        """Stan interpolates by one polynomial in log(1 + mean), through Chebyshev's points."""
        low = np.log1p(self.first) - 0.7 if self.first >= 5 else 0.0
        high = np.log1p(1.3 * self.last)
        size = int(np.clip(6 + high - low, 7, 14))
        points = -np.cos(np.pi * (np.arange(size) + 0.5) / size)
        targets = np.log(np.expm1((low + high) / 2 + (high - low) / 2 * points))
        rules = [self._nodes(mean, growth=3.0) for mean in np.exp(targets)]
        counts, weights = (np.concatenate(own) for own in zip(*rules, strict=True))
        owner = np.repeat(np.arange(size), [len(rule[0]) for rule in rules])
        at, offsets = self._first_guess(np.exp(targets))
        held = {"poisson_rise": self._poisson_log_rise, "shape_is_free": 1}
        return super().stan_data(cuts, least) | {
            **(held if self.near_poisson else {}),
            "log_mean": self.log_mean,
            "G": size,
            "Q": len(counts),
            "grid_target": targets,
            "grid_range": np.array([low, high]),
            "grid_solve": np.linalg.inv(np.vander(points, increasing=True)),
            "grid_basis": self.basis(at),
            "grid_offset": offsets,
            "grid_change": np.gradient(np.eye(size), axis=0),
            "node_basis": self.basis(counts),
            "node_of": owner + 1,
            "node_weight": weights * (owner == np.arange(size)[:, None]),
        }


def _coefficients(training: Training) -> int:
    """The intercept, the linear terms' coefficients, and the groups and regions with rows."""
    count = 1 + len(Columns.learn(training.predictor.linear, training).names)
    for term in training.predictor.special:
        if term.kind.known_as in ("group terms", "mrf()"):
            labels = [training.expression(e).labels(training.frame) for e in term.expressions]
            count += pd.MultiIndex.from_arrays(labels)[training.weights > 0].nunique()
    return count


_QUANTILES: dict[str, Callable[[Array], Array]] = {
    "logit": lambda above: np.log((1 - above) / above),
    "probit": lambda above: -special.ndtri(above),
    "cloglog": lambda above: np.log(-np.log(above)),
    "loglog": lambda above: -np.log(-np.log1p(-above)),
}
"""The z at which 1 - F(z) is `above`."""
