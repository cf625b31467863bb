import numpy as np
import pytest

from stanbdctm.describe import Wording
from stanbdctm.plots.grids import for_means
from stanbdctm.records import record_of
from stanbdctm.report import page
from tests.plots import fits


def findings(fit):
    return page.findings(fit, Wording(fit.design))


def assert_shown(text, value):
    assert abs(float(text) - value) <= 0.5001 * 10.0 ** -len(text.partition(".")[2])


def test_counts_change_by_the_median_ratio_of_their_means():
    fit = fits.plain()
    found, data = findings(record_of(fit)), fit.model.data
    quartiles = np.quantile(data["x"], [0.25, 0.75], method="inverted_cdf")
    assert [row.covariate for row in found.rows] == ["x", "f"]
    for row, values in zip(found.rows, [quartiles, "ab"], strict=True):
        means = [fit.predict(data.assign(**{row.covariate: v})).mean().mean() for v in values]
        change = fit.contrast(*({row.covariate: v} for v in values), "mean_ratio").loc["ratio"]
        shown = [*row.numbers[:3], *row.numbers[3].split(" to ")]
        for text, value in zip(shown, [*means, *change[["median", "lower", "upper"]]], strict=True):
            assert_shown(text, value)
        assert row.clear == (change["lower"] > 1 or change["upper"] < 1)


def test_few_categories_change_in_the_chance_of_their_upper_half():
    fit = fits.ordinal()
    found, data = findings(record_of(fit)), fit.model.data
    cut = min([1, 2, 3], key=lambda cut: abs(np.mean(data["grade"] > cut) - 0.5))
    assert f"grade is {cut + 1}" in found.quantity
    (row,) = (row for row in found.rows if row.covariate == "f")
    assert_shown(row.numbers[1], 1 - fit.predict(data.assign(f="b")).cdf()[cut].mean())


@pytest.mark.parametrize("formula, refused", [("y ~ f * k", True), ("y ~ f + k", False)])
def test_a_change_into_an_empty_combination_is_left_out(formula, refused):
    frame = fits.table().assign(k=lambda d: np.array([*"pqr"])[d["g"] % 3])
    found = findings(record_of(fits.fitted(formula, frame.query("f == 'a' or k != 'r'"))))
    assert [not row.numbers for row in found.rows] == [refused, False, refused]
    assert ("Not computed" in found.rows[0].change) == refused


@pytest.mark.parametrize("options, summed", [({}, True), ({"family": "negbinomial"}, False)])
def test_draws_are_spared_only_where_a_mean_is_a_long_sum(options, summed):
    frame = fits.table().assign(y=lambda d: 100 * d["y"] + d["g"])
    fit = record_of(fits.fitted("y ~ x", frame, **options))
    assert (for_means(fit, 1000) < 1000) == summed


def test_offsets_and_groups_are_not_findings():
    found = findings(record_of(fits.fitted("grade ~ x + offset(z) + (1 | g)", family="ordinal")))
    assert [row.covariate for row in found.rows] == ["x"]


def test_a_change_that_goes_beyond_the_data_is_marked():
    frame = fits.table().assign(z=lambda d: 4 - d["x"] + d["z"] / 2)
    found = findings(record_of(fits.fitted("y ~ I(x * z) + f", frame, family="poisson")))
    assert {row.covariate: row.beyond_data for row in found.rows} == {
        "x": True,
        "z": True,
        "f": False,
    }


def test_rates_change_by_their_ratio():
    fit = fits.fitted("y ~ f", family="poisson", exposure="z")
    (row,), draws = findings(record_of(fit)).rows, fit.draws()
    assert_shown(row.numbers[0], fit.predict({"f": ["a"], "z": [1]}).mean().item())
    assert_shown(row.numbers[2], np.exp(draws["f[T.b]"]).median())
