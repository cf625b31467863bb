"""Diagnostics, LOO and the exported draws, against whichever ArviZ is installed."""

import warnings
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

from stanbdctm import BdctmWarning, InputError, Model, compare
from stanbdctm.posterior import summary
from stanbdctm.posterior.arviz_bridge import smoothed_log_weights
from tests.fitting import quick
from tests.posterior.brute_force import papers, small_fit
from tests.stan.cases import case, table

OLD = arviz.__version__.startswith("0.")
pytestmark = pytest.mark.filterwarnings(
    "ignore:Pareto k|The log density's variance|The rows are censored at limits",
    "ignore:Estimated shape parameter of Pareto|For one or more samples the posterior variance",
    "ignore:.*a floor holds it open",
)


@pytest.fixture(scope="module")
def fits():
    formulas = {"null": "y ~ 1", "groups": "y ~ x + (1 + x | g)"}
    return {name: quick(Model(f, table(), weights="w")) for name, f in formulas.items()}


def their_loo(fit):
    return arviz.loo(fit.to_arviz(log_likelihood=True), pointwise=True, reff=1.0)


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (2, 101), (3, 20)])
@pytest.mark.parametrize("memory", [-0.6, 0, 0.95])
@pytest.mark.parametrize("form", [np.positive, np.exp, np.round])
def test_convergence_diagnostics(chains, length, memory, form):
    noise = np.random.default_rng(1).normal(size=(chains, length))
    draws = form(signal.lfilter([1], [1, -memory], noise))
    assert summary.r_hat(draws) == pytest.approx(float(arviz.rhat(draws)))
    assert summary.ess_bulk(draws) == pytest.approx(float(arviz.ess(draws, method="bulk")))
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert summary.ess_tail(draws) == pytest.approx(float(tail))


def test_loo_leaves_out_units(fits):
    ours, theirs = fits["groups"].loo(), their_loo(fits["groups"])
    expected = (theirs.elpd_loo, theirs.p_loo) if OLD else (theirs.elpd, theirs.p)
    np.testing.assert_allclose((ours.elpd, ours.p), expected)
    # ArviZ's versions differ in whether the variance divides by n or by n - 1.
    units = table()["w"].sum()
    assert theirs.se in (pytest.approx(ours.se * np.sqrt(units / n)) for n in (units, units - 1))
    np.testing.assert_allclose(ours.pointwise["pareto_k"].repeat(table()["w"]), theirs.pareto_k)
    assert ours.p > 0


def test_waic(fits):
    fit = fits["groups"]
    data = fit.to_arviz(log_likelihood=True)
    log = data.log_likelihood["y"].to_numpy().reshape(300, -1)
    each = special.logsumexp(log, axis=0, b=1 / 300) - log.var(axis=0)
    ours = fit.waic()
    np.testing.assert_allclose((ours.elpd, ours.se), (each.sum(), np.sqrt(len(each) * each.var())))
    if OLD:
        assert ours.elpd == pytest.approx(arviz.waic(data).elpd_waic)


def test_compare(fits):
    ours = compare(fits)
    estimates = {name: their_loo(fit) for name, fit in fits.items()}
    theirs = arviz.compare(estimates, **{} if OLD else {"round_to": "none"})
    assert list(ours.index) == list(theirs.index)
    np.testing.assert_allclose(ours["elpd_diff"], -abs(theirs["elpd_diff"].astype(float)))
    np.testing.assert_allclose(ours["se_diff"], theirs["dse"].astype(float))


def test_compare_refuses_other_rows_and_mixed_methods(fits):
    with pytest.raises(InputError, match="same rows"):
        compare(fits | {"unweighted": quick(case("no covariates"))})
    with pytest.raises(InputError, match="one method"):
        compare({"a": fits["null"].loo(), "b": fits["groups"].waic()})


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_compare_does_not_rank_what_is_not_finite(fits, value):
    null, groups = (fit.loo() for fit in fits.values())
    broken = replace(null, pointwise=null.pointwise.assign(elpd=value))
    with pytest.warns(BdctmWarning, match="'broken' is not finite"):
        table = compare({"broken": broken, "null": null, "groups": groups})
    assert table.iloc[:2].equals(compare(fits))
    assert table.index[2] == "broken" and table["warning"].iloc[2]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_tail_of_ties_keeps_its_raw_weights(monkeypatch):
    ratios = np.zeros((4, 400))
    ratios[0] = np.random.default_rng(1).normal(size=400)
    ratios[1, :3] = 1e-8, 1e-12, 1e-14
    ratios[2, :200] = -1e-6
    ratios[3, 0] = 5
    alone = smoothed_log_weights(ratios[:1])
    with monkeypatch.context() as patch:
        # The filters belong to every thread, so they must never be swapped.
        patch.setattr(warnings, "catch_warnings", None)
        weights, k = smoothed_log_weights(ratios)
    np.testing.assert_allclose(weights[0], alone[0][0])
    np.testing.assert_allclose(weights[1:], special.log_softmax(ratios[1:], axis=1))
    np.testing.assert_array_equal(k, [*alone[1], 0, 0, np.inf])


def test_exported_draws_carry_the_users_names(fits):
    fit = fits["groups"]
    data, summary = fit.to_arviz(posterior_predictive=True), fit.summary()
    for label, row in summary.iterrows():
        assert data.posterior[label].shape == (2, 150)
        assert float(data.posterior[label].mean()) == pytest.approx(row["mean"])
    np.testing.assert_allclose(
        [float(arviz.rhat(data)[k]) for k in summary.index], summary["r_hat"]
    )
    slopes = fit.effect("(1 + x | g)").query("coefficient == 'x'")
    found = data.posterior["x | g"].mean(["chain", "draw"]).sel(g=list(slopes["g"]))
    np.testing.assert_allclose(found, slopes["mean"])
    assert int(data.sample_stats["diverging"].sum()) == fit.divergences
    np.testing.assert_array_equal(data.observed_data["y"], table()["y"].repeat(table()["w"]))
    assert data.posterior_predictive["y"].shape == (2, 150, table()["w"].sum())


@pytest.mark.parametrize("name", ["truncated", "ordinal intervals", "nested groups", "rich hurdle"])
def test_exported_log_likelihood_is_the_plain_models(name):
    fit = small_fit(name)
    (found,) = fit.to_arviz(True, True).log_likelihood.data_vars.values()
    rows = fit.model.data.to_dict("records")
    expected = [[paper.log_likelihood(row) for row in rows] for paper in papers(fit)]
    expected = np.repeat(expected, [row.get("w", 1) for row in rows], axis=1)
    np.testing.assert_allclose(found[0], expected, atol=1e-8)


def _arviz_of(formula, frame, **options):
    fit = quick(Model(formula, frame, **options), chains=1, draws=20)
    return fit, fit.to_arviz(posterior_predictive=True)


@pytest.fixture(scope="module")
def visits():
    y = np.random.default_rng(1).poisson(4, 300)
    return pd.DataFrame({"y": y, "low": y // 3 * 3, "high": y // 3 * 3 + 2, "w": 1.0 + y % 2})


def test_replicates_are_censored_as_the_rows_are(visits):
    def replicates(formula):
        (drawn,) = _arviz_of(formula, visits)[1]["posterior_predictive"].data_vars.values()
        return set(drawn.to_numpy().ravel())

    assert replicates("censored(y, 5) ~ 1") == set(range(6))
    assert {value for value in replicates("interval(low, high) ~ 1") if value < 12} == {0, 3, 6, 9}
    with pytest.warns(BdctmWarning, match="limits of their own"):
        _arviz_of("censored(y, open) ~ 1", visits.assign(open=visits.index % 5 == 0))


def test_survey_weights_are_kept_and_named(visits):
    fit, data = _arviz_of("y ~ 1", visits, survey_weights="w")
    with pytest.raises(ValueError, match="ArviZ counts every row once"):
        fit.to_arviz(log_likelihood=True)
    np.testing.assert_allclose(
        data["constant_data"]["survey weight"], visits["w"] / visits["w"].mean()
    )


def test_the_log_prior_is_there_for_a_sensitivity_analysis(visits):
    fit, data = _arviz_of("y ~ w", visits, priors={"w": "normal(1, 0.5)"})
    assert set(data["log_prior"].data_vars) == set(fit.model.priors)
    np.testing.assert_allclose(
        data["log_prior"]["w"][0], stats.norm(1, 0.5).logpdf(fit.draws()["w"])
    )
