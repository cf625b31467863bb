import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stanbdctm import Model
from stanbdctm.records import record_of
from tests.fitting import quick
from tests.posterior.brute_force import predictive, small_fit
from tests.stan.cases import table
from tests.stan.paper import outcome_range

NAMES = ["count logit", "ordinal intervals", "count intervals", "truncated", "large counts"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_residuals_are_uniform_between_the_distribution_functions_two_ends(name):
    fit, rows = small_fit(name), table()[:8].assign(w=1)
    found = fit.residuals(rows.loc[rows.index.repeat(100)], seed=1)
    positions = []
    for (i, row), pmf in zip(rows.to_dict("index").items(), predictive(fit, rows), strict=True):
        low, high = outcome_range(fit.model, row)
        y = np.arange(len(pmf))
        lower, upper = pmf[y < low].sum(), pmf[y <= high].sum()
        positions.extend((stats.norm.cdf(found[i]) - lower) / (upper - lower))
    assert min(positions) > 0 and max(positions) < 1
    assert stats.kstest(positions, "uniform").pvalue > 0.001


def test_residuals_do_not_echo_data_simulated_with_the_same_seed():
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"x": random.random(500), "y": random.poisson(0.5, 500)})
    residuals = quick(Model("y ~ x", frame), seed=1).residuals()
    assert abs(stats.pearsonr(frame["x"], residuals).statistic) < 3.3 / np.sqrt(500)


def test_an_outliers_residual_is_finite_and_each_unit_has_one():
    assert 8 < small_fit("count logit").residuals(table()[:1].assign(y=5000)).item() < np.inf
    units = small_fit("truncated").residuals().index.value_counts().sort_index()
    assert units.tolist() == table()["w"].tolist()


@pytest.mark.parametrize("name", [*NAMES, "hurdle, scale and censoring probit", "ordinal top code"])
def test_frequencies_match_brute_force(name):
    fit, rows = small_fit(name), table()[:8]
    found, levels = fit.frequencies(rows), record_of(fit.model).design.response.levels
    first, last = found.index[[0, -1]] - (levels or [0])[0]
    observed, expected = np.zeros((2, len(found)))
    for row, pmf in zip(rows.to_dict("records"), predictive(fit, rows), strict=True):
        (low, high), y = outcome_range(fit.model, row), np.arange(len(pmf))
        weight, bar = (
            row.get(record_of(fit.model).design.spec.weights, 1),
            y.clip(first, last) - first,
        )
        inside = pmf * ((low <= y) & (y <= high))
        expected += weight * np.bincount(bar, pmf)
        observed += weight * np.bincount(bar, inside) / inside.sum()
    np.testing.assert_allclose(found["expected"], expected, atol=1e-8)
    np.testing.assert_allclose(found["observed"], observed, atol=1e-8)
