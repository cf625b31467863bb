"""What every family offers: a baseline transformation (section 2.4 of the paper).

The baseline is a(y)' gamma, and gamma is a cumulative sum of positive increments, the gaps. It is
placed by its value at an anchor outcome, the `intercept`, and not by gamma's first entry: near the
median that value is well determined, and nearly independent of the gaps at either end.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.distributions.links import Link
from stanbdctm.distributions.outcomes import Outcomes
from stanbdctm.distributions.response import Response
from stanbdctm.errors import InputError, warn
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Quantity
from stanbdctm.terms.context import Training


@dataclass(frozen=True)
class Sample:
    """The training responses as ranges, their weights, the anchor, and the model's arguments."""

    response: Response
    low: Array
    high: Array
    weights: Array
    anchor: int
    spec: Any

    @property
    def log_mean(self) -> float:
        """The log of the responses' mean."""
        return float(np.log(np.average(self.low, weights=self.weights)))


@dataclass(frozen=True)
class Law:
    """log P(Y = y) and P(Y > y) by a family's own formulas, for each row and draw."""

    log_mass: Callable[[Array], Array]
    above: Callable[[Array], Array]


class Family(ABC):
    """A learned baseline, over the outcomes `first` to `last`.

    `options` are the arguments of `Model` that only some families take. A `continuous` baseline
    is one curve, so that neighbouring gaps are alike, and `informed` is roughly the share of the
    rows that each gap affects. `likelihood` names a template, and a family with another one than
    the transformation's gives its `law` and has no gaps.
    """

    template: ClassVar[str]
    likelihood: ClassVar[str] = "transformation"
    title: ClassVar[str]
    on_mean: ClassVar[bool] = False
    default_link: ClassVar[str] = "logit"
    outcomes: ClassVar[type[Outcomes]]
    options: ClassVar[tuple[str, ...]]
    continuous: ClassVar[bool]
    first: Any
    last: int
    anchor: int
    informed: Array
    intercept_prior: Prior

    @classmethod
    @abstractmethod
    def learn(cls, sample: Sample, training: Training) -> Self:
        """Choose the basis and the priors."""

    @classmethod
    def learn_intercept_prior(cls, training: Training) -> Prior:
        """The prior that places the whole distribution."""
        on = "h at the middle outcome and average covariates"
        return training.prior("intercept", "coefficient", on=on)

    @property
    def intercept(self) -> Parameter:
        """The parameter that has that prior."""
        return Parameter.real("intercept", self.intercept_prior, "intercept")

    @property
    def spacing(self) -> Array:
        """The gaps on which the prior is centred."""
        return np.empty(0)

    @property
    def jumps(self) -> tuple[int, ...]:
        """The outcomes at which a continuous baseline has a step."""
        return ()

    def gaps(self, draws: Draws) -> Array:
        """The increments of gamma: draws by gaps."""
        return np.empty((len(draws["intercept"]), 0))

    def summed(self, outcomes: Array) -> Array:
        """(a(y) - a(anchor))' Sigma: how much of each gap lies between the anchor and each y."""
        return np.empty((len(outcomes), 0))

    def level(self, draws: Draws) -> Array:
        """The baseline at the anchor."""
        return draws["intercept"]

    def offsets(self, draws: Draws, link: Link) -> Callable[[Array], Array]:
        """From the sum of the main formula's terms to h at the anchor."""
        return lambda shift: draws["intercept"] - shift

    def means(self, draws: Draws, shift: Array) -> Array | None:
        """The mean, where the terms act on it."""
        return None

    def law(self, draws: Draws, shift: Array) -> Law | None:
        """The distribution, where it is not F of a transformation."""
        return None

    def steep_heights(self, draws: Draws, counts: Array) -> Array:
        """The baseline at some outcomes, steeper than most draws have it."""
        return np.asarray(self.summed(counts) @ np.quantile(self.gaps(draws), 0.9, axis=0))

    def heights(self, gaps: Array) -> Callable[[Array], Array]:
        """The baseline less the intercept, given gaps by draw, or by row and draw.

        The function takes outcomes by row and draw, where either axis may have length one.
        """

        def at(outcomes: Array) -> Array:
            if outcomes.shape[1] == 1:
                return along(self.summed(outcomes[:, 0]), gaps)
            distinct, number = np.unique(outcomes, return_inverse=True)
            return np.asarray(
                np.sum(self.summed(distinct)[number.reshape(outcomes.shape)] * gaps, -1)
            )

        return at

    @property
    def reported_cuts(self) -> Array:
        """The outcomes whose thresholds are in the summary."""
        return np.empty(0, dtype=int)

    @property
    def shown_cuts(self) -> Array:
        """The outcomes at which to show h."""
        return np.arange(self.first, self.last + 1.0)

    @property
    def example_cuts(self) -> Array:
        """The outcomes at which to show an effect that differs by outcome."""
        return self.shown_cuts

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """Stan's parameters."""

    @abstractmethod
    def stan_data(self, cuts: Array, least: int) -> dict[str, Any]:
        """Stan's data, for h at the sorted outcomes `cuts`. Those below `least` count as it."""

    def pilot_data(self) -> dict[str, Any]:
        """Data that differ while the pilot looks for the mode."""
        return {}

    def prediction_data(self) -> dict[str, Any]:
        """Stan's further data for h at any outcome."""
        return {}

    def reported(self, draws: Draws, origin: Any) -> list[Quantity]:
        """The summary's rows beyond the thresholds, given what centring took from the shift."""
        return []


class OnTheMean(Family):
    """A family whose terms add up to the log mean. Its `intercept` counts from `log_mean`.

    With `prior_on_rate`, `intercept_prior` is on the summary's intercept, the log rate.
    """

    on_mean: ClassVar[bool] = True
    log_mean: float
    prior_on_rate: bool

    @classmethod
    def learn_intercept_prior(cls, training: Training) -> Prior:
        if training.replaced("log rate"):
            if training.replaced("intercept"):
                raise InputError(
                    'priors= names both "intercept" and "log rate", which are two ways to place '
                    'the same parameter. Keep "log rate", which is the summary\'s intercept.'
                )
            on = "the summary's intercept"
            return training.prior("log rate", "coefficient", on=on)
        on = "the log mean at average covariates, less log(mean y)"
        if training.replaced("intercept") and not training.quiet:
            warn(
                f'The prior for "intercept" is on {on}, so it belongs near 0. It is not on the '
                'summary\'s intercept. For that, write priors={"log rate": ...}.'
            )
        return training.prior("intercept", "coefficient", on=on)

    @property
    def intercept(self) -> Parameter:
        return Parameter("intercept") if self.prior_on_rate else super().intercept

    def log_means(self, draws: Draws, shift: Array) -> Array:
        """For each row and draw."""
        return np.asarray(self.log_mean + draws["intercept"] + shift)

    def means(self, draws: Draws, shift: Array) -> Array:
        return np.exp(np.minimum(self.log_means(draws, shift), 300))  # Its square stays finite.

    @property
    def reported_cuts(self) -> Array:
        return np.empty(0, dtype=int)

    def log_rate(self, draws: Draws, origin: Any) -> Quantity:
        """The log mean for one unit of exposure, where linear terms are zero."""
        return Quantity("intercept", "log_rate", "log mean", self.log_means(draws, -origin))


def along(summed: Array, gaps: Array) -> Array:
    """Rows of the summed basis times the gaps, for each row and draw."""
    return (gaps @ summed[:, :, None])[:, :, 0] if gaps.ndim == 3 else summed @ gaps.T
