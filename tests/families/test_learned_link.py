"""`link="learned"`: its guarantees at any draw, what it says, and what it recovers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from stanbdctm import Fit, InputError, Model
from stanbdctm.families.links import Learned
from stanbdctm.records import record_of
from tests.fitting import quick
from tests.plots import fits
from tests.stan.cases import table

pytestmark = pytest.mark.filterwarnings(
    "ignore:The model misses", "ignore:.*outside its training range"
)


def rough(formula, data, **options):
    return quick(Model(formula, data, **options), method="laplace", chains=1, draws=40)


@pytest.fixture(scope="module")
def fit():
    return rough("y ~ x", table(), link="learned")


def with_draws(fit, **values):
    record = record_of(fit)
    draws = record.posterior.draws | {name: own + np.zeros(40) for name, own in values.items()}
    return Fit(fit.model, draws, record.run)


def test_zeros_give_the_logit_link(fit):
    plain = with_draws(fit, skew=0, tails=0, bend=0)
    logit = Model("y ~ x", table(), link="logit")
    draws = {name: v for name, v in record_of(fit).posterior.draws.items() if name != "bend"}
    assert_allclose(plain.predict().pmf(), Fit(logit, draws, record_of(fit).run).predict().pmf())


def test_far_out_in_the_prior_outcomes_grow_with_the_shift_and_the_mean_is_their_sum(fit):
    skew, tails, bend = np.random.default_rng(1).uniform(-1, 1, (3, 40)) * [[1.5], [0.7], [3]]
    wild = with_draws(fit, skew=skew, tails=tails, bend=bend)
    rising = record_of(fit).posterior.draws["linear_coef"][:, 0] > 0
    new = pd.DataFrame({"x": np.linspace(-60, 60, 25)})
    for count in (0, 5, 1000):
        above = wild.predict(new).estimate("exceedance", count, summary=False).to_numpy()
        assert (np.diff(above[rising]) >= 0).all()
    predictive = wild.predict({"x": [-3, 3, 12]})
    pmf = predictive.pmf(5000)
    assert_allclose(pmf.sum(axis=1), 1, atol=1e-6)
    assert_allclose(predictive.mean(), pmf @ pmf.columns, rtol=1e-3)


def test_a_narrow_interval_keeps_its_digits():
    link, z = Learned(np.array([0.6]), np.array([-0.4])), np.array([[-30.0], [0.3], [9.0]])
    wide, narrow = (link.log_between(z, half + 0 * z) - np.log(half) for half in (2e-5, 1e-14))
    assert_allclose(narrow, wide, atol=1e-7)


def test_coefficients_are_said_to_be_no_odds_ratios(fit):
    assert "no odds ratios" in repr(fit)
    with pytest.raises(InputError, match="needs the logit link"):
        fit.contrast({"x": 0}, {"x": 1}, "odds_ratio")


def test_only_a_shift_on_the_link_is_bent():
    def labels(formula, **options):
        model = Model(formula, table().assign(skew=table()["z"]), link="learned", **options)
        return [label for label in model.priors if label.startswith("link")]

    assert labels("y ~ skew") == ["link: skew", "link: tails", "link: bend"]
    assert labels("y ~ 1") == labels("y ~ x", effects="mean") == ["link: skew", "link: tails"]


def test_the_plot_matches_each_link_to_logit_at_the_median(fit):
    found = with_draws(fit, skew=0.5, tails=0).plot.link_table()
    z = found["z"].to_numpy()
    assert_allclose(found["mean"], z + np.tanh(0.5) * (np.hypot(2, z) - 2), atol=1e-6)
    assert_allclose(found["probit"], special.logit(special.ndtr(z * np.sqrt(np.pi / 8))), atol=1e-6)
    assert_allclose(found["cloglog"], np.log(2 ** np.exp(z / np.log(4)) - 1), atol=1e-6)
    assert len(fit.plot.link(fits.axes()).lines) == 5
    with pytest.raises(InputError, match="always has the log link"):
        rough("y ~ x", table(), family="poisson").plot.link_table()


@pytest.mark.parametrize("link, within", [("learned", True), ("logit", False)])
def test_it_recovers_a_ratio_of_means_that_logit_misses(link, within):
    """The sampling error of the ratio is about 1.3%."""
    random, arm = np.random.default_rng(1), np.arange(40_000) % 2
    x = np.round(2 * random.normal(size=len(arm))) / 2
    y = random.negative_binomial(0.7, 0.7 / (0.7 + 3 * 3.0**arm * np.exp(0.5 * x)))
    rows = pd.DataFrame({"arm": arm, "x": x, "y": y}).value_counts().reset_index(name="n")
    found = rough("y ~ arm + x", rows, link=link, weights="n")
    ratio = found.contrast({"arm": 0}, {"arm": 1}, "mean_ratio", draws=10).loc["ratio", "mean"]
    assert (abs(ratio / 3 - 1) < 0.05) == within
