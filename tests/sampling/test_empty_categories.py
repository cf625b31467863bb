"""A scale whose end categories nobody chose. Nothing bounds the gaps there."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model
from stanbdctm.records import record_of

LINKS = ["logit", "probit", "cloglog", "loglog", "aranda-ordaz", "learned"]


def middling(link):
    frame = pd.DataFrame({"y": [4] * 56 + [5] * 24, "x": np.random.default_rng(1).normal(size=80)})
    return Model("y ~ x", frame, "ordinal", link, levels=list(range(10)))


@pytest.mark.parametrize("link", LINKS)
def test_the_likelihood_is_flat_in_a_gap_that_is_already_wide(link):
    problem = record_of(middling(link)).problem
    space, density = problem.pilot.space, problem.density()
    prior = type(problem)(problem.design, problem.rows, prior_only=True).density()
    outer = np.arange(space.size)[space.slices["log_gap"]][[0, 3, 4, 7]]
    found = []
    for log_gap in (5.8, 9, 12):
        point = problem.pilot.mode.copy()
        point[outer] = log_gap
        found.append(density(point)[0] - prior(point)[0])
    assert np.isfinite(found).all()
    assert np.ptp(found) < 1e-8


def test_it_samples_without_a_divergence():
    assert middling("logit").fit(1, adapt_delta=0.95, progress=False).divergences == 0
