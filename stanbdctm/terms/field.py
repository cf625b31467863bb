"""`mrf(region)`: a Markov random field, in which neighbouring regions have similar effects.

`RegionBasis.spectrum` states the prior. A small map is a smooth like any other, whose dense
rotation samples in few steps. The cost of that grows with the square of the regions, so a large map
has a coefficient for each region, and its prior is a sum over the pairs of neighbours.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from stanbdctm.arrays import Array, Draws, cached_property, summing
from stanbdctm.errors import FormulaError
from stanbdctm.formula.parse import Call, Special
from stanbdctm.priors.parameters import Parameter, Penalty, Reported
from stanbdctm.terms.bases import RegionBasis
from stanbdctm.terms.context import Covariate, Reading, Training
from stanbdctm.terms.smooth import Smooth
from stanbdctm.terms.term import Term, View

DENSE_REGIONS = 1000
"""Up to this many, the rotation's few steps make up for their cost."""

_PROBES = 256
"""A component's mean variance is exact up to this many regions, and within about 1% beyond."""


@dataclass(frozen=True)
class Field(Smooth):
    """A small map."""

    words: ClassVar[tuple[str, ...]] = ("mrf",)
    known_as: ClassVar[str] = "mrf()"

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        sources, options = call.arguments()
        if len(sources) != 1 or options:
            raise FormulaError(
                f"Cannot read {call.text}. Write mrf(region), and give its map in neighbours=."
            )
        return [Special(cls, f"mrf({sources[0]})", (sources[0],))]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Any:
        basis = RegionBasis.learn(spec.expressions[0], training)
        kind = cls if len(basis.region.levels) <= DENSE_REGIONS else SparseField
        return kind.on(basis, spec.label, "mrf", training)


@dataclass(frozen=True)
class SparseField(Term):
    """A large map. A region's effect is its coefficient less their mean over the rows, by `share`.

    In units of the sd, the difference across each of `pairs` has the precision in `ties`. The mean
    of each connected `component` has the precision `level` around the mean of those means.
    """

    template: ClassVar[str] = "field"
    known_as: ClassVar[str] = "mrf()"
    basis: RegionBasis
    penalty: Penalty
    pairs: Array
    ties: Array
    component: Array
    level: float
    share: Array

    @classmethod
    def on(cls, basis: RegionBasis, label: str, stem: str, training: Training) -> Self:
        """Scaled as a smooth is: to a mean square of one over the rows."""
        from scipy.sparse.csgraph import connected_components

        pairs, share = np.unique(np.sort(basis.pairs), axis=0), basis.shares(training)
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        touching = _touching(pairs, len(share))
        component = connected_components(touching)[1]
        members = summing(component)
        variances, with_centre = _pseudo_inverse_parts(touching, component, share)
        unit = members @ variances / members.sum(axis=1)
        unit[unit <= 0] = 1  # An island has only its level.
        square = share @ ((variances - with_centre) / unit[component])
        square += 1 - np.sum((members @ share) ** 2)
        level = 1.0 if training.priors.paper else float(square)
        prior = training.prior(label, "smooth sd", training.selected(label), "the effect's sd")
        name = training.identifier(stem, basis.region.expression.columns[0])
        ties, penalty = level * unit[component[pairs[:, 0]]], Penalty(name, len(share), prior)
        return cls(label, name, basis, penalty, pairs, ties, component, level, share)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.basis.covariates

    def inputs(self, reading: Reading) -> Array:
        return self.basis.inputs(reading)

    def prepare(self, draws: Draws) -> Draws:
        coef = draws[f"{self.name}_coef"].T
        return {**draws, "effects": coef - self.share @ coef}

    def value(self, inputs: Array, draws: Draws) -> Array:
        return draws["effects"][inputs[:, 0].astype(int)]

    @property
    def _precisions(self) -> Array:
        """Each coefficient's, given all the others, at an sd of one."""
        of_ties = np.bincount(self.pairs.ravel(), self.ties.repeat(2), len(self.share))
        return of_ties + self.level / np.bincount(self.component)[self.component] ** 2

    @cached_property
    def _apart(self) -> Array:
        return _colours(_touching(self.pairs, len(self.share)))

    def parameters(self) -> list[Parameter]:
        (sd, coef), unit = self.penalty.parameters(), self._precisions**-0.5

        def prior_sd(draws: Draws) -> Array:
            return np.asarray(draws[sd.name][:, None] * unit)

        coef = replace(coef, prior_sd=prior_sd, by_group=True, apart=self._apart)
        return [sd, replace(coef, trades_with=sd.name)]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return self.named(at=inputs[:, 0].astype(int) + 1)

    def stan_data(self) -> dict[str, Any]:
        sizes = np.bincount(self.component)
        return self.penalty.stan_data() | self.named(
            P=len(self.pairs),
            pairs=self.pairs.T + 1,
            tie=np.sqrt(self.ties),
            C=len(sizes),
            order=np.argsort(self.component, kind="stable") + 1,
            ends=np.append(0, sizes.cumsum()) + 1,
            level=np.sqrt(self.level) / sizes,
            share=self.share,
            precision=self._precisions,
        )

    def reported(self, draws: Draws, unit: str) -> list[Reported]:
        return self.penalty.reported(draws, self.label, unit)

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        return self.basis.grid()[0], draws["effects"]

    def view(self, label: str) -> View:
        return View(style="groups")


def _touching(pairs: Array, size: int) -> sparse.csr_array:
    """The map's symmetric adjacency matrix."""
    one_way = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), (size, size))
    return one_way + one_way.T


def _pseudo_inverse_parts(
    touching: sparse.csr_array, component: Array, share: Array
) -> tuple[Array, Array]:
    """diag(pinv(L)) and pinv(L) share, for the map's Laplacian L.

    Tying one region of each component to zero makes L invertible, and changes a solution only by
    each component's mean. The diagonal is read off the solutions for a few vectors of signs, in
    which each region occurs once (Hutchinson's estimate).
    """
    from scipy.sparse.linalg import splu

    members, size = summing(component), len(component)
    rank = pd.Series(component).groupby(component).cumcount().to_numpy()
    tied = sparse.diags_array(touching.sum(axis=1) + (rank == 0)) - touching
    signs = np.zeros((size, _PROBES))
    signs[np.arange(size), rank % _PROBES] = np.random.default_rng(0).choice([-1, 1], size)

    def centred(columns: Array) -> Array:
        return np.asarray(columns - (members @ columns / members.sum(axis=1)[:, None])[component])

    solved = centred(splu(tied.tocsc()).solve(centred(np.column_stack([signs, share]))))
    return np.sum(signs * solved[:, :-1], axis=1), solved[:, -1]


def _colours(touching: sparse.csr_array) -> Array:
    """Neighbours differ in colour. With at least 32, the regions of one hardly move the mean."""
    colours = np.full(touching.shape[0], -1)
    for region, others in enumerate(np.split(touching.indices, touching.indptr[1:-1])):
        taken, colour = set(colours[others].tolist()), region % 32
        while colour in taken:
            colour += 1
        colours[region] = colour
    return colours
