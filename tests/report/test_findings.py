import numpy as np
import pytest

from stanbdctm.plots.thinning import for_means
from stanbdctm.records import record_of
from stanbdctm.report.findings import findings
from tests.plots import fits


def assert_shown(text, value):
    assert abs(float(text) - value) <= 0.5001 * 10.0 ** -len(text.partition(".")[2])


def test_counts_change_in_their_mean():
    fit = fits.plain()
    found, data = findings(record_of(fit)), fit.model.data
    quartiles = np.quantile(data["x"], [0.25, 0.75], method="inverted_cdf")
    assert [row.covariate for row in found.rows] == ["x", "f"]
    for row, values in zip(found.rows, [quartiles, "ab"], strict=True):
        means = [fit.predict(data.assign(**{row.covariate: v})).mean().mean() for v in values]
        change = fit.contrast(*({row.covariate: v} for v in values)).loc["difference"]
        shown = [*row.numbers[:3], *row.numbers[3].split(" to ")]
        for text, value in zip(shown, [*means, *change[["mean", "lower", "upper"]]], strict=True):
            assert_shown(text, value)
        assert row.clear == (change["lower"] * change["upper"] > 0)


def test_few_categories_change_in_the_chance_of_their_upper_half():
    fit = fits.ordinal()
    found, data = findings(record_of(fit)), fit.model.data
    cut = min([1, 2, 3], key=lambda cut: abs(np.mean(data["grade"] > cut) - 0.5))
    assert f"grade is {cut + 1}" in found.quantity
    (row,) = (row for row in found.rows if row.covariate == "f")
    assert_shown(row.numbers[1], 1 - fit.predict(data.assign(f="b")).cdf()[cut].mean())


@pytest.mark.parametrize("formula, marked", [("y ~ f * k", True), ("y ~ f + k", False)])
def test_a_change_into_an_empty_combination_is_marked(formula, marked):
    frame = fits.table().assign(k=lambda d: np.array([*"pqr"])[d["g"] % 3])
    found = findings(record_of(fits.fitted(formula, frame.query("f == 'a' or k != 'r'"))))
    assert [row.beyond_data for row in found.rows] == [marked] * 3


@pytest.mark.parametrize("options, summed", [({}, True), ({"family": "negbinomial"}, False)])
def test_draws_are_spared_only_where_a_mean_is_a_long_sum(options, summed):
    frame = fits.table().assign(y=lambda d: 100 * d["y"] + d["g"])
    fit = record_of(fits.fitted("y ~ x", frame, **options))
    assert (for_means(fit, 1000) < 1000) == summed


def test_offsets_and_groups_are_not_findings():
    found = findings(record_of(fits.fitted("grade ~ x + offset(z) + (1 | g)", family="ordinal")))
    assert [row.covariate for row in found.rows] == ["x"]
