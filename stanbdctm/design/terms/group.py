"""Group effects: an intercept, a slope, or several that are correlated."""

import hashlib
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array, Draws, distinct_rows
from stanbdctm.design.columns import Columns
from stanbdctm.design.context import Reading, Training
from stanbdctm.design.parameters import Hints, Parameter
from stanbdctm.design.priors import Prior
from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.linear import Standardized
from stanbdctm.errors import InputError, some
from stanbdctm.formula import table
from stanbdctm.formula.expression import Expression
from stanbdctm.formula.parse import Special

NO_EFFECT = -1
"""The code of a new group with no effect. Lower codes seed a new group's fresh effect."""


@dataclass(frozen=True)
class Group(Term):
    """`(1 + x | g)`.

    Stan holds each group's effects as independent innovations, `coef1`, `coef2` and so on: the
    part of each effect that the earlier ones do not predict. A single effect is its innovation.
    """

    template: ClassVar[str] = "group"
    factors: tuple[Expression, ...]
    levels: tuple[tuple[table.Label, ...], ...]
    groups: Array
    intercept: bool
    slopes: Standardized | None
    prior: Prior
    correlation_prior: Prior | None
    in_user_units: bool

    @classmethod
    def learn(cls, spec: Special, training: Training) -> "Group":
        """List the groups that have rows. `groups` holds each one's level of each factor."""
        factors = tuple(map(training.expression, spec.expressions))
        values = [factor.labels(training.frame)[training.weights > 0] for factor in factors]
        levels = tuple(tuple(table.levels_of(column)) for column in values)
        codes = np.column_stack(list(map(table.codes_of, values, levels)))
        groups = np.unique(codes[distinct_rows(codes)[0]], axis=0)
        if len(groups) < 2 and not training.fold:
            raise InputError(f"{spec.label} has one group only. Remove the term.")
        slopes = None
        if spec.linear:
            columns = Columns.learn(spec.linear, training, spec.intercept)
            # Without an intercept to absorb it, centring would change the model.
            slopes = Standardized.learn(columns, training, centred=spec.intercept)
        width = spec.intercept + (len(slopes.unit) if slopes else 0)
        limits.GROUP_COLUMNS.check(width, spec.label)
        book, label = training.priors, training.label(spec.label)
        selected = training.part != "scale" and width == 1 and book.selected(label)
        return cls(
            spec.label,
            training.identifier("group", "".join(factor.columns[0] for factor in factors)),
            factors,
            levels,
            groups,
            spec.intercept,
            slopes,
            book.get(label, "shape sd" if training.part == "scale" else "group sd", selected),
            book.get(training.label(f"cor{spec.label}"), "correlation") if width > 1 else None,
            slopes is not None and book.replaced(label),
        )

    @property
    def effect_names(self) -> list[str]:
        """The name of each effect that a group has."""
        return ["1"] * self.intercept + (self.slopes.columns.names if self.slopes else [])

    @property
    def width(self) -> int:
        """How many effects a group has."""
        return len(self.effect_names)

    @property
    def grouping(self) -> str:
        """The grouping factors, as in the formula."""
        return ":".join(factor.source for factor in self.factors)

    @property
    def group_labels(self) -> list[table.Label]:
        """Each group's label."""
        if len(self.factors) == 1:
            return list(self.levels[0])
        return [
            ":".join(table.text(own[code]) for own, code in zip(self.levels, row, strict=True))
            for row in self.groups
        ]

    def to_user_units(self) -> Array:
        """The matrix that turns standardized effects into effects in the user's units."""
        matrix = np.eye(self.width)
        if self.slopes:
            own = slice(int(self.intercept), None)
            matrix[own, own] /= self.slopes.unit
            if self.intercept:
                matrix[0, own] = -self.slopes.centre / self.slopes.unit
        return matrix

    def inputs(self, reading: Reading) -> Array:
        values = [factor.labels(reading.frame) for factor in self.factors]
        codes = list(map(table.codes_of, values, self.levels))
        known = pd.MultiIndex.from_arrays(list(self.groups.T))
        group = known.get_indexer(pd.MultiIndex.from_arrays(codes)).astype(float)
        new = group < 0
        if new.any() and reading.new_groups != "zero":
            group[new] = self._fresh_codes([column[new] for column in values], new, reading)
        slopes = [self.slopes.columns.inputs(reading)] if self.slopes else []
        return np.hstack([group[:, None], *slopes])

    def _fresh_codes(self, values: list[Any], new: Array, reading: Reading) -> Array:
        """Codes made from the labels, so that a group's effect is the same in any batch."""
        first, number = distinct_rows(*(pd.factorize(column)[0] for column in values))
        labels = [[table.text(table.label(column[i])) for column in values] for i in first]
        if reading.new_groups == "error":
            raise InputError(
                f"{self.grouping} has the group {some(map(':'.join, labels))} "
                f"({table.rows(reading.frame.index, new)}), which the model was not trained on. "
                'Pass new_groups="zero" for no group effect, or new_groups="fresh" to draw an '
                "effect for each new group (--new-groups)."
            )
        keys = [repr((reading.seed, self.name, label)).encode() for label in labels]
        seeds = [int.from_bytes(hashlib.sha256(key).digest()[:6]) for key in keys]
        return NO_EFFECT - 1 - np.array(seeds, dtype=float)[number]

    def _columns(self, inputs: Array) -> Array:
        slopes = [self.slopes.matrix(inputs[:, 1:])] if self.slopes else []
        return np.hstack([np.ones((len(inputs), int(self.intercept))), *slopes])

    def _coefficients(self) -> list[str]:
        numbers = [""] if self.width == 1 else range(1, self.width + 1)
        return [f"{self.name}_coef{number}" for number in numbers]

    def _factor(self, draws: Draws) -> Array:
        """The Cholesky factor of the effects' covariance, for each draw."""
        sd = draws[f"{self.name}_sd"].reshape(-1, self.width, 1)
        return sd if self.width == 1 else sd * draws[f"{self.name}_chol"]

    def _effects(self, codes: Array, draws: Draws) -> Array:
        """Standardized effects: groups by draws by effects."""
        factor = self._factor(draws)
        spread = np.einsum("sqq->sq", factor)
        known = np.maximum(codes, 0).astype(int)
        innovations = np.stack([draws[name][:, known].T for name in self._coefficients()], axis=-1)
        innovations[codes < 0] = 0
        for code in np.unique(codes[codes < NO_EFFECT]):
            normal = np.random.default_rng(int(-code)).standard_normal(spread.shape)
            innovations[codes == code] = normal * spread
        if self.width == 1:
            return innovations
        return np.einsum("spq,nsq->nsp", factor / spread[:, None, :], innovations)

    def value(self, inputs: Array, draws: Draws) -> Array:
        return np.einsum("nsq,nq->ns", self._effects(inputs[:, 0], draws), self._columns(inputs))

    def row_data(self, inputs: Array) -> dict[str, Any]:
        slopes = {f"{self.name}_Z": self._columns(inputs).T} if self.slopes else {}
        return {f"{self.name}_at": inputs[:, 0].astype(int) + 1, **slopes}

    def stan_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {f"{self.name}_K": len(self.groups)}
        if self.in_user_units:
            unit = 1 / np.diag(self.to_user_units())
            data[f"{self.name}_unit"] = unit if self.width > 1 else unit[0]
        return data

    def parameters(self) -> list[Parameter]:
        width = self.width
        found = [Parameter(f"{self.name}_sd", (width,) * (width > 1), "positive", hyper=True)]
        if width > 1:
            found.append(Parameter(f"{self.name}_chol", (width, width), "correlation", hyper=True))
        for i, name in enumerate(self._coefficients()):
            spread = partial(self._spread, i)
            pooled = partial(self._pooled, i) if width > 1 else None
            shape = (len(self.groups),)
            found.append(Parameter(name, shape, "shrunk", False, spread, True, pooled=pooled))
        return found

    def _pooled(self, j: int, hints: Hints, draws: Draws) -> tuple[Array, Array]:
        """What the data on effect j and on the later ones say about innovation j."""
        factor, names = self._factor(draws)[..., None], self._coefficients()
        precisions, means = [], []
        for i in range(j, self.width):
            precision, weighted_mean = hints[names[i]]
            known = sum(factor[:, i, k] / factor[:, k, k] * draws[names[k]] for k in range(j))
            slope = factor[:, i, j] / factor[:, j, j]
            blur = 1 + precision * np.sum(factor[:, i, j + 1 : i + 1] ** 2, axis=1)
            precisions.append(slope**2 * precision / blur)
            means.append(slope * (weighted_mean - precision * known) / blur)
        return np.sum(precisions, axis=0), np.sum(means, axis=0)

    def _spread(self, i: int, draws: Draws) -> Array:
        return self._factor(draws)[:, i, i, None]

    def summary(self, draws: Draws) -> dict[str, Array]:
        factor = self.to_user_units() @ self._factor(draws)
        covariance = factor @ factor.transpose(0, 2, 1)
        sd, names = np.sqrt(np.einsum("sqq->qs", covariance)), self.effect_names
        rows = {f"sd({name} | {self.grouping})": sd[i] for i, name in enumerate(names)}
        for i, j in zip(*np.triu_indices(self.width, 1), strict=True):
            label = f"cor({names[i]}, {names[j]} | {self.grouping})"
            rows[label] = covariance[:, i, j] / (sd[i] * sd[j])
        return rows

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        effects = self._effects(np.arange(len(self.groups)), draws) @ self.to_user_units().T
        grid = pd.DataFrame(
            {":".join(f.name for f in self.factors): self.group_labels * self.width}
        )
        if self.slopes:
            grid["coefficient"] = np.repeat(self.effect_names, len(self.groups))
        return grid, effects.transpose(2, 0, 1).reshape(len(grid), -1)

    def scale_prior(self) -> Prior:
        return self.prior
