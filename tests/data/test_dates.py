"""Dates, timestamps and durations are numbers of days."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.dates import num2date
from matplotlib.figure import Figure

from stanbdctm import BdctmWarning, InputError, Model, load
from stanbdctm.cli import main
from tests.fitting import quick

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::stanbdctm.BdctmWarning")]

START = 18262  # 2020-01-01 is 50 years and 12 leap days after 1970 began.
N = np.arange(0, 360, 2)


@pytest.fixture(scope="module")
def data():
    y = np.random.default_rng(2).poisson(np.exp(0.5 + N / 300))
    return pd.DataFrame({"y": y, "day": pd.date_range("2020-01-01", periods=len(N), freq="2D")})


@pytest.fixture(scope="module")
def fit(data):
    return quick(Model("y ~ day", data), method="laplace")


def zoned(data, zone="Europe/Berlin"):
    return data.assign(day=data["day"].dt.tz_localize("UTC").dt.tz_convert(zone))


TIMES = {
    "seconds": lambda d: d.astype({"day": "datetime64[s]"}),
    "nanoseconds": lambda d: d.astype({"day": "datetime64[ns]"}),
    "zone": zoned,
    "offset": lambda d: zoned(d, datetime.timezone(datetime.timedelta(hours=-5))),
    "arrow": lambda d: zoned(d).convert_dtypes(dtype_backend="pyarrow"),
    "arrow date": lambda d: d.astype({"day": "date32[pyarrow]"}),
    "polars date": lambda d: pl.from_pandas(d).cast({"day": pl.Date}),
}
TEXT = {
    "text": lambda d: d.astype({"day": str}),
    "text with offsets": lambda d: zoned(d).astype({"day": str}),
    "objects": lambda d: d.assign(day=d["day"].dt.date),
    "categorical": lambda d: d.astype({"day": "category"}),
}


@pytest.mark.parametrize("storage", TIMES | TEXT)
def test_a_date_is_its_number_of_days(data, fit, storage):
    formula = "y ~ day" if storage in TIMES else "y ~ poly(day, 2) + s(day, k=5)"
    stored = (TIMES | TEXT)[storage](data)
    assert Model(formula, stored).stan_data == Model(formula, data.assign(day=START + N)).stan_data
    np.testing.assert_array_equal(*(fit.predict(d, draws=5).pmf() for d in (stored, data)))


@pytest.mark.parametrize("dtype", ["timedelta64[s]", "duration[ms][pyarrow]", object, str])
def test_a_duration_is_its_number_of_days(data, dtype):
    spans = data.assign(t=pd.to_timedelta(6 * N + 6, unit="h")).astype({"t": dtype})
    found = Model("y ~ center(t)", spans, exposure="t")
    plain = Model("y ~ center(t)", data.assign(t=(N + 1) / 4), exposure="t")
    assert found.stan_data == plain.stan_data


def test_dates_subtract_and_compare(data):
    found = Model('y ~ I(day - born) + I(day >= "2020-02-01")', data.assign(born="2019-12-31"))
    plain = Model("y ~ I(n + 1) + I(n >= 31)", data.assign(n=N))
    assert found.stan_data == plain.stan_data


def test_effects_plots_and_warnings_show_dates(data, fit):
    assert list(fit.effect("day")["day"].iloc[[0, -1]]) == list(data["day"].iloc[[0, -1]])
    ax = fit.plot.effect("day", ax=Figure().subplots())
    assert [num2date(x).strftime("%Y-%m") for x in ax.get_xlim()] == ["2019-12", "2020-12"]
    assert "2020" in ax.xaxis.get_major_formatter()(START + 100)
    with pytest.warns(BdctmWarning, match="training range, 2020-01-01 to 2020-12-24, in row 0"):
        fit.predict({"day": ["2021-06-01"]})


def test_a_contrast_takes_dates_in_any_form(fit):
    means = fit.predict({"day": [START + 31, START + 60]}).mean()
    for second in ("2020-03-01", datetime.date(2020, 3, 1), np.datetime64("2020-03-01")):
        found = fit.contrast({"day": pd.Timestamp("2020-02-01")}, {"day": second}, "mean")
        np.testing.assert_allclose(found["mean"].iloc[:2], means, rtol=1e-6)


def test_a_zone_is_saved_and_is_that_of_times_with_none(data, tmp_path):
    quick(Model("y ~ s(day, k=5)", zoned(data)), draws=20).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    assert str(fit.effect("s(day)")["day"].iloc[0]) == "2020-01-01 01:00:00+01:00"
    times = ["2020-07-01T10:00Z", "2020-07-01 12:00", pd.Timestamp("2020-07-01 12:00")]
    means = {fit.predict({"day": [time]}).mean().item() for time in [*times, START + 182 + 10 / 24]}
    assert max(means) == pytest.approx(min(means), rel=1e-9)


@pytest.mark.parametrize("term", ["C(day)", "(1 | day)"])
def test_a_date_is_one_level_in_any_form(data, term):
    waves = data.assign(day=np.resize(data["day"][:4], len(data)))
    fit = quick(Model(f"y ~ {term}", waves), draws=20)
    for name in ("text", "objects"):
        assert Model(f"y ~ {term}", TEXT[name](waves)).stan_data == fit.model.stan_data
    spelt = fit.predict({"day": ["2020-01-03", "2020-01-03T00:00:00"]}).mean()
    assert list(spelt) == pytest.approx([fit.predict(waves[1:2]).mean().item()] * 2)


@pytest.mark.parametrize("storage", ["text", "objects"])
def test_bare_text_stays_a_factor_but_is_refused_if_it_has_many_dates(data, storage):
    few, many = (TEXT[storage](data.assign(day=np.resize(data["day"][:n], 180))) for n in (4, 30))
    assert Model("y ~ day", few).stan_data == Model("y ~ C(day)", few).stan_data
    with pytest.raises(InputError, match=r"factor of 30 levels.*center\(day\) or s\(day\)"):
        Model("y ~ day", many)
    assert "C(day)" in Model("y ~ C(day)", many).priors


@pytest.mark.parametrize("bad", ["2020-02-30", "soon", "17"])
def test_a_stray_value_among_dates_is_named(data, bad):
    text = data.astype({"day": str})
    text.loc[7, "day"] = bad
    with pytest.raises(InputError, match=rf"day should hold dates, but has '{bad}' \(row 7\)"):
        Model("y ~ s(day)", text)


def test_dates_are_never_taken_for_other_numbers(data):
    with pytest.raises(InputError, match="year first"):
        Model("y ~ s(day)", data.assign(day=data["day"].dt.strftime("%d/%m/%Y")))
    with pytest.raises(InputError, match="should hold numbers, but has '2020-01-01'"):
        Model("y ~ x", data.assign(x=["2020-01-01", *N[1:]]))
    with pytest.raises(InputError, match="day must hold counts, but has dates"):
        Model("day ~ y", data)
    with pytest.raises(InputError, match="x holds dates, which it did not in the training rows"):
        quick(Model("y ~ x", data.assign(x=N)), method="laplace").predict({"x": data["day"]})


def test_the_command_reads_dates_from_a_csv_file(data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "days.csv", index=False)
    fit = quick(Model("y ~ center(day)", data), method="laplace")
    fit.save(tmp_path / "fit")
    main(["predict", str(tmp_path / "fit"), str(path), "--mean"])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed["mean"], fit.predict().mean())
    main(["code", str(path), "--formula", "y ~ center(day)"])
    assert capsys.readouterr().out == fit.model.stan_code
