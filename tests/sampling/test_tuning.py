"""Which settings the trials choose, and when a run is started again or carried on."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model
from stanbdctm.engines.embedded import Embedded
from stanbdctm.sampling.supervision import LONGEST, supervised
from stanbdctm.sampling.tuning import tuned


@pytest.fixture
def model(wine):
    return Model("rating ~ temp + contact", wine, family="ordinal")


@pytest.fixture
def runs(monkeypatch):
    """Every full run's settings and samples. Each reports one divergence more than the last."""
    seen, sample = [], Embedded.sample

    def diverging(self, code, data, settings, progress):
        samples = sample(self, code, data, settings, progress)
        if settings.draws == 1000:
            seen.append((settings, samples))
            samples.statistics["divergent"][0, : len(seen)] = 1
        return samples

    monkeypatch.setattr(Embedded, "sample", diverging)
    return seen


def test_a_divergent_run_is_replaced_once_whatever_the_second_shows(model, runs):
    with pytest.warns(UserWarning, match="2 of the transitions diverged"):
        fit = model.fit(5, engine="embedded", progress=False)
    (first, thrown), (second, kept) = runs
    assert np.allclose(kept.statistics["stepsize"], thrown.statistics["stepsize"].mean() / 3)
    assert np.array_equal(fit._record.posterior.draws["intercept"], kept.draws["intercept"].ravel())
    assert first.seed != second.seed
    assert fit.seed == 5


@pytest.mark.parametrize("stated", [{"adapt_delta": 0.8}, {"warmup": 200}])
def test_stated_settings_are_run_once(model, runs, stated):
    with pytest.warns(UserWarning, match="1 of the transitions diverged"):
        model.fit(5, engine="embedded", progress=False, **stated)
    assert len(runs) == 1


@pytest.mark.parametrize(("diverging", "delta"), list(enumerate([0.88, 0.95, 0.995, 0.999])))
def test_each_trial_that_diverges_raises_the_rate(model, diverging, delta):
    problem, rates = model._record.problem, []

    def run(settings):
        samples = Embedded().sample(problem.code(), problem.data(), settings, None)
        samples.statistics["divergent"][:] = len(rates) < diverging
        rates.append(settings.adapt_delta)
        return samples

    start, pilot = problem.settings(5, trial=False), replace(problem.pilot, steepness=2)
    assert tuned(start, problem.outline, pilot, run).adapt_delta == delta
    assert rates == [0.6, 0.8, 0.95][: diverging + 1]


@pytest.mark.parametrize(
    ("stay", "least", "most"), [(1, 1, 1), (20, 2, 7), (500, LONGEST, LONGEST)]
)
def test_sticky_chains_go_on_from_where_they_stopped(model, stay, least, most):
    problem, seen = model._record.problem, []

    def run(settings, _title):
        good = Embedded().sample(problem.code(), problem.data(), settings, None)
        stuck = {name: np.repeat(v[:, ::stay], stay, axis=1) for name, v in good.draws.items()}
        seen.append((settings, stuck["intercept"]))
        return replace(good, draws=stuck)

    found = supervised(problem.settings(5), problem.design, problem.pilot.space, run)
    assert least <= len(seen) <= most
    assert len({settings.seed for settings, _ in seen}) == len(seen)
    whole = np.hstack([draws for _, draws in seen])
    assert np.array_equal(found.draws["intercept"], whole[:, :: len(seen)])
    for (_, earlier), (later, _) in pairwise(seen):
        assert np.allclose([start["intercept"] for start in later.inits], earlier[:, -1])


@pytest.mark.parametrize(
    ("rows", "correlation", "metric"),
    [(150, 0, "diag_e"), (150, 0.99, "dense_e"), (50, 0, "dense_e")],
)
def test_a_large_metric_is_dense_only_for_strong_correlations(rows, correlation, metric):
    a, b, y = np.random.default_rng(1).normal(size=(3, rows))
    frame = pd.DataFrame({"a": a, "b": correlation * a + np.sqrt(1 - correlation**2) * b, "y": y})
    problem = Model("y ~ a + b", frame, family="ordinal")._record.problem
    assert problem.settings(1, draws=50).metric == metric


@pytest.mark.parametrize(("sites", "delta"), [(30, 0.6), (5, 0.85)])
def test_longest_steps_need_many_groups_for_every_scale(sites, delta):
    random, row = np.random.default_rng(1), np.arange(1500)
    frame = pd.DataFrame({"id": row // 6, "site": row % sites, "y": random.integers(3, size=1500)})
    problem = Model("y ~ (1 | id) + (1 | site)", frame, family="ordinal")._record.problem

    def run(settings):
        samples = Embedded().sample(problem.code(), problem.data(), settings, None)
        samples.statistics["divergent"][:] = 0
        return samples

    start, pilot = problem.settings(5, trial=False), replace(problem.pilot, steepness=1)
    assert tuned(start, problem.outline, pilot, run).adapt_delta == delta
