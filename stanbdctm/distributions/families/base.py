"""What every family offers. Its template offers the same in Stan."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.distributions.base import MAIN, Predictor, Probabilities, Sample, Setting, Values
from stanbdctm.distributions.outcomes import Outcomes
from stanbdctm.errors import InputError
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Quantity
from stanbdctm.terms.context import Training

UNREAD = 0
"""The kind of a row to which the family adds nothing. Its own kinds are numbered from 1 to 3."""


class Family(ABC):
    """A base distribution, as it was learned from counts or categories up to `last`.

    Attributes:
        name: Its tag in a saved fit, and the name of its details among the templates.
        template: Its template in `stan_templates/families/`.
        links: Those that `link=` may name, the default first.
        options: The arguments of `Model` that it takes, and that some other family does not.
        refused: For an argument or a kind of term that it cannot take, why, and what to write.
        asked_as: What to call it in such a refusal.
        predictors: The further formulas that it reads itself.
        built_in: The arguments of parts whose work it does itself.
        kinds: The names of the kinds of row, which its Stan likelihood takes one by one.
        learns_shape: Whether its shape is learned, so that it can start at any count.
        heaps: The counts that people favour.
    """

    name: ClassVar[str]
    template: ClassVar[str]
    title: ClassVar[str]
    outcomes: ClassVar[type[Outcomes]]
    links: ClassVar[tuple[str, ...]]
    options: ClassVar[tuple[str, ...]]
    refused: ClassVar[Mapping[str, str]] = {}
    asked_as: ClassVar[str] = "This family"
    predictors: ClassVar[tuple[Predictor, ...]] = ()
    built_in: ClassVar[tuple[str, ...]] = ()
    kinds: ClassVar[tuple[str, str, str]]
    learns_shape: ClassVar[bool]
    on_mean: ClassVar[bool] = False
    first: Any
    last: int
    heaps: Any
    intercept_prior: Prior

    # From a sample to a family

    @classmethod
    @abstractmethod
    def learn(cls, sample: Sample, training: Training) -> Self:
        """Choose the priors, and anything else that follows the responses."""

    @classmethod
    def learn_intercept_prior(cls, training: Training) -> Prior:
        """The prior that places the whole distribution."""
        on = "h at the middle outcome and average covariates"
        return training.prior("intercept", "coefficient", on=on)

    # Its probabilities in NumPy

    @abstractmethod
    def probabilities(self, setting: Setting, draws: Draws) -> Callable[[Values], Probabilities]:
        """The way from a block's predictors to its probabilities. Blocks share the work here."""

    @abstractmethod
    def steep_heights(self, setting: Setting, draws: Draws, counts: Array) -> Array:
        """A rising curve over the counts, steeper than most rows' h. It guides sums over them."""

    def gaps_by_row(self, setting: Setting) -> int:
        """How many gaps or thresholds each row has of its own."""
        return 0

    # Its share of the Stan program

    @property
    def intercept(self) -> Parameter:
        """The parameter that places the whole distribution."""
        return Parameter.real("intercept", self.intercept_prior, "intercept")

    @abstractmethod
    def parameters(self, setting: Setting) -> list[Parameter]:
        """Stan's parameters, in the order of the template."""

    @abstractmethod
    def kind_of(self, setting: Setting, low: Array, high: Array) -> Array:
        """The kind of each range of outcomes."""

    def has_patterns(self, setting: Setting) -> bool:
        """Whether Stan works once for the rows that share a response and `cs()` covariates."""
        return False

    @abstractmethod
    def stan_data(self, setting: Setting, low: Array, high: Array) -> dict[str, Any]:
        """Stan's data for rows with these ranges, which are sorted by kind."""

    def pilot_data(self) -> dict[str, Any]:
        """Data that differ while the pilot looks for the mode."""
        return {}

    def prediction_data(self) -> dict[str, Any]:
        """Stan's further data for the probability of any outcome."""
        return {}

    # Its results

    @abstractmethod
    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Quantity]) -> list[Quantity]:
        """Its own rows of the summary. It may amend `rows`, which are the main formula's."""

    def intercepts(self, setting: Setting, draws: Draws) -> dict[str, Quantity]:
        """The summary's row for the intercept of each of its `predictors` that has one."""
        return {}

    @abstractmethod
    def ratio(self, setting: Setting) -> tuple[str, int] | None:
        """What exp(sign * coefficient) is in the main formula, and that sign."""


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
            return training.prior("log rate", "coefficient", on="the summary's intercept")
        on = "the log mean at average covariates, less log(mean y)"
        training.refuse_prior_off_its_row("intercept", on, 'For that row, call it "log rate". ')
        return training.prior("intercept", "coefficient", on=on)

    @property
    def intercept(self) -> Parameter:
        return Parameter("intercept") if self.prior_on_rate else super().intercept

    def log_means(self, draws: Draws, shift: Array | float) -> Array:
        """For each row and draw, given the sum of the main formula's terms."""
        return np.asarray(self.log_mean + draws.get("intercept", 0) + shift)

    def means(self, draws: Draws, shift: Array) -> Array:
        """The same as means, small enough that their squares are finite."""
        return np.exp(np.minimum(self.log_means(draws, shift), 300))

    def log_rate(self, setting: Setting, draws: Draws) -> Quantity:
        """The log mean for one unit of exposure, where linear terms are zero."""
        at_zero = self.log_means(draws, -setting.predictors[MAIN].origin(draws))
        return Quantity("intercept", "log_rate", "log mean", at_zero)

    def ratio(self, setting: Setting) -> tuple[str, int] | None:
        return "ratio of means", 1
