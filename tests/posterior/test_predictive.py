import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stanbdctm import Fit, InputError, Model
from stanbdctm.records import record_of
from tests.fitting import quick
from tests.posterior.brute_force import papers, predictive, small_fit
from tests.stan.cases import CASES, case, some_quick, table

NAMES = [
    "count logit",
    "ordinal cloglog",
    "hurdle, scale and censoring aranda-ordaz",
    "two categories",
    "three counts",
    "large counts",
    "large counts and a scale",
    "rich hurdle",
    "count smooth cs",
    "rich scale",
    "truncated",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_tables_means_and_quantiles_match_brute_force(name):
    fit, rows = small_fit(name), table()[:3]
    expected, dist = predictive(fit, rows), fit.predict(rows)
    pmf, cdf = dist.pmf().to_numpy(), dist.cdf().to_numpy()
    levels = record_of(fit.model).design.response.levels
    for i, own in enumerate(expected):
        values = np.array(levels or range(len(own)))
        np.testing.assert_allclose(pmf[i], own[: pmf.shape[1]], atol=1e-10)
        np.testing.assert_allclose(cdf[i], own.cumsum()[: pmf.shape[1]], atol=1e-10)
        assert dist.mean()[i] == pytest.approx(own @ values, rel=1e-5)
        for q in (0.001, 0.5, 0.9999):
            assert dist.quantile(q)[i] == values[np.argmax(own.cumsum() >= q)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["ordinal cloglog", "count smooth cs", "truncated", "large counts"]
)
def test_samples_follow_the_distribution(name):
    fit, rows, size = small_fit(name), table()[:2], 5000
    drawn = fit.predict(rows).sample(size, seed=1)
    first = (record_of(fit.model).design.response.levels or [0])[0]
    for own, pmf in zip(drawn.to_numpy() - first, predictive(fit, rows), strict=True):
        below = np.bincount(own, minlength=len(pmf)).cumsum() / size
        assert abs(below - pmf.cumsum()).max() < stats.kstwo(size).isf(0.001)
        assert (pmf[own] > 0).all()
    pd.testing.assert_frame_equal(drawn, fit.predict(rows).sample(size, seed=1))


@pytest.mark.parametrize("name", ["count logit", "count probit", "count loglog"])
def test_mean_of_a_row_whose_mass_lies_beyond_the_training_counts(name):
    fit = small_fit(name)
    slope = fit.summary().loc["x", "mean"]
    rows = table()[:2].assign(x=np.array([10, 40]) / slope)
    with pytest.warns(UserWarning, match="range"):
        found = fit.predict(rows).mean()
    expected = [pmf @ np.arange(len(pmf)) for pmf in predictive(fit, rows)]
    # The quadrature's runs grow with the distance; docs/model.md states these bounds.
    assert (abs(found / expected - 1) < [1e-4, 5e-3]).all()


@pytest.mark.filterwarnings("ignore:.*range", "error::RuntimeWarning")
@pytest.mark.parametrize("name", some_quick([n for n in CASES if n != "a stray count"], 8))
def test_every_draw_is_a_distribution_at_any_covariates(name):
    model, random = case(name), np.random.default_rng(3)
    space, rows = record_of(model).problem.pilot.space, table()[:24]
    reach = np.repeat([1, 30, 10_000], 8)
    rows = rows.assign(**{c: rows[c] + reach * random.normal(size=24) for c in "xzu"})
    run = record_of(small_fit("count logit")).run
    for point in random.normal(0, 1.5, (2, 1, space.size)):
        dist = Fit(model, space.constrain(point), run).predict(rows)
        pmf, cdf = dist.pmf().to_numpy(), dist.cdf().to_numpy()
        assert (pmf >= 0).all() and (cdf >= 0).all() and (cdf <= 1).all()
        assert (np.diff(cdf) >= -1e-12).all()
        np.testing.assert_allclose(pmf.cumsum(axis=1), cdf, atol=1e-9)
        if record_of(model).design.response.levels:
            np.testing.assert_allclose(pmf.sum(axis=1), 1, atol=1e-9)
        assert np.isfinite(dist.mean()).all()


@pytest.mark.parametrize("name", ["count logit", "count probit", "count cloglog", "count loglog"])
def test_a_count_above_any_in_training_has_the_plain_models_finite_log_probability(name):
    fit, rows = small_fit(name), table()[:1].assign(y=200)
    log = [paper.log_likelihood(rows.to_dict("records")[0]) for paper in papers(fit)]
    expected = np.logaddexp.reduce(log) - np.log(len(log))
    assert np.isfinite(expected)
    assert fit.score(rows)["log"] == pytest.approx(expected, rel=1e-8)


def test_text_categories_keep_their_labels_and_order():
    levels = ["none", "mild", "bad", "awful"]
    frame = table().assign(grade=lambda t: np.array(levels)[t["grade"] - 1])
    fit = quick(Model("grade ~ x", frame, "ordinal", levels=levels), chains=1, draws=6, warmup=40)
    rows = frame[:3].set_axis(["c", "a", "a"])
    dist, expected = fit.predict(rows), np.array(predictive(fit, rows))
    assert list(dist.pmf().columns) == levels and list(dist.pmf().index) == ["c", "a", "a"]
    np.testing.assert_allclose(dist.mean(), expected @ [1, 2, 3, 4])
    assert list(dist.quantile(0.5)) == [levels[i] for i in (expected.cumsum(1) < 0.5).sum(1)]
    assert list(dist.sample(2, seed=1)[0].cat.categories) == levels
    with pytest.raises(InputError, match="max_count"):
        dist.pmf(max_count=3)


def test_a_wide_table_takes_little_more_memory_than_it_holds():
    fit = small_fit("offset and weights")
    rows = fit.model.data.sample(400, replace=True, random_state=1)
    rows = fit.predict(rows.assign(x=np.linspace(rows["x"].min(), rows["x"].max(), 400)), draws=2)
    tracemalloc.start()
    pmf = rows.pmf(max_count=5000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * pmf.to_numpy().nbytes
    np.testing.assert_allclose(pmf.sum(axis=1), 1)
