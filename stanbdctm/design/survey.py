"""How the rows were sampled: in clusters, within strata, and what that does to a total's error.

Clusters are taken to be drawn with replacement, as in R's survey package without `fpc`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from stanbdctm.arrays import Array, distinct_rows, factorize, summing
from stanbdctm.design.specification import Specification
from stanbdctm.design.weights import frequencies
from stanbdctm.tables import intake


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


def _codes(frame: pd.DataFrame, name: str | None) -> Array | None:
    if name is None or name not in map(str, frame.columns):
        return None
    return np.asarray(factorize(intake.new_rows(frame, [name], None)[name].array)[0])
