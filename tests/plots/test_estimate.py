import numpy as np
import pandas as pd
import pytest

from stanbdctm import InputError
from stanbdctm.plots import predictions
from tests.plots import fits


@pytest.mark.filterwarnings("error:.* is not in the model")
@pytest.mark.parametrize("argument", ["by", "within"])
def test_a_curve_sets_its_level_in_every_row_or_keeps_its_own_rows(argument):
    fit = fits.plain()
    found, data = fit.plot.estimate_table("x", values=[3, 1], **{argument: "f"}), fit.model.data
    assert list(found["x"]) == [1, 1, 3, 3] and list(found["f"]) == list("abab")
    for row in found.itertuples():
        rows = (data if argument == "by" else data[data["f"] == row.f]).assign(x=row.x, f=row.f)
        assert row.mean == pytest.approx(fit.predict(rows).mean().mean())


def test_the_figure_shows_the_table_and_says_what_it_averages():
    plot, options = fits.ordinal().plot, {"of": "exceedance", "at": 2, "by": "f"}
    ax, found = plot.estimate("z", fits.axes(), **options), plot.estimate_table("z", **options)
    for line, band, name in zip(ax.lines, ax.collections, ax.get_legend().get_texts(), strict=True):
        own = found[found["f"] == name.get_text()]
        np.testing.assert_allclose(line.get_xydata(), own[["z", "mean"]])
        assert set(band.get_paths()[0].vertices[:, 1]) == {*own["lower"], *own["upper"]}
    assert ax.get_ylabel() == "P(grade > 2)" and "averaged over" in ax.get_title("left")


def test_each_curve_of_ratios_is_its_median_against_its_own_first_point():
    fit, values = fits.plain(), [1, 2, 3]
    ax = fit.plot.estimate("x", fits.axes(), of="mean_ratio", by="f", values=values)
    for line, level in zip(ax.lines, "ab", strict=False):
        expected = fit.average({"x": values, "f": level}, "mean_ratio")["median"]
        np.testing.assert_allclose(line.get_ydata(), expected)
    assert ax.get_yscale() == "log"


def test_a_column_outside_the_model_keeps_its_own_rows():
    plot, rows = fits.plain().plot, fits.table().drop(columns="y")
    by, within = (plot.estimate_table("f", new=rows, **{name: "z"}) for name in ("by", "within"))
    pd.testing.assert_frame_equal(by, within)


def test_one_new_row_holds_the_others_still():
    fit, new = fits.plain(), {"x": [2.5], "g": [3]}
    ax = fit.plot.estimate("f", fits.axes(), new=new)
    expected = fit.predict({"x": 2.5, "g": 3, "f": ["a", "b"]}).mean()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    assert ax.get_title("left") == "at x = 2.5, g = 3"


def test_a_number_is_cut_into_thirds():
    fit = fits.plain()
    found, data = fit.plot.estimate_table("f", within="x"), fit.model.data
    assert found["x"].nunique() == 3
    lowest = data.nsmallest(80, "x").assign(f="a")
    assert found["mean"][0] == pytest.approx(fit.predict(lowest).mean().mean())
    assert list(fit.plot.estimate_table("f", by="x")["x"][:3]) == sorted(data["x"])[39::80]


def test_several_outcomes_get_a_curve_each():
    found = fits.ordinal().plot.estimate_table("f", of="probability")
    assert list(found["grade"]) == [1, 2, 3, 4] * 2
    np.testing.assert_allclose(found.groupby("f")["mean"].sum(), 1)


def test_a_few_rows_stand_for_many_weighted_ones(monkeypatch):
    frame = fits.table().assign(n=lambda d: np.where(d["z"] > 3, 9, 1))
    plot = fits.fitted("y ~ x + z + f + (1 | g)", frame, weights="n", link="logit").plot
    monkeypatch.setattr(predictions, "MOST_ROWS", 12)
    exact = plot.estimate_table("x", values=[0.5, 3.5], within="f", draws=None, correct=False)
    found = plot.estimate_table("x", values=[0.5, 3.5], within="f", correct=False)
    assert (exact.attrs["rows"], found.attrs["rows"]) == ("", "60 of 240 rows")
    assert (np.abs(found["mean"] - exact["mean"]) < 0.2 * exact["sd"]).all()


@pytest.mark.parametrize(
    "covariate, options, message",
    [
        ("xx", {}, "Did you mean 'x'"),
        ("x", {"by": "z"}, "new="),
        ("x", {"by": "x"}, "other than 'x'"),
        ("x", {"by": "f", "within": "g"}, "Give one"),
        ("x", {"by": "f", "of": "probability"}, "one at="),
        ("x", {"of": "exceedance"}, "pass at="),
        ("x", {"by": "k", "new": {"f": "a", "g": 1, "k": ["p", None]}}, "missing"),
        ("x", {"new": pd.DataFrame({"f": [], "g": []})}, "no rows"),
    ],
)
def test_bad_arguments_are_refused(covariate, options, message):
    with pytest.raises(InputError, match=message):
        fits.plain().plot.estimate(covariate, **options)
