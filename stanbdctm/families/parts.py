"""The parts that wrap a family: truncation, a model of the zeros, inflation and heaps.

Each has a `Part`, which holds its arguments and parameters, and `Probabilities`, which it makes
from those of the distribution inside it. Its template does the same in Stan.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.data import table
from stanbdctm.errors import InputError, some
from stanbdctm.families.family import Family, Predictor, Probabilities, Sample, Setting, Values
from stanbdctm.priors.book import FLAT
from stanbdctm.priors.parameters import Parameter, Reported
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
    def truncates_at(cls, spec: Any) -> int:
        """The t for which it divides by P(Y >= t) of the distribution inside it."""
        return 0

    @classmethod
    def learn_priors(cls, training: Training) -> None:
        """Choose its priors."""
        return

    @property
    def unused(self) -> bool:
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

    def intercepts(self, draws: Draws) -> dict[str, Reported]:
        """The summary's row for the intercept of its predictor, by that predictor's name."""
        return {}

    def reported(self, draws: Draws) -> list[Reported]:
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
            advice = "They agree if each covariate is centred. "
            training.refuse_prior_off_its_row(label, on, advice)

    def log_odds(self, draws: Draws, values: Values) -> Array:
        """For each row and draw."""
        return draws[self.intercept.name] + values.sums[self.argument]

    def parameters(self) -> list[Parameter]:
        return [self.intercept]

    def intercepts(self, draws: Draws) -> dict[str, Reported]:
        name, at_zero = self.argument, draws[self.intercept.name] - self.predictor.origin(draws)
        return {name: Reported(f"{name}: intercept", f"{name}_log_odds", "log odds", at_zero)}


class Truncation(Part):
    """`truncate=`: counts under the smallest could not have entered the sample."""

    argument = "truncate"
    caveat = " before truncation"
    refused = {"hurdle=": "a hurdle models the zeros, which truncate= rules out. Keep one"}

    @classmethod
    def truncates_at(cls, spec: Any) -> int:
        return int(spec.truncate)

    def wrap(self, inner: Probabilities, draws: Draws, values: Values) -> Probabilities:
        return Truncated(inner, self.setting.given)

    def facts(self) -> dict[str, str]:
        return {"Truncated": f"counts under {self.setting.given} cannot occur"}


@dataclass(frozen=True)
class Truncated(Probabilities):
    """`inner`, given that Y is at least `smallest`: each probability over P(Y >= smallest)."""

    inner: Probabilities
    smallest: int

    @cached_property
    def _log_kept(self) -> Array:
        return self.inner.log_above(np.array([[self.smallest - 1.0]]))

    @cached_property
    def _kept(self) -> Array:
        return np.exp(self._log_kept)

    def log_above(self, y: Array) -> Array:
        return np.minimum(self.inner.log_above(y) - self._log_kept, 0)

    def above(self, y: Array) -> Array:
        if not self._divides_well:
            return super().above(y)
        return np.minimum(self.inner.above(y) / self._kept, 1)

    def below(self, y: Array) -> Array:
        """By the fast way too, unless that would leave few digits."""
        below = 1 - self.above(y)
        return below if below.min() > 1e-6 else super().below(y)

    @cached_property
    def _divides_well(self) -> bool:
        """The inner one's fast way has rounding errors in proportion to its P(Y > 0)."""
        least = np.maximum(self.inner.above(np.zeros((1, 1))) / 100, 1e-200)
        return bool(np.all(self._kept >= least))

    def mean(self) -> Array | None:
        mean = self.inner.mean() if self.smallest == 1 else None  # Zeros add nothing to a mean.
        return None if mean is None else np.exp(np.log(mean) - self._log_kept)

    def log_between(self, low: Array, high: Array) -> Array:
        return self.inner.log_between(low, high) - self._log_kept

    def floor_ratios(self) -> Array | None:
        return self.inner.floor_ratios()


class Zero(Regression):
    """`zero=`: the two-part model, which pscl and brms call a hurdle.

    P(Y > 0) is a logistic regression, and the distribution inside describes the counts from 1. A
    learned shape simply starts there. Any other is truncated.
    """

    argument = "zero"
    event = "Y > 0"
    predictors = (Predictor("zero", "log odds", "odds ratio", of_zeros=True),)
    refused = {
        "truncate=": "zero= models the zeros, which truncate= rules out. Keep one",
        "hurdle=": "both model the zeros. Keep zero=, unless you want the paper's model",
    }
    lowest = 1

    @classmethod
    def check(cls, sample: Sample, training: Training) -> None:
        if (mixed := (sample.low == 0) & (sample.high > 0) & (sample.high < np.inf)).any():
            rows = table.rows(training.frame.index[training.weights > 0], mixed)
            raise InputError(
                "With zero=, a bracket cannot hold both zero and larger counts, as it does in "
                f"{rows}. Use inflation= instead."
            )
        if not training.fold:
            sample.require_zeros("a zero part", "zero")

    @classmethod
    def truncates_at(cls, spec: Any) -> int:
        return 0 if spec.family_class.learns_shape else 1

    def wrap(self, inner: Probabilities, draws: Draws, values: Values) -> Probabilities:
        positive = Truncated(inner, 1) if self.setting.given else inner
        return ZeroMixture(self.log_odds(draws, values), positive, two_part=True)

    @property
    def caveat(self) -> str:
        return " before truncation" if self.setting.given else " among the counts above zero"

    def stan_data(self, low: Array, high: Array, frequencies: Array) -> dict[str, Any]:
        return {"zero_weight": frequencies}


_BOTH = "both model the zeros, and the data cannot tell them apart. Keep one"


class Inflation(Regression):
    """`inflation=`: being at risk is a logistic regression. Rows at risk can be zero by chance."""

    argument = "inflation"
    caveat = " among those at risk"
    event = "being at risk"
    predictors = (Predictor("inflation", "log odds", "odds ratio", of_zeros=True),)
    refused = {
        "zero=": _BOTH,
        "hurdle=": _BOTH,
        "truncate=": "inflation= models the zeros, which truncate= rules out. Keep one",
    }

    @classmethod
    def check(cls, sample: Sample, training: Training) -> None:
        if not training.fold:
            sample.require_zeros("inflation", "inflation")

    def warn(self, training: Training) -> None:
        super().warn(training)
        priors, prefix = self.setting.priors, self.predictor.prefix
        if flat := [name for name in priors if name.startswith(prefix) and priors[name] == FLAT]:
            training.warn(
                f"The prior is flat for {some(flat)}. The likelihood levels off as every row comes "
                "to be at risk, so the posterior is improper and the chains can drift. Give a "
                f'proper prior, as with priors={{{flat[0]!r}: "normal(0, 2.5)"}}.'
            )

    def wrap(self, inner: Probabilities, draws: Draws, values: Values) -> Probabilities:
        return ZeroMixture(self.log_odds(draws, values), inner, two_part=False)


@dataclass(frozen=True)
class ZeroMixture(Probabilities):
    """A count from `inner` with the probability p = expit(log_odds), and otherwise a zero.

    So P(Y > y) = p P_inner(Y > y). In a `two_part` model `inner` starts at 1.
    """

    log_odds: Array
    inner: Probabilities
    two_part: bool

    @cached_property
    def _p(self) -> Array:
        return np.asarray(special.expit(self.log_odds))

    def _from_one(self, y: Array, values: Array, at_zero: float) -> Array:
        return np.where(y < 1, at_zero, values) if self.two_part else values

    def log_above(self, y: Array) -> Array:
        beyond = self._from_one(y, self.inner.log_above(y), at_zero=0)
        return np.asarray(special.log_expit(self.log_odds) + beyond)

    def above(self, y: Array) -> Array:
        return self._p * self._from_one(y, self.inner.above(y), at_zero=1)

    def below(self, y: Array) -> Array:
        return 1 - self._p + self._p * self._from_one(y, self.inner.below(y), at_zero=0)

    def log_between(self, low: Array, high: Array) -> Array:
        first = int(self.two_part)
        zero = np.where(low[:, None] == 0, special.log_expit(-self.log_odds), -np.inf)
        counts = self.inner.log_between(np.maximum(low, first), np.maximum(high, first))
        counts = self._from_one(high[:, None], counts, at_zero=-np.inf)
        return np.logaddexp(zero, special.log_expit(self.log_odds) + counts)

    def mean(self) -> Array | None:
        mean = self.inner.mean()
        return None if mean is None else self._p * mean

    def chance_at_risk(self) -> Array | None:
        return None if self.two_part else self._p

    def floor_ratios(self) -> Array | None:
        return self.inner.floor_ratios()


class Heaps(Part):
    """`heaps=`: counts that people favour, such as 10, 20 and 40 cigarettes a day.

    Each one's probability is multiplied by exp(heap), and all are then scaled to sum to one. A
    transformation model has no need of this. It gives each heap a gap in its baseline.
    """

    argument = "heaps"
    caveat = " before heaping"

    @property
    def unused(self) -> bool:
        return not self.family.heaps

    def wrap(self, inner: Probabilities, draws: Draws, values: Values) -> Probabilities:
        return Heaped(inner, self.family.heaps, draws["heap"].T, values.shape[0])

    def parameters(self) -> list[Parameter]:
        return [Parameter.positive("heap", "heaps", len(self.family.heaps), start=-0.5)]

    def stan_data(self, low: Array, high: Array, frequencies: Array) -> dict[str, Any]:
        heaps = np.array(self.family.heaps)[:, None]
        holds = (low <= heaps) & (heaps <= high)
        return {"H": len(heaps), "heaped": heaps[:, 0], "holds_heap": holds.astype(int)}

    def reported(self, draws: Draws) -> list[Reported]:
        return [
            Reported(f"heap[{count}]", f"heap[{k + 1}]", "log factor", draws["heap"][:, k])
            for k, count in enumerate(self.family.heaps)
        ]


@dataclass(frozen=True)
class Heaped(Probabilities):
    """`inner` at some `rows`, with each of `counts` favoured by the draws of its log factor."""

    inner: Probabilities
    counts: tuple[int, ...]
    log_factors: Array
    rows: int

    @cached_property
    def _log_extra(self) -> dict[int, Array]:
        """What each heap adds to the inner probabilities, before they are scaled."""
        extra = {}
        for count, log_factor in zip(self.counts, self.log_factors, strict=True):
            at = np.full(self.rows, float(count))
            extra[count] = self.inner.log_between(at, at) + np.log(np.expm1(log_factor))
        return extra

    @cached_property
    def _extra(self) -> dict[int, Array]:
        return {count: np.exp(log) for count, log in self._log_extra.items()}

    @cached_property
    def _total(self) -> Array:
        return np.asarray(1 + sum(self._extra.values()))

    def _with_heaps(self, log: Array, low: Array, high: Array | float) -> Array:
        for count, extra in self._log_extra.items():
            log = np.logaddexp(log, np.where((low <= count) & (count <= high), extra, -np.inf))
        return np.asarray(log - np.log(self._total))

    def log_above(self, y: Array) -> Array:
        return self._with_heaps(self.inner.log_above(y), y + 1, np.inf)

    def log_between(self, low: Array, high: Array) -> Array:
        return self._with_heaps(self.inner.log_between(low, high), low[:, None], high[:, None])

    def above(self, y: Array) -> Array:
        beyond = sum((count > y) * extra for count, extra in self._extra.items())
        return np.asarray((self.inner.above(y) + beyond) / self._total)

    def below(self, y: Array) -> Array:
        return 1 - self.above(y)

    def mean(self) -> Array | None:
        mean, added = self.inner.mean(), sum(count * p for count, p in self._extra.items())
        return None if mean is None else (mean + added) / self._total


PARTS: tuple[type[Part], ...] = (Heaps, Zero, Inflation, Truncation)
"""From the innermost outwards."""
