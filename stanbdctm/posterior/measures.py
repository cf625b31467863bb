"""What `of=` and `at=` ask of each row's distribution: a number for each row and draw.

A mean is the sum of P(Y > y) over every count, and counts can run into the millions. But P(Y > y)
is smooth, so the counts are cut into runs, and three Gauss nodes stand for each run. A run must be
short enough that no row's P(Y > y) falls far within it. That is judged on a guide: a curve like
the transformation h, but steeper than most rows have it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import arguments
from stanbdctm.arguments import probability
from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.errors import InputError, suggest
from stanbdctm.families.family import run_rule
from stanbdctm.families.response import Outcomes
from stanbdctm.posterior.draws import WALKED, Distribution, Posterior

MEASURES = ("mean", "sd", "quantile", "probability", "exceedance", "at_risk", "conditional_mean")
"""What a user can ask of one row. Comparisons of settings use a few more."""

_LINKS = {"log odds": ("logit",), "log hazard": ("cloglog", "loglog")}
_WITHOUT_AT = ("mean", "positive mean", "sd", "survival", "at_risk", "conditional_mean")

NEGLIGIBLE = 1e-10
"""A sum stops when no row has more than this probability left, on average over the draws."""

_FEW_LEFT = 1e-6
"""A win probability errs by no more than the probability that is left when its sum stops."""

_ONE_BY_ONE = 60
"""Counts below this are runs of their own."""

_CLIMB, _TAIL_CLIMB = 0.5, 1.5
"""How far the guide climbs in one run among the training counts, and in the first beyond them."""

_TAIL_GROWTH = 0.2
"""Further out, a run's length is this share of its distance from the training counts."""

_FINER = 4
"""How many times shorter runs are where terms can make a row's h steeper than the baseline."""


_FARTHEST = 2.0**52

Compute = Callable[[Distribution], Array]


@dataclass(frozen=True)
class Summation:
    """Outcomes and weights such that sum(weights * f(outcomes)) sums a smooth f over outcomes.

    `ends_run` marks the last of each run's points. Categories are taken one by one, and so are
    binomial counts, whose spread can be narrow anywhere.
    """

    outcomes: Array
    weights: Array
    ends_run: Array

    @classmethod
    def of(cls, posterior: Posterior, breaks: Array | None = None) -> "Summation":
        """`breaks` are counts at which f may jump, so that a run must start there."""
        design = posterior.design
        highest = design.outcomes.highest
        if design.outcomes.ordinal or _is_binomial(design):
            outcomes = np.arange(min(highest, arguments.TRIALS.most), dtype=float)
            return cls(outcomes, np.ones(len(outcomes)), np.full(len(outcomes), True))
        family, smallest = design.family, design.response.smallest
        finer = _FINER if design.scale or design.shape else 1
        # The guide is evaluated closely from 0 to the last training count, and at the next.
        even_in_logs = np.expm1(np.linspace(0, np.log1p(family.last), 2000))
        even = np.linspace(family.first, family.last, 2000)
        counts = np.unique(np.floor([*even_in_logs, *even, family.last + 1]))
        guide = finer * family.steep_baseline(design.setting, posterior.thinned(200).draws, counts)
        starts = np.array(
            [
                *_runs_among_the_data(counts, guide, max(family.first, smallest)),
                *_runs_in_the_tail(family.last, guide[-1] - guide[-2], _TAIL_GROWTH / finer),
                smallest,
                highest - 1,
                *range(0 if family.learns_shape else WALKED),
                *family.heaps,
                *([] if breaks is None else breaks),
            ]
        )
        return cls(*run_rule(np.unique(np.minimum(starts[np.isfinite(starts)], highest))))

    def survival(
        self, block: Distribution, negligible: float = NEGLIGIBLE
    ) -> Iterator[tuple[float, float, Array]]:
        """Each outcome y, its weight, and P(Y > y) for each row and draw, until none is left."""
        for i, outcome in enumerate(self.outcomes):
            above = block.above(outcome)
            yield outcome, self.weights[i], above
            # To look costs a pass over the block, so every other chance is skipped.
            if self.ends_run[i] and i % 2 and above.mean(axis=1).max() < negligible:
                return


def _is_binomial(design: Design) -> bool:
    return design.response.trials is not None and not design.family.learns_shape


def _runs_among_the_data(counts: Array, guide: Array, first: int) -> list[float]:
    """The first count of each run, from 0 to just past the last training count."""
    starts, last, at_first = [0.0], counts[-2], np.interp(first, counts, guide)
    while (start := starts[-1]) <= last:
        h = np.interp(start, counts, guide)
        # Far below the training counts P(Y > y) is all but 1, so runs may climb further there.
        climb = _CLIMB + max(at_first - h, 0) / 8
        climbed_at = np.interp(h + climb, guide, counts)
        longest = np.floor(min(climbed_at, 1.5 * start, last))
        starts.append(start + 1 if start < _ONE_BY_ONE else max(start + 1, longest))
    return starts


def _runs_in_the_tail(last: float, step: float, growth: float) -> list[float]:
    """The first count of each run beyond `last`, where the guide climbs by `step` a count."""
    starts, shortest = [last + 1.0], max(1.0, np.floor(_TAIL_CLIMB / max(step, 1e-15)))
    while starts[-1] < _FARTHEST:
        starts.append(starts[-1] + max(shortest, np.floor(growth * (starts[-1] - last))))
    return starts


@dataclass(frozen=True)
class Measure:
    """`values` gives an array of rows by draws for each of `labels`, or one if there are none."""

    values: Callable[[Distribution], Iterator[Array]]
    labels: pd.Index | None = None

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @classmethod
    def of(
        cls, posterior: Posterior, of: str, at: Any, largest_count: int, asked: str
    ) -> "Measure":
        """Check `at` for the quantity that the user `asked` for, which rests on the measure `of`.

        A list of all counts runs to `largest_count`.
        """
        design = posterior.design
        if at is not None and of in _WITHOUT_AT:
            raise InputError(f'at= has no meaning with of="{asked}".')
        if of == "survival":
            # Past the training counts these are a fifth of a Poisson's sd apart, up to a limit.
            low, high = np.sqrt([design.family.last, largest_count])
            steps = 0 if design.outcomes.bounded else int(np.clip(10 * (high - low), 0, 3000))
            far = np.linspace(low, high, steps) ** 2
            thresholds = np.unique(np.floor([*_finer_summation(posterior).outcomes, *far]))
            if _is_binomial(design):  # Its sum goes on to the most trials that any row may have.
                thresholds = thresholds[thresholds <= 4 * largest_count + WALKED]
            return cls(partial(_survival, thresholds), pd.Index(thresholds))
        if of == "probability" and at is None:
            last = int(design.outcomes.highest if design.outcomes.bounded else largest_count)
            labels = design.outcomes.labels(range(last + 1))
            return cls(partial(_probabilities, last), pd.Index(labels, name=design.response.name))
        by_threshold = of == "exceedance" or (of in _LINKS and not design.only_shifts)
        if at is None and by_threshold and design.outcomes.bounded:
            at = design.outcomes.labels(
                range(design.response.smallest, int(design.outcomes.highest))
            )
        several = pd.api.types.is_list_like(at)
        places = list(at) if several else [at]
        if not places or any(map(pd.api.types.is_list_like, places)):
            raise InputError("at= is one value, or a list of some.")
        each = [_compute(posterior, of, place, asked) for place in places]
        name = "quantile" if of == "quantile" else design.response.name
        return cls(
            lambda block: (compute(block) for compute in each),
            pd.Index(places, name=name) if several else None,
        )


def mean_of(block: Distribution, summation: Summation) -> Array:
    """The mean for each row and draw."""
    if (known := block.known_mean()) is not None:
        return known
    lowest = block.design.outcomes.values(np.zeros(1))[0]
    return np.asarray(block.mean_by_sum(lambda rows: _moments(rows, summation, 1)[0]) + lowest)


def mean_and_variance(block: Distribution, summation: Summation) -> tuple[Array, Array]:
    """Both from one sum. The variance is rough where a distribution is far beyond the data."""
    first, second = _moments(block, summation, 2)
    known, lowest = block.known_mean(), block.design.outcomes.values(np.zeros(1))[0]
    return first + lowest if known is None else known, np.maximum(second - first**2, 0)


def _sd_of(block: Distribution, summation: Summation) -> Array:
    first, second = _moments(block, summation, 2)
    sd = np.sqrt(np.maximum(second - first**2, 0))
    # Far beyond the training counts, a narrow distribution can fall between the sum's nodes.
    spacing = np.interp(first, summation.outcomes, np.maximum.accumulate(summation.weights))
    missed = spacing > np.maximum(1, sd / 3)
    return np.asarray(np.where(missed, _binned_sd(block), sd) if missed.any() else sd)


def _binned_sd(block: Distribution, bins: int = 100) -> Array:
    """From equal bins of width w over each distribution's range, less Sheppard's (w^2 - 1) / 12."""
    low, high = (block.quantiles(np.array(level)) for level in (1e-9, 1 - 1e-9))
    width, before = np.ceil((high - low + 1) / bins), np.ones(block.shape)
    first, second = np.zeros((2, *block.shape))
    for i in range(bins):
        above = block.above(low - 1 + (i + 1) * width)
        first, second = first + i * (before - above), second + i**2 * (before - above)
        before = above
    return np.asarray(np.sqrt(np.maximum((second - first**2) * width**2 - (width**2 - 1) / 12, 0)))


def _moments(block: Distribution, summation: Summation, order: int) -> Array:
    """Moments about the lowest outcome, by E g(Y) = g(0) + Σ (g(y + 1) - g(y)) P(Y > y)."""
    values = block.design.outcomes.values
    low, high = (values(summation.outcomes + step) - values(np.zeros(1)) for step in (0, 1))
    steps = np.column_stack([high - low, (high - low) * (high + low)])[:, :order, None, None]
    totals = np.zeros((order, *block.shape))
    for step, (_, weight, above) in zip(steps, summation.survival(block), strict=False):
        totals += step * weight * above
    return totals


def _finer_summation(posterior: Posterior) -> Summation:
    """With each run of counts split, for what leans harder on the tail than a mean does."""
    return Summation.of(posterior, np.floor(Summation.of(posterior).outcomes))


def _compute(posterior: Posterior, of: str, at: Any, asked: str) -> Compute:
    """The function for a measure at one value of `at`."""
    design = posterior.design
    if of in ("mean", "positive mean", "sd"):
        design.outcomes.check_mean()
        every = np.arange(design.outcomes.highest + 1 if design.outcomes.bounded else 1)
        if of == "positive mean" and design.outcomes.values(every).min() < 0:
            raise InputError(
                f"{design.response.name} can be negative, so a ratio of its means has no meaning. "
                'Use of="mean" for their difference.'
            )
        if of == "sd":
            return partial(_sd_of, summation=_finer_summation(posterior))
        return partial(mean_of, summation=Summation.of(posterior))
    if of in ("at_risk", "conditional_mean"):
        if not design.zeros:
            raise InputError(
                f'of="{of}" needs a model of the zeros, as with inflation= or zero=. For the '
                'chance of a count above zero, use of="exceedance" with at=0.'
            )
        return _at_risk if of == "at_risk" else partial(_conditional_mean, Summation.of(posterior))
    if at is not None and pd.isna(at):
        raise InputError(f"at= cannot be {at!r}.")
    if of == "quantile":
        if at is None:
            raise InputError('of="quantile" needs a level: pass at=, such as 0.5 for the median.')
        level = np.array(probability(at, "at"))
        return lambda block: design.outcomes.values(block.quantiles(level))
    if of in _LINKS:
        return _log_odds_or_hazard(design, _LINKS[of], asked, at)
    if at is None:
        raise InputError(f'of="{asked}" needs an outcome: pass at=.')
    if of == "exceedance":
        return partial(_exceedance, _last_not_above(design.outcomes, at))
    return partial(_probability, _outcome(design.outcomes, at))


def _at_risk(block: Distribution) -> Array:
    if (chance := block.chance_at_risk()) is None:
        raise InputError(
            'of="at_risk" needs a model with inflation=. In this one the zeros have a part of '
            'their own, so use of="exceedance" with at=0 for the chance of a count above zero.'
        )
    return chance


def _conditional_mean(summation: Summation, block: Distribution) -> Array:
    """E(Y | A) = E(Y) / P(A), since Y is 0 outside A: being at risk, or else Y > 0."""
    chance = block.chance_at_risk()
    return np.asarray(mean_of(block, summation) / (block.above(0) if chance is None else chance))


def _last_not_above(outcomes: Outcomes, at: Any) -> float:
    """The number of the last outcome up to `at`, which may lie between outcomes, or -1."""
    if isinstance(at, Real):
        value = float(at)
        if not outcomes.ordinal:
            return max(float(np.floor(value)), -1.0)
        labels: Any = outcomes.labels(range(int(outcomes.highest) + 1))
        if all(isinstance(label, Real) for label in labels) and labels == sorted(labels):
            return float(np.searchsorted(labels, value, side="right")) - 1
    return _outcome(outcomes, at)


def _outcome(outcomes: Outcomes, at: Any) -> float:
    try:
        return outcomes.number(at, "at")
    except InputError:
        if outcomes.ordinal:
            labels = outcomes.labels(range(int(outcomes.highest) + 1))
            problem = f"is not among the levels.{suggest(at, labels)}"
        else:
            problem = f"is not a count from 0 to {arguments.LARGEST_COUNT.most:,}."
        raise InputError(f"at={at!r} {problem}") from None


def _exceedance(outcome: float, block: Distribution) -> Array:
    if outcome < 0 or outcome >= block.design.outcomes.highest:
        return np.full(block.shape, float(outcome < 0))
    return block.above(outcome)


def _probability(outcome: float, block: Distribution) -> Array:
    if outcome < block.design.response.smallest:
        return np.zeros(block.shape)
    ends = (outcome, np.inf if outcome >= block.design.outcomes.highest else outcome)
    return np.exp(block.log_probability(*(np.full(block.shape[0], end) for end in ends)))


def _probabilities(last: int, block: Distribution) -> Iterator[Array]:
    """P(Y = y) = P(Y > y - 1) - P(Y > y), which costs one evaluation an outcome."""
    before = np.ones(block.shape)
    for outcome in range(last + 1):
        above = _exceedance(outcome, block)
        yield np.maximum(before - above, 0)
        before = above


def _survival(thresholds: Array, block: Distribution) -> Iterator[Array]:
    """P(Y > y) at each threshold, until none is left."""
    for threshold in thresholds:
        yield (above := _exceedance(threshold, block))
        if above.mean(axis=1).max() < _FEW_LEFT:
            return


def _log_odds_or_hazard(design: Design, links: tuple[str, ...], of: str, at: Any) -> Compute:
    """The log odds of Y > y is -h(y) under logit. The log cumulative hazard is h(y) or -h(y)."""
    if design.transformation and design.spec.link not in links:
        raise InputError(
            f"The {of} needs the {' or '.join(links)} link, not {design.spec.link}. Under any "
            'link there are of="marginal_odds_ratio" and "mean_ratio".'
        )
    if design.response.smallest:
        raise InputError(
            f"With truncate=, the link gives no {of} for the counts that can occur. "
            'Use of="exceedance".'
        )
    if at is None and design.transformation and not design.only_shifts:
        raise InputError(f"In this model the {of} differs by threshold. Choose one with at=.")
    threshold = 0.0 if at is None else _last_not_above(design.outcomes, at)
    if threshold >= design.outcomes.highest:
        raise InputError(f"Nothing exceeds {at!r}, the last category. Choose a lower one.")
    if threshold < 0:
        raise InputError(f"Every outcome exceeds {at!r}. Choose a higher one.")
    # cloglog's hazard is of stopping at a low outcome, so it falls as outcomes grow.
    sign = 1 if design.spec.link == "cloglog" else -1

    def compute(block: Distribution) -> Array:
        if (h := block.h(threshold)) is None:
            raise InputError(
                f"There is no {of} here, because the distribution is not the link of one "
                "transformation, as in a parametric or two-part model or with "
                'groups="average". Use of="marginal_odds_ratio", "exceedance" or "mean_ratio", or '
                "fit.ratios() for the ratios that the coefficients stand for."
            )
        return sign * h

    return compute
