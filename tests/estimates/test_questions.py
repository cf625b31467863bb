"""What analysts ask of `average`, `slope`, `contrast` and `estimate`, and the labels they get."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmWarning, InputError, Model
from stanbdctm.arguments import Limit
from stanbdctm.posterior import predictive
from tests.fitting import quick
from tests.posterior.brute_force import small_fit
from tests.stan.cases import table

DATA = table()
DRAWS = {"summary": False}
INCOME = np.exp(np.random.default_rng(2).normal(8, 3, len(DATA)))
DAYS = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(DATA["z"], "D")


@cache
def ordinal(formula):
    data = DATA.assign(income=INCOME, far=DATA["x"] + 2e9, score=DATA["grade"] * 5 - 12, day=DAYS)
    return quick(Model(formula, data, "ordinal"), chains=1, draws=6, warmup=40)


def test_the_index_holds_the_settings_then_the_groups_then_the_outcomes():
    fit = small_fit("ordinal logit")
    settings = {"f": ["c", "a"], "x": [1, 2]}
    found = fit.average(settings, "probability", by=["flag", "g"], new=DATA)
    assert found.index.names == ["f", "x", "flag", "g", "grade"]
    assert list(found.columns) == ["mean", "sd", "lower", "upper", "median"]
    assert found.index[0] == ("c", 1, False, "p", 1)
    own = DATA[~DATA["flag"] & (DATA["g"] == "r")].assign(f="a", x=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        means = found.loc[("a", 1, False, "r"), "mean"]
    np.testing.assert_allclose(means, fit.predict(own).pmf().mean())
    draws = fit.average(settings, "probability", by=["flag", "g"], new=DATA, **DRAWS)
    assert draws.columns.equals(found.index) and draws.index.equals(fit.draws().index)
    np.testing.assert_allclose(draws.quantile(0.975), found["upper"])


def test_a_lone_estimate_is_named_and_a_contrast_leads_with_its_word():
    fit = small_fit("ordinal logit")
    assert list(fit.average().index) == ["mean"] and list(fit.slope("x").index) == ["x"]
    assert fit.average()["mean"].item() == pytest.approx(fit.predict().mean().mean())
    assert fit.contrast({"x": 1}, {"x": 2}).index.name is None
    found = fit.contrast({"x": 1}, {"x": 2}, "mean_ratio", by="f")
    assert list(found.index.unique("contrast")) == ["before", "after", "ratio"]
    assert list(found.loc["ratio"].index) == list("abc")
    assert fit.average({"f": "a"}, by="f").index.names == ["f", "f (observed)"]


def test_a_table_of_settings_pairs_its_columns():
    fit, settings = small_fit("ordinal logit"), pd.DataFrame({"f": ["b", "a"], "x": [1, 2]})
    every = fit.average(settings.to_dict("list"))
    np.testing.assert_allclose(fit.average(settings), every.loc[[("b", 1), ("a", 2)]])


def test_draws_are_those_of_the_summary_and_of_the_estimates():
    fit = small_fit("count logit")
    np.testing.assert_allclose(fit.draws().mean(), fit.summary()["mean"])
    assert fit.draws().columns.equals(fit.summary().index)
    odds = np.exp(fit.draws())
    np.testing.assert_allclose(fit.slope("x", "odds_ratio", **DRAWS)["x"], odds["x"])
    found = fit.average({"f": list("abc")}, "odds_ratio", **DRAWS)
    np.testing.assert_allclose(found, odds.assign(a=1)[["a", "f[T.b]", "f[T.c]"]])


def test_mean_ratios_are_ratios_of_averages():
    fit = small_fit("count logit")
    means = fit.average({"x": [1, 2]}, **DRAWS)
    np.testing.assert_allclose(
        fit.average({"x": [1, 2]}, "mean_ratio", **DRAWS)[2], means[2] / means[1]
    )
    growth = fit.slope("x", **DRAWS)["x"] / fit.average(**DRAWS)["mean"]
    np.testing.assert_allclose(fit.slope("x", "mean_ratio", **DRAWS)["x"], np.exp(growth))


def test_groups_keep_their_order_and_a_missing_label_keeps_its_rows():
    fit = small_fit("count logit")
    band = pd.Categorical(np.where(DATA["z"] > 10, "high", "low"), ["low", "none", "high"])
    band = pd.Series(band, name="band").mask(DATA["flag"])
    found = fit.average(by=band[::-1], correct=False)
    assert list(found.index[:2]) == ["low", "high"] and pd.isna(found.index[2])
    expected = fit.predict().mean().groupby(band, observed=True, dropna=False).mean()
    np.testing.assert_allclose(found["mean"], expected)
    crossed = fit.contrast({}, {}, by="band", new=DATA.assign(band=band), correct=False)
    np.testing.assert_allclose(crossed.loc["before"][found.columns], found)


def test_rows_of_no_weight_are_left_out_and_the_table_is_left_alone():
    fit, rows = small_fit("truncated"), DATA[:5].assign(w=[2, 0, 1, 3, 0])
    rows.loc[1, "x"], x = np.nan, np.arange(5.0)
    copy, expanded = rows.copy(), rows.assign(x=x).loc[[0, 0, 2, 3, 3, 3]].drop(columns="w")
    for values in (x, x[[0, 2, 3]], pd.Series(x)[[3, 2, 0]]):
        found = fit.contrast({}, {"x": values}, new=rows).loc[["after"], :"median"]
        np.testing.assert_allclose(found, fit.average(new=expanded))
    pd.testing.assert_frame_equal(rows, copy)


def test_an_exceedance_is_at_any_number():
    dist = small_fit("count logit").predict(DATA[:1])
    found = dist.estimate("exceedance", [-0.5, 2.5, 500, np.inf])["mean"]
    np.testing.assert_allclose(found, [1, 1 - dist.cdf()[2].item(), 0, 0], atol=1e-9)
    dist = ordinal("score ~ x").predict(DATA[:1])
    found = dist.estimate("exceedance", [-20, -7, -3, 0, 7.9, 8, 9])["mean"]
    above = 1 - dist.cdf().iloc[0]
    np.testing.assert_allclose(found, [1, *above[[-7, -7, -2, 3]], 0, 0], atol=1e-12)


def test_a_rows_estimates_keep_its_label_however_rows_repeat():
    fit, rows = small_fit("ordinal logit"), DATA.loc[[4, 1, 4, 2, 1]].set_axis(list("zaabz"))
    found = fit.predict(rows).estimate("probability", level=0.5)
    assert list(found.index[::4]) == [(label, 1) for label in "zaabz"]
    np.testing.assert_allclose(found["mean"], fit.predict(rows).pmf().to_numpy().ravel())
    draws = fit.predict(rows).estimate("probability", **DRAWS)
    np.testing.assert_allclose(draws.quantile([0.25, 0.75]).T, found[["lower", "upper"]])


@pytest.mark.filterwarnings("error::stanbdctm.BdctmWarning")
@pytest.mark.parametrize(
    ("formula", "column", "derivatives"),
    [
        ("grade ~ np.log(income)", "income", [1 / INCOME]),
        ("grade ~ x + I(x**2)", "x", [1, 2 * DATA["x"]]),
        ("grade ~ far", "far", [1]),
        ("grade ~ day", "day", [1]),
        ("grade ~ np.abs(x - 3)", "x", [np.sign(DATA["x"] - 3)]),
    ],
)
def test_a_slope_follows_the_chain_rule_in_every_row(formula, column, derivatives):
    fit = ordinal(formula)
    draws = fit.draws().iloc[:, : len(derivatives)].to_numpy()
    found = fit.slope(column, "odds_ratio", by=np.arange(len(DATA)), **DRAWS)
    expected = draws @ np.array([np.broadcast_to(own, len(DATA)) for own in derivatives])
    np.testing.assert_allclose(np.log(found), expected, rtol=2e-3, atol=1e-4 * abs(draws).min())


def test_beyond_its_range_a_smooth_keeps_the_slope_of_its_edge():
    fit = quick(Model("y ~ s(x, k=6)", DATA, link="logit"), draws=10)
    rows = DATA[:2].assign(x=[DATA["x"].min() - 1e-9, DATA["x"].max() + 1])
    with pytest.warns(BdctmWarning, match="range") as caught:
        found = fit.slope("x", "odds_ratio", by="x", new=rows, **DRAWS)
    assert len(caught) == 1
    edges = rows.assign(x=[DATA["x"].min(), DATA["x"].max()])
    np.testing.assert_allclose(
        found, fit.slope("x", "odds_ratio", by="x", new=edges, **DRAWS), 1e-3
    )


@pytest.mark.filterwarnings("ignore:.*outside its training range")
def test_a_poisson_rate_has_its_known_slopes_and_spread_at_any_exposure():
    model = Model("y ~ x", DATA, "poisson", exposure="w")
    fit, rows = quick(model, chains=1, draws=6, warmup=40), {"x": 1, "w": 10.0 ** np.arange(8)}
    means = fit.predict(rows).estimate(**DRAWS)
    np.testing.assert_allclose(fit.predict(rows).estimate("sd", **DRAWS), means**0.5, rtol=1e-4)
    np.testing.assert_allclose(fit.slope("w", new=rows, **DRAWS)["w"], means[0], rtol=1e-5)
    found = fit.slope("x", "mean_ratio", **DRAWS)["x"]
    np.testing.assert_allclose(found, np.exp(fit.draws()["x"]), rtol=1e-4)
    with pytest.raises(InputError, match="no odds_ratio"):
        fit.slope("x", "odds_ratio")


def test_a_notebook_shows_the_summary():
    assert "f[T.b]" in small_fit("count logit")._repr_html_()


def test_draws_that_would_not_fit_are_refused_by_name(monkeypatch):
    fit = small_fit("count logit")
    monkeypatch.setattr(predictive, "HELD_CELLS", Limit("numbers", 5 * len(DATA)))
    for ask in (
        lambda draws: fit.predict(draws=draws).estimate(**DRAWS),
        lambda draws: fit.average(by=np.arange(len(DATA)), draws=draws),
    ):
        with pytest.raises(InputError, match="draws="):
            ask(None)
        assert ask(1).size


@pytest.mark.parametrize(
    ("formula", "ask", "message"),
    [
        ("score ~ x", lambda fit: fit.average("mean"), "settings are a dict"),
        ("score ~ x", lambda fit: fit.average({"x": []}), "no value"),
        ("score ~ x", lambda fit: fit.average({"z": 1}), "does not use 'z'"),
        ("score ~ x", lambda fit: fit.average(by="g"), "new="),
        ("score ~ x", lambda fit: fit.average(by="gg", new=DATA), "Did you mean 'g'"),
        ("score ~ x", lambda fit: fit.average(level=95), "between 0 and 1"),
        ("score ~ x", lambda fit: fit.average(None, "odds_ratio"), "two or more"),
        ("score ~ x", lambda fit: fit.average(None, "probability", 0), "not among the levels"),
        ("score ~ x", lambda fit: fit.average(None, "exceedance", np.nan), "nan"),
        ("score ~ x", lambda fit: fit.contrast({}, {}, "mean_ratio"), "can be negative"),
        ("score ~ x", lambda fit: fit.predict().estimate("odds_ratio"), "contrast"),
        ("score ~ x", lambda fit: fit.predict().estimate("median"), "cannot be 'median'"),
        ("score ~ x", lambda fit: fit.slope("x", "quantile", 0.5), "steps"),
        ("grade ~ C(w) + np.floor(x) + flag", lambda fit: fit.slope("w"), "labels"),
        ("grade ~ C(w) + np.floor(x) + flag", lambda fit: fit.slope("flag"), "labels"),
        ("grade ~ C(w) + np.floor(x) + flag", lambda fit: fit.slope("x"), r"floor\(x\) jumps"),
    ],
)
def test_a_question_without_an_answer_is_refused(formula, ask, message):
    with pytest.raises(InputError, match=message):
        ask(ordinal(formula))
