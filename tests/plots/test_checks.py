import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from stanbdctm import InputError
from stanbdctm.plots import diagnostics, grids
from tests.plots import fits


@pytest.mark.slow
@pytest.mark.parametrize("make", [fits.counts, fits.ordinal])
def test_the_bars_are_the_counted_and_predicted_frequencies(make):
    fit = make()
    found, pmf = fit.plot.rootogram_table(), fit.predict().pmf()
    seen = fit.model.data.iloc[:, 0].value_counts().reindex(pmf.columns, fill_value=0)
    np.testing.assert_allclose(found["observed"], seen)
    np.testing.assert_allclose(found["expected"][:-1], pmf.sum()[:-1])
    assert found["expected"].sum() == pytest.approx(len(pmf))


def test_bars_hang_from_the_expected_curve():
    plot = fits.plain().plot
    found, ax = plot.rootogram_table(max_count=4), plot.rootogram(fits.axes(), max_count=4)
    assert list(found.index) == ["0", "1", "2", "3", "4+"]
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in ax.patches], found["observed"])
    tops = [bar.get_y() + bar.get_height() for bar in ax.patches]
    np.testing.assert_allclose(np.square(tops), found["expected"])


@pytest.mark.parametrize("centre, outlier", [(1000, 1000), (3, 10**6)])
def test_far_and_stray_counts_get_few_bars(centre, outlier):
    frame = fits.table().assign(y=np.random.default_rng(2).poisson(centre, 240))
    frame.loc[0, "y"] = outlier
    fit = fits.fitted("y ~ x", frame)
    found = fit.plot.rootogram_table()
    assert 8 <= len(found) <= diagnostics.MOST_BARS + 1
    np.testing.assert_allclose(
        found["observed"], np.histogram(frame["y"], [*found["from"], 1e7])[0]
    )
    cuts = found["from"].to_numpy()[1:] - 1
    cdf = fit.predict().cdf(max_count=int(cuts[-1]))
    np.testing.assert_allclose(found["expected"].cumsum()[:-1], cdf[cuts].sum())

    ax = fit.plot.rootogram(fits.axes())
    ticks = [label for label in ax.get_xticklabels() if label.get_text().isdigit()]
    assert len(ticks) >= 3
    for tick in ticks:
        bar = int(np.floor(tick.get_position()[0] + 0.5))
        assert found["from"].iloc[bar] == int(tick.get_text())


def test_a_censored_row_is_spread_over_its_part_of_each_bar():
    y = np.random.default_rng(2).poisson(1000, 240)
    frame = fits.table().assign(low=y // 7 * 7, high=y // 7 * 7 + 6)
    fit = fits.fitted("interval(low, high) ~ x", frame)
    found, pmf = fit.plot.rootogram_table(), fit.predict().pmf()
    counts = pmf.columns.to_numpy()
    pmf *= (frame[["low"]].to_numpy() <= counts) & (counts <= frame[["high"]].to_numpy())
    spread = pmf.div(pmf.sum(axis=1), axis=0).sum()
    expected = np.histogram(counts, [*found["from"], 1e7], weights=spread)[0]
    np.testing.assert_allclose(found["observed"], expected, atol=1e-8)


def test_bars_run_from_the_truncation_to_the_top_code():
    fit = fits.fitted("censored(y, 4) ~ x", fits.table().query("y > 0"), truncate=1)
    found = fit.plot.rootogram_table(max_count=9)
    assert list(found.index) == ["1", "2", "3", "4+"]
    np.testing.assert_allclose(found[["observed", "expected"]], fit.frequencies())


def test_held_out_rows_are_checked_alone():
    new = fits.table().iloc[:30]
    assert fits.plain().plot.rootogram_table(new=new)["observed"].sum() == pytest.approx(30)
    assert sorted(fits.plain().plot.qq_table(new=new).index) == list(new.index)


def test_the_qq_plot_has_the_residuals_and_normal_order_statistics():
    fit = fits.plain()
    found = fit.plot.qq_table(seed=3, level=0.8)
    pd.testing.assert_series_equal(found["residual"], fit.residuals(seed=3).sort_values())
    simulated = np.sort(np.random.default_rng(1).normal(size=(4000, len(found))))
    for name, share in (("lower", 0.1), ("theoretical", 0.5), ("upper", 0.9)):
        below = (simulated < found[name].to_numpy()).mean(axis=0)
        assert np.abs(below - share).max() < 4.5 * np.sqrt(share * (1 - share) / 4000)
    drawn = fit.plot.qq(fits.axes(), seed=3).lines[-1].get_ydata()
    assert set(drawn) <= set(found["residual"])
    assert (min(drawn), max(drawn)) == (found["residual"].min(), found["residual"].max())


@pytest.mark.slow
def test_units_are_sampled_by_their_weights_and_the_figure_says_so():
    frame = fits.table().assign(n=lambda d: np.where(d.index < 40, 5000, 1000))
    plot = fits.fitted("y ~ x", frame, weights="n").plot
    found = plot.qq_table()
    assert len(found) == grids.MOST_ROWS
    assert stats.binomtest(int(np.sum(found.index < 40)), len(found), 0.5).pvalue > 1e-4
    assert "50,000 of 400,000" in plot.qq(fits.axes()).get_title("left")
    assert plot.rootogram_table()["observed"].sum() == pytest.approx(400_000)


def test_many_rows_and_draws_are_thinned(monkeypatch):
    monkeypatch.setattr(grids, "MOST_ROWS", 100)
    monkeypatch.setattr(grids, "CHECK_CELLS", 3000)
    found = fits.plain().plot.rootogram_table()
    np.testing.assert_allclose(found[["observed", "expected"]].sum(), 100)
    assert found.attrs == {"rows": "a random 100 of 240 observations", "draws": "30 of 60 draws"}


def test_max_count_is_for_counts():
    with pytest.raises(InputError, match="max_count"):
        fits.ordinal().plot.rootogram(max_count=3)


@pytest.mark.slow
@pytest.mark.parametrize("inches", [3, 6])
@pytest.mark.parametrize("first, width", [(0, 1), (0, 500), (7000, 100), (1_200_000, 20_000)])
def test_the_rootograms_ticks_do_not_collide(first, width, inches):
    starts = np.append(0, first + width * np.arange(1, 41))
    found = pd.DataFrame({"from": starts, "observed": 9, "expected": 9}, [f"{s}+" for s in starts])
    found.attrs = {"rows": ""}
    ax = diagnostics.draw_rootogram(Figure((inches, 3), layout="constrained").subplots(), found)
    ax.figure.draw_without_rendering()
    spans = sorted(tuple(label.get_window_extent().intervalx) for label in ax.get_xticklabels())
    assert len(spans) >= 2 and (np.diff(np.ravel(spans)) > 0).all()


@pytest.mark.slow
def test_many_categories_share_bars():
    frame = fits.table(150).assign(grade=np.arange(150) / 7)
    found = fits.fitted("grade ~ x", frame, family="ordinal").plot.rootogram_table()
    assert list(found["observed"]) == [10] * 15 and found.index[0] == "0 to 1.286"


def test_a_series_with_a_missing_month_keeps_a_dot_for_each():
    frame = fits.table(132).assign(month=np.arange(132)).drop(index=40)
    table = fits.fitted("y ~ month", frame, family="poisson").plot.check_table("month")
    assert list(table.index) == list(frame["month"])
