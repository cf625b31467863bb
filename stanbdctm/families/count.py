"""The transformation model for counts, whose baseline is a monotone P-spline.

a(y) is a cubic B-spline basis in log(1 + y) or in y. Gap k is spacing[k] exp(log_rise + w[k]),
where w is a random walk with a learned sd. So the prior is centred on a straight line.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.families.family import (
    COUNT_OPTIONS,
    Probabilities,
    Sample,
    Setting,
    Values,
    learn_heaps,
)
from stanbdctm.families.links import LINKS, Learned
from stanbdctm.families.response import Counts
from stanbdctm.families.transformation import Transformation
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Penalty, Reported
from stanbdctm.terms import bases
from stanbdctm.terms.context import Training

END_STEP = 0.03
"""The default prior's first and last step of the random walk, relative to the others.

The outermost B-splines barely touch the data, so their gaps trade off against their neighbours
along a curved ridge on which NUTS diverges. Short end steps give nearly a natural spline.
"""

_FULL_PILE = 100
"""With this many rows at an end of the counts, and none beyond, that end's step is a full one.

Such a pile says that h turns sharply upwards there. A short step could only follow it if the walk's
sd grew many times over, which would leave the rest of the baseline without a prior.
"""


@dataclass(frozen=True)
class Capped(Probabilities):
    """The distribution of min(Y, highest), where Y has the distribution `inner`."""

    inner: Probabilities
    highest: float

    def log_above(self, y: Array) -> Array:
        return np.where(y < self.highest, self.inner.log_above(y), -np.inf)

    def above(self, y: Array) -> Array:
        return np.where(y < self.highest, self.inner.above(y), 0)

    def below(self, y: Array) -> Array:
        return np.where(y < self.highest, self.inner.below(y), 1)

    def log_between(self, low: Array, high: Array) -> Array:
        log = self.inner.log_between(low, np.where(high < self.highest, high, np.inf))
        return np.where(low[:, None] <= self.highest, log, -np.inf)

    def h(self, y: Array) -> Array | None:
        return self.inner.h(y)

    def floor_ratios(self) -> Array | None:
        return self.inner.floor_ratios()


@dataclass(frozen=True)
class Count(Transformation):
    """A monotone cubic P-spline over the counts `first` to `last`.

    Below `first` it is linear on its own scale. Above `last` it goes on rising by its last step
    for each further count, so the tail is geometric or lighter and the mean is finite. Each of
    `heaps` has one more gap, just below it. `row_shares` are the shares of the rows that each
    gap affects. With `trials=`, that count takes all the probability from there on.

    The rows fix P(Y <= y) well, so h must move when a learned link does. The sampler measures
    the intercept and the rise from where the link puts `usual_odds`: the log odds of the rows up
    to the anchor, up to a low count, and up to a high one.
    """

    name = "count"
    title = "count transformation model"
    outcomes = Counts
    links = tuple(dict.fromkeys(["learned", *LINKS]))
    options = (*COUNT_OPTIONS, "link", "scale", "hurdle", "baseline_k", "baseline_scale", "trials")
    continuous = True
    tail_power = 1.0
    first: int
    last: int
    anchor: int
    log_scale: bool
    knots: Array
    walk: Array
    row_shares: Array
    intercept_prior: Prior
    rise_prior: Prior
    penalty: Penalty
    heaps: tuple[int, ...] = ()
    heap_prior: Prior | None = None
    usual_odds: Array | None = None

    @classmethod
    def learn_baseline(cls, sample: Sample, anchor: int, training: Training) -> Self:
        counts, weights = _evaluated_counts(sample)
        first, last = int(counts.min()), int(max(counts.max(), counts.min() + 1))
        log, paper = sample.spec.baseline_scale == "log", training.priors.paper
        saturated = last - first + 3  # This many B-splines have a knot at every count.
        size = min(sample.spec.baseline_k, max(4, saturated - paper))
        if sample.response.outcomes.bounded and not log:
            knots = _knots_close_at_the_ends(first, last, size)
        else:
            knots = _knots(np.union1d(counts, [last]), size, log, apart=not paper)
        span = knots[-bases.DEGREE - 1] - knots[bases.DEGREE]
        rows_by_gap = (
            weights @ _slopes(knots, _scaled(counts, log)) * bases.straight_steps(knots) * span
        )
        steps = np.ones(size - 2)
        if not paper and size >= min(6, saturated):
            steps[[0, -1]] = _end_steps(sample, first, last)
        follows_link = sample.spec.link == "learned" and not cls.on_mean
        return cls(
            first,
            last,
            int(np.clip(anchor, first, last)),
            log,
            knots,
            _random_walk(rows_by_gap, steps),
            rows_by_gap / rows_by_gap.sum(),
            cls.learn_intercept_prior(training),
            training.prior("baseline rise", "log rise"),
            Penalty("baseline", size - 2, training.prior("baseline", "baseline sd")),
            *learn_heaps(sample, first, training, "heap"),
            _usual_odds(sample, anchor) if follows_link else None,
        )

    @property
    def spacing(self) -> Array:
        return np.append(self.centre_gaps, np.zeros(len(self.heaps)))

    @property
    def centre_gaps(self) -> Array:
        """The spline's gaps where the walk and log_rise are zero: a line that rises by one."""
        return bases.straight_steps(self.knots)

    def gaps(self, draws: Draws) -> Array:
        gaps = self.centre_gaps * self._relative_gaps(draws)
        return np.hstack([gaps, draws["heap"]]) if self.heaps else gaps

    def _relative_gaps(self, draws: Draws) -> Array:
        return np.exp(draws["log_rise"][:, None] + draws["baseline_coef"] @ self.walk.T)

    def cumulative_basis(self, outcomes: Array) -> Array:
        return self._from_start(outcomes) - self._at_anchor

    @cached_property
    def _at_anchor(self) -> Array:
        return self._from_start(np.array([self.anchor]))

    def _from_start(self, counts: Array) -> Array:
        """a(y)' Sigma less its first column, continued past both ends of the knots."""
        x, start = _scaled(np.minimum(counts, self.last), self.log_scale), self.knots[bases.DEGREE]
        before, beyond = np.minimum(x - start, 0), self.tail_steps(counts)
        inside = self._spline(np.maximum(x, start))
        smooth = inside + before[:, None] * self.first_slope + beyond[:, None] * self.tail_step
        return np.hstack([smooth, counts[:, None] >= np.array(self.heaps)])

    @cached_property
    def _spline(self) -> Any:
        return _cumulative_splines(self.knots)

    @cached_property
    def first_slope(self) -> Array:
        """How much of each gap h climbs below the first count, for a unit of its scale."""
        return _slopes(self.knots, self.knots[bases.DEGREE : bases.DEGREE + 1])

    def slope_between(self, low: float, high: float) -> Array:
        """How much of each gap the spline climbs for each count, on average between two."""
        ends = self._spline(_scaled(np.array([low, high]), self.log_scale))
        return np.asarray(np.maximum(ends[1] - ends[0], 0) / (high - low))

    @cached_property
    def tail_step(self) -> Array:
        """The same beyond the last count."""
        return self.slope_between(self.last - 1, self.last)

    def tail_steps(self, counts: Array) -> Array:
        """How many times h has climbed `tail_step` at each count."""
        return np.maximum(counts - self.last, 0)

    def basis(self, counts: Array) -> Array:
        """a(y)."""
        return -np.diff(self._from_start(counts), axis=1, prepend=1, append=0)

    @property
    def reported_outcomes(self) -> Array:
        return np.array([self.first])

    @property
    def shown_outcomes(self) -> Array:
        if self.last >= 500:
            return self._log_spaced(100)
        return np.arange(self.first if self.first > 1 else 0, self.last + 1.0)

    @property
    def example_outcomes(self) -> Array:
        return self._log_spaced(6)[:-1]

    def _log_spaced(self, points: int) -> Array:
        start, stop = np.log1p([self.first, self.last])
        return np.unique(np.round(np.expm1(np.linspace(start, stop, points))))

    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        at, bounded = super().probabilities(setting, draws), setting.response.outcomes.bounded
        return (lambda values: Capped(at(values), setting.highest)) if bounded else at

    def stan_data(self, setting: Setting, low: Array, high: Array) -> dict[str, Any]:
        return super().stan_data(setting, low, high) | setting.ceiling_data()

    def baseline_parameters(self) -> list[Parameter]:
        bends_sd, bends = self.penalty.parameters()
        rise = Parameter.real("log_rise", self.rise_prior, "baseline rise", start=1.5)
        intercept = self.intercept
        if (odds := self.usual_odds) is not None:

            def z(draws: Draws, k: int) -> Array:
                return Learned(draws["skew"], draws["tails"]).quantile(odds[k])[:, None]

            start = rise.start - np.log(odds[2] - odds[1])
            rise = replace(
                rise, centre=lambda draws: np.log(z(draws, 2) - z(draws, 1)), start=start
            )
            intercept = replace(intercept, centre=lambda draws: z(draws, 0))
        parameters = [
            rise,
            replace(bends_sd, labels=("baseline",)),
            replace(bends, trades_with="log_rise", gaps=self._relative_gaps),
        ]
        if self.heaps:
            parameters.append(Parameter.positive("heap", "heaps", len(self.heaps), start=-1.5))
        return [*parameters, intercept]

    def baseline_data(self, outcomes: Array, start: int) -> dict[str, Any]:
        return {
            "D": len(self.spacing) + 1,
            "J": len(outcomes),
            "count": outcomes.astype(int),
            "basis": self.basis(np.maximum(outcomes, start)),
            "to_anchor": self._at_anchor[0],
            "spacing": self.centre_gaps,
            "walk": self.walk,
            **({} if self.on_mean else {"threshold_basis": self.basis(self.reported_outcomes)}),
            **({"H": len(self.heaps)} if self.heaps else {}),
            **({} if self.usual_odds is None else {"usual_odds": self.usual_odds}),
            **self.penalty.stan_data(),
        }

    def prediction_data(self) -> dict[str, Any]:
        """The cumulative basis as cubic pieces, whose size does not grow with the largest count."""
        breaks = np.union1d([0], self.knots[bases.DEGREE : -bases.DEGREE])
        nodes = np.linspace(0, 1, 4)
        points = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes
        basis = self.cumulative_basis((np.expm1(points) if self.log_scale else points).ravel())
        basis[:, len(self.walk) :] = -self._at_anchor[:, len(self.walk) :]
        powers = np.vander(nodes, increasing=True)
        return {
            "pieces": len(points),
            "breaks": breaks,
            "cubic": np.linalg.solve(powers, basis.reshape(len(points), len(nodes), -1)),
            "last": self.last,
            "last_step": np.append(self.tail_step, np.zeros(len(self.heaps))),
            **({"heaped": np.array(self.heaps)} if self.heaps else {}),
        }

    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Reported]) -> list[Reported]:
        heaps = [
            Reported(f"heap[{count}]", f"heap[{k + 1}]", "h", draws["heap"][:, k])
            for k, count in enumerate(self.heaps)
        ]
        bends = self.penalty.reported(draws, "baseline", "log gap")
        return super().reported(setting, draws, rows) + heaps + bends


def _evaluated_counts(sample: Sample) -> tuple[Array, Array]:
    """The counts at which the likelihood evaluates the spline, and how often."""
    start = max(sample.spec.lowest, int(sample.spec.hurdle is not None))
    counts, weights = np.concatenate([sample.low - 1, sample.high]), np.tile(sample.weights, 2)
    used = np.isfinite(counts) & (counts >= start)
    smallest = sample.response.smallest
    edge = [max(smallest - 1, start)] if smallest or start else []
    return np.append(counts[used], edge), np.append(weights[used], np.ones(len(edge)))


def _usual_odds(sample: Sample, anchor: int) -> Array:
    """At the anchor, and at the counts where P(Y <= y) passes 0.1 and 0.9, or else the next."""
    kept = (sample.low >= sample.spec.lowest) & (sample.weights > 0)
    counts, number = np.unique(sample.low[kept], return_inverse=True)
    up_to = np.bincount(number, sample.weights[kept]).cumsum()
    below = (np.append(up_to, up_to[-1] + 1) + 0.5) / (up_to[-1] + 2)
    low, high = np.searchsorted(below[:-2], [0.1, 0.9])
    places = [np.searchsorted(counts, anchor), low, max(high, low + 1)]
    return np.asarray(special.logit(below[places]))


def _knots(counts: Array, size: int, log: bool, apart: bool) -> Array:
    """Knots for `size` B-splines over the distinct counts: evenly spaced, with two exceptions."""
    seen = _scaled(counts, log)
    inner = np.linspace(seen[0], seen[-1], size - 2)
    if apart:
        # Knots less than a count apart leave gaps of which the data fix only the sum. On a large
        # table that is a thin, curved ridge.
        inner = np.maximum(inner, _scaled(counts[0] + np.arange(size - 2.0), log))
    if np.diff(seen).max() > 2 * np.diff(inner).max():
        # A stray huge count would leave most of the basis where there are no data.
        inner = np.quantile(seen, np.linspace(0, 1, size - 2))
    return bases.padded_knots(inner)


def _knots_close_at_the_ends(first: int, last: int, size: int) -> Array:
    """Knots spaced by a cosine, and at least a count apart: h bends most near 0 and near n."""
    places = np.arange(size - 2)
    inner = first + (last - first) * (1 - np.cos(np.pi * places / places[-1])) / 2
    return bases.padded_knots(np.clip(inner, first + places, last - places[::-1]))


def _end_steps(sample: Sample, first: int, last: int) -> Array:
    """The walk's first and last step, which grow with the rows that pile up at each end.

    Counts out of n turn h as sharply just inside their own two ends.
    """
    exact, weights = sample.low == sample.high, sample.weights
    bounded = sample.response.outcomes.bounded
    floor = weights[exact & (sample.low == first + 1)].sum() * (bounded or sample.low.min() > first)
    ceiling = weights[exact & (sample.low == last)].sum() * (bounded or sample.high.max() == last)
    return np.clip(np.array([floor, ceiling]) / _FULL_PILE, END_STEP, 1)


def _random_walk(rows: Array, steps: Array) -> Array:
    """The matrix that turns independent normals into a random walk of the log gaps.

    `rows` says how many rows each gap affects, and `steps` are the relative sds of its steps.
    """
    walk = np.tri(len(rows), len(steps), -1) * steps
    # The walk averages zero where the data are, which leaves the gaps' common level to log_rise.
    walk -= rows @ walk / rows.sum()
    # A rotation keeps the prior, and orders the normals from the best informed to the least.
    return np.asarray(walk @ bases.principal_axes(walk.T @ (rows[:, None] * walk)))


def _scaled(counts: Array, log: bool) -> Array:
    return np.log1p(counts) if log else np.asarray(counts, dtype=float)


def _cumulative_splines(knots: Array) -> Any:
    """For each gap, the sum of the B-splines whose coefficients include it."""
    from scipy.interpolate import BSpline

    size = len(knots) - bases.DEGREE - 1
    return BSpline(knots, np.tri(size, size - 1, -1), bases.DEGREE)


def _slopes(knots: Array, x: Array) -> Array:
    """The derivatives of those sums."""
    return np.maximum(_cumulative_splines(knots)(x, 1), 0)
