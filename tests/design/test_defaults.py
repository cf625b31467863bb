"""Which model is fitted when the family or the link is not stated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stanbdctm import InputError, Model
from tests.fitting import quick
from tests.stan.cases import table

OFFSET = "y ~ x + offset(np.log(t))"


@pytest.mark.parametrize(
    "formula, options, said",
    [
        ("y ~ x", {}, "count transformation model, learned link"),
        ("y ~ x", {"family": "count", "exposure": "t"}, "transformation model, learned link"),
        ("y ~ x", {"priors": "paper"}, "count transformation model, logit link"),
        ("grade ~ x", {"family": "ordinal"}, "logit link"),
        ("y ~ x", {"exposure": "t"}, "negative binomial"),
        ("y ~ x", {"effects": "mean", "scale": "~ z"}, "negative binomial"),
        (OFFSET, {}, "negative binomial"),
        ("y ~ x + offset(u)", {}, "negative binomial"),
        (OFFSET, {"family": "count"}, "on the log of the mean"),
        (OFFSET, {"effects": "link"}, "learned link's scale"),
        ("y ~ x", {"exposure": "t", "link": "cloglog"}, "transformation model, cloglog link"),
        ("y ~ x", {"exposure": "t", "baseline_k": 6}, "transformation model, learned link"),
    ],
)
def test_the_model_says_which_was_chosen(formula, options, said):
    assert said in repr(Model(formula, table(), **options))


@pytest.fixture(scope="module")
def followed():
    """The rate is 0.4 in both arms, and the second is followed three times as long."""
    random, arm = np.random.default_rng(1), np.arange(1000) % 2
    t = random.uniform(0.5, 1.5, 1000) * (1 + 2 * arm)
    return pd.DataFrame({"arm": arm, "t": t, "y": random.poisson(0.4 * t)})


def test_a_logged_offset_is_an_exposure(followed):
    fit = quick(Model("y ~ arm + offset(np.log(t))", followed))
    assert fit.ratios()["kind"].to_dict() == {"arm": "rate ratio"}
    rates, totals = fit.average(of="rate", by="arm"), followed.groupby("arm").sum()
    assert (abs(rates["mean"] - totals["y"] / totals["t"]) < rates["sd"] / 3).all()


def test_the_exposure_enters_the_zero_part(followed):
    fit = quick(Model("y ~ arm", followed, "poisson", exposure="t", zero="~ arm"))
    zero = fit.summary().loc["zero: arm"]
    assert abs(zero["mean"]) < 3 * zero["sd"]  # Without the exposure it is ten sds from zero.
    assert "zero: np.log(t)" in fit.summary().index


@pytest.mark.parametrize(
    "zero, times",
    [
        ("~ arm + np.log(t) - np.log(t)", None),
        ("~ arm + t", None),
        ("~ arm", [2, 2]),
        ("~ arm", [1, 3]),
    ],
)
def test_it_stays_out_if_the_formula_names_or_spans_it(followed, zero, times):
    rows = followed if times is None else followed.assign(t=np.array(times)[followed["arm"]])
    assert "zero: np.log(t)" not in Model("y ~ arm", rows, exposure="t", zero=zero).priors


def test_a_two_part_model_gives_its_rate_but_not_at_an_exposure_of_one(followed):
    fit = quick(Model("y ~ 1", followed.assign(t=100 * followed["t"]), exposure="t", zero="~ 1"))
    with pytest.raises(InputError, match='of="rate"'):
        fit.average({"t": 1})
    rate = fit.average(of="rate").iloc[0]
    assert abs(rate["mean"] - 0.004) < 3 * rate["sd"]


def test_a_win_probability_far_beyond_the_training_counts(followed):
    fit = quick(Model("y ~ arm", followed, "poisson", exposure="t"))
    far = {"new": {"arm": [0], "t": [3000]}, "draws": 6, "summary": False}
    with pytest.warns(UserWarning, match="far outside"):
        before, after = fit.average({"arm": [0, 1]}, **far).to_numpy().T
        wins = fit.contrast({"arm": 0}, {"arm": 1}, "win_probability", **far)
    exact = stats.skellam.sf(0, after, before) + stats.skellam.pmf(0, after, before) / 2
    np.testing.assert_allclose(wins.to_numpy().ravel(), exact, atol=0.002)


@pytest.mark.parametrize(
    ("formula", "options", "tails", "bends"),
    [
        ("y ~ t", {}, "normal(-0.2, 0.25)", True),
        ("y ~ t", {"truncate": 1}, "normal(0, 0.05)", True),
        ("y ~ ar(t)", {}, "normal(0, 0.05)", False),
        ("y ~ ar(t)", {"priors": {"link: bend": "normal(0, 1)"}}, "normal(0, 0.05)", True),
    ],
)
def test_the_link_keeps_only_what_the_rows_can_tell(formula, options, tails, bends):
    rows = {"t": np.arange(60), "y": 1 + np.random.default_rng(1).poisson(4, 60)}
    priors = Model(formula, rows, **options).priors
    assert (priors["link: tails"], "link: bend" in priors) == (tails, bends)
