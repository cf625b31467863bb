"""What `of=` can ask of a population: a row's measure, how it is summed, and how sums compare."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from stanbdctm.arrays import Array

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Scale:
    """A ratio is the exponential of a difference on this scale. `slope` is its derivative."""

    of: Function
    slope: Function | None = None


_LOG = Scale(np.log, np.reciprocal)
_LOG_ODDS = Scale(special.logit, lambda p: 1 / (p * (1 - p)))
_LINK = Scale(np.asarray)


@dataclass(frozen=True)
class Quantity:
    """The weighted sum of `measure` over the rows, divided by their weight, exposure or nothing.

    A quantity with a `ratio` compares two settings. So does one that `ranks`, from two whole
    distributions. `words` name it on an axis, for the response {y} and the outcome or level {at}.
    """

    measure: str
    words: str
    per: Literal["unit", "exposure", None] = "unit"
    ratio: Scale | None = None
    ranks: bool = False

    @property
    def compares(self) -> bool:
        """Whether it exists only between two settings."""
        return self.ratio is not None or self.ranks

    @property
    def shows_sides(self) -> bool:
        """Whether a contrast also gives the value under each setting."""
        return not self.compares or self.ratio is _LOG

    @property
    def no_change(self) -> float:
        """What comparing two equal settings gives."""
        return 0.5 if self.ranks else 0.0 if self.ratio is None else 1.0

    @property
    def sign(self) -> str:
        """What stands between two settings in the name of their comparison."""
        return " vs " if self.ranks else " - " if self.ratio is None else " / "

    def compared(self, before: Array, after: Array) -> Array:
        """Both are groups by outcomes by draws."""
        if self.ranks:
            return _win_probability(before, after)
        if self.ratio is None:
            return np.asarray(after - before)
        return np.asarray(np.exp(self.ratio.of(after) - self.ratio.of(before)))


def _win_probability(before: Array, after: Array) -> Array:
    """P(after > before) + P(tie) / 2, from P(Y > y) at rising outcomes.

    Each step of `after` wins against what `before` has below it, and against half of that step.
    """
    before, after = (
        np.pad(side, [(0, 0), (1, 1), (0, 0)], constant_values=[(0, 0), (1, 0), (0, 0)])
        for side in (before, after)
    )
    beaten = 1 - (before[:, 1:] + before[:, :-1]) / 2
    return np.asarray(np.sum(-np.diff(after, axis=1) * beaten, axis=1, keepdims=True))


QUANTITIES = {
    "mean": Quantity("mean", "mean of {y}"),
    "sd": Quantity("sd", "standard deviation of {y}"),
    "quantile": Quantity("quantile", "{at} quantile of {y}"),
    "probability": Quantity("probability", "P({y} = {at})"),
    "exceedance": Quantity("exceedance", "P({y} > {at})"),
    "at_risk": Quantity("at_risk", "probability of being at risk"),
    "conditional_mean": Quantity("conditional_mean", "conditional mean of {y}"),
    "rate": Quantity("mean", "rate of {y}", per="exposure"),
    "total": Quantity("mean", "total of {y}", per=None),
    "mean_ratio": Quantity("positive mean", "ratio of means of {y}", ratio=_LOG),
    "probability_ratio": Quantity("probability", "ratio of P({y} = {at})", ratio=_LOG),
    "exceedance_ratio": Quantity("exceedance", "ratio of P({y} > {at})", ratio=_LOG),
    "odds_ratio": Quantity("log odds", "odds ratio of {y} > {at}", ratio=_LINK),
    "hazard_ratio": Quantity("log hazard", "hazard ratio", ratio=_LINK),
    "marginal_odds_ratio": Quantity(
        "exceedance", "marginal odds ratio of {y} > {at}", ratio=_LOG_ODDS
    ),
    "win_probability": Quantity("survival", "win probability", ranks=True),
}
