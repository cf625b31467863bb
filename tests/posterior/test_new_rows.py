"""New rows as people really have them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmWarning, InputError, Model
from tests.fitting import quick

TERMS = "arm + I(x - x.mean()):arm + s(z, k=6) + (1 | site) + offset(np.log(days))"
MODELS = {
    "count": {"formula": f"y ~ {TERMS}", "link": "logit", "effects": "link"},
    "hurdle": {
        "formula": f"y ~ {TERMS}",
        "hurdle": "~ x",
        "scale": "~ arm",
        "link": "logit",
        "effects": "link",
    },
    "ordinal": {"formula": f"np.minimum(y, 3) ~ {TERMS} + cs(w)", "family": "ordinal"},
}


@pytest.fixture(scope="module")
def data():
    random, rows = np.random.default_rng(3), 200
    frame = pd.DataFrame(random.uniform(0, 2, (rows, 3)), columns=["x", "z", "w"])
    frame.iloc[:2] = [[0] * 3, [2] * 3]
    site = random.integers(0, 8, rows)
    return frame.assign(
        arm=random.choice(["a", "b", "c"], rows),
        site=[f"site {number}" for number in site],
        days=random.integers(1, 4, rows),
        y=random.poisson(np.exp(0.4 * frame["x"] + (site - 4) / 5)),
    )


@pytest.fixture(scope="module", params=MODELS)
def fit(request, data):
    return quick(Model(data=data, **MODELS[request.param]), chains=1, draws=60)


@pytest.mark.slow
def test_any_subset_gets_the_values_of_the_batch(fit, data):
    batch, means = fit.predict(data).pmf(), fit.predict(data).mean()
    one_level = data[data["arm"] == "c"].astype({"arm": "category"})
    for rows in (data.iloc[[17]], one_level, data.drop(columns="y"), data.iloc[::-1, ::-1]):
        predicted = fit.predict(rows)
        pd.testing.assert_frame_equal(predicted.pmf(), batch.loc[rows.index], rtol=1e-9)
        pd.testing.assert_series_equal(predicted.mean(), means.loc[rows.index], rtol=1e-6)


def test_an_unseen_group_is_named_with_both_options(fit, data):
    new = data.iloc[[5, 5, 5]].assign(site=["north", "north", "south"])
    with pytest.raises(
        InputError, match="site has the group 'north', 'south'.*\"zero\".*\"fresh\""
    ):
        fit.predict(new)
    zero, fresh = (fit.predict(new, new_groups=how).mean().tolist() for how in ("zero", "fresh"))
    assert zero == pytest.approx([zero[0]] * 3)
    assert fresh[0] == fresh[1] != fresh[2] != zero[0]
    assert fit.predict(new[2:], new_groups="fresh").mean().item() == pytest.approx(fresh[2])


def test_an_unseen_factor_level_is_named(fit, data):
    with pytest.raises(InputError, match=r"arm has the level 'd' \(row 0\)"):
        fit.predict(data[:1].assign(arm="d"), new_groups="zero")


def test_a_missing_offset_column_is_named(fit, data):
    with pytest.raises(InputError, match="no column 'days'"):
        fit.predict(data.drop(columns="days"))


@pytest.mark.parametrize("value", [-1e6, -3, 5, 1e6])
def test_beyond_the_range_a_distribution_is_valid(fit, data, value):
    with pytest.warns(BdctmWarning) as caught:
        predicted = fit.predict(data[:9].assign(x=value, z=value, w=value))
    assert any("z is outside its training range, 0 to 2" in str(w.message) for w in caught)
    pmf, cdf = predicted.pmf(), predicted.cdf()
    assert (pmf >= 0).all(axis=None) and (cdf <= 1).all(axis=None)
    np.testing.assert_allclose(pmf.cumsum(axis=1), cdf, atol=1e-12)
    assert np.isfinite(predicted.mean()).all()


def test_a_small_step_beyond_the_range_is_quiet(fit, data, recwarn):
    fit.predict(data[:9].assign(z=2.05))
    assert not recwarn.list


@pytest.mark.parametrize("fit", ["count", "hurdle"], indirect=True)
def test_a_count_above_any_seen_has_a_finite_log_probability(fit, data):
    counts = [data["y"].max() + 1, 1000, 10**6]
    scores = [fit.score(data[:1].assign(y=count))["log"] for count in counts]
    assert 0 > scores[0] > scores[1] > scores[2] > -np.inf


@pytest.mark.parametrize("column", ["x", "z", "arm", "site", "days"])
def test_a_missing_value_never_gives_fewer_rows(fit, data, column):
    with pytest.raises(InputError, match=rf"1 in '{column}' \(row 4\)"):
        fit.predict(data.assign(**{column: data[column].mask(data.index == 4)}))


@pytest.mark.slow
def test_a_million_rows_take_bounded_memory(data):
    fit = quick(Model("np.minimum(y, 2) ~ x + arm", data, family="ordinal"), chains=1, draws=200)
    new = pd.DataFrame({"x": np.linspace(0, 2, 1_000_000), "arm": "b"})
    tracemalloc.start()
    try:
        means = fit.predict(new).mean()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # One array of rows by draws would take 1,600 MB.
    assert peak < 400e6
    pd.testing.assert_series_equal(means[::99_999], fit.predict(new[::99_999]).mean())
