import numpy as np
import pandas as pd
import pytest

from stanbdctm import InputError, Model
from tests.fitting import quick
from tests.plots import fits


def texts(labels):
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("make", [fits.counts, fits.ordinal])
def test_every_term_is_one_call(make):
    for term in make().terms:
        ax = fits.axes()
        assert make().plot.effect(term, ax) is ax
        assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()


def test_a_smooth_has_its_mean_band_and_rug():
    fit = fits.counts()
    ax, table = (
        fit.plot.effect("hurdle: s(u)", fits.axes(), level=0.5),
        fit.effect("hurdle: s(u)", 0.5),
    )
    np.testing.assert_allclose(ax.lines[0].get_xydata(), table[["u", "mean"]])
    band, rug = ax.collections
    assert set(band.get_paths()[0].vertices[:, 1]) == {*table["lower"], *table["upper"]}
    ticks = np.array([segment[0, 0] for segment in rug.get_segments()])
    assert np.abs(fit.model.data[["u"]].to_numpy() - ticks).min(axis=1).max() < 0.01


@pytest.mark.parametrize(
    "make, term, by", [(fits.counts, "s(x, by=f)", "f"), (fits.ordinal, "cs(s(x))", "threshold")]
)
def test_each_curve_has_its_own_name(make, term, by):
    ax, table = make().plot.effect(term, fits.axes()), make().effect(term)
    names = texts(ax.get_legend().get_texts())
    assert names == list(table[by].unique())
    for name, line, key in zip(names, ax.lines, ax.get_legend().legend_handles, strict=False):
        np.testing.assert_allclose(line.get_ydata(), table["mean"][table[by] == name])
        assert line.get_color() == key.get_color()
    one = make().plot.effect(term, fits.axes(), only=names[-1])
    np.testing.assert_allclose(one.lines[0].get_ydata(), table["mean"][table[by] == names[-1]])


@pytest.mark.parametrize("only, coefficient", [(None, "1"), (1, "1"), ("z", "z")])
def test_groups_are_sorted_and_keep_their_names(only, coefficient):
    fit = fits.counts()
    ax = fit.plot.effect("(1 + z | g)", fits.axes(), only=only)
    table = fit.effect("(1 + z | g)").query("coefficient == @coefficient").set_index("g")
    means, places = ax.lines[0].get_data()
    names = np.array(texts(ax.get_yticklabels()), dtype=int)[places]
    assert list(means) == sorted(means)
    np.testing.assert_allclose(means, table["mean"][names])


def test_many_groups_go_by_rank():
    fit = fits.fitted("y ~ (1 | g)", fits.table(400).assign(g=np.arange(400) // 2))
    ax = fit.plot.effect("(1 | g)", fits.axes())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort(fit.effect("(1 | g)")["mean"]))
    assert "200 groups" in ax.get_xlabel()


def test_a_surface_is_the_right_way_round_and_marks_the_data():
    fit = fits.ordinal()
    ax, table = fit.plot.effect("te(z, u)", fits.axes()), fit.effect("te(z, u)")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("z", "u")
    contours = ax.collections[1]
    assert any(len(path.vertices) for path in contours.get_paths())
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        for point in path.vertices[::10]:
            nearest = np.square(table[["z", "u"]].to_numpy() - point).sum(axis=1).argmin()
            assert abs(table["mean"][nearest] - level) < 0.1 * np.ptp(table["mean"])
    rows = set(fit.model.data[["z", "u"]].itertuples(index=False, name=None))
    marked = set(map(tuple, ax.lines[0].get_xydata()))
    assert marked <= rows and len(marked) > 0.9 * len(rows)


def test_a_surface_by_a_factor_marks_its_own_rows():
    fit = fits.fitted("y ~ f + te(z, u, k=4, by=f)")
    ax = fit.plot.effect(fit.terms[1], fits.axes(), only="b")
    assert ax.get_title("left").startswith("f = b")
    assert set(ax.lines[0].get_xdata()) <= set(fit.model.data.query("f == 'b'")["z"])


def test_the_baseline_is_drawn_by_outcome():
    ax, table = fits.plain().plot.baseline(fits.axes()), fits.plain().effect("baseline")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), table[["y", "mean"]])
    ax = fits.ordinal().plot.baseline(fits.axes())
    assert texts(ax.get_yticklabels()) == ["1|2", "2|3", "3|4"]


@pytest.mark.parametrize(
    "term, only, message",
    [
        ("s(xx, by=f)", None, "Did you mean"),
        ("s(x, by=f)", "c", "no part 'c'"),
        ("s(x, by=f)", [], "Name one part"),
        ("f", "a", "one part"),
        ("(1 + z | g)", ["1", "z"], "Name one part"),
    ],
)
def test_a_bad_choice_is_refused(term, only, message):
    with pytest.raises(InputError, match=message):
        fits.counts().plot.effect(term, only=only)


def test_a_covariate_of_zeros_and_ones_is_two_points():
    fit = fits.fitted("y ~ flag", fits.table().assign(flag=lambda d: d["g"] % 2))
    ax, table = fit.plot.effect("flag", fits.axes()), fit.effect("flag")
    assert texts(ax.get_xticklabels()) == ["0", "1"] and ax.lines[0].get_linestyle() == "None"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table["mean"].iloc[[0, -1]])


def test_a_surface_is_blank_far_from_the_data():
    frame = fits.table().query("z + u < 4")
    ax = fits.fitted("y ~ te(z, u, k=4)", frame).plot.effect("te(z, u)", fits.axes())
    coloured = np.vstack([path.vertices for path in ax.collections[0].get_paths()])
    assert 3.8 < coloured.sum(axis=1).max() < 4 + 0.4 * np.sqrt(2)


def test_of_many_groups_the_extremes_are_named():
    table = pd.DataFrame({"g": [f"${i}" for i in range(40)] * 2, "y": list(range(10, 410, 10)) * 2})
    fit = quick(Model("y ~ (1 | g)", table, "poisson"), method="laplace")
    ax = fit.plot.effect("(1 | g)", fits.axes())
    highest, lowest = (text.splitlines() for text in texts(ax.texts))
    assert highest[0] == "Highest" and len(highest) == 4
    assert [line.partition(":")[0] for line in lowest] == ["Lowest", r"\$0", r"\$1", r"\$2"]
