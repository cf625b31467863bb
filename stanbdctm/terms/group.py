"""Group effects: an intercept, a slope, or several that are correlated.

A group's effects b are normal with covariance LL'. Stan holds them as independent innovations u,
`coef1`, `coef2` and so on: the part of each effect that the earlier ones do not predict. So u[i]
has the sd L[i, i], and b = L inv(diag(L)) u. A single effect is its innovation.

Where several formulas have one grouping, b holds the effects of all their terms, in the formulas'
order. The first of those terms declares the parameters, and each reads its own entries of b.
"""

import hashlib
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg

from stanbdctm import arguments
from stanbdctm.arrays import Array, Draws, distinct_rows, factorize
from stanbdctm.data import table
from stanbdctm.errors import FormulaError, InputError, some
from stanbdctm.formula.expression import Expression
from stanbdctm.formula.parse import Call, Special, linear_terms
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Hints, Parameter, Reported
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Covariate, Reading, Training, note_spellings
from stanbdctm.terms.standardized import Standardized, Standardizer
from stanbdctm.terms.term import Term, View

NO_EFFECT, AVERAGED = -1, -2
"""The codes of a new group with no effect, and of one whose effect is averaged over. Lower codes
seed a fresh effect."""


@dataclass(frozen=True)
class Group(Term):
    """`(1 + x | g)`. `groups` has a row for each group, with its level of each of the `factors`.

    `joint` has the terms whose effects are correlated across formulas, this one among them, by
    their formulas' names. Only the first has a `correlation_prior`.
    """

    template: ClassVar[str] = "group"
    words: ClassVar[tuple[str, ...]] = ("",)
    known_as: ClassVar[str] = "group terms"
    factors: tuple[Expression, ...]
    levels: tuple[tuple[table.Label, ...], ...]
    groups: Array
    intercept: bool
    slopes: Standardized | None
    prior: Prior
    correlation_prior: Prior | None
    in_user_units: bool
    joint: dict[str, "Group"] = field(default_factory=dict)

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        sides = call.split("|", "||")
        if len(sides) > 2:
            raise FormulaError(f"{call.text} has more than one bar.")
        if len(sides) < 2:
            return []
        (slopes, intercept), groupings = linear_terms(sides[0][1]), linear_terms(sides[1][1])[0]
        if not slopes and not intercept:
            raise FormulaError(f"{call.text} holds no effect.")
        if not groupings:
            raise FormulaError(f"{call.text} names no grouping column.")
        sets = [(slopes, intercept)]
        if sides[1][0] == "||":
            sets = [([], True)] * intercept + [([slope], False) for slope in slopes]
        arguments.DESIGN_COLUMNS.check(len(groupings) * len(sets), "The group terms")
        specs = []
        for factors in groupings:
            for terms, constant in sets:
                left = " + ".join([str(int(constant)), *(":".join(term) for term in terms)])
                label = f"({left} | {':'.join(factors)})"
                spec = Special(cls, label, factors, linear=tuple(terms), intercept=constant)
                specs.append(replace(spec, independent=sides[1][0] == "||"))
        return specs

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        """List the groups that have rows, and standardize the slopes."""
        factors = tuple(map(training.expression, spec.expressions))
        values = [factor.labels(training.frame)[training.weights > 0] for factor in factors]
        levels = tuple(tuple(table.levels_of(column)) for column in values)
        codes = np.column_stack(list(map(table.codes_of, values, levels)))
        groups = np.unique(codes[distinct_rows(codes)[0]], axis=0)
        if len(groups) < 2 and not training.fold:
            raise InputError(f"{spec.label} has one group only. Remove the term.")
        slopes, stated = None, training.replaced(spec.label)
        if spec.linear:
            columns = Columns.learn(spec.linear, training, spec.intercept)
            # Without an intercept to absorb it, centring would change the model.
            with_priors = columns.terms if stated else ()
            standardizer = Standardizer(columns, training, with_priors, centred=spec.intercept)
            standardizer.refuse_constants()
            slopes = standardizer.block(columns.terms)
        width = spec.intercept + (len(slopes.unit) if slopes else 0)
        arguments.GROUP_COLUMNS.check(width, spec.label)
        if spec.independent and width > 1:
            training.refuse(
                f"|| separates terms and not their columns, so the {width} effects of {spec.label} "
                "would be correlated. For independent effects of a factor f in groups g, write "
                "(1 | g) + (1 | g:f). For correlated ones, write (f | g)."
            )
        selected = width == 1 and training.selected(spec.label)
        return cls(
            spec.label,
            training.identifier("group", "".join(factor.columns[0] for factor in factors)),
            factors,
            levels,
            groups,
            spec.intercept,
            slopes,
            training.prior(spec.label, "group sd", selected, _prior_is_on(spec, stated)),
            training.prior(f"cor{spec.label}", "correlation") if width > 1 else None,
            slopes is not None and stated,
        )

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.slopes.columns.covariates if self.slopes else ()

    @property
    def groupings(self) -> tuple[Expression, ...]:
        return self.factors

    @property
    def effect_names(self) -> list[str]:
        """The name of each effect that a group has."""
        return ["1"] * self.intercept + (self.slopes.names if self.slopes else [])

    @property
    def width(self) -> int:
        """How many effects a group has."""
        return len(self.effect_names)

    @property
    def members(self) -> list["Group"]:
        """The terms whose effects make up b."""
        return list(self.joint.values()) or [self]

    @property
    def leads(self) -> bool:
        """Whether it is the first of them."""
        return self.name == self.members[0].name

    @property
    def joint_names(self) -> list[str]:
        """The name of each entry of b. Those of later formulas start with the formula's."""
        later = list(self.joint.items())[1:]
        prefixed = [f"{name}: {effect}" for name, term in later for effect in term.effect_names]
        return self.members[0].effect_names + prefixed

    @property
    def joint_width(self) -> int:
        """How many entries b has."""
        return len(self.joint_names)

    @property
    def stan_sds(self) -> list[str]:
        """Stan's name for the sd of each."""
        return [
            f"{term.name}_sd[{i + 1}]" if term.width > 1 else f"{term.name}_sd"
            for term in self.members
            for i in range(term.width)
        ]

    @property
    def entries(self) -> slice:
        """Where its own effects are in b."""
        start = [term.name for term in self.members for _ in range(term.width)].index(self.name)
        return slice(start, start + self.width)

    @property
    def correlation_label(self) -> str:
        """The label of the prior for b's correlations."""
        across = f"cor({', '.join(self.joint_names)} | {self.grouping})"
        return across if self.joint else f"cor{self.label}"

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
            ":".join(table.text(self.levels[k][code]) for k, code in enumerate(row))
            for row in self.groups
        ]

    def to_user_units(self) -> Array:
        """The matrix that turns standardized effects into effects in the user's units."""
        matrix = np.eye(self.width)
        if self.slopes:
            slopes = slice(int(self.intercept), None)
            matrix[slopes, slopes] /= self.slopes.unit
            matrix[slopes, slopes] += self.slopes.correction(self.slopes.names)
            if self.intercept:
                matrix[0, slopes] = -self.slopes.origin
        return matrix

    def _joint_units(self) -> Array:
        return np.asarray(linalg.block_diag(*(term.to_user_units() for term in self.members)))

    def inputs(self, reading: Reading) -> Array:
        """Each row's group, then its slopes' inputs. Without the column, all are one new group."""
        frame = reading.frame
        unseen = reading.new_groups if reading.groups == "own" else reading.groups
        if reading.groups == "own" and all(c in frame for f in self.factors for c in f.columns):
            values = [factor.labels(frame) for factor in self.factors]
            for factor, labels, levels in zip(self.factors, values, self.levels, strict=True):
                note_spellings(factor, labels, levels, reading)
            codes = pd.MultiIndex.from_arrays(list(map(table.codes_of, values, self.levels)))
            group = pd.MultiIndex.from_arrays(list(self.groups.T)).get_indexer(codes).astype(float)
        else:
            values, group = [np.full(len(frame), "")], np.full(len(frame), float(NO_EFFECT))
        new = group < 0
        if unseen == "average":
            group[new] = AVERAGED
        elif new.any() and unseen != "zero":
            group[new] = self._fresh_codes([column[new] for column in values], new, reading)
        slopes = [self.slopes.columns.inputs(reading)] if self.slopes else []
        return np.hstack([group[:, None], *slopes])

    def _fresh_codes(self, values: list[Any], new: Array, reading: Reading) -> Array:
        """Codes made from the labels, so that a group's effect is the same in any batch."""
        first, number = distinct_rows(*(factorize(column)[0] for column in values))
        labels = [[table.text(table.label(column[i])) for column in values] for i in first]
        if reading.new_groups == "error":
            raise InputError(
                f"{self.grouping} has the group {some(map(':'.join, labels))} "
                f"({table.rows(reading.frame.index, new)}), which the model was not trained on. "
                'Pass new_groups="zero" for no group effect, new_groups="average" for the '
                'population of groups, or new_groups="fresh" to draw an effect for each new group.'
            )
        keys = [repr((reading.seed, self.members[0].name, label)).encode() for label in labels]
        seeds = [int.from_bytes(hashlib.sha256(key).digest()[:6]) for key in keys]
        return AVERAGED - np.array(seeds, dtype=float)[number]

    def _columns(self, inputs: Array) -> Array:
        slopes = [self.slopes.matrix(inputs[:, 1:])] if self.slopes else []
        return np.hstack([np.ones((len(inputs), int(self.intercept))), *slopes])

    def _coefficients(self) -> list[str]:
        numbers = [""] if self.joint_width == 1 else range(1, self.joint_width + 1)
        return [f"{self.members[0].name}_coef{number}" for number in numbers]

    def _cholesky(self, draws: Draws) -> Array:
        """L, for each draw."""
        sd = np.hstack([draws[f"{t.name}_sd"].reshape(-1, t.width, 1) for t in self.members])
        return sd if sd.shape[1] == 1 else sd * draws[f"{self.members[0].name}_chol"]

    def _effects(self, codes: Array, draws: Draws) -> Array:
        """Its standardized entries of b: groups by draws by effects. A fresh code seeds its u."""
        cholesky = self._cholesky(draws)
        sd = np.einsum("sqq->sq", cholesky)
        known = np.maximum(codes, 0).astype(int)
        innovations = np.stack([draws[name][:, known].T for name in self._coefficients()], axis=-1)
        innovations[codes < 0] = 0
        for code in np.unique(codes[codes < AVERAGED]):
            normal = np.random.default_rng(int(-code)).standard_normal(sd.shape)
            innovations[codes == code] = normal * sd
        if sd.shape[1] == 1:
            return innovations
        return np.einsum("spq,nsq->nsp", cholesky[:, self.entries] / sd[:, None, :], innovations)

    def value(self, inputs: Array, draws: Draws) -> Array:
        return np.einsum("nsq,nq->ns", self._effects(inputs[:, 0], draws), self._columns(inputs))

    def loadings(self, inputs: Array, draws: Draws) -> dict[str, Array]:
        """z'L for the rows whose group is averaged over, where z holds the row's columns."""
        averaged = inputs[:, :1] == AVERAGED
        if not averaged.any():
            return {}
        columns, cholesky = self._columns(inputs) * averaged, self._cholesky(draws)[:, self.entries]
        return {self.members[0].name: np.einsum("np,spq->nsq", columns, cholesky)}

    def row_data(self, inputs: Array) -> dict[str, Any]:
        slopes = {"Z": self._columns(inputs).T} if self.slopes else {}
        return self.named(at=inputs[:, 0].astype(int) + 1, **slopes)

    def new_row_data(self, inputs: Array) -> dict[str, Any]:
        """New groups are numbered after the known ones. Stan gets room for one at least."""
        inputs, new = inputs.copy(), inputs[:, 0] < 0
        numbers, unseen = pd.factorize(inputs[new, 0])
        inputs[new, 0] = len(self.groups) + numbers
        return self.row_data(inputs) | self.named(U=max(1, len(unseen)))

    def stan_data(self) -> dict[str, Any]:
        units = {"to_units": self.to_user_units()} if self.slopes else {}
        if self.joint and self.leads and any(term.slopes for term in self.members):
            units["joint_units"] = self._joint_units()
        return self.named(K=len(self.groups), **units)

    def parameters(self) -> list[Parameter]:
        if not self.leads:
            return []
        name, width, shape = self.name, self.joint_width, (len(self.groups),)
        parameters = [
            Parameter.scale(f"{term.name}_sd", *([term.width] if term.width > 1 else []))
            for term in self.members
        ]
        if width > 1:
            parameters.append(Parameter(f"{name}_chol", (width, width), "correlation", hyper=True))
        return parameters + [
            Parameter(
                innovation,
                shape,
                "shrunk",
                prior_sd=partial(self._innovation_sd, i),
                by_group=True,
                grouping=self.grouping,
                joint_evidence=partial(self._joint_evidence, i) if width > 1 else None,
            )
            for i, innovation in enumerate(self._coefficients())
        ]

    def _joint_evidence(self, j: int, hints: Hints, draws: Draws) -> tuple[Array, Array]:
        """The precision and precision-weighted mean that the data give u[j], given the earlier u.

        For i >= j, b[i] = known + slope u[j] + later innovations, whose variance is v. Data with
        precision p and weighted mean m for b[i] contribute slope^2 p / (1 + p v) to the first, and
        slope (m - p known) / (1 + p v) to the second.
        """
        chol, names = self._cholesky(draws)[..., None], self._coefficients()
        precisions, means = [], []
        for i in range(j, len(names)):
            precision, weighted_mean = hints[names[i]]
            known = sum(chol[:, i, k] / chol[:, k, k] * draws[names[k]] for k in range(j))
            slope = chol[:, i, j] / chol[:, j, j]
            inflation = 1 + precision * np.sum(chol[:, i, j + 1 : i + 1] ** 2, axis=1)
            precisions.append(slope**2 * precision / inflation)
            means.append(slope * (weighted_mean - precision * known) / inflation)
        return np.sum(precisions, axis=0), np.sum(means, axis=0)

    def _innovation_sd(self, i: int, draws: Draws) -> Array:
        return self._cholesky(draws)[:, i, i, None]

    def reported(self, draws: Draws, unit: str) -> list[Reported]:
        """Its sds and correlations, and for the first term those between formulas."""
        root = self._joint_units() @ self._cholesky(draws)
        covariance = root @ root.transpose(0, 2, 1)
        sd, names, rows = np.sqrt(np.einsum("sqq->qs", covariance)), self.effect_names, []
        correlation, first = covariance.transpose(1, 2, 0) / (sd[:, None] * sd), self.entries.start
        for i, name in enumerate(names):
            stan = f"{self.name}_beta_sd[{i + 1}]" if self.slopes else f"{self.name}_sd"
            label = f"sd({name} | {self.grouping})"
            rows.append(Reported(label, stan, _per(unit, name), sd[first + i]))
        for i, j in combinations(range(self.width), 2):
            label = f"cor({names[i]}, {names[j]} | {self.grouping})"
            stan = f"{self.name}_beta_cor[{i + 1},{j + 1}]"
            rows.append(Reported(label, stan, "none", correlation[first + i, first + j]))
        names, owners = self.joint_names, [t.name for t in self.members for _ in range(t.width)]
        for i, j in combinations(range(len(names)), 2):
            if self.leads and owners[i] != owners[j]:
                label = f"cor({names[i]}, {names[j]} | {self.grouping})"
                stan = f"{self.name}_joint_cor[{i + 1},{j + 1}]"
                rows.append(Reported(label, stan, "none", correlation[i, j]))
        return rows

    def generated(self, unit: str) -> list[Reported]:
        effects = [
            Reported(
                f"{effect} | {self.grouping}[{group}]",
                f"{self.name}_beta[{k},{i}]" if self.slopes else f"{self.name}_coef[{k}]",
                _per(unit, effect),
                kind="group effect",
            )
            for i, effect in enumerate(self.effect_names, 1)
            for k, group in enumerate(self.group_labels, 1)
        ]
        return effects + super().generated(unit)

    def by_group(self, draws: Draws) -> dict[str, tuple[pd.Index, Array]]:
        grid, values = self.effect(self.label, draws)
        groups = pd.Index(self.group_labels, name=grid.columns[0])
        effects = zip(self.effect_names, np.split(values, self.width), strict=True)
        return {f"{name} | {self.grouping}": (groups, effect) for name, effect in effects}

    def view(self, label: str) -> View:
        return View(style="groups")

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        effects = self._effects(np.arange(len(self.groups)), draws) @ self.to_user_units().T
        column = ":".join(factor.name for factor in self.factors)
        grid = pd.DataFrame({column: self.group_labels * self.width})
        if self.slopes:
            grid["coefficient"] = np.repeat(self.effect_names, len(self.groups))
        return grid, effects.transpose(2, 0, 1).reshape(len(grid), -1)

    def under_priors(self, draws: Draws) -> dict[str, Array]:
        sd = draws[f"{self.name}_sd"].reshape(-1, self.width)
        quantities = {self.label: sd * np.diag(self.to_user_units()) if self.in_user_units else sd}
        if self.correlation_prior:
            cholesky = draws[f"{self.name}_chol"]
            quantities[self.correlation_label] = cholesky @ cholesky.transpose(0, 2, 1)
        return quantities

    def scale_prior(self) -> Prior:
        return self.prior


def correlated_across(
    formulas: dict[str, tuple[Term, ...]], trainings: dict[str, Training]
) -> dict[str, tuple[Term, ...]]:
    """Each formula's terms, with those of one grouping correlated, unless written with `||`.

    Two terms of one formula are independent, so the one with the intercept stands for both.
    """
    by_grouping: dict[frozenset[str], dict[str, Group]] = {}
    for name, training in trainings.items():
        independent = {spec.label for spec in training.predictor.special if spec.independent}
        terms = [t for t in formulas[name] if isinstance(t, Group) and t.label not in independent]
        for term in sorted(terms, key=lambda term: not term.intercept):
            sources = frozenset(factor.source for factor in term.factors)
            by_grouping.setdefault(sources, {}).setdefault(name, term)
    shared = [joint for joint in by_grouping.values() if len(joint) > 1]
    joined = {term.name: term for joint in shared for term in _joined(joint, trainings)}
    return {name: tuple(joined.get(t.name, t) for t in terms) for name, terms in formulas.items()}


def _joined(joint: dict[str, Group], trainings: dict[str, Training]) -> list[Group]:
    """The terms with one correlation matrix, and with the groups in the order of the first."""
    training, first = trainings[next(iter(joint))], next(iter(joint.values()))
    groups: dict[str, Any] = {key: getattr(first, key) for key in ("factors", "levels", "groups")}
    first, *later = (
        replace(term, **groups, joint=joint, correlation_prior=None) for term in joint.values()
    )
    cure = f"To keep one formula's effects independent, write I({first.factors[0].source}) there."
    subject = f"{first.grouping}, over all its formulas,"
    arguments.GROUP_COLUMNS.check(first.joint_width, subject, cure)
    for name, term in joint.items():
        label = trainings[name].label(f"cor{term.label}")
        if training.priors.chosen.pop(label, None) and training.priors.replaced(label):
            raise InputError(
                f"The effects of {first.grouping} are correlated across formulas, so the prior for "
                f"{label!r} belongs under {training.label(first.correlation_label)!r}. {cure}"
            )
    prior = training.prior(first.correlation_label, "correlation")
    return [replace(first, correlation_prior=prior), *later]


def _prior_is_on(spec: Special, stated: bool) -> str:
    if not spec.linear:
        return "the sd of the groups' effects"
    slopes = "slopes in your units" if stated else "standardized slopes"
    if spec.intercept:
        return f"the sds of {slopes}, and of effects at average covariates"
    return f"the sd of the groups' {slopes}"


def _per(unit: str, column: str) -> str:
    return unit if column == "1" else f"{unit} per unit of {column}"
