"""method="metropolis", against quadrature and against NUTS."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from stanbdctm import InputError, Model, SamplerWarning, load
from stanbdctm.engines.embedded import LogDensities, as_json
from stanbdctm.records import record_of


@pytest.fixture(scope="module")
def rare():
    """One event in 40. The intercept's posterior is skewed, so its mode is not its mean."""
    frame = pd.DataFrame({"y": [0] * 39 + [1]})
    return Model("y ~ 1", frame, "ordinal", priors={"intercept": "normal(0, 10)"})


def test_it_is_exact_where_laplace_is_not(rare):
    grid = np.linspace(-5, 25, 6001)
    log = 39 * special.log_expit(grid) + special.log_expit(-grid) + stats.norm.logpdf(grid, 0, 10)
    weights = special.softmax(log)
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    exact = rare.fit(1, method="metropolis", draws=4000, progress=False).summary().iloc[0]
    error = sd / np.sqrt(exact["ess_bulk"])
    assert abs(exact["mean"] - mean) < 4 * error
    assert abs(exact["sd"] - sd) < 4 * sd / np.sqrt(exact["ess_tail"])
    rough = rare.fit(1, method="laplace", draws=4000, progress=False).summary().iloc[0]
    assert abs(rough["mean"] - mean) > 10 * error


def test_it_agrees_with_nuts_and_survives_saving(tmp_path):
    random = np.random.default_rng(1)
    x = random.integers(-3, 4, 20_000) / 2
    frame = pd.DataFrame({"x": x, "y": random.negative_binomial(3, 3 / (3 + np.exp(0.5 + x / 3)))})
    model = Model("y ~ x", frame)
    fit = model.fit(1, method="metropolis", progress=False)
    ours, nuts = fit.summary(), model.fit(1, progress=False).summary()
    error = nuts["sd"] * np.sqrt(1 / ours["ess_bulk"] + 1 / nuts["ess_bulk"])
    assert (abs(ours["mean"] - nuts["mean"]) < 4 * error).all()
    assert not fit.problems
    assert "by Metropolis (Pareto k" in repr(fit) and "approximate" not in repr(fit)
    fit.save(tmp_path / "fit.bdctm")
    again = load(tmp_path / "fit.bdctm")
    assert again.method == "metropolis"
    pd.testing.assert_frame_equal(again.summary(), ours)


def small_groups(groups):
    random, group = np.random.default_rng(1), np.repeat(np.arange(groups), 2)
    y = random.logistic(size=2 * groups) + 4 * random.normal(size=groups)[group] > 0
    return Model("y ~ (1 | g)", pd.DataFrame({"y": y.astype(int), "g": group}), "ordinal")


def test_it_warns_where_the_proposals_miss():
    with pytest.warns(SamplerWarning) as caught:
        small_groups(90).fit(1, method="metropolis", progress=False)
    assert all('method="nuts"' in str(one.message) for one in caught)
    assert any("Pareto k" in str(one.message) for one in caught)


def test_it_refuses_what_it_cannot_do(rare):
    with pytest.raises(InputError, match="at most 100 parameters, and this model has 202"):
        small_groups(200).fit(method="metropolis")
    with pytest.raises(InputError, match="embedded engine"):
        rare.fit(method="metropolis", engine="cmdstan")


def test_values_on_several_threads_are_those_that_come_with_gradients():
    problem = record_of(small_groups(20)).problem
    points = problem.pilot.mode + np.random.default_rng(1).normal(size=(60, 22))
    points[7] = np.nan
    density, done = problem.density(), []
    found = LogDensities(problem.code(), as_json(problem.data()), threads=3)(points, done.append)
    assert np.allclose(found, [density(point)[0] for point in points], rtol=1e-12)
    assert found[7] == -np.inf
    assert done[-1] == 60


@pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")
def test_it_takes_a_model_whose_metric_is_diagonal():
    row = np.arange(1800)
    frame = pd.DataFrame({"y": np.random.default_rng(1).integers(2, size=1800), "a": row % 60})
    model = Model("y ~ (1 | a) + (1 | b)", frame.assign(b=row % 7), "ordinal")
    assert record_of(model).problem.start(1).metric == "diag_e"
    fit = model.fit(1, method="metropolis", draws=100, progress=False)
    assert abs(fit.summary()["mean"].iloc[0]) < 0.3
