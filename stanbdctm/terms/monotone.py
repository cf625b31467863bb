"""Effects that only rise or only fall: `s(x, monotone="increasing")`, and `mo(f)`."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg, special

from stanbdctm.arrays import Array, Draws, distinct_rows
from stanbdctm.data import table
from stanbdctm.errors import FormulaError, InputError, some
from stanbdctm.formula import syntax
from stanbdctm.formula.parse import Call, Special
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Reported
from stanbdctm.terms import bases
from stanbdctm.terms.bases import SplineBasis
from stanbdctm.terms.context import Covariate, Factor, Reading, Training, learn_covariate
from stanbdctm.terms.smooth import read_smooth
from stanbdctm.terms.term import Term, View

_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_MOVES = {1: "rise", -1: "fall", 0: "change"}


@dataclass(frozen=True)
class Monotone(Term):
    """The whole change from one end to the other, `size`, is shared out among rising steps.

    The shares are softmax(log `spacing` + `walk` @ coef), with standard normal coefficients. On a
    spline the steps are sums of B-splines, and the log shares a random walk about a straight line.
    On a factor they lead from level to level, and the prior is close to a uniform Dirichlet.
    `direction` is 1 or -1 for a given one, and 0 where the data choose it.
    """

    template: ClassVar[str] = "monotone"
    words: ClassVar[tuple[str, ...]] = ("s", "mo")
    along: SplineBasis | Factor
    direction: int
    spacing: Array
    walk: Array
    centre: Array
    prior: Prior

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        arguments, options = call.arguments()
        if call.name == "mo":
            if len(arguments) != 1 or set(options) - {"levels"}:
                raise FormulaError(f"Cannot read {call.text}. Write mo(f) or mo(f, levels=[...]).")
            source = arguments[0]
            return [Special(cls, f"mo({source})", (source,), option=options.get("levels"))]
        if "monotone" not in options:
            return []
        direction = _DIRECTIONS.get(str(getattr(syntax.tree(options["monotone"]), "value", None)))
        if direction is None:
            raise FormulaError(f'In {call.text}, monotone= is "increasing" or "decreasing".')
        return [replace(read_smooth(cls, call, "monotone"), option=direction)]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        learn_steps = _learn_spline_steps if spec.sizes else _learn_factor_steps
        along, direction, spacing, walk = learn_steps(spec, training)
        inputs = along.inputs(Reading(training.frame))
        first, number = distinct_rows(inputs)
        shares = np.bincount(number, training.weights) / training.weights.sum()
        name = training.identifier("mo", training.expression(spec.expressions[0]).columns[0])
        role = "monotone size" if direction else "monotone change"
        prior = training.prior(spec.label, role, on=f"the whole {_MOVES[direction]}, end to end")
        centre = shares @ _steps(along, inputs[first])
        return cls(spec.label, name, along, direction, spacing, walk, centre, prior)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.along,) if isinstance(self.along, Factor) else self.along.covariates

    def inputs(self, reading: Reading) -> Array:
        if isinstance(self.along, SplineBasis):
            return super().inputs(reading)
        source = self.along.expression.source
        advice = f" To give a level without rows its place, fit mo({source}, levels=[...])."
        return self.along.inputs(reading, advice)

    def _change(self, draws: Draws) -> Array:
        return (self.direction or 1) * draws[f"{self.name}_size"]

    def prepare(self, draws: Draws) -> Draws:
        log_shares = np.log(self.spacing)[:, None] + self.walk @ draws[f"{self.name}_shape"].T
        return {"steps": self._change(draws) * special.softmax(log_shares, axis=0)}

    def value(self, inputs: Array, draws: Draws) -> Array:
        return (_steps(self.along, inputs) - self.centre) @ draws["steps"]

    def parameters(self) -> list[Parameter]:
        size = Parameter.real(f"{self.name}_size", self.prior, self.label)
        shape = Parameter(f"{self.name}_shape", (self.walk.shape[1],))
        return [Parameter(size.name, kind="positive") if self.direction else size, shape]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        first, number = distinct_rows(inputs)
        basis = _steps(self.along, inputs[first]) - self.centre
        return self.named(M=len(first), basis=basis, at=number + 1)

    def stan_data(self) -> dict[str, Any]:
        return self.named(K=len(self.spacing), spacing=self.spacing, walk=self.walk)

    def reported(self, draws: Draws, unit: str) -> list[Reported]:
        unit, change = f"{unit}, from the lowest to the highest", self._change(draws)
        return [Reported(self.label, f"{self.name}_change", unit, change, coefficient=True)]

    def under_priors(self, draws: Draws) -> dict[str, Array]:
        return {self.label: draws[f"{self.name}_size"]}

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        if isinstance(self.along, SplineBasis):
            grid, inputs = self.along.grid()
            return grid, self.value(inputs, draws)
        grid = pd.DataFrame({self.along.expression.name: np.array(self.along.levels, dtype=object)})
        return grid, _steps(self.along, np.arange(len(grid))[:, None]) @ draws["steps"]

    def view(self, label: str) -> View:
        return View(() if isinstance(self.along, Factor) else self.along.margins)


def _steps(along: SplineBasis | Factor, inputs: Array) -> Array:
    """How much of each step lies below each row. On a spline, step k is sum(B_j(x), j > k)."""
    if isinstance(along, Factor):
        return (inputs > np.arange(len(along.levels) - 1)).astype(float)
    return np.cumsum(along.matrix(inputs)[:, ::-1], axis=1)[:, -2::-1]


def _learn_spline_steps(spec: Special, training: Training) -> tuple[SplineBasis, int, Array, Array]:
    """Knots are repeated at the ends, so that every step lies wholly within the data."""
    basis = SplineBasis.learn(spec, training)
    knots = np.clip(basis.knots[0], 0, 1)
    spacing = bases.straight_steps(knots)
    walk = np.tri(len(spacing), len(spacing) - 1, -1) * np.sqrt(8 / len(spacing))
    return replace(basis, knots=(knots,)), spec.option, spacing, walk - walk.mean(axis=0)


def _learn_factor_steps(spec: Special, training: Training) -> tuple[Factor, int, Array, Array]:
    """The ordered levels, no direction, equal steps, and Helmert contrasts for the log shares."""
    source = spec.expressions[0]
    values = training.expression(source).labels(training.frame)
    ordered = values.ordered if isinstance(values, pd.Categorical) else values.dtype.kind in "bif"
    stated = f", levels={spec.option}" if spec.option else ""
    coded = learn_covariate(f"C({source}{stated})", training)
    levels: tuple[table.Label, ...] = coded.levels if isinstance(coded, Factor) else ()
    if not ordered and spec.option in (None, "None"):
        training.refuse(
            f"The order of the levels of {source} is not stated. Write mo({source}, levels=[...]), "
            f"lowest first, or use an ordered categorical. They are {some(levels, 12)}."
        )
    if isinstance(values, pd.Categorical) and not stated:
        column = training.expression(source).columns[0]
        declared = table.declared(list(values.categories), column, training.missing_values)
        # Its neighbours bound the effect of a level without rows. Beyond the ends nothing would,
        # and the summary's whole change would rest on the prior.
        levels = tuple(declared[declared.index(levels[0]) : declared.index(levels[-1]) + 1])
    if len(levels) < 3:
        raise InputError(f"With two levels, {spec.label} is the plain term. Write {source}.")
    steps = len(levels) - 1
    factor = Factor(training.expression(source), levels)
    return factor, 0, np.full(steps, 1 / steps), 1.2 * linalg.helmert(steps).T
