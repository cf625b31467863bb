import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmWarning, InputError
from tests.plots import fits


def wide(found):
    return found.pivot(index=found.columns[0], columns=found.columns[1], values="mean")


def test_ranges_of_counts_are_sums_of_predictions():
    fit, at = fits.counts(), {"z": 1.0, "u": 2.0, "f": "b", "g": 7}
    found = wide(fit.plot.probabilities_table("x", at=at, cuts=[3, 0]))
    pmf = fit.predict(pd.DataFrame({"x": found.index, **at})).pmf()
    np.testing.assert_allclose(found["0"], pmf[0])
    np.testing.assert_allclose(found["1–3"], pmf[[1, 2, 3]].sum(axis=1))
    np.testing.assert_allclose(found["4+"], 1 - pmf[[0, 1, 2, 3]].sum(axis=1))


def test_others_are_typical_and_groups_have_no_effect():
    fit = fits.plain()
    found, data = fit.plot.probabilities_table("f"), fit.model.data
    median = data["x"].quantile(0.5, interpolation="lower")
    assert found.attrs["at"] == {"x": median}
    new = {"f": ["a", "b"], "x": median, "g": 99}
    np.testing.assert_allclose(wide(found)["0"], fit.predict(new, new_groups="zero").pmf()[0])
    assert fit.plot.probabilities_table("x").attrs["at"] == {"f": data["f"].mode()[0]}


def test_typical_values_follow_the_weights():
    frame = fits.table().assign(n=lambda d: np.where(d.index == 5, 1000, d.index % 2))
    found = fits.fitted("y ~ x + z + f", frame, weights="n").plot.probabilities_table("z")
    assert found.attrs["at"] == {"x": frame["x"][5], "f": frame["f"][5]}
    assert found["z"].max() == frame["z"][frame["n"] > 0].max()


def test_intervals_agree_with_a_contrast_on_one_row():
    fit, at = fits.ordinal(), {"z": 1.0, "u": 2.0, "f": "b"}
    found = fit.plot.probabilities_table("x", at=at, values=[1.5], level=0.8).set_index("grade")
    row = {"x": [1.5], **at}
    expected = fit.contrast({}, {}, "probability", 2, new=row, level=0.8).loc["before", :"median"]
    np.testing.assert_allclose(found.loc["2", expected.index].astype(float), expected)


def test_groups_and_coded_numbers_keep_to_their_levels():
    assert list(wide(fits.plain().plot.probabilities_table("g")).index) == list(range(8))
    fit = fits.fitted("y ~ C(g) + flag", fits.table().assign(flag=lambda d: d["x"] > 1))
    assert list(wide(fit.plot.probabilities_table("g")).index) == list(range(8))
    assert list(wide(fit.plot.probabilities_table("flag")).index) == [False, True]


def test_many_categories_are_merged():
    frame = fits.table().assign(grade=np.arange(240) % 30 + 1)
    found = fits.fitted("grade ~ x", frame, family="ordinal").plot.probabilities_table("x")
    assert list(found["grade"].unique()) == ["1 to 8", "9 to 15", "16 to 23", "24 to 29", "30"]
    np.testing.assert_allclose(wide(found).sum(axis=1), 1)


def test_the_figure_shows_the_table():
    plot = fits.ordinal().plot
    ax, found = plot.probabilities("x", fits.axes()), wide(plot.probabilities_table("x"))
    for line, name in zip(ax.lines, ax.get_legend().get_texts(), strict=True):
        np.testing.assert_allclose(line.get_ydata(), found[name.get_text()])


def test_of_many_levels_the_commonest_are_listed():
    frame = fits.table().assign(g=np.append(np.arange(230) % 30 + 10, np.arange(10)))
    ax = fits.fitted("y ~ (1 | g)", frame).plot.probabilities("g", fits.axes())
    assert [int(label.get_text()) for label in ax.get_yticklabels()] == list(range(10, 40))
    assert ax.get_title("left") == "the 30 commonest of 40 levels"


def test_a_column_named_like_an_estimate_keeps_its_values():
    found = fits.marked_up().plot.probabilities_table("mean", values=[1, 2, 3])
    assert set(found["mean (covariate)"]) == {1, 2, 3} and found["mean"].max() < 1


def test_values_beyond_the_data_warn():
    with pytest.warns(BdctmWarning, match="training range"):
        fits.plain().plot.probabilities_table("x", values=[0, 50])


@pytest.mark.parametrize(
    "covariate, options, message",
    [
        ("xx", {}, "Did you mean 'x'"),
        ("x", {"at": {"ff": "a"}}, "Did you mean 'f'"),
        ("x", {"at": {"f": "c"}}, "level 'c'"),
        ("x", {"at": {"g": 99}}, "no group '99'"),
        ("x", {"at": {"g": None}}, "missing"),
        ("x", {"at": {"x": 1}}, "values="),
        ("x", {"at": {"f": ["a", "b"]}}, "single values"),
        ("x", {"values": []}, "list of values"),
        ("x", {"values": [1, np.nan]}, "missing"),
        ("x", {"cuts": [1.5]}, "must hold counts"),
        ("x", {"cuts": 2}, "list of outcomes"),
        ("x", {"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_refused(covariate, options, message):
    with pytest.raises(InputError, match=message):
        fits.plain().plot.probabilities(covariate, **options)


def test_nothing_lies_above_the_last_category():
    with pytest.raises(InputError, match="Nothing lies above 4"):
        fits.ordinal().plot.probabilities_table("x", cuts=[2, 4])


def test_the_figure_says_where_the_others_are_held():
    ax = fits.plain().plot.probabilities("f", fits.axes(), at={"x": 1.5})
    assert ax.get_title("left") == "at x = 1.5; no group effect"
