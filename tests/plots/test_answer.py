"""Each mark of a figure is a cell of its table, under the right label."""

import re

import numpy as np
import pandas as pd
import pytest

from stanbdctm import InputError, describe, pool
from stanbdctm.records import record_of
from tests.plots import fits

A, B = {"f": "a"}, {"f": "b"}


def texts(labels):
    return [" ".join(label.get_text().split()) for label in labels]


def marks(ax, along):
    """The middle and both ends of each dot, series after series."""
    value = int(along == "x")
    middles = [line.get_data()[value] for line in ax.lines if line.get_marker() == "o"]
    ends = [segment[:, value] for lines in ax.collections for segment in lines.get_segments()]
    return np.column_stack([np.concatenate(middles), ends])


@pytest.mark.parametrize(
    ("ask", "middle", "rows", "name"),
    [
        (lambda fit: fit.average(), "mean", ["mean"], "Mean of grade"),
        (lambda fit: fit.pairs("arm"), "mean", ["arm: b - a", "arm: c - a", "arm: c - b"], "Diff"),
        (lambda fit: fit.pairs("f", "odds_ratio"), "median", ["f: b / a"], "Odds ratio"),
        (lambda fit: fit.slope("x", by="f"), "mean", ["f: a", "f: b"], "Change in .* unit of x"),
        (lambda fit: fit.contrast(A, B, "mean_ratio").loc["ratio"], "median", ["ratio"], "Ratio"),
        (lambda fit: fit.average(by="f").reset_index(), "mean", ["f: a", "f: b"], "Mean"),
        (lambda fit: fit.ratios().iloc[[0, -1]], "ratio", ["arm: b", "x"], "Odds ratio"),
    ],
)
def test_a_forest_is_its_table(ask, middle, rows, name):
    table = ask(fits.trial())
    ax = fits.trial().plot.answer(table, fits.axes())
    expected = np.atleast_2d(table[[middle, "lower", "upper"]].to_numpy(float))
    np.testing.assert_array_equal(marks(ax, "y"), expected)
    assert texts(ax.get_yticklabels()) == rows and re.match(name, ax.get_xlabel())
    assert (ax.get_xscale() == "log") == (middle != "mean")
    printed = [re.findall(r"-?[\d.]+", text) for text in texts(ax.child_axes[0].get_yticklabels())]
    np.testing.assert_allclose(np.array(printed, dtype=float), expected, atol=0.0051)


def test_a_contrast_has_its_ratio_over_its_sides_and_times_keep_their_spacing():
    table = fits.trial().contrast(A, B, "mean_ratio", by="time")
    ratio, sides = fits.trial().plot.answer(table, fits.axes()).figure.axes
    np.testing.assert_array_equal(
        marks(ratio, "x"), table.loc["ratio"][["median", "lower", "upper"]]
    )
    np.testing.assert_array_equal(marks(sides, "x"), table[:6][["mean", "lower", "upper"]])
    assert (ratio.get_yscale(), sides.get_yscale()) == ("log", "linear")
    assert texts(sides.get_legend().get_texts()) == ["before", "after"]
    assert texts(ratio.get_xticklabels()) == ["1", "3", "7"]
    assert list(ratio.lines[0].get_xdata()) == list(ratio.get_xticks()) == [0, 1, 3]


def test_many_values_in_any_order_are_a_curve_for_each_level():
    x = np.random.default_rng(0).permutation(np.linspace(1, 3, 11))
    table = fits.trial().average({"f": ["b", "a"], "x": x}, "exceedance", 2)
    ax = fits.trial().plot.answer(table, fits.axes())
    for line, band, level in zip(
        ax.lines, ax.collections, ax.get_legend().get_texts(), strict=True
    ):
        rows = table.loc[level.get_text()].sort_index().reset_index()
        np.testing.assert_array_equal(line.get_xydata(), rows[["x", "mean"]])
        assert set(band.get_paths()[0].vertices[:, 1]) == {*rows["lower"], *rows["upper"]}
    assert ax.get_ylabel() == "P(grade > 2)"


def test_each_kind_of_ratio_has_its_own_panel():
    fit = fits.fitted("y ~ x", family="poisson", exposure="u", inflation="~ z")
    table = fit.ratios()
    for ax, (_, row) in zip(
        fit.plot.answer(table, fits.axes()).figure.axes, table.iterrows(), strict=True
    ):
        assert ax.get_xlabel().lower().startswith(row["kind"])
        assert marks(ax, "y").tolist() == [list(row[["ratio", "lower", "upper"]])]


def test_labels_replace_columns_levels_and_coefficients():
    fit = fits.trial()
    labels = {"arm": "Arm", "b": "Drug", ("time", 3): "spring", "x": "Age", "grade": "pain"}
    labels |= {"f[T.b]": "Women"}
    shown = texts(fit.plot.coefficients(fits.axes(), labels=labels).get_yticklabels())
    assert {"Arm: Drug × time: spring", "Arm: c × time 7", "Age", "Women"} <= set(shown)
    ax = fit.plot.answer(fit.pairs("arm"), fits.axes(), labels=labels)
    assert texts(ax.get_yticklabels())[0] == "Arm: Drug - a" and "of pain" in ax.get_xlabel()
    ax = fit.plot.estimate("x", fits.axes(), by="arm", labels=labels)
    assert texts(ax.get_legend().get_texts()) == ["a", "Drug", "c"] and ax.get_xlabel() == "Age"
    ax = fit.plot.effect("arm:C(time)", fits.axes(), labels=labels)
    assert texts(ax.get_yticklabels())[0] == "Arm: Drug × time: spring"
    with pytest.raises(InputError, match=r'\("trt", 1\)'):
        fit.plot.coefficients(labels={3: "spring"})


@pytest.mark.parametrize(
    ("make", "label", "words"),
    [
        (fits.trial, "arm[T.b]:C(time)[T.3]", "arm: b × time 3"),
        (fits.trial, "threshold[1|2]", "threshold[1|2]"),
        (fits.ordinal, "f[T.b][2|3]", "f: b at 2|3"),
        (fits.counts, "scale: f[T.b]", "scale: f: b"),
        (fits.counts, "hurdle: intercept", "hurdle: intercept"),
        (fits.marked_up, f"Q('{fits.PRICE}')[T._low]", f"{fits.PRICE}: _low"),
    ],
)
def test_a_coefficient_is_named_in_words(make, label, words):
    assert label in make().summary().index
    assert describe.Wording(record_of(make()).design).coefficient(label) == words


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: [1, 2], "not a list"),
        (lambda fit: fit.summary(), "has no 'median'"),
        (lambda fit: fit.average(summary=False), "summary=False"),
        (lambda fit: fit.contrast(A, B).drop(columns="p_greater"), "has no 'p_greater'"),
        (lambda fit: pd.concat([fit.pairs("f"), fit.pairs("f", "mean_ratio")]), "another quantity"),
        (lambda fit: fit.pairs("f")[:0], "no rows"),
        (lambda fit: fit.average(by=np.arange(240).astype(str)), "240 rows, and at most 200"),
    ],
)
def test_a_table_that_cannot_be_drawn_is_refused(ask, message):
    with pytest.raises(InputError, match=message):
        fits.trial().plot.answer(ask(fits.trial()), fits.axes())


def test_stacked_bars_are_the_averages_beside_the_observed_shares():
    fit = fits.trial()
    table, data = fit.plot.stacked_table("arm", by="time"), fit.model.data
    averages = fit.average({"time": [1, 3, 7], "arm": list("abc")}, "probability")
    np.testing.assert_allclose(table[averages.columns], averages, atol=1e-12)
    observed = pd.crosstab([data["time"], data["arm"]], data["grade"], normalize="index")
    np.testing.assert_allclose(table["observed"], observed.to_numpy().ravel(), atol=1e-12)

    ax = fit.plot.stacked("arm", fits.axes(), by="time")
    for column, bars in (("mean", ax.containers[:4]), ("observed", ax.containers[4:])):
        shares = table[column].to_numpy().reshape(9, 4)
        ends = [[(bar.get_width(), bar.get_x() + bar.get_width()) for bar in row] for row in bars]
        np.testing.assert_allclose(np.transpose(ends), [shares, shares.cumsum(1)], atol=1e-12)
    np.testing.assert_allclose([bar.get_center()[1] for bar in ax.containers[0]], ax.get_yticks())
    assert texts(ax.get_yticklabels())[5] == "time 3, arm: c"
    assert texts(ax.get_legend().get_texts()) == list("1234")


def test_stacked_ranges_of_counts_are_weighted_and_a_number_is_cut_in_thirds():
    data = fits.table().assign(n=lambda d: d["g"] % 3)
    fit = fits.fitted("y ~ x", data, family="poisson", weights="n")
    table, units = (
        fit.plot.stacked_table("x", cuts=[0, 2], correct=False),
        data.loc[data.index.repeat(data["n"])],
    )
    assert list(table.index.unique("y")) == ["0", "1–2", "3+"]
    lowest = units[units["x"] <= units["x"].quantile(1 / 3, interpolation="lower")]
    x = table.index[0][0]
    assert x == lowest["x"].quantile(0.5, interpolation="lower")
    assert table["observed"].iloc[2] == pytest.approx(np.mean(lowest["y"] > 2))
    assert table["mean"].iloc[2] == pytest.approx(1 - fit.predict({"x": [x]}).cdf()[2].item())


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:.* imputed tables are too few", "ignore::stanbdctm.SamplerWarning"
)
def test_a_pooled_fits_figures_have_the_intervals_of_its_tables():
    data = fits.table()
    tables = [data.assign(x=data["x"].mask(data["g"] < 3, guess)) for guess in (0.5, 2, 3.5)]
    fit, ends = (
        pool(fits.fitted("grade ~ x + f", t, family="ordinal") for t in tables),
        ["lower", "upper"],
    )
    row = {"x": [2.0], "f": ["b"]}
    for figure, table in [
        (fit.plot.coefficients_table(), fit.ratios()),
        (fit.plot.stacked_table("f"), fit.average({"f": ["a", "b"]}, "probability")),
        (fit.predict(row).estimate("probability"), fit.average(of="probability", new=row)),
        (
            fit.plot.probabilities_table("x", values=[2.0], at={"f": "b"}),
            fit.average(of="probability", new=row),
        ),
    ]:
        np.testing.assert_allclose(figure[ends], table[ends], rtol=1e-6)
    band = fit.plot.effect("x", fits.axes()).collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == set(fit.effect("x")[ends].to_numpy().ravel())
    learned = pool(fits.fitted("y ~ x", t) for t in tables[:2])
    assert np.isfinite(learned.plot.link_table()["mean"]).all()
