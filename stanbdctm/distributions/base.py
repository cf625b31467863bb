"""What families and parts have in common: what they are told, and the probabilities they give."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.distributions.response import Response
from stanbdctm.errors import InputError
from stanbdctm.priors.book import Prior
from stanbdctm.terms.kinds.base import Term
from stanbdctm.terms.kinds.specific import Specific

MAIN = ""
"""The name of the main formula's predictor."""


@dataclass(frozen=True)
class Predictor:
    """The sum of one formula's terms. `name` is the argument of `Model` that takes the formula.

    A family or a part declares it with the `unit` of that sum, and with what the exponential of a
    coefficient is, if it is a `ratio`. It says whether it is a model `of_zeros`. A design fills in
    the formula and the terms.
    """

    name: str
    unit: str
    ratio: str | None = None
    formula: str = ""
    terms: tuple[Term, ...] = ()
    of_zeros: bool = False

    @property
    def prefix(self) -> str:
        """What its labels start with."""
        return f"{self.name}: " if self.name else ""

    def origin(self, draws: Draws) -> Array | float:
        """What centring took from the sum."""
        return sum(term.origin(draws) for term in self.terms)


@dataclass(frozen=True)
class Sample:
    """What a family learns from: the responses as ranges, their weights, and the arguments."""

    response: Response
    low: Array
    high: Array
    weights: Array
    spec: Any

    @property
    def log_mean(self) -> float:
        """The log of the responses' mean."""
        return float(np.log(np.average(self.low, weights=self.weights)))

    def require_zeros(self, what: str, argument: str) -> None:
        """Refuse a model of the zeros where it has nothing to explain."""
        name = self.response.name
        if not ((self.low == 0) & np.isfinite(self.high)).any():
            raise InputError(f"{name} has no zeros for {what} to model. Remove {argument}=.")
        if self.low.max() < 2:
            raise InputError(f"{name} is never above 1, so {what} adds nothing.")


@dataclass(frozen=True)
class Setting:
    """What a family or a part is told of the rest of its model.

    Attributes:
        predictors: Those that the model has, by name.
        specific: The `cs()` terms.
        lowest: The lowest outcome that the family describes. Any below it are left to a part.
        given: If it is above 0, a part divides the family's probabilities by P(Y >= given).
    """

    response: Response
    link: str
    predictors: Mapping[str, Predictor]
    specific: tuple[Specific, ...]
    priors: Mapping[str, Prior]
    lowest: int
    given: int

    @property
    def intervals(self) -> bool:
        """Whether a row's response can be a bracket of several outcomes."""
        return self.response.kind == "interval"

    def terms(self, name: str) -> tuple[Term, ...]:
        """A predictor's terms, or none if the model lacks it."""
        return self.predictors[name].terms if name in self.predictors else ()


@dataclass(frozen=True)
class Values:
    """The predictors at a block of rows. `shape` is rows by draws.

    `sums` has each predictor's value by its name, and `specific` each `cs()` term with its value.
    An average over groups varies only the sums, so a family may keep the rest of its work in
    `kept`.
    """

    shape: tuple[int, int]
    sums: Mapping[str, Array]
    specific: Sequence[tuple[Specific, Array]]
    kept: dict[str, Any] = field(default_factory=dict)


class Probabilities(ABC):
    """A distribution for each row of a block and each draw. Outcomes are numbered from 0.

    An argument `y` has two axes, rows and draws, and either may have length one. So may a result.
    """

    @abstractmethod
    def log_above(self, y: Array) -> Array:
        """log P(Y > y)."""

    @abstractmethod
    def log_between(self, low: Array, high: Array) -> Array:
        """log P(low <= Y <= high), with a range for each row. `high` may be infinite."""

    def above(self, y: Array) -> Array:
        """P(Y > y). A subclass may have a faster way."""
        return np.exp(self.log_above(y))

    def below(self, y: Array) -> Array:
        """P(Y <= y)."""
        return -np.expm1(self.log_above(y))

    def mean(self) -> Array | None:
        """The mean, where it is known without a sum."""
        return None

    def chance_at_risk(self) -> Array | None:
        """The probability of being at risk, where some rows are not."""
        return None

    def h(self, y: Array) -> Array | None:
        """The transformation, where P(Y <= y) is the link of one."""
        return None

    def floor_ratios(self) -> Array | None:
        """For each row, the smallest posterior mean of what a smooth floor was given."""
        return None
