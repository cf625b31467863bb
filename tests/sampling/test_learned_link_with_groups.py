"""A learned link with few rows for each effect, where the joint mode misleads."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model
from stanbdctm.records import record_of


def series():
    random, drift = np.random.default_rng(1), np.zeros(100)
    for t in range(1, 100):
        drift[t] = 0.6 * drift[t - 1] + random.normal(0, 0.4)
    return pd.DataFrame({"t": range(100), "y": random.poisson(30 * np.exp(drift))})


def pilot_of(formula, **options):
    return record_of(Model(formula, series(), link="learned", **options)).problem.pilot


@pytest.mark.parametrize("term", ["ar(t)", "(1 | t)"])
def test_one_row_says_little_of_its_own_effect(term):
    """Under the logit link a row's curvature is at most 1/2, and a sane link is near that."""
    hints = pilot_of(f"y ~ {term}").space.hints
    [(precision, _)] = (hint for name, hint in hints.items() if name != "baseline_coef")
    assert np.median(precision) < 2


def test_the_pilot_finds_the_link_of_a_short_panel():
    """The truth is logit, whose parameters are zero."""
    random, person = np.random.default_rng(1), np.arange(1200) // 3
    latent = random.normal(0, 1.5, 400)[person] + random.logistic(size=1200)
    rows = {"id": person, "y": np.floor(np.exp(0.5 + latent / 2))}
    pilot = record_of(Model("y ~ (1 | id)", rows)).problem.pilot
    for name, prior_sd in (("skew", 0.4), ("tails", 0.25)):
        assert abs(pilot.mode[pilot.space.slices[name]]) < 2 * prior_sd


@pytest.mark.slow
def test_a_series_converges_at_the_defaults():
    fit = Model("y ~ ar(t)", series(), link="learned").fit(seed=1, progress=False)
    summary = fit.summary()
    assert fit.divergences == 0
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
