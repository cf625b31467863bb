"""The pilot on large tables and with many groups: its mode, placement and curvature."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model
from stanbdctm.records import record_of
from tests.benchmarks.scale import counts
from tests.fitting import quick


@pytest.mark.slow
def test_laplace_is_centred_on_the_posterior_of_a_million_rows():
    # Whole covariates collapse to a few thousand distinct rows.
    model = Model("y ~ x1 + x2 + x3", counts(1_000_000).round(), link="logit")
    fast = quick(model, method="laplace", chains=4, draws=1000).summary()
    exact = quick(model, draws=500).summary()
    error = exact["sd"] * np.sqrt(1 / exact["ess_bulk"] + 1 / 4000)
    # A scale is skewed, so its mode is not its mean.
    assert (abs(fast["mean"] - exact["mean"]) < 4 * error).drop("sd(baseline)").all()


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.slow
def test_the_scale_of_thousands_of_groups_does_not_collapse(seed):
    random, group = np.random.default_rng(seed), np.repeat(np.arange(10_000), 5)
    x = random.normal(size=len(group))
    eta = 0.3 * x + random.normal(0, 0.5, 10_000)[group]
    y = np.digitize(eta + random.logistic(size=len(group)), [-1, 0, 1])
    model = Model("y ~ x + (1 | g)", pd.DataFrame({"y": y, "x": x, "g": group}), "ordinal")
    pilot = record_of(model).problem.pilot
    assert 0.4 < pilot.space.constrain(pilot.mode[None])["group_g_sd"][0] < 0.6


def schools(sd_slope):
    """500 classes of 20 in 25 schools, with a covariate of the class and correlated slopes."""
    random, group = np.random.default_rng(1), np.repeat(np.arange(500), 20)
    x, (size, level, rest) = random.normal(size=len(group)), random.normal(size=(3, 500))[:, group]
    eta = 0.4 * size + level + random.normal(0, 0.5, 25)[group % 25]
    eta += x * (0.3 + sd_slope * (0.6 * level + 0.8 * rest))
    y = np.digitize(eta + random.logistic(size=len(group)), [-1, 0, 1])
    return pd.DataFrame({"y": y, "x": x, "size": size, "g": group, "school": group % 25})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "sd_slope"), [("(1 | g)", 0), ("(1 | g) + (1 | school)", 0), ("(1 + x | g)", 0.5)]
)
def test_a_diagonal_metric_suits_many_well_measured_groups(terms, sd_slope):
    """Once each coordinate is scaled, no direction is much wider or narrower than the rest."""
    problem = record_of(Model(f"y ~ x + size + {terms}", schools(sd_slope), "ordinal")).problem
    density, mode = problem.density(), problem.pilot.mode
    sd, gradient = np.sqrt(problem.pilot.curvature.inverse_metric()), density(mode)[1]
    hessian = np.array([(gradient - density(mode + step)[1]) * sd for step in np.diag(1e-5 * sd)])
    widths = np.linalg.eigvalsh(hessian / 1e-5) ** -0.5
    assert widths.max() / widths.min() < 3


@pytest.mark.slow
def test_the_pilot_recovers_the_correlation_of_many_groups():
    model = Model("y ~ x + size + (1 + x | g)", schools(0.5), "ordinal")
    summary = quick(model, method="laplace").summary()
    truth = {"sd(1 | g)": 1.25**0.5, "sd(x | g)": 0.5, "cor(1, x | g)": 0.6 / 1.25**0.5}
    for label, value in truth.items():
        assert abs(summary.loc[label, "mean"] - value) < 4 * summary.loc[label, "sd"] < 0.3


@pytest.mark.slow
def test_crossed_groups_leave_the_right_uncertainty_to_the_coefficients():
    frame = schools(0).assign(h=np.random.default_rng(2).integers(0, 450, 10_000))
    problem = record_of(Model("y ~ x + size + (1 | g) + (1 | h)", frame, "ordinal")).problem
    density, mode, curvature = problem.density(), problem.pilot.mode, problem.pilot.curvature
    gradient, steps = density(mode)[1], 1e-5 * np.eye(len(mode))
    hessian = np.array([gradient - density(mode + step)[1] for step in steps]) / 1e-5
    assert len(curvature.diagonal) == 950
    exact = np.diag(np.linalg.inv(hessian))[curvature.dense]
    assert np.allclose(curvature.inverse_metric()[curvature.dense], exact, rtol=0.02)
