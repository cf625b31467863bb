"""A large map has a small one's prior, in a form whose cost follows the pairs of neighbours."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model
from stanbdctm.records import record_of
from stanbdctm.terms import field
from tests.bundles import test_read_bundle
from tests.stan import test_plain
from tests.stan.cases import MAP, case, table
from tests.stan.paper_prior import _field
from tests.stan.test_density import stan


@pytest.fixture
def always_sparse(monkeypatch):
    return lambda: monkeypatch.setattr(field, "DENSE_REGIONS", 0)


def small(**options):
    return Model("y ~ x + mrf(g)", table(), "poisson", neighbours={"g": MAP}, **options)


def square(side):
    grid = np.arange(side**2).reshape(side, side)
    across, down = [grid[:, :-1], grid[:, 1:]], [grid[:-1], grid[1:]]
    return np.hstack([np.reshape(ends, (2, -1)) for ends in (across, down)]).T.tolist()


def term_of(model):
    return record_of(model).design.shift[-1]


@pytest.mark.parametrize("priors", ["default", "paper"])
def test_stans_prior_is_the_stated_field(always_sparse, priors):
    always_sparse()
    model = small(priors=priors)
    term, regions = term_of(model), term_of(model).basis.region.levels
    hints = {"mrf_g_coef_hint": [[1e12] * len(regions), [0] * len(regions)]}  # z is 1e6 coef.
    program = stan(model.stan_code, model.stan_data | hints | {"prior_only": 1})
    axes = 1e6 * np.eye(3 + len(regions))[3:]
    precision = -1e6 * np.array([program.log_prob_grad(axis)[1][3:] for axis in axes])
    centring = np.eye(len(regions)) - term.share

    pairs = record_of(model).design.spec.neighbours["g"]
    expected = centring @ np.linalg.pinv(_field(regions, pairs)) @ centring.T
    expected /= term.share @ np.diag(expected) if priors == "default" else 1
    np.testing.assert_allclose(
        centring @ np.linalg.inv(precision) @ centring.T, expected, atol=1e-7
    )


def test_the_scale_of_a_large_component_is_within_a_few_percent(always_sparse):
    rows = {"r": np.arange(625), "y": np.arange(625) % 4}
    always_sparse()
    term = term_of(Model("y ~ mrf(r)", rows, "poisson", neighbours={"r": square(25)}))
    same = np.eye(625)
    differences = np.sqrt(term.ties)[:, None] * (same[term.pairs[:, 0]] - same[term.pairs[:, 1]])
    variances = np.diag(np.linalg.pinv(differences.T @ differences, hermitian=True))
    assert variances.mean() == pytest.approx(1, abs=0.03)


def test_both_forms_give_one_posterior(always_sparse):
    dense = small().fit(1, progress=False)
    always_sparse()
    sparse = small().fit(1, progress=False)
    assert isinstance(term_of(sparse.model), field.SparseField)
    # With 400 effective draws or more, a difference of means has an error of 0.07 sd at most.
    for ask in (lambda fit: fit.summary(), lambda fit: fit.effect("mrf(g)")):
        one, other = ask(dense), ask(sparse)
        assert (abs(one["mean"] - other["mean"]) < 0.25 * one["sd"]).all()
        np.testing.assert_allclose(one["sd"], other["sd"], rtol=0.2)


@pytest.mark.parametrize("style", ["fast", "plain"])
def test_it_goes_out_and_comes_back(always_sparse, style, tmp_path, request):
    always_sparse()
    case.cache_clear()
    request.addfinalizer(case.cache_clear)
    name = "many categories, a map and a survey"
    test_plain.test_the_density_is_the_fast_programs_up_to_a_constant(name)
    test_read_bundle.test_every_model_goes_out_and_comes_back(name, style, tmp_path)
    assert "mrf_g_pairs" in (tmp_path / "model.stan").read_text()


@pytest.mark.slow
def test_a_large_map_converges_at_the_defaults():
    random, (north, east) = np.random.default_rng(1), np.indices((33, 33)).reshape(2, -1)
    truth = 0.5 * np.sin(north / 5) * np.cos(east / 8)
    rows = pd.DataFrame({"r": np.arange(33**2), "y": random.poisson(15 * np.exp(truth))})
    fit = Model("y ~ mrf(r)", rows, "poisson", neighbours={"r": square(33)}).fit(1, progress=False)
    effect = fit.effect("mrf(r)").sort_values("r")
    assert not fit.problems
    truth -= truth.mean()
    assert np.mean((effect["lower"] < truth) & (truth < effect["upper"])) > 0.9
