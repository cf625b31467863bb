"""What every part offers. Its template offers the same in Stan."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.distributions.base import Predictor, Probabilities, Sample, Setting, Values
from stanbdctm.distributions.families.base import Family
from stanbdctm.priors.book import FLAT
from stanbdctm.priors.parameters import Parameter, Quantity
from stanbdctm.terms.context import Training


@dataclass(frozen=True)
class Part(ABC):
    """A change to a distribution, made through that distribution's probabilities alone.

    Attributes:
        argument: The argument of `Model` that asks for it, and the name of its template.
        predictors: The formula that it reads, if it has one.
        refused: For an argument that it does not go with, why, and what to write.
        lowest: The lowest outcome that it leaves to the distribution inside it.
    """

    argument: ClassVar[str]
    predictors: ClassVar[tuple[Predictor, ...]] = ()
    refused: ClassVar[Mapping[str, str]] = {}
    lowest: ClassVar[int] = 0
    family: Family
    setting: Setting

    # From a sample to a part

    @classmethod
    def check(cls, sample: Sample, training: Training) -> None:
        """Refuse a sample that it cannot describe."""
        return

    @classmethod
    def given(cls, spec: Any) -> int:
        """The t for which it divides by P(Y >= t) of the distribution inside it."""
        return 0

    @classmethod
    def learn_priors(cls, training: Training) -> None:
        """Choose its priors."""
        return

    @property
    def idle(self) -> bool:
        """Whether it turned out to have nothing to do."""
        return False

    def warn(self, training: Training) -> None:
        """Warn of anything that only the finished model shows."""
        return

    # Its probabilities in NumPy

    @abstractmethod
    def wrap(self, inner: Probabilities, draws: Draws, values: Values) -> Probabilities:
        """The probabilities of a block, given those inside it."""

    # Its share of the Stan program

    def parameters(self) -> list[Parameter]:
        """Stan's parameters, in the order of the template."""
        return []

    def stan_data(self, low: Array, high: Array, frequencies: Array) -> dict[str, Any]:
        """Stan's data for rows with these ranges, which occur so often."""
        return {}

    # Its results

    def intercepts(self, draws: Draws) -> dict[str, Quantity]:
        """The summary's row for the intercept of its predictor, by that predictor's name."""
        return {}

    def reported(self, draws: Draws) -> list[Quantity]:
        """Its other rows of the summary."""
        return []

    @property
    def caveat(self) -> str:
        """Words to follow the name of the family's ratio, which is of the distribution inside."""
        return ""

    def facts(self) -> dict[str, str]:
        """What a reader should know of it beyond any formula."""
        return {}


class Regression(Part):
    """A part that is a logistic regression, for the `event` that a row passes on to the inside."""

    event: ClassVar[str]

    @classmethod
    def learn_priors(cls, training: Training) -> None:
        on = f"the log odds of {cls.event} at average covariates"
        training.prior(f"{cls.argument}: intercept", "coefficient", on=on)

    @property
    def predictor(self) -> Predictor:
        """Its formula and terms."""
        return self.setting.predictors[self.argument]

    @property
    def intercept(self) -> Parameter:
        """The log odds at average covariates."""
        label = f"{self.argument}: intercept"
        return Parameter.real(f"{self.argument}_intercept", self.setting.priors[label], label)

    def warn(self, training: Training) -> None:
        (label,), prior = self.intercept.labels, self.intercept.prior
        if not training.replaced(label) or prior == FLAT:
            return
        # Any draw will do to tell whether centring moved the intercept.
        terms = self.predictor.terms
        ones = {p.name: np.ones((1, *p.shape)) for term in terms for p in term.parameters()}
        if not all(np.allclose(term.origin(ones), 0) for term in terms):
            on = f"the log odds of {self.event} at average covariates"
            training.refuse_prior_off_its_row(
                label, on, "They agree if each covariate is centred. "
            )

    def log_odds(self, draws: Draws, values: Values) -> Array:
        """For each row and draw."""
        return draws[self.intercept.name] + values.sums[self.argument]

    def parameters(self) -> list[Parameter]:
        return [self.intercept]

    def intercepts(self, draws: Draws) -> dict[str, Quantity]:
        name, at_zero = self.argument, draws[self.intercept.name] - self.predictor.origin(draws)
        return {name: Quantity(f"{name}: intercept", f"{name}_log_odds", "log odds", at_zero)}
