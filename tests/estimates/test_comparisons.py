"""Medians, directions, pairs and ratios, each against arithmetic on the draws."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from stanbdctm import BdctmWarning, InputError, Model, pool
from tests.fitting import quick
from tests.posterior.brute_force import masses, small_fit
from tests.stan.cases import table

DATA = table()
DRAWS = {"summary": False}


def fitted(formula, data=DATA, **options):
    with warnings.catch_warnings():
        # 52 rows are too few to be well fitted.
        warnings.filterwarnings("ignore", "The model misses|.* like a rating")
        return quick(Model(formula, data, **options), chains=1, draws=40, warmup=40)


@cache
def ordinal():
    return fitted("grade ~ x + C(f, levels=['c', 'a', 'b'])", family="ordinal")


@pytest.mark.parametrize(
    ("ask", "no_change", "plain_rows"),
    [
        (lambda fit, **o: fit.contrast({"x": 1}, {"x": 1.1}, by="f", **o), 0, 6),
        (lambda fit, **o: fit.contrast({"f": "a"}, {"f": "b"}, "mean_ratio", **o), 1, 2),
        (lambda fit, **o: fit.contrast({"f": "a"}, {"f": "b"}, "win_probability", **o), 0.5, 0),
        (lambda fit, **o: fit.average({"f": list("abc")}, "odds_ratio", **o), 1, 1),
        (lambda fit, **o: fit.slope("x", "probability", **o), 0, 0),
        (lambda fit, **o: fit.slope("x", "odds_ratio", **o), 1, 0),
        (lambda fit, **o: fit.pairs("f", "exceedance_ratio", **o), 1, 0),
    ],
)
def test_a_comparison_has_its_median_and_its_direction(ask, no_change, plain_rows):
    answer, draws = ask(ordinal()), ask(ordinal(), **DRAWS)
    assert list(answer.columns[:6]) == ["mean", "sd", "lower", "upper", "median", "p_greater"]
    np.testing.assert_allclose(answer["median"], draws.median())
    expected = (draws > no_change).mean().to_numpy(copy=True)
    expected[:plain_rows] = np.nan
    np.testing.assert_array_equal(answer["p_greater"], expected)


def test_what_compares_nothing_has_a_median_and_no_direction():
    for ask in (ordinal().average, ordinal().predict(DATA[:3]).estimate):
        assert "p_greater" not in ask()
        np.testing.assert_allclose(ask()["median"], ask(**DRAWS).median())


@pytest.mark.parametrize(
    ("of", "sign", "word"), [("mean", "-", "difference"), ("mean_ratio", "/", "ratio")]
)
def test_pairs_are_contrasts_in_the_models_order_of_levels(of, sign, word):
    fit, options = ordinal(), {"by": "flag", "new": DATA, "level": 0.8, "correct": False}
    pairs = fit.pairs("f", of, **options)
    assert pairs.index.names == ["f", "flag"]
    assert list(pairs.index.unique("f")) == [f"a {sign} c", f"b {sign} c", f"b {sign} a"]
    for name in pairs.index.unique("f"):
        contrast = fit.contrast({"f": name[-1]}, {"f": name[0]}, of, **options)
        pd.testing.assert_frame_equal(pairs.loc[name], contrast.loc[word])


def test_an_exceedance_and_its_ratios_are_given_at_every_threshold():
    fit, settings = small_fit("ordinal cs"), {"f": ["a", "b"]}
    rows = DATA[:1].to_dict("records")[0]
    first, second = (1 - masses(fit, rows | {"f": f}).cumsum(axis=1)[:, :-1] for f in "ab")
    odds = np.exp(logit(second) - logit(first))
    for of, expected in {
        "exceedance": second,
        "exceedance_ratio": second / first,
        "marginal_odds_ratio": odds,
        "odds_ratio": odds,
    }.items():
        answer = fit.average(settings, of, new=DATA[:1], **DRAWS)["b"]
        assert list(answer.columns) == [1, 2, 3] and answer.columns.name == "grade"
        np.testing.assert_allclose(answer, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "kind", "of"),
    [
        ({"family": "ordinal"}, "odds ratio", "odds_ratio"),
        ({"family": "ordinal", "link": "cloglog"}, "hazard ratio", "hazard_ratio"),
        ({"family": "sequential", "link": "cloglog"}, "hazard ratio", "hazard_ratio"),
        ({"family": "poisson", "exposure": "t"}, "rate ratio", "mean_ratio"),
    ],
)
def test_a_coefficients_ratio_is_that_of_the_distributions(options, kind, of):
    fit = fitted("grade ~ x + f", **options)
    ratios = fit.ratios(0.8)
    assert list(ratios.columns) == ["kind", "ratio", "lower", "upper", "p_above_one"]
    assert ratios["kind"].to_dict() == dict.fromkeys(["x", "f[T.b]", "f[T.c]"], kind)
    contrast = fit.contrast({"f": "a"}, {"f": "b"}, of, level=0.8).iloc[-1]
    expected = contrast[["median", "lower", "upper", "p_greater"]].to_numpy(float)
    np.testing.assert_allclose(ratios.loc["f[T.b]"].iloc[1:].to_numpy(float), expected)


def test_a_sequential_hazard_ratio_holds_at_each_step():
    fit = small_fit("sequential cloglog")
    rows = [{"x": 2, "f": level} for level in "ab"]
    first, second = (np.log(1 - masses(fit, row).cumsum(axis=1)[:, :-1]) for row in rows)
    ratio = np.median(np.diff(second, prepend=0) / np.diff(first, prepend=0), axis=0)
    np.testing.assert_allclose(ratio, fit.ratios().loc["f[T.b]", "ratio"], rtol=1e-6)


def test_each_part_and_threshold_names_its_own_kind():
    assert small_fit("a learned link and two parts").ratios()["kind"].to_dict() == {
        "zero: x": "odds ratio"
    }
    assert "x[2|3]" in small_fit("ordinal cs").ratios().index
    kinds = fitted("y ~ cs(x) + z", link="logit", baseline_k=5).ratios()["kind"]
    assert re.fullmatch(r"odds ratio at \d\|\d", kinds["x"]) and kinds["z"] == "odds ratio"


@pytest.mark.parametrize(
    ("name", "of"), [("count learned", "mean_ratio"), ("ordinal probit", "marginal_odds_ratio")]
)
def test_a_link_without_ratios_names_a_call_that_works(name, of):
    fit = small_fit(name)
    with pytest.raises(InputError, match="No coefficient") as refusal:
        fit.ratios()
    call = f'fit.contrast({{"f": "a"}}, {{"f": "c"}}, "{of}")'
    assert call in str(refusal.value)
    assert (fit.contrast({"f": "a"}, {"f": "c"}, of)["median"] > 0).all()


@pytest.mark.parametrize("design", ["pooled", "survey"])
def test_two_part_quantities_follow_from_the_coefficients(design):
    options = {"family": "poisson", "inflation": "~ z"}
    if design == "survey":
        fit = fitted("y ~ x + f", survey_weights="survey", clusters="pair", **options)
    else:
        tables = [DATA.assign(x=DATA["x"].mask(DATA["flag"], guess)) for guess in (2, 4)]
        with pytest.warns(BdctmWarning):
            fit = pool(fitted("y ~ x + f", rows, **options) for rows in tables)
    rows, draws = DATA[:5].drop(columns="pair"), fit.draws()
    weights = rows["survey"] if design == "survey" else None
    chance = expit(
        draws[["inflation: intercept", "inflation: z"]] @ np.vander(rows["z"], 2, True).T
    )
    means = np.exp(draws[["intercept", "x"]] @ np.vander(rows["x"], 2, True).T)
    for of, expected in {"at_risk": chance, "conditional_mean": means}.items():
        average = fit.average({"f": "a"}, of, new=rows, **DRAWS)["a"]
        np.testing.assert_allclose(average, np.average(expected, 1, weights))
    gain = np.average(means, 1, weights) * np.expm1(draws["f[T.b]"])
    np.testing.assert_allclose(fit.pairs("f", "conditional_mean", new=rows, **DRAWS)["b - a"], gain)
    ratio = fit.contrast({"x": 1}, {"x": 2}, "mean_ratio", new=rows).loc["ratio"]
    np.testing.assert_allclose(
        fit.ratios().loc["x", ["ratio", "lower", "upper"]].to_numpy(float),
        ratio[["median", "lower", "upper"]],
    )


def test_the_chance_of_being_at_risk_is_averaged_over_groups():
    fit = small_fit("inflated poisson with heaps and brackets")
    draws, (nodes, weights) = fit.draws(), np.polynomial.hermite_e.hermegauss(60)
    centre = draws["inflation: intercept"] + 3 * draws["inflation: z"]
    chances = expit(centre.to_numpy()[:, None] + np.outer(draws["inflation: sd(1 | g)"], nodes))
    new = {"x": [1], "z": [3], "t": [1]}
    average = fit.average(of="at_risk", new=new, groups="average", **DRAWS)
    np.testing.assert_allclose(average["at_risk"], chances @ weights / weights.sum(), atol=1e-4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: ordinal().pairs({"f": "a"}), "f has 1"),
        (lambda: ordinal().pairs("x"), "Name the values"),
        (lambda: ordinal().pairs("ff"), "Did you mean 'f'"),
        (lambda: ordinal().average(of="conditional_mean"), "needs a model of the zeros"),
        (lambda: small_fit("a learned link and two parts").average(of="at_risk"), "at=0"),
        (lambda: small_fit("count learned").average(of="exceedance"), "pass at="),
    ],
)
def test_a_table_without_meaning_is_refused(ask, message):
    with pytest.raises(InputError, match=message):
        ask()
