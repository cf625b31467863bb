"""Hints, threads, the prior alone and the Laplace approximation against plain references."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stanbdctm import InputError, Model, SamplerWarning
from stanbdctm.engines.embedded import Embedded
from stanbdctm.posterior import health
from stanbdctm.posterior.health import Run
from stanbdctm.records import record_of
from stanbdctm.sampling import curvature, nuts
from stanbdctm.sampling.run import plan
from tests.fitting import quick


def agree(a, b):
    error = np.sqrt(a["sd"] ** 2 / a["ess_bulk"] + b["sd"] ** 2 / b["ess_bulk"])
    return (abs(a["mean"] - b["mean"]) < 4 * error).all()


@pytest.fixture(scope="module")
def mixed(wine):
    return Model("rating ~ temp + contact + (1 | judge)", wine, family="ordinal")


@pytest.mark.slow
def test_hints_leave_the_posterior_alone(mixed):
    problem, settings = plan(
        record_of(mixed).problem, seed=1, draws=2000, warmup=500, adapt_delta=0.95
    )
    data = problem.data()
    plain = data | {name: 0 * value for name, value in data.items() if name.endswith("_hint")}
    assert data["group_judge_coef_hint"].any()
    scales = [
        Embedded()
        .sample(problem.code(), d, replace(settings, seed=i), None)
        .draws["group_judge_sd"]
        for i, d in enumerate([data, plain])
    ]
    assert stats.ks_2samp(*(scale[:, ::10].ravel() for scale in scales)).pvalue > 0.001


def test_threads_leave_the_posterior_alone(biochemists):
    model = Model("art ~ fem + s(ment)", biochemists, hurdle="~ ment")
    one, two = (quick(model, chains=1, draws=600, seed=n, threads=n).summary() for n in (1, 2))
    assert agree(one, two)


def test_the_prior_alone_is_the_stated_prior_in_the_users_units(wine):
    priors = {"response": "normal(3, 0.5)", "(1 | judge)": "exponential(2)"}
    model = Model("rating ~ response + (1 | judge)", wine, family="ordinal", priors=priors)
    summary = quick(model, prior_only=True, chains=4, draws=1000).summary()
    for label, mean, sd in [("response", 3, 0.5), ("sd(1 | judge)", 0.5, 0.5)]:
        row = summary.loc[label]
        assert abs(row["mean"] - mean) < 4 * sd / np.sqrt(row["ess_bulk"])
        assert abs(row["sd"] / sd - 1) < 4 * np.sqrt(2 / row["ess_tail"])


def test_a_flat_prior_cannot_be_sampled(wine):
    with pytest.raises(InputError, match="flat"):
        quick(Model("rating ~ temp", wine, family="ordinal", priors="paper"), prior_only=True)


def test_laplace_matches_nuts_on_much_data_and_says_what_it_is(housing):
    levels = ["Low", "Medium", "High"]
    model = Model("Sat ~ Infl + Type + Cont", housing, "ordinal", levels=levels, weights="Freq")
    fast = model.fit(1, method="laplace")
    exact = quick(model, chains=4, draws=1000).summary()
    assert agree(fast.summary().assign(ess_bulk=4000), exact)
    assert np.allclose(fast.summary()["sd"], exact["sd"], rtol=0.1)
    assert "approximate" in repr(fast) and not fast.problems


def test_laplace_warns_where_it_is_poor():
    # Many groups of two binary rows: far from normal, whatever the parameterization.
    random = np.random.default_rng(1)
    group = np.repeat(np.arange(300), 2)
    y = random.logistic(size=600) + 4 * random.normal(size=300)[group] > 0
    model = Model("y ~ (1 | g)", pd.DataFrame({"y": y.astype(int), "g": group}), "ordinal")
    with pytest.warns(SamplerWarning, match="Laplace approximation is poor"):
        model.fit(1, method="laplace")


def test_the_blocked_curvature_equals_the_full_one(monkeypatch):
    random = np.random.default_rng(2)
    frame = pd.DataFrame({"g": np.repeat(np.arange(60), 5), "x": random.normal(size=300)})
    frame["y"] = np.digitize(frame["x"] + random.logistic(size=300), [-1, 1])
    problem = record_of(Model("y ~ x + (1 | g)", frame, "ordinal")).problem
    at = (problem.density(), problem.pilot.mode, problem.pilot.space)
    full = curvature.Curvature.at(*at).inverse_metric()
    monkeypatch.setattr("stanbdctm.sampling.space.is_dense", lambda parameters: False)
    blocked = curvature.Curvature.at(*at)
    assert len(blocked.diagonal) == 60
    assert np.allclose(blocked.sd() ** 2, np.diag(full), rtol=1e-3)
    assert np.allclose(blocked.inverse_metric(), full, atol=1e-3)
    gradient = random.normal(size=len(full))
    assert np.allclose(blocked.newton_step(gradient), full @ gradient, atol=1e-3)


def test_the_advised_adapt_delta_stays_below_one():
    run = Run("nuts", "embedded", "", 1, 4, 1000, 140, 0.9999, statistics={"divergent": np.ones(2)})
    assert "adapt_delta=0.9999 " in health._divergences(run).text


def test_slow_tails_count_as_slow_mixing():
    draws = np.random.default_rng(1).normal(size=4000)
    assert not nuts._may_mix_slowly(draws)
    draws[np.r_[:200]], draws[200:] = -1.7, draws[200:].clip(-1.6)
    assert nuts._may_mix_slowly(draws) and not nuts._autocorrelated(draws)


def test_trouble_is_reported_with_the_next_step(mixed):
    with pytest.warns(SamplerWarning) as caught:
        fit = mixed.fit(1, draws=200, adapt_delta=0.05, engine="embedded", progress=False)
    said = " ".join(str(warning.message) for warning in caught)
    assert fit.divergences > 0
    assert "adapt_delta=0.99" in said and "Run longer" in said
    assert "diverged" in repr(fit)
