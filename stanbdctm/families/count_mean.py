"""Counts with a learned shape, whose terms act on the log of the mean.

With the baseline b, a shift eta gives the mean

    M(eta) = sum over y of P(Y > y) = sum over y of 1 - F(b(y) - eta).

M is one increasing function for all the rows. So it is inverted at a few means only, and each
row's shift is interpolated between those: finely in NumPy, and by one polynomial in Stan.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.families.count import Count
from stanbdctm.families.family import OnTheMean, Sample, Setting, run_rule
from stanbdctm.families.links import LINKS, Link
from stanbdctm.priors.parameters import Parameter, Reported
from stanbdctm.terms import bases
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Training

_SPACING = 1 / 16
"""The distance between the log means of NumPy's grid."""

_STENCIL = np.arange(-2, 4)
"""NumPy interpolates through these six points of its grid, counted from the one just below."""


@dataclass(frozen=True)
class Shifts:
    """The inverse of M, for a baseline and a class of link."""

    baseline: Count
    link_class: type[Link]

    def interpolated(self, gaps: Array, link: Link) -> Callable[[Array], Array]:
        """From log means, by row and draw, to shifts, by Lagrange's formula on a grid."""

        @cache
        def at_point(point: int) -> Array:
            return self._solve(np.exp(point * _SPACING), gaps, link)

        def shift_at(log_means: Array) -> Array:
            place = np.clip(log_means, -40, 30) / _SPACING
            below = np.floor(place).astype(int)
            points = np.unique(np.unique(below)[:, None] + _STENCIL)
            solved = np.array([at_point(point) for point in points.tolist()])
            row_below, shift = np.searchsorted(points, below), np.zeros(place.shape)
            for step in _STENCIL.tolist():
                neighbour = np.take_along_axis(solved, row_below + step, axis=0)
                shift += _lagrange_weight(step, place - below) * neighbour
            return shift

        return shift_at

    def _solve(self, mean: float, gaps: Array, link: Link) -> Array:
        """For each draw, the shift with this mean, by the secant method on log M."""
        counts, weights = self._sum_rule(mean, growth=1.5, reach=20_000)
        baseline = self.baseline.cumulative_basis(counts) @ gaps.T

        def log_error(shift: Array, draws: Array) -> Array:
            above = link.only(draws).above_from(-shift[draws])(baseline[:, draws])
            return np.log(np.maximum(weights @ above, 1e-300) / mean)

        count, offset = self._first_guess(np.array([mean]))
        shift, moving = (
            (self.baseline.cumulative_basis(count) @ gaps.T + offset)[0],
            np.arange(len(gaps)),
        )
        here = log_error(shift, moving)
        step = -0.2 * np.sign(here)
        for _ in range(100):
            shift[moving] += step
            before, here = here, log_error(shift, moving)
            slope = np.maximum((here - before) / np.where(step, step, 1), 1e-12)
            longest = 3 * np.maximum(abs(step), 1)
            step, far = np.clip(-here / slope, -longest, longest), abs(here) > 1e-8
            moving, here, step = moving[far], here[far], step[far]
            if not len(moving):
                break
        return np.asarray(shift)

    def _first_guess(self, means: Array) -> tuple[Array, Array]:
        """Counts y and offsets, such that the shift b(y) + offset gives roughly these means.

        A large mean is near the median, where P(Y > y) is a half. A small one is near P(Y > 0).
        The count and its probability pass smoothly from the one case to the other.
        """
        counts, above = means**2 / (1 + means), means / (1 + 2 * means)
        return counts, -self.link_class.rough_quantile(above)

    def _sum_rule(self, mean: float, growth: float, reach: float) -> tuple[Array, Array]:
        """Counts and weights that sum P(Y > y) over all counts, for a distribution near `mean`.

        P(Y > y) can bend sharply in two places, at zero and at the mean. So the counts are cut into
        runs that are short there, and grow by the factor `growth` with the distance. One rule then
        serves every dispersion, from less than a Poisson's to the heaviest tail. The runs end at
        `reach` times the mean or the last count.
        """
        baseline = self.baseline
        farthest = reach * max(mean, baseline.last)
        distances = growth ** np.arange(np.ceil(np.log(farthest) / np.log(growth)) + 2) - 1
        from_zero = 3 * distances
        from_mean = distances * np.sqrt(min(mean, baseline.last) + 1)  # In a Poisson's sd.
        starts = [
            *from_zero[from_zero < mean / 2],
            mean / 2,
            *(mean - from_mean[from_mean < mean / 2]),
            *(mean + from_mean[from_mean < farthest]),
            *baseline.heaps,
        ]
        counts, weights, _ = run_rule(np.unique(np.round(starts)))
        return counts, weights

    def stan_data(self) -> dict[str, Any]:
        """Stan's grid of means, and for each a first guess of its shift and a rule for M.

        Its polynomial is in log(1 + mean), over the range that the training counts span. It passes
        through Chebyshev's points, which keep its error even.
        """
        baseline = self.baseline
        low = np.log1p(baseline.first) - 0.7 if baseline.first >= 5 else 0.0
        high = np.log1p(1.3 * baseline.last)
        size = min(int(np.clip(6 + high - low, 7, 14)) + 4, 16)
        chebyshev = -np.cos(np.pi * (np.arange(size) + 0.5) / size)
        log_means = np.log(np.expm1((low + high) / 2 + (high - low) / 2 * chebyshev))
        guessed_counts, guessed_offsets = self._first_guess(np.exp(log_means))

        rules = [self._sum_rule(mean, growth=2.4, reach=200) for mean in np.exp(log_means)]
        nodes, weights = (np.concatenate(pieces) for pieces in zip(*rules, strict=True))
        point_of_node = np.repeat(np.arange(size), [len(counts) for counts, _ in rules])
        return {
            "G": size,
            "grid_target": log_means,
            "grid_range": np.array([low, high]),
            "grid_solve": np.linalg.inv(np.vander(chebyshev, increasing=True)),
            "grid_basis": baseline.basis(guessed_counts),
            "grid_quantile": -guessed_offsets,
            "grid_change": np.gradient(np.eye(size), axis=0),
            "Q": len(nodes),
            "node_basis": baseline.basis(nodes),
            "node_of": point_of_node + 1,
            "node_weight": weights * (point_of_node == np.arange(size)[:, None]),
        }


def _lagrange_weight(point: int, x: Array) -> Array:
    """The polynomial in x that is 1 at this point of the stencil, and 0 at the others."""
    others = _STENCIL[point != _STENCIL]
    return np.asarray(np.prod([x - other for other in others], axis=0) / np.prod(point - others))


_HEAVY_POWER = 0.25
"""The tail's power under links for which a line in log y could make the mean infinite."""

_ONE_MEAN = "the mean would not be one function of the shift"


@dataclass(frozen=True)
class CountMean(OnTheMean, Count):
    """The baseline is zero at the anchor, and each row gets the shift that gives it its mean.

    Beyond the last count, h is linear in (y + 1) to the `tail_power`, or at 0 in its log. With
    `near_poisson` the prior is centred on a baseline that gives a Poisson's spread. `guess` names
    the link, from whose quantiles the search for a shift sets out.
    """

    name = "count_mean"
    links = tuple(dict.fromkeys(["learned", "cloglog", *LINKS]))
    name_in_errors = (
        'effects="mean", which an exposure implies, as does an offset unless effects="link",'
    )
    refused = {
        "cs()": f'{_ONE_MEAN}. For a spread that differs, use family="negbinomial" with scale=',
        "scale=": f'{_ONE_MEAN}. family="negbinomial" takes scale=',
        "hurdle=": f"{_ONE_MEAN}. Write inflation= in its place",
        "zero=": "the counts from 1 have a mean of at least one, which cannot be proportional to "
        'anything. For excess zeros write inflation= in its place, or use family="negbinomial"',
        "truncate=": "the mean would rest on a learned shape where no count can be seen. "
        'family="negbinomial" takes truncate=',
    }
    log_mean: float = 0.0
    guess: str = "cloglog"
    tail_power: float = 0.0
    near_poisson: bool = False
    prior_on_rate: bool = False

    @classmethod
    def learn_baseline(cls, sample: Sample, anchor: int, training: Training) -> Self:
        family = replace(
            super().learn_baseline(sample, anchor, training),
            log_mean=sample.log_mean,
            guess=sample.spec.link,
            prior_on_rate=training.replaced("log rate"),
            tail_power=0.0 if LINKS[sample.spec.link].light else _HEAVY_POWER,
        )
        units, coefficients = sample.weights.sum(), _coefficients(training)
        # With so many coefficients for each unit, the terms can follow the counts' own noise.
        if not training.priors.paper and coefficients >= 0.6 * units:
            training.warn(
                f"With {coefficients:,} effects for {units:,.0f} counts, the data cannot show the "
                "counts' shape, so by default it is held near a Poisson's. The better tool here is "
                'family="poisson", which gives much the same far sooner.'
            )
            return family._held_near_poisson(training)
        if units < 30:  # The baseline then rests mostly on its prior.
            training.warn(
                f"{units:,.0f} counts are too few to learn their shape from. For ratios of means "
                'or rates, the better tool here is family="negbinomial".'
            )
        return family

    # The way from a mean to h

    def at_anchor(self, draws: Draws, link: Link) -> Callable[[Array], Array]:
        shift_at = self._shifts.interpolated(self.gaps(draws), link)
        return lambda terms: -shift_at(self.log_means(draws, terms))

    @cached_property
    def _shifts(self) -> Shifts:
        return Shifts(self, LINKS[self.guess])

    def baseline_data(self, outcomes: Array, start: int) -> dict[str, Any]:
        data = super().baseline_data(outcomes, start) | self._shifts.stan_data()
        if self.near_poisson:
            data |= {"poisson_rise": self._poisson_log_rise, "shape_is_free": 1}
        return data | {"log_mean": self.log_mean}

    def thresholds(
        self, setting: Setting, draws: Draws, rows: dict[str, Reported]
    ) -> list[Reported]:
        return [self.log_rate(setting, draws)]

    # The baseline's ends. A flat one would give a long tail that no row can check, and the fit
    # could then put any mean there, whatever the counts say.

    @cached_property
    def tail_step(self) -> Array:
        """A blend of the last step and the average slope from the anchor on."""
        last, start = self.last, min(self.anchor, self.last - 1)
        if self.tail_power == 1:
            return self.slope_between(last - 1, last) + self.slope_between(start, last) / 3
        in_logs = self._slope_in_logs(last - 1, last) + self._slope_in_logs(start, last)
        return in_logs / 2 / (last + 1)

    def tail_steps(self, counts: Array) -> Array:
        ratio = (np.maximum(counts, self.last) + 1) / (self.last + 1)
        return np.asarray((self.last + 1) * special.boxcox(ratio, self.tail_power))

    @cached_property
    def first_slope(self) -> Array:
        """The slope at the first count, plus the average slope up to the anchor."""
        slope = self._slope_in_logs if self.log_scale else self.slope_between
        return np.asarray(super().first_slope + slope(self.first, max(self.anchor, self.first + 1)))

    def _slope_in_logs(self, low: float, high: float) -> Array:
        """How much of each gap the spline climbs for a unit of log(y + 1), between two counts."""
        counts_a_unit = (high - low) / np.log((high + 1) / (low + 1))
        return np.asarray(self.slope_between(low, high) * counts_a_unit)

    # Terms that can fit every row explain the spread as well as the baseline does, which is then
    # free to turn vertical. A Poisson has P(Y <= y) near Phi(2 sqrt(y + 1) - 2 sqrt(mean)).

    def _held_near_poisson(self, training: Training) -> Self:
        """The same family, with default priors that keep its spread near a Poisson's."""
        chosen = training.priors.chosen
        for label, centre in (("baseline rise", self._poisson_log_rise), ("baseline", 0)):
            if not training.replaced(label):
                chosen[label] = replace(chosen[label], arguments=(centre, 0.1))
        penalty = replace(self.penalty, prior=chosen["baseline"])
        return replace(self, near_poisson=True, rise_prior=chosen["baseline rise"], penalty=penalty)

    @property
    def _poisson_log_rise(self) -> float:
        """A tenth under a Poisson's, since counts vary more than that far more often than less."""
        rise = 2 * (np.sqrt(self.last + 1) - np.sqrt(self.first + 1)) * LINKS[self.guess].sd
        return round(float(np.log(rise)) - 0.1, 2)

    @cached_property
    def centre_gaps(self) -> Array:
        """With `near_poisson`, the gaps of sqrt(y + 1), scaled to rise by one."""
        straight = bases.straight_steps(self.knots)
        if not self.near_poisson:
            return straight
        middles = (self.knots[2:-3] + self.knots[3:-2]) / 2
        gaps = straight * (np.exp(middles / 2) if self.log_scale else (middles.clip(0) + 1) ** -0.5)
        rise = self.slope_between(self.first, self.last) @ gaps * (self.last - self.first)
        return np.asarray(gaps / rise)

    def pilot_data(self) -> dict[str, Any]:
        """The pilot holds the baseline at the prior's centre.

        At the joint mode each row's effect fits it exactly, which rewards a vertical baseline as
        the posterior does not.
        """
        return {"shape_is_free": 0} if self.near_poisson else {}

    def baseline_parameters(self) -> list[Parameter]:
        rise, *rest = super().baseline_parameters()
        # That prior is meant to bind, so no conflict with it is reported.
        return [replace(rise, prior=None) if self.near_poisson else rise, *rest]


def _coefficients(training: Training) -> int:
    """The intercept, the linear terms' coefficients, and the groups, regions and times seen."""
    count = 1 + len(Columns.learn(training.predictor.linear, training).names)
    for term in training.predictor.special:
        if term.kind.known_as in ("group terms", "mrf()", "ar()"):
            sources = [*term.expressions, *filter(None, [term.by])]
            labels = [training.expression(source).labels(training.frame) for source in sources]
            count += pd.MultiIndex.from_arrays(labels)[training.weights > 0].nunique()
    return count
