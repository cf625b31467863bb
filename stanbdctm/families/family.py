"""The contract of a family: what it is told of its model, and the probabilities that it gives.

A family is the base distribution of the response. Its class gives that distribution in NumPy, and
its template gives the same in Stan. Parts, in `parts.py`, wrap it and are told the same.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, Draws
from stanbdctm.errors import InputError, some
from stanbdctm.families.response import Outcomes, Response
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Reported
from stanbdctm.terms.context import Training
from stanbdctm.terms.specific import Specific
from stanbdctm.terms.term import Term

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

    @property
    def largest(self) -> int:
        """The largest outcome that a row names."""
        return int(max(self.low.max(), self.high[np.isfinite(self.high)].max(initial=0)))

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

    @property
    def highest(self) -> float:
        """The last outcome, where all rows have the same, or infinity."""
        return self.response.outcomes.highest

    def ceiling_data(self) -> dict[str, int]:
        """Stan's data for a number in `trials=`."""
        return {"trials": self.response.trials} if isinstance(self.response.trials, int) else {}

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


COUNT_OPTIONS: tuple[str, ...] = ("exposure", "effects", "zero", "inflation", "truncate", "heaps")
"""The arguments of `Model` that every family of counts takes."""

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
        name_in_errors: What to call it in such a refusal.
        predictors: The further formulas that it reads itself.
        absorbs: The arguments of parts whose work it does itself.
        row_kinds: The three kinds of range, such as exact or censored. Stan takes each at once.
        learns_shape: Whether its shape is learned, so that it can start at any count.
        on_mean: Whether its terms add up to the log mean.
        heaps: The counts that people favour.
    """

    name: ClassVar[str]
    template: ClassVar[str]
    title: ClassVar[str]
    outcomes: ClassVar[type[Outcomes]]
    links: ClassVar[tuple[str, ...]]
    options: ClassVar[tuple[str, ...]]
    refused: ClassVar[Mapping[str, str]] = {}
    name_in_errors: ClassVar[str] = "This family"
    predictors: ClassVar[tuple[Predictor, ...]] = ()
    absorbs: ClassVar[tuple[str, ...]] = ()
    row_kinds: ClassVar[tuple[str, str, str]]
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
    def steep_baseline(self, setting: Setting, draws: Draws, counts: Array) -> Array:
        """A rising curve over the counts, steeper than most rows' h. It guides sums over them."""

    def gaps_by_row(self, setting: Setting) -> int:
        """How many gaps or thresholds each row has of its own."""
        return 0

    # Its share of the Stan program

    @property
    def intercept(self) -> Parameter:
        """The parameter that places the whole distribution."""
        return replace(Parameter.real("intercept", self.intercept_prior, "intercept"), adds=True)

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

    @classmethod
    def unit(cls, link: str) -> str:
        """What the main formula's terms add up to."""
        return "log mean" if cls.on_mean else "h"

    @abstractmethod
    def reported(self, setting: Setting, draws: Draws, rows: dict[str, Reported]) -> list[Reported]:
        """Its own rows of the summary. It may amend `rows`, which are the main formula's."""

    def intercepts(self, setting: Setting, draws: Draws) -> dict[str, Reported]:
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
        return Parameter("intercept", adds=True) if self.prior_on_rate else super().intercept

    def log_means(self, draws: Draws, shift: Array | float) -> Array:
        """For each row and draw, given the sum of the main formula's terms."""
        return np.asarray(self.log_mean + draws.get("intercept", 0) + shift)

    def means(self, draws: Draws, shift: Array) -> Array:
        """The same as means, small enough that their squares are finite."""
        return np.exp(np.minimum(self.log_means(draws, shift), 300))

    def log_rate(self, setting: Setting, draws: Draws) -> Reported:
        """The log mean for one unit of exposure, where linear terms are zero."""
        at_zero = self.log_means(draws, -setting.predictors[MAIN].origin(draws))
        return Reported("intercept", "log_rate", "log mean", at_zero)

    def ratio(self, setting: Setting) -> tuple[str, int] | None:
        return "ratio of means", 1


# Tools that the families of counts share


def run_rule(starts: Array) -> tuple[Array, Array, Array]:
    """Nodes and weights for a sum from `starts[0]` to `starts[-1] - 1`, and which nodes end a run.

    Each run gets Gauss's three-point rule for sums, which is exact for polynomials of degree five.
    For n counts its nodes are the middle, and sqrt((3 n^2 - 7) / 20) to either side of it.
    """
    nodes, weights = [], []
    for start, length in zip(starts, np.diff(starts), strict=False):
        if length <= 3:
            nodes.append(start + np.arange(length))
            weights.append(np.ones(int(length)))
        else:
            reach = np.sqrt((3 * length**2 - 7) / 20)
            side = length * (length**2 - 1) / (24 * reach**2)
            nodes.append(start + (length - 1) / 2 + reach * np.array([-1, 0, 1]))
            weights.append(np.array([side, length - 2 * side, side]))
    ends = np.concatenate([np.arange(len(run)) == len(run) - 1 for run in nodes])
    return np.concatenate(nodes), np.concatenate(weights), ends


def learn_heaps(
    sample: Sample, first: int, training: Training, role: str
) -> tuple[tuple[int, ...], Prior | None]:
    """The heaps above `first` that `heaps=` lists or finds, and their prior in this role."""
    if not (heaps := sample.spec.heaps):
        return (), None
    if heaps is True:
        exact = sample.low == sample.high
        heaps = find_heaps(sample.low[exact], sample.weights[exact], max(first, 1))
    if low := [count for count in heaps if count <= first]:
        raise InputError(
            f"heaps= lists {some(low)}, but in this model a heap must lie above {first}. "
            "For excess zeros, use inflation=."
        )
    if high := [count for count in heaps if count >= sample.response.outcomes.highest]:
        raise InputError(
            f"heaps= lists {some(high)}, but a heap must lie below trials={sample.spec.trials}. "
            "A pile at the ceiling itself needs none."
        )
    prior = training.prior("heaps", role)
    if not heaps:
        training.withdraw("heaps", "no heaps were found")
    return tuple(heaps), prior


def find_heaps(counts: Array, weights: Array, least: int) -> tuple[int, ...]:
    """Up to 30 counts above `least` that people favour, such as 10, 20 and 40 cigarettes a day.

    They stand clearly above their neighbours. The clearest is set aside first, so that it does not
    hide a smaller one beside it.
    """
    values, number = np.unique(counts, return_inverse=True)
    frequency = dict(zip(values.astype(int).tolist(), np.bincount(number, weights), strict=True))
    candidates, heaps = (
        {v for v, units in frequency.items() if v > least and units >= 3},
        set[int](),
    )
    while candidates and len(heaps) < 30:
        # Round numbers are suspected beforehand. Any other must stand out among all the values.
        p_value, value = min(
            (_heap_p_value(v, frequency, heaps, least) * (1 if v % 5 == 0 else len(frequency)), v)
            for v in candidates
        )
        if p_value > 0.02 / max(1, len(frequency) / 25):
            break
        heaps.add(value)
        candidates.remove(value)
    return tuple(sorted(heaps))


def _heap_p_value(value: int, frequency: dict[int, float], heaps: set[int], least: int) -> float:
    """The binomial probability of so large a share among the counts around it, were it no heap."""
    excess = 1.3  # A smooth distribution's mode can stand about this far above its neighbours.
    reach = min(value - least, int(np.clip(value // 5, 2, 20)))
    around = [v for v in range(value - reach, value + reach + 1) if v != value and v not in heaps]
    adjacent = [frequency.get(v, 0.0) for v in around if abs(v - value) == 1]
    if not around or frequency[value] <= excess * max(adjacent, default=0):
        return 1.0
    others = sum(frequency.get(v, 0.0) for v in around)
    return float(special.betainc(frequency[value], others + 1, excess / (excess + len(around))))
