"""An indicator for each region of a map, with a Markov random field as the penalty."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.errors import InputError, some, suggest
from stanbdctm.formula.expression import Expression
from stanbdctm.tables import suspects, table
from stanbdctm.terms.bases.base import Basis, Spectrum
from stanbdctm.terms.context import Pairs, Reading, Training
from stanbdctm.terms.covariates import Covariate, Factor


@dataclass(frozen=True)
class RegionBasis(Basis):
    """Every region of the map, with rows or without, and the pairs of neighbours by position."""

    margins = ()
    by = None
    region: Factor
    pairs: Array

    @classmethod
    def learn(cls, source: str, training: Training) -> Self:
        """Take the map that `neighbours=` gives for this column."""
        expression = training.expression(source)
        if expression.name not in training.neighbours:
            raise InputError(
                f"mrf({source}) needs a map. Pass neighbours={{{expression.name!r}: pairs}}, "
                "with a pair of labels for each two regions that touch."
            )
        named = [label for pair in training.neighbours[expression.name] for label in pair]
        named = _spelt_alike(named)
        regions = tuple({table.text(label): label for label in named}.values())
        limits.REGIONS.check(len(regions), f"The map of {source}")
        if len(regions) < 2:
            raise InputError(f"The map of {source} has fewer than two regions.")
        places = table.codes_of(np.array(named, dtype=object), regions).reshape(-1, 2)
        _refuse_second_spellings(expression, regions, training)
        if (places[:, 0] == places[:, 1]).all():
            training.refuse(
                f"No two regions touch in the map of {source}. Each pair in neighbours= names two "
                f"regions that touch. If all are islands, write (1 | {source}) in place of mrf()."
            )
        return cls(Factor(expression, regions), places)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.region,)

    def inputs(self, reading: Reading) -> Array:
        values = self.region.expression.labels(reading.frame)
        codes = table.codes_of(values, self.region.levels)
        if (codes < 0).any():
            unknown = table.levels_of(values[codes < 0])
            raise InputError(
                f"{self.region.expression.source} has {some(unknown)} "
                f"({table.rows(reading.frame.index, codes < 0)}), which the map in neighbours= "
                f"lacks.{suggest(unknown[0], self.region.levels)} An island is listed as a pair "
                "with itself, or with an empty list."
            )
        return codes[:, None].astype(float)

    def matrix(self, inputs: Array) -> Array:
        return np.equal(inputs, np.arange(len(self.region.levels))).astype(float)

    def spectrum(self) -> Spectrum:
        """Within each connected part of the map, squared differences between neighbours.

        Each part is scaled to a mean variance of one, and has a level of its own with variance
        one. So an island has an independent effect, of the size that other regions have.
        """
        from scipy.sparse.csgraph import connected_components, laplacian

        size = len(self.region.levels)
        touching, covariance = np.zeros((2, size, size))
        touching[self.pairs[:, 0], self.pairs[:, 1]] = 1
        touching = np.maximum(touching, touching.T)
        count, part = connected_components(touching)
        for number in range(count):
            own = np.ix_(part == number, part == number)
            within = self._pseudo_inverse(laplacian(touching[own]))
            covariance[own] = 1 + within / (np.diag(within).mean() or 1)
        # Any root of the covariance serves, and this one needs no eigenvectors.
        vectors = np.zeros((size, size))
        contrasts = covariance[1:, 1:] - covariance[1:, :1] - covariance[0, 1:]
        vectors[:, 0], vectors[1:, 1:] = 1, np.linalg.cholesky(contrasts + covariance[0, 0])
        return Spectrum(vectors, np.append(0.0, np.ones(size - 1)))

    def _pseudo_inverse(self, laplacian: Array) -> Array:
        """That of a connected part's Laplacian, whose null space is the constant."""
        from scipy.linalg import lapack

        constant = 1 / len(laplacian)
        upper = np.triu(lapack.dpotri(lapack.dpotrf(laplacian + constant)[0])[0])
        return np.asarray(upper + np.triu(upper, 1).T - constant)

    def gram(self, training: Training) -> tuple[Array, Array]:
        regions = self.inputs(Reading(training.frame))[:, 0].astype(int)
        share = np.bincount(regions, training.weights, len(self.region.levels))
        share = share / training.weights.sum()
        return np.diag(share), share

    def grid(self) -> tuple[pd.DataFrame, Array]:
        labels = np.array(self.region.levels, dtype=object)
        places = np.arange(len(labels), dtype=float)[:, None]
        return pd.DataFrame({self.region.expression.name: labels}), places


def _spelt_alike(labels: list[table.Label]) -> list[table.Label]:
    """Each number as the text that spells it, since one column may hold 1 where another has 01."""
    words = [label for label in dict.fromkeys(labels) if isinstance(label, str)]
    places = table.codes_of(np.array(labels, dtype=object), words)
    return [words[at] if at >= 0 else label for label, at in zip(labels, places, strict=True)]


def _refuse_second_spellings(
    column: Expression, regions: tuple[table.Label, ...], training: Training
) -> None:
    """A region needs no rows, so a second spelling of one would silently split its neighbours."""
    words = [label for label in regions if isinstance(label, str) and np.isnan(table.number(label))]
    alike: list[list[Any]] = [*table.by_number(regions).values(), *suspects.respellings(words)]
    with_rows = set(map(table.text, table.levels_of(column.labels(training.frame))))
    if shown := [some(s) for s in alike if len(s) > 1 and not with_rows >= set(map(table.text, s))]:
        training.refuse(
            f"The map of {column.source} has labels that differ only in spelling: "
            f"{'; '.join(shown[:3])}. If they mean one region, spell them as the table does. If "
            "they are two, give the one without rows a name of its own."
        )


def checked_maps(given: Any) -> dict[str, Pairs] | None:
    """`neighbours=` as pairs of plain labels. An island is paired with itself."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError('neighbours= is a dict from a column to its map, as {"region": pairs}.')
    return {str(name): _pairs(str(name), own) for name, own in given.items()}


def _pairs(name: str, given: Any) -> Pairs:
    wrong = InputError(
        f"The map of {name} in neighbours= must be pairs of labels, a table with two columns, or "
        "a dict from each region to a list of its neighbours."
    )
    if isinstance(given, Mapping):
        if not all(map(_is_list, given.values())):
            raise wrong
        given = [(one, other) for one, others in given.items() for other in (one, *others)]
    elif isinstance(given, pd.DataFrame):
        given = given.itertuples(index=False)
    pairs = [tuple(pair) if _is_list(pair) else () for pair in given] if _is_list(given) else []
    if not pairs or any(len(pair) != 2 or _is_list(pair[1]) or pd.isna(pair[0]) for pair in pairs):
        raise wrong
    return tuple((table.label(a), table.label(a if pd.isna(b) else b)) for a, b in pairs)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)
