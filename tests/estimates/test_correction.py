"""Answers that the rows contradict, against raw means and their textbook standard errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stanbdctm import BdctmWarning, InputError, Model, load_dataset
from stanbdctm.cli import main
from tests.fitting import quick

pytestmark = [
    pytest.mark.filterwarnings("error::stanbdctm.BdctmWarning"),
    pytest.mark.filterwarnings("ignore:The model misses"),
]
ARMS = {"arm": 0}, {"arm": 1}


@pytest.fixture(scope="module")
def rows():
    """The ratio of means is 2, and only the second arm has extra zeros."""
    random, arm = np.random.default_rng(1), np.arange(2000) % 2
    x, at_risk = random.integers(-2, 3, 2000) / 2 + arm / 2, 1 - 0.3 * arm
    y = random.poisson(3 * 2.0**arm * np.exp(0.3 * x) / at_risk) * (random.random(2000) < at_risk)
    return pd.DataFrame({"arm": arm, "x": x, "y": y})


@pytest.fixture(scope="module")
def fit(rows):
    return quick(Model("y ~ arm + x", rows, link="cloglog"), draws=500)


def test_a_contradicted_ratio_is_that_of_a_robust_poisson_regression(fit, rows):
    peer = smf.poisson("y ~ arm + x", rows).fit(disp=0, cov_type="HC0")
    modelled = fit.contrast(*ARMS, "mean_ratio", correct=False)["mean"]
    assert abs(np.log(modelled["ratio"]) - peer.params["arm"]) > 4 * peer.bse["arm"]
    with pytest.warns(BdctmWarning, match=f"contradict.*{modelled['before']:.4g}") as notices:
        log_ratio = np.log(fit.contrast(*ARMS, "mean_ratio", summary=False)["ratio"])
    assert len(notices) == 1
    assert abs(log_ratio.mean() - peer.params["arm"]) < peer.bse["arm"] / 2
    assert log_ratio.std() == pytest.approx(peer.bse["arm"], rel=0.15)


def test_totals_and_slopes_are_corrected(fit, rows):
    peer = smf.poisson("y ~ arm + x", rows).fit(disp=0)
    totals = fit.average(of="total", by="arm", correct=True)
    np.testing.assert_allclose(totals["mean"], rows.groupby("arm")["y"].sum(), rtol=1e-3)
    slope = fit.slope("x", correct=True).iloc[0]
    assert abs(slope["mean"] - peer.params["x"] * rows["y"].mean()) < slope["sd"]


def test_corrected_shares_are_the_observed_ones_and_sum_to_one(rows):
    graded = rows.assign(y=np.digitize(rows["y"], [1, 4, 8]))
    fit = quick(Model("y ~ arm", graded, "ordinal"), draws=500)
    with pytest.warns(BdctmWarning, match="corrected"):
        draws = fit.average({"arm": [0, 1]}, "probability", summary=False)
    shares = graded.groupby("arm")["y"].value_counts(normalize=True).sort_index().to_numpy()
    np.testing.assert_allclose(draws.mean(), shares, atol=0.002)
    np.testing.assert_allclose(draws.std(), np.sqrt(shares * (1 - shares) / 1000), rtol=0.15)
    np.testing.assert_allclose(draws[1].sum(axis=1), 1)
    assert draws.min(axis=None) > 0


def test_a_stated_prior_is_not_undone(rows):
    fit = quick(Model("y ~ arm", rows, "poisson", priors={"arm": "normal(0, 0.001)"}))
    assert abs(fit.contrast(*ARMS, correct=True)["mean"]["difference"]) < 0.05


def test_groups_stay_pooled():
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"g": np.arange(200) % 50, "y": random.poisson(3, 200)})
    means = quick(Model("y ~ (1 | g)", rows, "poisson")).average(by="g", correct=True)["mean"]
    assert means.std() < rows.groupby("g")["y"].mean().std() / 4


def test_a_level_with_no_events_is_not_taken_for_a_contradiction():
    random, rare = np.random.default_rng(1), np.arange(600) < 40
    fit = quick(Model("y ~ rare", {"rare": rare, "y": random.poisson(~rare)}, "poisson"), draws=400)
    pd.testing.assert_frame_equal(fit.average(by="rare"), fit.average(by="rare", correct=False))
    assert 2 / 40 < fit.average(by="rare", correct=True)["upper"][True] < 4 / 40


def test_a_column_outside_the_formula_gets_its_groups_own_means():
    votes = load_dataset("anes96")
    fit = quick(Model("party ~ age", votes, "ordinal"), draws=500)
    groups = (1 + votes["party"].cat.codes).groupby(votes["vote"], observed=True)
    means = fit.average(by="vote", new=votes)
    np.testing.assert_allclose(means["mean"], groups.mean(), atol=0.01)
    np.testing.assert_allclose(means["sd"], groups.sem(), rtol=0.1)
    assert np.ptp(fit.average(by="vote", new=votes, correct=False)["mean"]) < 0.1
    with pytest.warns(BdctmWarning, match="'vote' is not in the model"):
        fit.contrast({"age": 30}, {"age": 60}, by="vote", new=votes)


def test_a_censored_row_has_a_residual_only_below_its_limit(rows):
    fit = quick(Model("censored(y, 8) ~ arm", rows, "poisson"))
    pd.testing.assert_frame_equal(fit.contrast(*ARMS), fit.contrast(*ARMS, correct=False))
    with pytest.raises(InputError, match="censoring"):
        fit.contrast(*ARMS, correct=True)
    above = fit.average(of="exceedance", at=0, by="arm", correct=True)["mean"]
    np.testing.assert_allclose(above, (rows["y"] > 0).groupby(rows["arm"]).mean(), atol=0.002)


def test_a_truncated_family_has_residuals(rows):
    fit = quick(Model("y ~ arm", rows, "poisson", zero="~ 1"))
    means = fit.average(by="arm", correct=True)["mean"]
    np.testing.assert_allclose(means, rows.groupby("arm")["y"].mean(), rtol=1e-3)


def test_the_command_corrects_unless_told_not_to(fit, tmp_path, capsys):
    fit.save(tmp_path / "fit")
    for flags, notices in (([], 1), (["--no-correct"], 0)):
        assert main(["average", str(tmp_path / "fit"), "--by", "arm", *flags]) == 0
        assert capsys.readouterr().err.count("--no-correct") == notices
