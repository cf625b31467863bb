"""How the rows were sampled: in clusters, within strata, and what that does to a total's error.

Clusters are taken to be drawn with replacement, as in R's survey package without `fpc`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from stanbdctm.arrays import Array, distinct_rows, factorize, summing
from stanbdctm.design.design import Design
from stanbdctm.design.specification import Specification
from stanbdctm.design.weights import frequencies, row_weights
from stanbdctm.errors import InputError, some, warn
from stanbdctm.tables import intake

_LEAST_FREEDOM, _ENOUGH_FREEDOM = 3, 10


@dataclass(frozen=True)
class Survey:
    """The `cluster` of each row, and the `stratum` of each cluster, all numbered from 0.

    Without clusters each row is its own, and stands for as many `copies` as it has units.
    """

    cluster: Array
    stratum: Array
    copies: Array

    @classmethod
    def of(cls, spec: Specification, frame: pd.DataFrame) -> "Survey":
        """The design of rows of positive weight. A column that they lack plays no part."""
        strata, clusters = (_codes(frame, name) for name in (spec.strata, spec.clusters))
        if strata is None:
            strata = np.zeros(len(frame), dtype=int)
        if clusters is None:
            return cls(np.arange(len(frame)), strata, frequencies(spec, frame))
        # Surveys commonly number the clusters afresh in each stratum.
        first, cluster = distinct_rows(strata, clusters)
        return cls(cluster, strata[first], np.ones(len(first), dtype=int))

    @classmethod
    def if_complex(cls, spec: Specification, frame: pd.DataFrame) -> "Survey | None":
        """The design, unless one weight for each row says all that there is to it."""
        both = spec.weights is not None and spec.survey_weights is not None
        return cls.of(spec, frame) if both or {spec.strata, spec.clusters} != {None} else None

    @classmethod
    def of_groups(cls, groups: Array) -> "Survey":
        """Rows in groups that are independent of each other."""
        cluster, distinct = pd.factorize(groups)
        return cls(cluster, np.zeros(len(distinct), dtype=int), np.ones(len(distinct), dtype=int))

    @property
    def sizes(self) -> Array:
        """How many clusters each stratum has."""
        return np.bincount(self.stratum, self.copies)

    @property
    def degrees_of_freedom(self) -> int:
        """The clusters less the strata."""
        return int(np.sum(self.sizes - 1))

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
        return np.asarray(centred * np.sqrt(correction[self.stratum] / copies))

    def replicates(self, count: int, random: np.random.Generator) -> Array:
        """Factors for the rows' weights, under which a total varies as `deviations` says.

        This is a Bayesian bootstrap of each stratum's n clusters. A Dirichlet distribution with
        the parameter (n - 2) / n gives each factor a variance of one, which is what that takes.
        """
        sizes, copies = self.sizes[self.stratum, None], self.copies[:, None]
        shape = copies * np.maximum((sizes - 2) / sizes, 0.02)
        # No factor is quite zero, so a domain within one cluster always has an average.
        shares = np.maximum(random.standard_gamma(shape, (len(shape), count)), 1e-100)
        shares /= (summing(self.stratum) @ shares)[self.stratum]
        return np.asarray((shares * sizes / copies)[self.cluster])


def check_clusters(design: Design, frame: pd.DataFrame) -> None:
    """Refuse a design whose errors cannot be estimated, and warn where they would be rough."""
    spec = design.spec
    if spec.strata is None and spec.clusters is None:
        return
    frame = frame[row_weights(spec, frame) > 0]
    survey, what = Survey.of(spec, frame), "row" if spec.clusters is None else "cluster"
    lonely = survey.sizes[survey.stratum[survey.cluster]] == 1
    if spec.strata is not None and lonely.any():
        raise InputError(
            f"strata={spec.strata!r} has only one {what} in "
            f"{some(frame[spec.strata][lonely].unique())}, so the error there cannot be estimated. "
            "Give each such stratum the label of a similar one, or leave strata= out, which errs "
            "towards wider intervals."
        )
    free = survey.degrees_of_freedom
    own = [p for term in design.terms for p in term.parameters() if not p.hyper]
    coefficients = 1 + sum(p.size for p in own if p.kind != "shrunk")
    fact = f"The design has {survey.sizes.sum():,.0f} {what}s and {free} degrees of freedom"
    way_out = (
        "Use fewer terms or strata, or drop the design and model the clusters with a group term, "
        f"(1 | {spec.clusters or 'cluster'})."
    )
    if free < _LEAST_FREEDOM:
        raise InputError(f"{fact}, too few to estimate any error. {way_out}")
    if free < max(_ENOUGH_FREEDOM, coefficients):
        warn(f"{fact}, for {coefficients} coefficients, so the intervals are unreliable. {way_out}")


def _codes(frame: pd.DataFrame, name: str | None) -> Array | None:
    if name is None or name not in map(str, frame.columns):
        return None
    return np.asarray(factorize(intake.new_rows(frame, [name], None)[name].array)[0])
