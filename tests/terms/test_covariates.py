"""Covariates as people really have them."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.special import expit

from stanbdctm import BdctmWarning, InputError, Model
from stanbdctm.records import record_of
from tests.fitting import quick

ROWS = 300
FORMULA = "y ~ x + n + flag + arm + (1 | site)"


@pytest.fixture
def data():
    random = np.random.default_rng(5)
    x = random.normal(size=ROWS).round(3)
    return pd.DataFrame(
        {
            "y": random.poisson(np.exp(0.7 + 0.4 * x)),
            "x": x,
            "n": random.integers(0, 30, ROWS),
            "flag": random.random(ROWS) < 0.4,
            "arm": np.resize(["placebo", "low", "high", "low"], ROWS),
            "site": random.choice(list("qwertyui"), ROWS),
        }
    )


def assert_same_model(one, other):
    """The same program, data and labels, so one seed gives the same results."""
    assert one.stan_code == other.stan_code
    assert one.stan_data == other.stan_data
    assert (
        record_of(one).design.shift[0].design.columns.names
        == record_of(other).design.shift[0].design.columns.names
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("absent", "dtype"),
    [
        (np.nan, float),
        (None, object),
        (pd.NA, object),
        (pd.NA, "Float64"),
        (None, "double[pyarrow]"),
    ],
)
def test_missing_values_are_counted_or_dropped_together(data, absent, dtype):
    holed = data.astype({"x": dtype, "y": "Int64"})
    holed.loc[[3, 7], "x"], holed.loc[[7, 8, 9], "arm"], holed.loc[20, "y"] = absent, None, pd.NA
    report = r"1 in 'y' \(row 20\); 2 in 'x' \(rows 3, 7\); 3 in 'arm' \(rows 7, 8, 9\)"
    with pytest.raises(InputError, match=report + '.*missing="drop"'):
        Model(FORMULA, holed)
    with pytest.warns(BdctmWarning, match="Dropped 5 of 300 rows.*" + report):
        dropped = Model(FORMULA, holed, missing="drop")
    assert_same_model(dropped, Model(FORMULA, data.drop([3, 7, 8, 9, 20])))
    assert "5 dropped" in repr(dropped)


def test_one_mask_covers_every_part_of_the_model(data):
    holed = data.assign(w=1.0).astype({"n": float})
    holed.loc[0, "n"], holed.loc[1, "w"], holed.loc[2, "arm"] = np.nan, np.nan, None
    with pytest.warns(BdctmWarning, match="Dropped 3 of"):
        model = Model("y ~ x", holed, hurdle="~ n", scale="~ arm", weights="w", missing="drop")
    assert list(model.data.index) == list(range(3, ROWS))


def test_a_nan_that_arrow_does_not_count_as_missing_is_missing(data):
    x = pd.arrays.ArrowExtensionArray(pa.array([np.nan, *data["x"][1:]], from_pandas=False))
    with pytest.raises(InputError, match="1 in 'x'"):
        Model("y ~ x", data.assign(x=x))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_unused_columns_never_matter(data, convert):
    junk = data.assign(empty=np.nan, when=pd.Timestamp(0), lists=[[1, 2]] * ROWS, huge=np.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("error", BdctmWarning)
        assert_same_model(Model(FORMULA, convert(junk)), Model(FORMULA, data))


DICTIONARY = pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
STORAGE = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.astype({"arm": DICTIONARY, "site": DICTIONARY}),
    "categorical": lambda d: d.astype({"arm": "category", "site": "category"}),
    "unused category": lambda d: d.assign(
        arm=pd.Categorical(d["arm"], ["absent", "high", "low", "placebo"])
    ),
    "narrow": lambda d: d.astype({"y": "uint8", "n": "int8"}),
    "object": lambda d: d.astype(object),
    "numbers as text": lambda d: d.astype({"x": str, "n": str, "y": str}),
    "decimal": lambda d: d.assign(x=[Decimal(str(v)) for v in d["x"]]),
    "repeated index": lambda d: d.set_axis([0] * ROWS),
    "unsorted index": lambda d: d.set_axis(d.index[::-1]),
    "two-level index": lambda d: d.set_index(["site", "arm"], drop=False),
    "dict": lambda d: d.to_dict("list"),
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).cast({"arm": pl.Categorical}),
    "arrow": lambda d: pa.Table.from_pandas(d),
    "arrow batch": lambda d: pa.RecordBatch.from_pandas(d),
    "arrow encoded": lambda d: pa.table(
        d.to_dict("list") | {"arm": pa.array(list(d["arm"])).dictionary_encode()}
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGE)
def test_storage_does_not_change_the_model(data, storage):
    assert_same_model(Model(FORMULA, STORAGE[storage](data)), Model(FORMULA, data))


def test_storage_does_not_change_predictions(data):
    fit = quick(Model(FORMULA, data))
    plain = fit.predict(data, draws=5).pmf().to_numpy()
    for name, convert in STORAGE.items():
        found = fit.predict(convert(data), draws=5).pmf()
        np.testing.assert_array_equal(found, plain, err_msg=name)
        if "index" in name:
            assert found.index.equals(convert(data).index)


def test_polars_and_arrow_declare_order_and_missing_values():
    order, y = ["low", "mid", "high"], ["high", "low", "mid", "low"]
    codes = pa.array([order.index(value) for value in y])
    for table in (
        pl.DataFrame({"y": y, "x": [1, 2, 5, None]}, {"y": pl.Enum(order), "x": pl.Int64}),
        pa.table(
            {"y": pa.DictionaryArray.from_arrays(codes, order, ordered=True), "x": [1, 2, 5, None]}
        ),
    ):
        assert "low < mid < high" in repr(Model("y ~ 1", table, family="ordinal"))
        with pytest.raises(InputError, match=r"1 in 'x' \(row 3\)"):
            Model("y ~ x", table, family="ordinal")


def test_the_callers_table_is_neither_changed_nor_shared(data):
    before = data.copy()
    model = Model(FORMULA, data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, "x"] = 0.0
    assert_same_model(model, Model(FORMULA, before))


@pytest.mark.parametrize("term", ["x", "s(x)", "I(x**2)", "offset(x)", "(0 + x | site)"])
def test_a_stray_word_among_numbers_is_named(data, term):
    data = data.astype({"x": object})
    data.loc[41, "x"] = "unknown"
    with pytest.raises(InputError, match=r"x should hold numbers, but has 'unknown' \(row 41\)"):
        Model(f"y ~ {term}", data)


@pytest.mark.parametrize("term", ["x", "s(x)", "center(x)", "bs(x, 4)", "offset(x)"])
def test_an_infinite_covariate_is_named(data, term):
    data.loc[41, "x"] = np.inf
    with pytest.raises(InputError, match=r"x.* is infinite or undefined in row 41\."):
        Model(f"y ~ {term}", data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        ("doctor visits", "2nd dose", "âge du père", "a */ b", "clinic (id)"),
        ("target", "real", "vector", "data", "for"),
        ("y ~ z", "a + b", "line\nbreak", 'it\'s "so"', "{{ 1 }} | 日本"),
    ],
)
def test_any_name_works_and_appears_unchanged(data, names):
    y, x, n, flag, site = (f"Q({name!r})" for name in names)
    renamed = data.rename(columns=dict(zip(["y", "x", "n", "flag", "site"], names, strict=True)))
    fit = quick(Model(f"{y} ~ {x} + s({n}, k=5) + {flag} + (1 | {site})", renamed), draws=20)
    plain = quick(Model("y ~ x + s(n, k=5) + flag + (1 | site)", data), draws=20)
    np.testing.assert_array_equal(fit.summary(), plain.summary())
    assert {x, f"{flag}[T.True]", f"sd(1 | {site})"} <= set(fit.summary().index)
    assert fit.effect(f"s({n})").columns[0] == names[2]
    assert fit.predict(renamed[:2]).pmf().columns.name == names[0]


def test_names_that_python_would_fold_together_stay_apart(data):
    renamed = data.rename(columns={"x": "Nº", "n": "No"})
    assert Model("y ~ Nº", renamed).stan_data == Model("y ~ x", data).stan_data


def test_words_that_python_reserves_are_names(data):
    renamed = data.rename(columns={"y": "yield", "x": "import", "n": "class"})
    renamed["from"] = np.where(data["flag"], "class", "from")
    model = Model("yield ~ I(import**2) + np.log1p(class) + I(from == 'class')", renamed)
    assert model.stan_data == Model("y ~ I(x**2) + np.log1p(n) + flag", data).stan_data


@pytest.mark.parametrize(
    ("formula", "options", "nearest"),
    [
        ("y ~ flga", {}, "flag"),
        ("Y ~ x", {}, "y"),
        ("y ~ x + (1 | sites)", {}, "site"),
        ("y ~ x", {"hurdle": "~ Arm"}, "arm"),
        ("y ~ x", {"weights": "N"}, "n"),
        ("y ~ ofset(x)", {}, "offset"),
        ("y ~ np.lgo(n)", {}, "log"),
        ("y ~ flag", {"priors": {"flg": "normal(0, 1)"}}, "flag"),
        ("y ~ x", {"link": "logti"}, "logit"),
    ],
)
def test_a_misspelling_gets_the_nearest_name(data, formula, options, nearest):
    with pytest.raises(InputError, match=f"Did you mean '{nearest}'"):
        Model(formula, data, **options)


def test_units_do_not_change_predictions(data):
    other = data.assign(x=data["x"] * 1e7 + 5e8, n=data["n"] + 1990)
    fits = [quick(Model("y ~ x + s(n, k=6)", table), draws=500) for table in (data, other)]
    one, two = (fit.summary().loc["x"] for fit in fits)
    error = np.sqrt(1 / one["ess_bulk"] + 1 / two["ess_bulk"])
    assert abs(one["mean"] - two["mean"] * 1e7) < 4 * error * one["sd"]
    # No probability has a posterior sd above 0.1 with 300 rows.
    np.testing.assert_allclose(*(fit.predict().pmf() for fit in fits), atol=4 * error * 0.1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + one", "one is constant"),
        ("x + word", "word is constant"),
        ("x + s(one)", r"s\(one\).*Remove"),
        ("x + n + total", "total is collinear with 'x', 'n'"),
        ("arm + low", r"low\[T.True\] is collinear with 'arm\[T.low\]'"),
        ("x + s(twice)", r"s\(twice\) is collinear with 'x'"),
    ],
)
def test_a_constant_or_collinear_column_is_named(data, terms, message):
    extra = {"total": data["x"] + data["n"], "low": data["arm"] == "low", "twice": 2 * data["x"]}
    with pytest.raises(InputError, match=message):
        Model(f"y ~ {terms}", data.assign(one=0.1, word="a", **extra))


@pytest.mark.parametrize("terms", ["0 + arm + x", "arm + x - 1", "-1 + arm + x", "1 + arm + x + 0"])
def test_the_thresholds_hold_the_intercept(data, terms):
    found, plain = Model(f"y ~ {terms}", data), Model("y ~ arm + x", data)
    assert found.stan_data == plain.stan_data
    assert found.priors == plain.priors


@pytest.mark.slow
@pytest.mark.parametrize("hurdle", [None, "~ arm"])
def test_a_level_with_only_zeros_has_a_finite_posterior(data, hurdle):
    data.loc[data["arm"] == "placebo", "y"] = 0
    fit = Model("y ~ arm", data, hurdle=hurdle).fit(seed=1, engine="embedded", progress=False)
    assert fit.problems == []
    assert (fit.summary()[["lower", "upper"]].abs() < 100).all(axis=None)
    assert fit.predict({"arm": ["placebo"]}).pmf().loc[0, 0] > 0.95


@pytest.mark.slow
def test_complete_separation_has_a_finite_posterior(data):
    model = Model("y ~ x", data.assign(y=np.digitize(data["x"], [-0.5, 0.5])), family="ordinal")
    fit = model.fit(seed=1, engine="embedded", progress=False)
    assert 5 < fit.summary().loc["x", "lower"] < fit.summary().loc["x", "upper"] < 1000
    assert (np.diag(fit.predict({"x": [-1, 0, 1]}).pmf()) > 0.99).all()
    assert fit.problems == []


@pytest.mark.parametrize("distinct", [2, 3])
def test_a_smooth_of_too_few_values_says_what_to_write(data, distinct):
    with pytest.raises(InputError, match=r"Write n or C\(n\) instead"):
        Model("y ~ s(n)", data.assign(n=data["n"] % distinct))


@pytest.mark.parametrize("shape", ["five values", "long tail"])
@pytest.mark.slow
def test_an_awkward_smooth_fits(shape):
    random = np.random.default_rng(8)
    if shape == "five values":
        z, points, curve = random.integers(0, 5, 600), np.arange(5), lambda z: 1.5 * np.sin(z)
    else:
        z, points, curve = random.lognormal(0, 2, 600), np.exp([-3, 0, 2]), lambda z: np.log(z) / 2
    data = pd.DataFrame({"z": z, "y": np.digitize(curve(z) + random.logistic(size=600), [-1, 1])})
    model = Model("y ~ s(z)", data, family="ordinal")
    fit = model.fit(seed=1, engine="embedded", progress=False)
    assert fit.problems == []
    # Each point rests on about 120 rows.
    error = np.sqrt(0.25 / 120)
    cdf = fit.predict({"z": points}).cdf()[0]
    np.testing.assert_allclose(cdf, expit(-1 - curve(points)), atol=3 * error)
