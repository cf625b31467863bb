"""Responses as people really have them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from stanbdctm import BdctmWarning, InputError, Model
from stanbdctm.records import record_of
from tests.fitting import quick

ROWS, SLOPE = 500, 0.8


@pytest.fixture
def random():
    return np.random.default_rng(11)


@pytest.fixture
def latent(random):
    """x, and a logistic variable shifted by it. Any rising step function of u is our model."""
    x = random.normal(size=ROWS)
    return pd.DataFrame({"x": x, "u": SLOPE * x + random.logistic(size=ROWS)})


def fits_well(model, outcomes, true_cdf):
    """At the defaults, no sampler problem, and the truth within four standard errors."""
    fit = model.fit(seed=1, engine="embedded", progress=False)
    assert fit.problems == []
    slope = fit.summary().loc["x"]
    assert abs(slope["mean"] - SLOPE) < 4 * slope["sd"] < 0.6
    counts = {} if record_of(model).design.response.levels else {"max_count": max(outcomes)}
    cdf = fit.predict({"x": [0.0]}, draws=500).cdf(**counts).loc[0, list(outcomes)]
    truth = np.asarray(true_cdf)
    np.testing.assert_array_less(abs(cdf - truth), 4 * np.sqrt(truth * (1 - truth) / ROWS))
    return fit


@pytest.mark.parametrize("empty", range(3))
@pytest.mark.slow
def test_an_empty_category_keeps_its_place(latent, empty):
    levels = ["low", "mid", "high"]
    levels.insert([0, 2, 3][empty], "unused")
    y = np.array(["low", "mid", "high"])[np.digitize(latent["u"], [-1, 1])]
    with pytest.warns(BdctmWarning, match="'unused'.*threshold rests on the prior"):
        model = Model("y ~ x", latent.assign(y=y), family="ordinal", levels=levels)
    fit = fits_well(model, ["low", "mid"], expit([-1, 1]))
    pmf = fit.predict({"x": [0]}).pmf()
    assert list(pmf.columns) == levels
    assert 0 < pmf.loc[0, "unused"] < 10 / ROWS


def test_an_ordered_categorical_declares_its_empty_categories(latent):
    y = pd.Categorical.from_codes(2 * (latent["u"] > 0), ["c", "b", "a"], ordered=True)
    with pytest.warns(BdctmWarning, match="'b'"):
        assert "c < b < a" in repr(Model("y ~ x", latent.assign(y=y), family="ordinal"))


@pytest.mark.slow
@pytest.mark.parametrize("labels", [range(-3, 4), range(1, 13)])
@pytest.mark.parametrize("dtype", [int, float, str, object])
def test_numeric_labels_are_ordered_by_value(latent, labels, dtype):
    labels = list(labels)
    y = pd.Series(np.array(labels)[pd.qcut(latent["u"], len(labels), labels=False)]).astype(dtype)
    model = Model("y ~ x", latent.assign(y=y), family="ordinal")
    fit = quick(model, method="laplace")
    names = [f"threshold[{a}|{b}]" for a, b in zip(labels, labels[1:], strict=False)]
    assert list(fit.summary().index[1:]) == names
    assert list(fit.frequencies().index) == labels
    predicted = fit.predict({"x": [0.3]})
    assert list(predicted.pmf().columns) == list(predicted.cdf().columns) == labels
    assert predicted.mean()[0] == pytest.approx(predicted.pmf().loc[0] @ labels)


def test_a_plot_orders_numeric_labels_by_value(latent):
    from matplotlib.figure import Figure

    y = pd.qcut(latent["u"], 12, labels=False) + 1
    fit = quick(Model("y ~ x", latent.assign(y=y), family="ordinal"), method="laplace")
    axes = fit.plot.rootogram(ax=Figure().subplots())
    assert [tick.get_text() for tick in axes.get_xticklabels()] == list(map(str, range(1, 13)))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_needs_its_order_stated(dtype):
    data = pd.DataFrame({"y": pd.Series(["low", "high", "mid"] * 3, dtype=dtype)})
    with pytest.raises(InputError, match=r"order .* y is not stated. Give levels=\[...\]"):
        Model("y ~ 1", data, family="ordinal")
    stated = Model("y ~ 1", data, family="ordinal", levels=["low", "mid", "high"])
    assert "low < mid < high" in repr(stated)


def test_a_value_outside_the_levels_is_named():
    with pytest.raises(InputError, match=r"'hihg' \(row 2\).*Did you mean 'high'"):
        Model("y ~ 1", {"y": ["low", "high", "hihg"]}, family="ordinal", levels=["low", "high"])


def test_one_number_in_two_spellings_is_not_two_categories():
    with pytest.raises(InputError, match="two ways"):
        Model("y ~ 1", {"y": ["1", "1.0", "2"]}, family="ordinal")


def test_counts_may_be_floats(latent, random):
    counts = latent.assign(y=random.poisson(3, ROWS))
    assert Model("y ~ x", counts.astype(float)).stan_data == Model("y ~ x", counts).stan_data


@pytest.mark.parametrize("bad", [-1, 2.5, 3 + 1e-9, np.inf, -np.inf])
def test_counts_are_never_rounded(bad):
    data = pd.DataFrame({"visits": [0, 1, bad, 4]}, index=list("abcd"))
    with pytest.raises(InputError, match=r"visits must hold counts.*\(row 'c'\).*correct those"):
        Model("visits ~ 1", data)


@pytest.mark.parametrize("options", [{}, {"family": "ordinal"}, {"hurdle": "~ 1"}])
@pytest.mark.parametrize("value", [0, 3])
def test_one_distinct_value_is_refused(options, value):
    with pytest.raises(InputError, match="y has one distinct value"):
        Model("y ~ x", {"y": [value] * 4, "x": [1, 2, 3, 5]}, **options)


def test_two_categories_fit(latent):
    model = Model("y ~ x", latent.assign(y=(latent["u"] > 0.5).astype(int)), family="ordinal")
    fits_well(model, [0], expit([0.5]))


@pytest.mark.parametrize("cuts", [[0.5], [-0.5, 1.5]], ids=["0 and 1", "0, 1 and 2"])
@pytest.mark.slow
def test_the_smallest_counts_fit(latent, cuts):
    model = Model("y ~ x", latent.assign(y=np.digitize(latent["u"], cuts)), "count")
    fits_well(model, range(len(cuts)), expit(cuts))


@pytest.mark.parametrize(
    "at_zero",
    [stats.poisson(3, loc=1), stats.poisson(1000), stats.randint(900, 1101)],
    ids=["no zeros", "around 1000", "900 to 1100"],
)
@pytest.mark.slow
def test_counts_far_from_zero_fit_well(latent, at_zero):
    data = latent.assign(y=at_zero.ppf(expit(latent["u"])))
    outcomes = at_zero.ppf([0.1, 0.5, 0.9]).astype(int)
    fits_well(Model("y ~ x", data), outcomes, at_zero.cdf(outcomes))


@pytest.mark.slow
def test_one_huge_count_among_small_ones_fits_well(latent):
    at_zero = stats.nbinom(2, 0.4)
    data = latent.assign(y=at_zero.ppf(expit(latent["u"])))
    data.loc[data["u"].idxmax(), "y"] = 1_000_000
    fit = fits_well(Model("y ~ x", data), range(8), at_zero.cdf(range(8)))
    assert np.isfinite(fit.score(draws=20)).all()


def test_cost_follows_the_number_of_distinct_counts(latent, random):
    def size(y):
        return sum(map(np.size, Model("y ~ x", latent.assign(y=y), "count").stan_data.values()))

    small = random.integers(0, 20, ROWS)
    huge = np.append(small[1:], 1_000_000)
    assert max(size(huge), size(small + 100_000), size(small * 1000)) < 1.5 * size(small)


def test_a_hurdle_needs_zeros():
    with pytest.raises(InputError, match="y has no zeros.*Remove hurdle="):
        Model("y ~ 1", {"y": [1, 2, 3, 4]}, hurdle="~ 1")


def test_a_top_code_may_be_negative():
    data = pd.DataFrame({"y": [-3, -2, -1, 0], "flag": [0, 0, 1, 1]})
    design = record_of(Model("censored(y, -1) ~ 1", data, family="ordinal")).design
    low, high = design.response.ranges(data)
    assert (low.tolist(), high.tolist()) == ([0, 1, 2, 2], [0, 1, np.inf, np.inf])
