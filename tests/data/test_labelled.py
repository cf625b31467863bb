"""Stata, SPSS and R files. R wrote those in saved/, and pandas writes the others."""

import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model, arguments, read_table
from stanbdctm.cli import main
from stanbdctm.data.table import non_answers, top_code
from stanbdctm.errors import BdctmWarning, InputError
from stanbdctm.records import record_of

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.errors.BdctmWarning")

SAVED = Path(__file__).parent / "saved"
SURVEYS = ["survey.dta", "survey.sav", "survey.zsav", "survey.rds"]
AGREE = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
LIKERT = dict(enumerate(AGREE, 1))


def listed(column):
    return [None if pd.isna(value) else value for value in column]


def days(*texts):
    return [text and pd.Timestamp(text) for text in texts]


@pytest.fixture
def coded(tmp_path):
    def coded(values, labels, **options):
        path = tmp_path / "coded.dta"
        pd.DataFrame({"x": values}).to_stata(path, value_labels={"x": labels}, version=118)
        return read_table(path, **options)["x"]

    return coded


@pytest.mark.parametrize("name", [*SURVEYS, "survey.json", "survey.sas7bdat.gz", "survey.xpt"])
def test_plain_columns_and_dates(name):
    table = read_table(SAVED / name, na="Refused")
    assert (table.index.name, table.index[0]) == ("line", 1)
    assert table["visits"].dtype == np.int64
    assert table["visits"].tolist() == [0, 3, 1, 12, 2, 0]
    assert listed(table["dose"]) == [0.5, None, -1250.25, 2, 1, 3]
    assert listed(table["city"])[:3] == ["Zürich", "New York", None]
    assert listed(table["day"])[:3] == days("2024-02-29", "1959-12-31", None)
    assert table["seen"].iloc[1] == pd.Timestamp("2024-02-29 13:45:11")


@pytest.mark.parametrize("name", [*SURVEYS, "stata8.dta"])
def test_a_rating_is_in_code_order_without_its_missing_codes(name):
    trust = read_table(SAVED / name, columns=["trust"])["trust"]
    assert trust.dtype == pd.CategoricalDtype(AGREE, ordered=True)
    assert listed(trust) == [AGREE[4], AGREE[0], None, AGREE[1], AGREE[3], None]
    codes = read_table(SAVED / name, columns=["trust"], code_columns=["trust"])["trust"]
    assert listed(codes) == [5, 1, None, 2, 4, None]


@pytest.mark.slow
@pytest.mark.parametrize("name", SURVEYS)
def test_numbers_with_a_few_labels_stay_numbers(name):
    table = read_table(SAVED / name)
    assert non_answers(table, "age") == {99: "Refused"}
    assert table["age"].tolist() == [34, 99, 71, 18, 45, 52]
    assert table["left"].tolist() == [0, 3, 10, 5, 8, 2]
    for na in ("Refused", 99):
        assert listed(read_table(SAVED / name, na=na)["age"]) == [34, None, 71, 18, 45, 52]


@pytest.mark.parametrize("name", ["survey.sav", "survey.rds"])
def test_text_codes_have_labels_and_no_order(name):
    sex = read_table(SAVED / name, columns=["sex"])["sex"]
    assert listed(sex)[:3] == ["Male", "Female", None]
    assert not sex.cat.ordered


def test_statas_calendars():
    table = read_table(SAVED / "survey.dta", columns=[]).loc[2:4]
    assert listed(table["european"]) == days("1960-02-23", "1959-12-31", None)
    assert listed(table["week"]) == days("1961-01-08", "1959-12-24", None)
    assert listed(table["month"]) == days("1964-06-01", "1959-12-01", None)
    assert listed(table["quarter"]) == days("1973-04-01", "1959-10-01", None)
    assert listed(table["half"]) == days("1986-07-01", "1959-07-01", None)


def test_rs_kinds_of_column():
    with pytest.warns(BdctmWarning, match="'nested' are left out"):
        table = read_table(SAVED / "kinds.rds")
    assert {name: listed(column) for name, column in table.items()} == {
        "Unnamed: 0": ["Ohio", "Utah", "Iowa"],
        "id": [1, 2, 3],
        "rating": ["high", None, "low"],
        "arm": ["b", None, "a"],
        "ok": [True, None, False],
        "spelt": ["1.5", None, "3"],
        "latin": ["é", "a", None],
        "local": days("2024-07-01 23:30") * 3,
        "big": [9007199254740993, None, -1],
        "scaled": [-1, 0, 1],
    }
    assert table["rating"].dtype == pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    assert (table["arm"].cat.categories.tolist(), table["arm"].cat.ordered) == (["b", "a"], False)


def test_an_rds_file_must_hold_a_data_frame():
    with pytest.raises(InputError, match="class 'table'.*as.data.frame"):
        read_table(SAVED / "table.rds")


@pytest.mark.parametrize(
    ("values", "labels", "categories"),
    [
        ([2, 4], LIKERT | {6: "Don't know", 9: "Verweigert"}, AGREE),
        ([2, 1], {-2: "trifft nicht zu", -1: "k. A.", 1: "ja", 2: "nein"}, ["ja", "nein"]),
        ([1, -1, 0], {-1: "Worse", 0: "Same", 1: "Better"}, ["Worse", "Same", "Better"]),
        ([1, 2, 3, 4, 5], {1: "Low", 3: "Mid", 5: "High"}, ["Low", "2", "Mid", "4", "High"]),
        ([1, 2, 3], {1: "Own", 2: "Other", 3: "Other"}, ["Own", "Other (2)", "Other (3)"]),
        ([1, 2, 3, 4], {1: "1", 2: "2", 3: "3-5", 4: "6-9"}, ["1", "2", "3-5", "6-9"]),
        ([1, 2, 3], {1: "1", 2: "2", 3: "4"}, ["1", "2", "4"]),
        ([7, 8, 9], {7: "July", 8: "August", 9: "September"}, ["July", "August", "September"]),
    ],
)
def test_which_labels_are_categories(coded, values, labels, categories):
    assert coded(values, labels).dtype == pd.CategoricalDtype(categories, ordered=True)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([0, 1, 2, 7], {0: "None"}),
        ([0, 0], {0: "None", 99: "Refused"}),
        ([0, 1, 2, 3], {0: "Left", 1: "1", 2: "2", 3: "Right"}),
        ([-3, -1, 0, 1, 2, 3], {-3: "Bad", 3: "Good"}),
    ],
)
def test_which_labels_leave_numbers(coded, values, labels):
    assert coded(values, labels).tolist() == values


@pytest.mark.parametrize("name", ["x", "renamed"])
@pytest.mark.parametrize(
    ("values", "labels", "codes", "top"),
    [
        ([18, 98, 99], {99: "Keine Angabe"}, {99: "Keine Angabe"}, None),
        ([0, 18, 60], {0: "Ohne"}, {0: "Ohne"}, None),
        ([-2, -1, 0], {-2: "entfällt", -1: "k. A."}, {-2: "entfällt", -1: "k. A."}, None),
        ([1, 6], LIKERT | {6: "Don't know"}, {"Don't know": "Don't know"}, None),
        ([1, 2, 99], LIKERT, {"99": "99"}, None),
        ([0, 1, 8], {8: "Eight or more"}, {}, (8, "Eight or more")),
    ],
)
def test_the_table_carries_what_its_labels_say(tmp_path, name, values, labels, codes, top):
    frame = pd.DataFrame({"x": values, "plain": values})
    frame.to_stata(tmp_path / "a.dta", value_labels={"x": labels}, version=118)
    table = read_table(tmp_path / "a.dta").rename(columns={"x": name})
    assert non_answers(table, name) == codes
    assert top_code(table, name) == top
    assert not non_answers(table, "plain") and not top_code(table, "plain")


def test_codes_outlast_a_new_name(tmp_path):
    def scores(rows, **options):
        return record_of(Model("days ~ 1", rows, "ordinal", **options)).design.response.scores

    words, codes = ["never", "weekly", "daily"], {"q7": (0, 4, 30), "q8": (1, 2, 3)}
    labels = {name: dict(zip(codes[name], words, strict=True)) for name in codes}
    frame = pd.DataFrame({name: np.tile(codes[name], 20) for name in codes})
    frame.assign(q8=frame["q8"].to_numpy()[::-1]).to_stata(tmp_path / "a.dta", value_labels=labels)
    table = read_table(tmp_path / "a.dta")
    assert scores(table.rename(columns={"q7": "days"})[10:]) == codes["q7"]
    assert scores(table.assign(days=table["q8"])) == codes["q8"]
    both = table.rename(columns={"q7": "days", "q8": "nights"})
    with pytest.raises(InputError, match="different codes.*scores="):
        scores(both)
    assert scores(both, scores=codes["q7"]) == codes["q7"]


def test_a_label_in_na_spares_the_same_number_elsewhere(coded):
    assert listed(coded([50, 99], {99: "Refused"}, na="Refused")) == [50, None]
    assert listed(coded([50, 99], {999: "Refused"}, na="Refused")) == [50, 99]


def test_text_columns_hold_labels(coded):
    column = coded([2, np.nan], LIKERT, text_columns=["x"])
    assert (listed(column), column.dtype == "category") == (["Disagree", None], False)


def test_a_labelled_response_is_the_model_of_its_codes(tmp_path, capsys):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"y": rng.integers(1, 6, 60), "x": rng.normal(size=60)})
    path = tmp_path / "survey.dta"
    frame.to_stata(path, value_labels={"y": LIKERT})
    frame.to_csv(tmp_path / "codes.csv", index=False)
    ours, plain = (Model("y ~ x", t, family="ordinal") for t in (read_table(path), frame))
    np.testing.assert_equal(ours.stan_data, plain.stan_data)
    printed = []
    for table in (path, tmp_path / "codes.csv"):
        main(["code", str(table), "--formula", "y ~ x", "--family", "ordinal", "--show", "data"])
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] != ""


@pytest.mark.parametrize(
    ("name", "most"), [("survey.dta", 300), ("survey.zsav", 300), ("sequence.rds", 10_000)]
)
def test_the_unpacked_size_is_limited(monkeypatch, name, most):
    monkeypatch.setattr(arguments, "UNPACKED_BYTES", arguments.Limit("unpacked bytes", most))
    with pytest.raises(InputError, match=f"limit of {most:,} unpacked"):
        read_table(SAVED / name)


@pytest.mark.parametrize("name", SURVEYS)
def test_a_cut_file_is_refused(tmp_path, name):
    whole = (SAVED / name).read_bytes()
    whole = gzip.decompress(whole) if name.endswith(".rds") else whole
    (tmp_path / name).write_bytes(whole[:-60])
    with pytest.raises(InputError, match="not a readable"):
        read_table(tmp_path / name)


def test_a_damaged_spss_file_does_not_kill_python(tmp_path):
    damaged = bytearray((SAVED / "survey.sav").read_bytes())
    damaged[581] = 255
    (tmp_path / "damaged.sav").write_bytes(damaged)
    with pytest.raises(InputError, match="not a readable SPSS file"):
        read_table(tmp_path / "damaged.sav")


def test_an_old_stata_file_in_a_code_page(tmp_path):
    pd.DataFrame({"x": ["°¡"]}).to_stata(tmp_path / "old.dta", version=114)
    for encoding in (None, "latin1", "cp1251", "EUC-KR", "EUC-JP", "macintosh"):
        expected = b"\xb0\xa1".decode(encoding or "cp1252")
        assert read_table(tmp_path / "old.dta", encoding=encoding)["x"].tolist() == [expected]


def test_standard_input(monkeypatch):
    packed = gzip.compress((SAVED / "survey.sav").read_bytes())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert read_table("-", na="Refused")["trust"].iloc[0] == "Strongly agree"
