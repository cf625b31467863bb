"""Which settings the trials choose, and when a run is started again or carried on."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model
from stanbdctm.engines.embedded import Embedded
from stanbdctm.engines.engine import MAX_TREEDEPTH
from stanbdctm.records import record_of
from stanbdctm.sampling import curvature, nuts
from stanbdctm.sampling.rounds import Pace
from stanbdctm.sampling.run import quicker, sample


@pytest.fixture
def model(wine):
    return Model("rating ~ temp + contact", wine, family="ordinal")


@pytest.fixture
def rounds(monkeypatch):
    """Every round's settings and samples, after `rounds.change` has had its way with them."""

    class Rounds(list):
        def change(self, settings, samples):
            return samples

        def of(self, draws):
            return [own for own in self if own[0].draws == draws]

    seen, working = Rounds(), Embedded.sample

    def watching(self, code, data, settings, progress):
        samples = working(self, code, data, settings, progress)
        samples.statistics["divergent"][:] = 0
        seen.append((settings, seen.change(settings, samples)))
        return seen[-1][1]

    monkeypatch.setattr(Embedded, "sample", watching)
    monkeypatch.setattr("stanbdctm.sampling.rounds.COSTLY", np.inf)
    return seen


def diverge(rounds, draws, times):
    """Let the first rounds of this length diverge, each once more than the last."""

    def change(settings, samples):
        if settings.draws == draws and (before := len(rounds.of(draws))) < times:
            samples.statistics["divergent"][0, : before + 1] = 1
        return samples

    rounds.change = change


def steps(found):
    return np.array([np.median(samples.statistics["stepsize"]) for _, samples in found])


def test_a_divergent_run_is_replaced_twice_and_the_third_is_kept(model, rounds):
    diverge(rounds, 1000, times=9)
    with pytest.warns(UserWarning, match="3 of the transitions diverged"):
        fit = model.fit(5, engine="embedded", progress=False)
    runs = rounds.of(1000)
    assert np.allclose(steps(runs) / steps(runs)[0], [1, 4 / 9, 16 / 81])
    kept = runs[-1][1].draws["intercept"]
    assert np.array_equal(record_of(fit).posterior.draws["intercept"], kept.ravel())
    assert len({settings.seed for settings, _ in rounds}) == len(rounds)
    assert fit.seed == 5


@pytest.mark.parametrize("stated", [{"adapt_delta": 0.8}, {"warmup": 200}])
def test_stated_settings_are_run_once(model, rounds, stated):
    diverge(rounds, 1000, times=9)
    with pytest.warns(UserWarning, match="1 of the transitions diverged"):
        model.fit(5, engine="embedded", progress=False, **stated)
    [(settings, _)] = rounds.of(1000)
    assert all(getattr(settings, name) == value for name, value in stated.items())


@pytest.mark.parametrize("times", [0, 2, 20])
def test_each_trial_that_diverges_shortens_the_steps(model, rounds, times):
    problem = record_of(model).problem
    diverge(rounds, 100, times)
    found = nuts.adapt(problem.start(5), replace(problem.pilot, steepness=2), problem.chains())
    assert len(rounds) == min(times + 1, nuts.MOST_TRIALS)
    taken = np.append(steps(rounds), found.settings.step_size)
    assert np.allclose(taken[1:] / taken[:-1], 2 / 3)


def test_trials_mend_a_metric_that_is_far_off(model):
    problem = record_of(model).problem
    good = problem.start(5)
    wrong = np.diag(np.diag(good.inv_metric) * np.geomspace(0.01, 30, len(good.inv_metric)))
    found = nuts.adapt(replace(good, inv_metric=wrong), problem.pilot, problem.chains())
    ratios = np.linalg.eigvals(np.linalg.solve(good.inv_metric, found.settings.inv_metric))
    assert np.all(abs(np.log(ratios)) < np.log(nuts.MISFIT**2))


@pytest.mark.parametrize("dense", [True, False])
def test_the_refitted_metric_of_a_normal_posterior_is_its_covariance(dense):
    random = np.random.default_rng(1)
    root = np.tril(random.normal(size=(4, 4))) * dense + np.diag([3, 4, 5, 9])
    covariance, points = root @ root.T, random.normal(size=(5000, 4)) @ root.T
    old = 9 * (np.eye(4) if dense else np.ones(4))
    found, change = curvature.refitted_metric(old, points, -points @ np.linalg.inv(covariance))
    assert np.allclose(found if dense else np.diag(found), covariance, rtol=0.02, atol=0.1)
    assert change == pytest.approx(np.sqrt(np.linalg.eigvalsh(covariance)[-1]) / 3, rel=0.02)


def stick(rounds, stay):
    def change(settings, samples):
        if settings.draws == 100:
            return samples
        draws = {name: np.repeat(v[:, ::stay], stay, axis=1) for name, v in samples.draws.items()}
        return replace(samples, draws=draws)

    rounds.change = change


@pytest.mark.parametrize(("stay", "least", "most"), [(1, 1, 1), (20, 2, 7), (500, 8, 8)])
def test_sticky_chains_go_on_from_where_they_stopped(model, rounds, stay, least, most):
    stick(rounds, stay)
    found = sample(record_of(model).problem, seed=5)[0]
    runs = rounds.of(1000)
    assert least <= len(runs) <= most
    whole = np.hstack([samples.draws["intercept"] for _, samples in runs])
    assert np.array_equal(found["intercept"], whole[:, :: len(runs)].ravel())
    for (_, earlier), (later, _) in pairwise(runs):
        starts = [start["intercept"] for start in later.inits]
        assert np.allclose(starts, earlier.draws["intercept"][:, -1])


@pytest.mark.parametrize(("stay", "depths"), [(1, [3, 3, 3, 3]), (25, [3, 4, 5, 6])])
def test_a_costly_run_has_short_paths_while_it_mixes_well(model, rounds, monkeypatch, stay, depths):
    monkeypatch.setattr("stanbdctm.sampling.rounds.COSTLY", 1)
    stick(rounds, stay)
    assert len(sample(record_of(model).problem, seed=5)[0]["intercept"]) == 4000
    found = [settings.max_depth for settings, _ in rounds.of(250)]
    assert found[:4] == depths
    assert set(found[4:]) <= {MAX_TREEDEPTH}
    assert len({settings.seed for settings, _ in rounds}) == len(rounds)


def test_a_costly_run_stops_at_its_first_divergence(model, rounds, monkeypatch):
    monkeypatch.setattr("stanbdctm.sampling.rounds.COSTLY", 1)
    diverge(rounds, 250, times=1)
    draws, run = sample(record_of(model).problem, seed=5)
    assert (len(rounds.of(250)), len(draws["intercept"]), run.divergences) == (5, 4000, 0)


@pytest.mark.parametrize(
    ("rows", "correlation", "kind"),
    [(150, 0, "diag_e"), (150, 0.99, "dense_e"), (50, 0.9, "dense_e")],
)
def test_a_large_metric_is_dense_only_for_strong_correlations(rows, correlation, kind):
    a, b, y = np.random.default_rng(1).normal(size=(3, rows))
    frame = pd.DataFrame({"a": a, "b": correlation * a + np.sqrt(1 - correlation**2) * b, "y": y})
    assert record_of(Model("y ~ a + b", frame, family="ordinal")).problem.start(1).metric == kind


def test_a_slow_fit_says_so_before_its_first_trial(model, rounds, monkeypatch, capsys):
    monkeypatch.setattr("timeit.repeat", lambda *_, **__: [0.1])
    monkeypatch.setattr("stanbdctm.sampling.rounds.cores", lambda: 2)
    said = []
    rounds.change = lambda _, samples: said.append(capsys.readouterr().err) or samples
    model.fit(5, engine="embedded")
    # Two chains share a core, and each makes 1,100 iterations of seven leapfrogs.
    assert "needs about 26 minutes more" in said[0]
    assert 'method="laplace"' in said[0]
    said.clear()
    capsys.readouterr()
    model.fit(5, engine="embedded", progress=False)
    assert not any(said)


def test_an_estimate_is_repeated_only_when_it_has_doubled(capsys):
    own, lines = Pace(advice="Wait.", seconds_each=1), []
    for leapfrogs in (20, 40, 70, 10_000):
        own.expect(leapfrogs)
        lines.append(capsys.readouterr().err.removeprefix("This fit needs about "))
    assert lines == ["", "40 seconds more. Wait.\n", "", "167 minutes more. Wait.\n"]


def test_the_advice_names_only_what_applies(wine, biochemists):
    def advice(*arguments):
        return quicker(record_of(Model(*arguments)).problem, chains=1)

    plain, specific = (
        advice("art ~ fem", biochemists, "count", "logit"),
        advice("rating ~ cs(temp)", wine, "ordinal"),
    )
    assert "metropolis" in plain and "cs()" not in plain
    assert "cs()" in specific and "metropolis" not in specific
