"""How the rows were sampled: in clusters, within strata, and what that does to a total's error.

Clusters are taken to be drawn with replacement, as in R's survey package without `fpc`. All the
rows that were given make the design, since how many clusters miss a domain is a matter of chance.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from stanbdctm.arrays import Array, distinct_rows, factorize, summing
from stanbdctm.data import table
from stanbdctm.design.design import Design
from stanbdctm.design.rows import frequencies, in_subset, row_weights
from stanbdctm.design.specification import Specification
from stanbdctm.errors import InputError, some
from stanbdctm.formula import parse

SAMPLED = "(clusters in stratum)"
"""The column of a domain's rows that says how many clusters the whole sample has in each one's
stratum. It is all that is kept of the other rows."""

_LEAST_FREEDOM = 3


@dataclass(frozen=True)
class Survey:
    """The `cluster` of each row, and the `stratum` of each cluster, all numbered from 0.

    Without clusters each row is its own, and stands for as many `copies` as it has units. Each
    stratum may also have some `empty` clusters, which were sampled but have none of these rows.
    """

    cluster: Array
    stratum: Array
    copies: Array
    empty: Array | int = 0

    @classmethod
    def of(cls, spec: Specification, frame: pd.DataFrame) -> Self:
        """The design of rows of positive weight. A column that they lack plays no part."""
        strata, clusters = (_codes(frame, name) for name in (spec.strata, spec.clusters))
        if strata is None:
            strata = np.zeros(len(frame), dtype=int)
        if clusters is None:
            cluster, stratum, copies = np.arange(len(frame)), strata, frequencies(spec, frame)
        else:
            # Surveys commonly number the clusters afresh in each stratum.
            first, cluster = distinct_rows(strata, clusters)
            stratum, copies = strata[first], np.ones(len(first), dtype=int)
        if SAMPLED not in frame:
            return cls(cluster, stratum, copies)
        sampled = frame[SAMPLED].to_numpy()[np.unique(strata, return_index=True)[1]]
        return cls(cluster, stratum, copies, np.maximum(sampled - np.bincount(stratum, copies), 0))

    @classmethod
    def of_new(cls, spec: Specification, new: pd.DataFrame, fitted: pd.DataFrame) -> Self | None:
        """The design of those `new` rows that have weight, as a domain of the `fitted` survey.

        Rows that lack the response or a column of the design are no part of a sample: None.
        """
        wanted = {*spec.survey_columns().values(), *parse.parse_outcome(spec.formula).columns()}
        if not spec.survey_columns() or not wanted <= set(map(str, new.columns)):
            return None
        sampled, known = _sampled(spec, new), cls.of(spec, fitted).sampled
        if spec.strata is None:
            sampled = np.maximum(sampled, known[0])
        else:
            places, labels = factorize(fitted[spec.strata].array)
            known = np.append(known[np.unique(places, return_index=True)[1]], 0)
            strata = table.select_columns(new, [spec.strata])[spec.strata].array
            in_fitted = table.codes_of(strata, [*map(table.label, labels)])
            sampled = np.maximum(sampled, known[in_fitted])
        return cls.of(spec, new.assign(**{SAMPLED: sampled})[row_weights(spec, new) > 0])

    @classmethod
    def if_complex(cls, spec: Specification, frame: pd.DataFrame) -> Self | None:
        """The design, unless one weight for each row says all that there is to it."""
        both = spec.weights is not None and spec.survey_weights is not None
        return cls.of(spec, frame) if both or {spec.strata, spec.clusters} != {None} else None

    @classmethod
    def of_groups(cls, groups: Array) -> Self:
        """Rows in groups that are independent of each other."""
        cluster, distinct = pd.factorize(groups)
        return cls(cluster, np.zeros(len(distinct), dtype=int), np.ones(len(distinct), dtype=int))

    @property
    def sizes(self) -> Array:
        """How many clusters each stratum has, the empty ones included."""
        return np.asarray(np.bincount(self.stratum, self.copies) + self.empty)

    @property
    def sampled(self) -> Array:
        """The same for each row's stratum."""
        return np.asarray(self.sizes[self.stratum[self.cluster]])

    @property
    def degrees_of_freedom(self) -> int:
        """The clusters less the strata, but no more than those with rows, less one."""
        occupied = np.bincount(self.stratum, self.copies)
        return int(min(np.minimum(self.sizes - 1, occupied).sum(), occupied.sum() - 1))

    def squares(self, values: Array, part: Array) -> Array:
        """The variance of the total in each `part` of the rows, of values whose mean is zero."""
        if len(self.stratum) == len(self.cluster):
            return np.bincount(part, values**2 / self.copies)
        return np.asarray(sparse.csr_array((values, (self.cluster, part))).power(2).sum(axis=0))

    def deviations(self, values: Array) -> Array:
        """A matrix D such that D'D is the covariance of the totals of the columns of `values`.

        It is the sum, over strata of n clusters, of n / (n - 1) times the squares of the clusters'
        totals about their mean. A stratum's only cluster is compared with the mean of all.
        """
        totals, sizes = summing(self.cluster) @ values, self.sizes[:, None]
        overall = totals.sum(axis=0) / sizes.sum()
        means = np.where(sizes > 1, summing(self.stratum) @ totals / sizes, overall)
        copies, correction = self.copies[:, None], sizes / np.maximum(sizes - 1, 1)
        centred = totals - copies * means[self.stratum]
        of_empty = -means * np.sqrt(correction * np.reshape(self.empty, (-1, 1)))
        return np.vstack([centred * np.sqrt(correction[self.stratum] / copies), of_empty])

    def replicates(self, count: int, random: np.random.Generator) -> Array:
        """Factors for the rows' weights, under which a total varies as `deviations` says.

        This is a Bayesian bootstrap of each stratum's n clusters. A Dirichlet distribution with
        the parameter (n - 2) / n gives each factor a variance of one, which is what that takes.
        """
        sizes, copies = self.sizes[:, None], self.copies[:, None]
        # A shape of exactly one is drawn ten times as fast, and from 400 on is within 0.5%.
        shape = np.where(sizes < 400, np.maximum((sizes - 2) / sizes, 0.02), 1)
        shares = random.standard_gamma(copies * shape[self.stratum], (len(copies), count))
        # No factor is quite zero, so a domain within one cluster always has an average.
        shares = np.maximum(shares, 1e-100)
        empty = random.standard_gamma(np.reshape(self.empty, (-1, 1)) * shape, (len(sizes), count))
        scales = sizes / (summing(self.stratum) @ shares + empty)
        return np.asarray((shares * scales[self.stratum] / copies)[self.cluster])


def fitted_rows(spec: Specification, data: pd.DataFrame, missing: str) -> tuple[pd.DataFrame, int]:
    """The clean rows to fit, and how many were dropped for missing values.

    Rows outside `subset=`, and rows of weight zero, may lack values, and are left out.
    """
    columns, inside = spec.columns(), in_subset(spec, data)
    weighing = [name for name in (spec.weights, spec.survey_weights) if name is not None]
    for _, weights in table.select_columns(data, weighing).items():
        inside &= ~pd.to_numeric(weights.astype(object), errors="coerce").eq(0).to_numpy()
    if not inside.any() and spec.subset is not None:
        raise InputError(f"subset={spec.subset!r} is true for no row that has weight.")
    if not spec.survey_columns():
        rows = data if inside.all() else data[inside]
        return table.training_rows(rows, columns, missing, spec.missing_values)
    rows = data.assign(**{SAMPLED: _sampled(spec, data)})[inside]
    frame, dropped = table.training_rows(rows, [*columns, SAMPLED], missing, spec.missing_values)
    is_domain = len(frame) and np.any(Survey.of(spec, frame).empty)
    return frame if is_domain else frame.drop(columns=SAMPLED), dropped


def _sampled(spec: Specification, data: pd.DataFrame) -> Array:
    """For each row, how many clusters its stratum has. A row that cannot be placed gets 0."""
    names = [name for name in (spec.strata, spec.clusters) if name is not None]
    if spec.clusters is None and spec.weights in [*map(str, data.columns)]:
        names.append(str(spec.weights))
    design = table.select_columns(data, names)
    placed, sampled = table.complete_rows(design, spec.missing_values)[0], np.zeros(len(data), int)
    if placed.any():
        sampled[placed] = Survey.of(spec, design[placed]).sampled
    return sampled


def check_clusters(design: Design, frame: pd.DataFrame) -> None:
    """Refuse a design whose errors cannot be estimated."""
    spec = design.spec
    if spec.strata is None and spec.clusters is None:
        return
    survey, what = Survey.of(spec, frame), "row" if spec.clusters is None else "cluster"
    if spec.strata is not None and (lonely := survey.sampled == 1).any():
        raise InputError(
            f"strata={spec.strata!r} has only one {what} in "
            f"{some(frame[spec.strata][lonely].unique())}, so the error there cannot be estimated. "
            "If these rows are part of a survey, pass all of it, and mark them with subset=. "
            "Otherwise give each such stratum the label of a similar one, or leave strata= out, "
            "which errs towards wider intervals."
        )
    if (freedom := survey.degrees_of_freedom) < _LEAST_FREEDOM:
        way_out = "Merge some strata, or leave strata= out."
        if np.any(survey.empty):
            way_out = "Fit the whole survey with the domain's column in the formula, and use by=."
        elif len(survey.sizes) == 1:
            way_out = (
                f"For answers that hold for these {what}s alone, leave clusters= out and add "
                f"C({spec.clusters}) to the formula."
            )
        raise InputError(
            f"The rows lie in {survey.copies.sum():,.0f} {what}s, with {freedom} degrees of "
            f"freedom, and an error needs {_LEAST_FREEDOM}. {way_out}"
        )


def _codes(frame: pd.DataFrame, name: str | None) -> Array | None:
    if name is None or name not in map(str, frame.columns):
        return None
    return np.asarray(factorize(table.new_rows(frame, [name], None)[name].array)[0])
