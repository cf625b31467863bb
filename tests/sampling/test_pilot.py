"""The pilot finds the mode on tables where a general optimizer stops short."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model
from tests.benchmarks.scale import counts
from tests.fitting import quick


def test_laplace_is_centred_on_the_posterior_of_a_million_rows():
    # Whole covariates collapse to a few thousand distinct rows.
    model = Model("y ~ x1 + x2 + x3", counts(1_000_000).round())
    fast = quick(model, method="laplace", chains=4, draws=1000).summary()
    exact = quick(model, draws=500).summary()
    error = exact["sd"] * np.sqrt(1 / exact["ess_bulk"] + 1 / 4000)
    # A scale is skewed, so its mode is not its mean.
    assert (abs(fast["mean"] - exact["mean"]) < 4 * error).drop("sd(baseline)").all()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_scale_of_thousands_of_groups_does_not_collapse(seed):
    random, group = np.random.default_rng(seed), np.repeat(np.arange(10_000), 5)
    x = random.normal(size=len(group))
    eta = 0.3 * x + random.normal(0, 0.5, 10_000)[group]
    y = np.digitize(eta + random.logistic(size=len(group)), [-1, 0, 1])
    model = Model("y ~ x + (1 | g)", pd.DataFrame({"y": y, "x": x, "g": group}), "ordinal")
    pilot = model._problem.pilot
    assert 0.4 < pilot.space.constrain(pilot.mode[None])["group_g_sd"][0] < 0.6
