"""Values that are probably not data are refused, and `missing_values=` removes them."""

import io
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmWarning, InputError, Model, load, read_table
from stanbdctm.cli import main
from tests.fitting import quick

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.BdctmWarning")

ROWS, SLOPE = 600, 1.05
WORDS = ["never", "rarely", "sometimes", "often", "always"]


@pytest.fixture
def data():
    random = np.random.default_rng(4)
    x = random.normal(size=ROWS)
    return pd.DataFrame(
        {
            "x": x,
            "rating": 1 + np.digitize(SLOPE * x + random.logistic(size=ROWS), [-2, -0.7, 0.7, 2]),
            "y": random.poisson(np.exp(1 + 0.4 * x)),
            "age": random.integers(18, 90, ROWS),
            "income": random.lognormal(10, 1, ROWS).round(),
            "region": random.choice(["North", "South", "East"], ROWS),
        }
    )


def soiled(data, column, code, rows=12):
    return data.assign(**{column: [code] * rows + list(data[column][rows:])})


def dropping(formula, data, codes, **options):
    with pytest.warns(BdctmWarning, match="Dropped .* by missing_values="):
        return Model(formula, data, missing_values=codes, missing="drop", **options)


@pytest.mark.parametrize(
    ("column", "code", "rows"),
    [
        *(("rating", code, 12) for code in (99, -9, 9, 98)),
        ("rating", 99, 1),
        ("y", 999, 3),
        *(("age", code, 5) for code in (-1, -9, -99, 999, 9999)),
        ("income", -9, 1),
        ("x", -99, 1),
        ("x", 99.9, 4),
        ("y", 99, 20),
    ],
)
def test_a_missing_code_is_named_and_its_remedy_works(data, column, code, rows):
    family, response = ("count", "y") if column == "y" else ("ordinal", "rating")
    formula, dirty = f"{response} ~ x + age + income + region", soiled(data, column, code, rows)
    advice = re.escape(f"missing_values={ {column: [code]} }")
    with pytest.raises(
        InputError, match=rf"{column} has {code!r} \({rows} of 600: rows? 0.*{advice}"
    ):
        Model(formula, dirty, family)
    assert len(Model(formula, dirty, family, missing_values={column: []}).data) == ROWS
    found = dropping(formula, dirty, {column: [code]}, family=family)
    assert found.stan_data == Model(formula, data[rows:], family).stan_data


def test_a_heap_of_nines_just_past_the_other_values_is_a_code(data):
    with pytest.raises(InputError, match=r"age has 99 \(12 of"):
        Model("y ~ age", soiled(data.query("age < 75"), "age", 99))


def test_one_error_names_every_column_and_a_code_that_a_list_leaves_out(data):
    dirty = soiled(soiled(soiled(data, "y", 98, 20), "y", 99), "age", -9, 30)
    with pytest.raises(InputError, match=r"(?s)y has 98, 99.*age has -9"):
        Model("y ~ age", dirty)
    with pytest.raises(InputError, match=r"y has 98 .*\{'y': \[99, 98\]\}.*blank 99"):
        dropping("y ~ x", dirty, {"y": [99]})
    assert len(Model("y ~ age", dirty, missing_values=[]).data) == ROWS


def test_a_non_answer_is_a_level_of_a_factor_but_has_no_rank(data):
    dirty = soiled(data, "region", "Refused")
    assert "region" in Model("y ~ region", dirty).priors
    formula = "y ~ mo(region, levels=['East', 'North', 'South', 'Refused'])"
    with pytest.raises(InputError, match="region has 'Refused'.*missing_values="):
        Model(formula, dirty)
    Model(formula, dirty, missing_values={"region": []})


def labelled(rows, labels, folder):
    rows.astype("int32").to_stata(folder / "a.dta", value_labels=labels)
    return read_table(folder / "a.dta")


def test_a_files_labels_show_codes_that_the_numbers_do_not(data, tmp_path):
    rows = labelled(soiled(data[["y", "age"]], "age", 90), {"age": {90: "Refused"}}, tmp_path)
    with pytest.raises(InputError, match=r"age has 90 = 'Refused' \(12 of.*\{'age': \[90\]\}"):
        Model("y ~ age", rows)
    assert len(dropping("y ~ age", rows, {"age": [90]}).data) == ROWS - 12
    assert len(Model("y ~ age", rows, missing_values={"age": []}).data) == ROWS


def test_a_labelled_top_code_names_censored_which_gives_the_true_ratio(tmp_path):
    arm = np.arange(800) % 2
    y = np.minimum(np.random.default_rng(1).poisson(4 * 2.0**arm), 8)
    rows = labelled(pd.DataFrame({"arm": arm, "y": y}), {"y": {8: "8 or more"}}, tmp_path)
    with pytest.raises(InputError, match=r"y = 8 as '8 or more'.*censored\(y, 8\)"):
        Model("y ~ arm", rows, "poisson")
    Model("y ~ arm", rows, "poisson", missing_values={"y": []})
    effect = quick(Model("censored(y, 8) ~ arm", rows, "poisson"), method="laplace").summary()
    assert abs(effect.loc["arm", "mean"] - np.log(2)) < 3 * effect.loc["arm", "sd"]


@pytest.mark.parametrize("word", ["Suppressed", "<10", "*"])
def test_suppressed_counts_name_interval_which_gives_the_true_mean(word):
    y = np.random.default_rng(1).poisson(12, 300)
    with pytest.raises(InputError, match=rf"has '{re.escape(word)}'.*interval\(low, high\)"):
        Model("y ~ 1", {"y": np.where(y < 10, word, y.astype(str))})
    ranges = {"low": np.where(y < 10, 0, y), "high": np.where(y < 10, 9, y)}
    mean = quick(Model("interval(low, high) ~ 1", ranges, "poisson"), method="laplace").average()
    assert abs(mean["mean"].item() - 12) < 3 * mean["sd"].item()


def test_words_among_counts_and_flags_name_the_way_on(data):
    with pytest.raises(InputError, match=r"has '10\+'.*censored\(y, 10\)"):
        Model("y ~ x", soiled(data, "y", "10+"))
    for sides in (["none", "right", "left"], [0, 1, -1]):
        with pytest.raises(InputError, match=r'side == "right".*interval\(low, high\)'):
            Model("censored(y, side) ~ x", data.assign(side=np.resize(sides, ROWS)))
    Model('censored(y, side == "right") ~ x', data.assign(side=["none", "right"] * (ROWS // 2)))


def test_without_its_codes_a_rating_has_the_true_slope(data):
    model = dropping("rating ~ x", soiled(data, "rating", 99, 90), [99], family="ordinal")
    summary = quick(model, method="laplace").summary()
    assert summary.index[-1] == "threshold[4|5]"
    assert abs(summary.loc["x", "mean"] - SLOPE) < 3 * summary.loc["x", "sd"]


@pytest.mark.parametrize("word", ["Don't know", "Don’t know", "Refused", "No answer", "Not sure"])
def test_a_category_that_is_no_answer_is_named_and_removed(data, word):
    def rated(codes, levels):
        return data.assign(rating=pd.Categorical.from_codes(codes - 1, levels, ordered=True))

    dirty = rated(soiled(data, "rating", 6)["rating"], [*WORDS, word])
    with pytest.raises(InputError, match=f"rating has .{word}.*missing_values="):
        Model("rating ~ x", dirty, "ordinal")
    Model("rating ~ x", dirty, "ordinal", missing_values={"rating": []})
    clean = Model("rating ~ x", rated(data["rating"], WORDS)[12:], "ordinal")
    assert dropping("rating ~ x", dirty, word, family="ordinal").stan_data == clean.stan_data
    unused = Model("rating ~ x", dirty[12:], "ordinal", missing_values=[word])
    assert unused.stan_data == clean.stan_data


@pytest.mark.parametrize("dtype", [float, "float32", "Int64", "int64[pyarrow]", str, "category"])
@pytest.mark.parametrize("code", [999, 999.0, "999"])
def test_a_code_matches_however_it_is_stored(data, dtype, code):
    dirty = soiled(data, "age", 999).astype({"age": dtype})
    assert list(dropping("y ~ center(age)", dirty, [code]).data.index) == list(range(12, ROWS))


def test_listed_levels_lose_their_codes(data):
    formula = 'rating ~ C(region, levels=["South", "North", "East"%s])'
    options = {"family": "ordinal", "levels": [1, 2, 3, 4, 5, 9], "missing_values": [9, "Refused"]}
    found = Model(formula % ', "Refused"', data, **options)
    assert found.stan_data == Model(formula % "", data, "ordinal").stan_data


def test_other_kinds_of_code(data):
    single = soiled(data, "x", 99.9).astype({"x": "float32"})
    assert len(dropping("y ~ x", single, [99.9]).data) == ROWS - 12
    assert dropping("y ~ age", soiled(data, "age", "n.k."), "n.k.").data["age"].dtype == np.int64
    days = data.assign(day=pd.to_datetime(data["age"], unit="D"))
    days = soiled(days, "day", pd.Timestamp("1900-01-01"))
    assert len(dropping("y ~ day", days, ["1900-01-01"]).data) == ROWS - 12
    flags = Model("y ~ old", data.assign(old=data["age"] > 50), missing_values={"old": [0, 1]})
    assert len(flags.data) == ROWS


def test_codes_apply_to_their_own_column_and_follow_missing(data):
    dirty = soiled(data, "y", 50)
    assert (dirty["age"][12:] == 50).any()
    assert len(dropping("y ~ age", dirty, {"y": 50, "income": [0]}).data) == ROWS - 12
    with pytest.raises(InputError, match=r"12 in 'y' \(rows 0, 1.*missing=\"drop\""):
        Model("y ~ age", dirty, missing_values={"y": [50]})
    with pytest.raises(InputError, match="missing_values= names 'aeg'.*Did you mean 'age'"):
        Model("y ~ age", dirty, missing_values={"aeg": [50]})
    with pytest.raises(InputError, match="missing_values= is a list"):
        Model("y ~ age", dirty, missing_values=[[98, 99]])


def test_a_saved_fit_refuses_codes_in_new_rows(data, tmp_path):
    model = Model("y ~ age", data, missing_values={"age": [-9], "y": np.array([999])})
    quick(model, method="laplace").save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    with pytest.raises(InputError, match=r"1 in 'age' \(row 1\), 1 of them by missing_values="):
        fit.predict({"age": [30, -9]})
    with pytest.raises(InputError, match="1 in 'y'"):
        fit.score({"age": [30], "y": [999]})


@pytest.mark.parametrize("codes", ["-9 999", "y=998,999 age=-9", "y=999 --missing-values -9"])
@pytest.mark.filterwarnings("default::stanbdctm.BdctmWarning")
def test_the_flag(data, tmp_path, capsys, codes):
    soiled(soiled(data, "y", 999), "age", -9, 20).to_csv(path := tmp_path / "dirty.csv")
    flags = f"--formula y~age --show data --missing drop --missing-values {codes}"
    main(["code", str(path), *flags.split()])
    assert json.loads(capsys.readouterr().out) == Model("y ~ age", data[20:]).stan_data


@pytest.mark.parametrize(
    ("column", "value", "formula", "way_out"),
    [
        ("y", 99, "y~age", "--formula y~age --missing-values y="),
        ("region", "north", "y~region", "--formula y~I(region)"),
    ],
)
def test_the_command_refuses_too_and_has_the_way_out(
    data, tmp_path, capsys, column, value, formula, way_out
):
    soiled(data, column, value).to_csv(path := tmp_path / "dirty.csv")
    assert main(["code", str(path), "--formula", formula]) != 0
    assert repr(value) in capsys.readouterr().err
    assert main(["code", str(path), *way_out.split()]) == 0


def test_codes_with_value_labels_stay_numbers_in_new_rows(data, tmp_path, capsys):
    labels = {"rating": dict(enumerate(WORDS, 1))}
    data.to_stata(path := tmp_path / "new.dta", value_labels=labels)
    with pytest.raises(InputError, match="rating should hold numbers.*code_columns="):
        Model("y ~ s(rating)", read_table(path))
    fit = quick(Model("y ~ rating", data), method="laplace")
    fit.save(tmp_path / "fit")
    main(["predict", str(tmp_path / "fit"), str(path), "--mean"])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed["mean"], fit.predict().mean())


@pytest.mark.parametrize("term", ["region", "C(region)", "(1 | region)", "s(x, by=region)"])
def test_spellings_are_named(data, term):
    dirty = soiled(soiled(data, "region", "north"), "region", "north ", 5)
    with pytest.raises(InputError, match=r"region has labels .*'North', 'north', 'north '.* I\("):
        Model(f"y ~ {term}", dirty)
    Model("y ~ " + re.sub(r"C\(region\)|region", r"I(\g<0>)", term), dirty)


def test_stated_levels_are_taken_as_they_are(data):
    dirty, levels = soiled(data, "region", "north"), ["East", "North", "north", "South"]
    assert len(Model(f"y ~ C(region, levels={levels})", dirty).data) == ROWS
    assert len(Model("region ~ x", dirty, "ordinal", levels=levels).data) == ROWS


def panel(people, waves):
    random, person = np.random.default_rng(1), np.arange(people * waves) // waves
    x = random.normal(size=len(person))
    latent = x + random.normal(size=people)[person] + random.logistic(size=len(person))
    return pd.DataFrame({"id": person, "x": x, "y": np.digitize(latent, [-1.5, 0, 1.5])})


def test_a_dummy_for_each_person_in_a_short_ordinal_panel_names_a_group_term():
    with pytest.raises(InputError, match=r"100 levels with 3 rows each.*\(1 \| id\)"):
        Model("y ~ x + C(id)", panel(100, 3), "ordinal")
    Model("y ~ x + C(id)", panel(100, 3), "ordinal", priors={"C(id)": "normal(0, 1)"})
    Model("y ~ x + C(id)", panel(100, 3), "poisson")
    Model("y ~ x + C(id)", panel(20, 12), "ordinal")
    Model("y ~ x + C(id)", panel(20, 2).assign(n=50), "ordinal", weights="n")
    slope = quick(Model("y ~ x + (1 | id)", panel(100, 3), "ordinal")).summary().loc["x"]
    assert abs(slope["mean"] - 1) < 3 * slope["sd"]


@pytest.mark.parametrize("top", [4, 5, 6, 7, 10])
def test_ratings_are_not_counts(data, top):
    rated = data.assign(y=pd.qcut(data["x"], top, labels=False) + 1)
    with pytest.warns(BdctmWarning, match=f'y runs from 1 to {top} .*family="ordinal"'):
        Model("y ~ age", rated)
    Model("y ~ age", rated, family="ordinal")
    Model("y ~ age", rated, truncate=1)


@pytest.mark.parametrize("terms", ["1", "region", "x", "age + region"])
def test_weights_that_sum_to_a_population(data, terms):
    with pytest.warns(BdctmWarning, match="900,000 over 600.*identical rows.*survey_weights='w'"):
        Model(f"y ~ {terms}", data.assign(w=np.resize([1000, 2000], ROWS)), weights="w")


def test_a_large_cross_table_is_no_survey(housing):
    census = housing.assign(Freq=housing["Freq"] * 1000)
    for terms in ("Infl + Type + Cont", "Infl"):
        Model(f"Sat ~ {terms}", census, "ordinal", levels=["Low", "Medium", "High"], weights="Freq")


def test_a_smooth_by_codes_suggests_a_factor(data):
    coded = data.assign(k=data["age"] % 2 + 1, treated=data["age"] % 2)
    with pytest.raises(InputError, match=r"k holds 1, 2.*by=C\(k\)"):
        Model("y ~ s(x, by=k)", coded)
    for terms in ("s(x, by=C(k))", "s(x, by=I(k))", "s(x, by=treated)", "s(x, by=age)"):
        Model(f"y ~ {terms}", coded)


@pytest.mark.parametrize(
    "values",
    [
        range(100),
        range(-9, 10),
        [-1, 0, 1],
        [-1, 1],
        [-1, 0, 1, 2, 3, 4],
        [0, 1, 3, 9],
        [0, 25, 50, 75, 99],
        [1997, 1998, 1999],
        [92, 95, 99],
        ["AA", "Aa", "aa"],
        ["A+", "A-", "A", "1-2", "12"],
        ["white", "black", "unknown"],
    ],
    ids=str,
)
def test_ordinary_covariates_get_no_warning(data, values):
    Model("y ~ z", data.assign(z=np.resize(list(values), ROWS)))


def test_a_code_that_the_formula_deals_with_gets_no_warning(data):
    Model("y ~ I(age == 999) + np.where(age == 999, 0, age)", soiled(data, "age", 999))
    Model("censored(y, 99) ~ C(rating)", soiled(soiled(data, "y", 99), "rating", 99))


def test_simulated_counts_are_not_refused_and_seldom_get_a_warning():
    random = np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for mean in np.geomspace(0.3, 30, 25):
            Model("y ~ 1", {"y": 1 + random.poisson(mean, 300)})
            Model("y ~ 1", {"y": random.negative_binomial(0.3, 0.3 / (0.3 + mean), 300)})
    assert len(caught) <= 1


@pytest.mark.parametrize(
    ("positive", "negative"),
    [("{}", "({})"), ("{}", "{}-"), ("${}", "-${}"), ("{} %", "-{} %"), ("{}kg", "-{} kg")],
)
def test_amounts_written_as_text_are_not_silently_a_factor(data, positive, negative):
    sizes = (data["x"] - 0.5).round(1)
    data["size"] = [(negative if size < 0 else positive).format(abs(size)) for size in sizes]
    with pytest.raises(InputError, match=r"as text, so it would be a factor .* write C\(size\)"):
        Model("y ~ size", data)
    Model("y ~ C(size)", data)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y"])
def test_dates_in_other_spellings_are_not_silently_a_factor(data, form):
    data["day"] = pd.to_datetime(data["age"], unit="D").dt.strftime(form)
    with pytest.raises(InputError, match=r"day holds dates .*pd.to_datetime.* write C\(day\)"):
        Model("y ~ day", data)
    Model("y ~ C(day)", data)


@pytest.mark.parametrize("form", ["{0}A", "site {0}", "{0}-{1}", "0{0}"])
def test_labels_with_a_number_in_them_are_a_factor(data, form):
    data["code"] = [form.format(i % 20, i % 20 + 5) for i in range(ROWS)]
    assert "code" in str(Model("y ~ code", data))
