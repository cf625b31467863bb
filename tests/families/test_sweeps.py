"""The quick ways through many outcomes, against SciPy's distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from stanbdctm import Model
from stanbdctm.families.links import LINKS
from stanbdctm.families.parametric import NegativeBinomialCounts, PoissonCounts
from stanbdctm.families.parts import Truncated
from stanbdctm.posterior.draws import Block, far_tails
from stanbdctm.records import record_of
from tests.stan.cases import table

OUTCOMES = [0, 1, 2, 2, 7, 60, 61, 61.5, 62, 300, 301, 5, 790, 800, 830, 0, 1]
"""Steps, walks, a repeat, a fraction, jumps and returns."""


def counts(means, size):
    means = np.array([means], dtype=float)
    if size is None:
        return PoissonCounts(np.log(means)), stats.poisson(means)
    ours = NegativeBinomialCounts(np.log(means), np.array([size]))
    return ours, stats.nbinom(size, size / (size + means))


@pytest.mark.parametrize("size", [None, 0.3, 5000])
@pytest.mark.parametrize("means", [[1e-9, 0.5, 50], [3, 800]], ids=["small", "underflowing"])
@pytest.mark.parametrize("smallest", [0, 1, 3])
def test_a_walk_gives_the_tail_in_any_order_of_outcomes(means, size, smallest):
    ours, theirs = counts(means, size)
    ours = Truncated(ours, smallest) if smallest else ours
    for y in OUTCOMES:
        with far_tails():
            above, below = (own(np.full((1, 1), y)) for own in (ours.above, ours.below))
        if y % 1 == 0:
            expected = np.minimum(theirs.sf(y) / theirs.sf(smallest - 1), 1)
            assert_allclose([above, 1 - below], [expected] * 2, rtol=0, atol=1e-10)


@pytest.mark.parametrize("means", [[0.1, 4, 30], [4, 900]], ids=["near", "far"])
@pytest.mark.parametrize("smallest", [0, 2])
def test_quantiles_are_scipys(means, smallest):
    design = record_of(Model("from_two ~ x", table(), "negbinomial", truncate=smallest)).design
    levels = np.random.default_rng(1).random((50, len(means)))
    ours, theirs = counts(means, 2.5)
    block = Block(design, levels.shape, Truncated(ours, smallest) if smallest else ours)
    assert_array_equal(block.quantiles(levels), theirs.isf((1 - levels) * theirs.sf(smallest - 1)))


@pytest.mark.parametrize(
    "link, distribution", [("logit", stats.logistic), ("cloglog", stats.gumbel_l)]
)
@pytest.mark.parametrize("far", [5, 900])
def test_a_link_gives_its_tail_at_any_rise_from_a_level(link, distribution, far):
    level, rises = np.array([[-far], [0.3], [far]]), np.array([-901, -4, 0, 6, 899, 2000])
    with far_tails():
        found, expected = LINKS[link]().above_from(level)(rises), distribution.sf(level + rises)
    assert_allclose(found, expected, rtol=1e-10, atol=1e-300)
