"""What every kind of term offers. Its template offers the same in Stan."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.formula.expression import Expression
from stanbdctm.formula.parse import Call, Special
from stanbdctm.priors.book import SPIKE_AND_SLAB, Prior
from stanbdctm.priors.parameters import OMEGA_GRID, Parameter, Reported, slab_probability
from stanbdctm.terms.context import Covariate, Factor, Numeric, Reading, Training
from stanbdctm.terms.standardized import Blocks, Span


@dataclass(frozen=True)
class View:
    """How to draw an effect.

    Its grid has a column for each of `margins`, or else one of labels, and then at most one that
    splits the rest, as the levels of `by` do. `style` is "coefficients" where the summary has the
    numbers already, "groups" for labels that are many and unordered, and "known" where nothing
    was estimated.
    """

    margins: tuple[Numeric, ...] = ()
    by: Factor | None = None
    style: Literal["curve", "coefficients", "groups", "known"] = "curve"


@dataclass(frozen=True)
class Term(ABC):
    """A term: `label` as users write it, and `name`, the stem of its names in Stan.

    `words` are the names before its brackets in a formula, and `known_as` its name among refused
    combinations. Its value `acts` by adding to a predictor, or by multiplying or narrowing the
    baseline's gaps, which are the steps from one threshold to the next. A `rough` term is not
    differentiable in its covariates.
    """

    template: ClassVar[str]
    words: ClassVar[tuple[str, ...]] = ()
    known_as: ClassVar[str] = ""
    acts: ClassVar[Literal["adds", "multiplies", "narrows"]] = "adds"
    rough: ClassVar[bool] = False
    label: str
    name: str

    # From a formula to a term

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        """The terms that a piece of a formula asks for, or none if it is another kind's."""
        return []

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        """Learn the term from the training rows."""
        raise NotImplementedError

    @property
    def lines(self) -> list[str]:
        """The covariates whose straight lines are in its penalty's null space."""
        return []

    def beside(self, linear: Blocks, span: Span, training: Training) -> Self:
        """The term less what it repeats of `span`, the unpenalized columns so far."""
        return self

    # What it reads

    @property
    @abstractmethod
    def covariates(self) -> tuple[Covariate, ...]:
        """Its covariates, but for those that name groups."""

    @property
    def groupings(self) -> tuple[Expression, ...]:
        """The expressions that name groups, of which new rows may have new ones."""
        return ()

    def inputs(self, reading: Reading) -> Array:
        """A few numbers for each row, from which the term's value follows."""
        return np.hstack([covariate.inputs(reading) for covariate in self.covariates])

    # Its value in NumPy

    def prepare(self, draws: Draws) -> Draws:
        """The draws that `value` and `effect` take, with what all rows share worked out once."""
        return draws

    @abstractmethod
    def value(self, inputs: Array, draws: Draws) -> Array:
        """The term's value: rows by draws, and by gaps for a term that changes them."""

    def loadings(self, inputs: Array, draws: Draws) -> dict[str, Array]:
        """A normal effect to average over, if some rows ask for that.

        It is a weighted sum of a vector of standard normals, which other terms may share. These
        are the weights, as rows by draws by normals, under the name of the vector.
        """
        return {}

    def unpenalized(self, inputs: Array) -> Array:
        """Its design columns whose coefficients have no penalty, and the default prior."""
        return np.empty((len(inputs), 0))

    # Its part of the Stan program

    def parameters(self) -> list[Parameter]:
        """Stan's parameters, in the order of the template."""
        return []

    @abstractmethod
    def row_data(self, inputs: Array) -> dict[str, Any]:
        """Stan's data that depend on the rows."""

    def new_row_data(self, inputs: Array) -> dict[str, Any]:
        """The same for rows that may have new groups."""
        return self.row_data(inputs)

    def stan_data(self) -> dict[str, Any]:
        """Stan's other data."""
        return {}

    def named(self, **data: Any) -> dict[str, Any]:
        """Data under their names in Stan, which start with the term's."""
        return {f"{self.name}_{suffix}": value for suffix, value in data.items()}

    # Its results

    def reported(self, draws: Draws, unit: str) -> list[Reported]:
        """The term's rows of the summary. `unit` is that of its value."""
        return []

    def summary_order(self) -> dict[str, int]:
        """The positions of rows that lead their part of the summary, whatever their term."""
        return {}

    def generated(self, unit: str) -> list[Reported]:
        """The labels of its other results in Stan's output."""
        name, label, results = self.name, self.label, []
        if any(parameter.two_penalties for parameter in self.parameters()):
            for k, omega in enumerate(OMEGA_GRID, 1):
                point, stan = f"omega({label}) = {omega:.2f}", f"{name}_omega_prob[{k}]"
                results.append(Reported(point, stan, "probability", kind="omega"))
        if self.scale_prior() == SPIKE_AND_SLAB:
            results.append(Reported(label, f"{name}_inclusion", "probability", kind="inclusion"))
        return results

    def origin(self, draws: Draws) -> Array | float:
        """What centring took from the term's value, and the thresholds must give back."""
        return 0.0

    def effect_labels(self) -> list[str]:
        """The labels that `effect` and `view` know."""
        return [self.label]

    @abstractmethod
    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        """A grid that shows the term, and the term's value on it."""

    @abstractmethod
    def view(self, label: str) -> View:
        """How to draw that."""

    def by_group(self, draws: Draws) -> dict[str, tuple[pd.Index, Array]]:
        """Effects that have a value for each group: the groups, and groups by draws."""
        return {}

    def scale_prior(self) -> Prior | None:
        """The prior of the term's learned scale, if it has one."""
        penalty = getattr(self, "penalty", None)
        return penalty.prior if penalty else None

    def under_priors(self, draws: Draws) -> dict[str, Array]:
        """By the label of each of its priors, the draws of what that prior is on."""
        names = {self.label: f"{self.name}_sd", f"{self.label} linear": f"{self.name}_free"}
        return {label: draws[name] for label, name in names.items() if name in draws}

    def omega(self, draws: Draws) -> Array | None:
        """For each draw, the probability of each omega, if the term has two penalties."""
        penalty = getattr(self, "penalty", None)
        return None if not penalty or penalty.share is None else penalty.omega_probabilities(draws)

    def inclusion(self, draws: Draws) -> Array | None:
        """For each draw, the probability that the term is in the model, if it is up for choice."""
        if self.scale_prior() != SPIKE_AND_SLAB:
            return None
        return slab_probability(SPIKE_AND_SLAB, np.asarray(draws[f"{self.name}_sd"]))
