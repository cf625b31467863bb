"""A code such as 01 names the same group or region wherever it is read."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmWarning, InputError, Model, arguments, read_table
from stanbdctm.cli.inputs import read_model
from stanbdctm.cli.parser import build_parser
from stanbdctm.data import table
from stanbdctm.records import record_of
from tests.fitting import quick

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.errors.BdctmWarning")

CODES = [*(f"{number:02d}" for number in range(1, 12)), "2A"]
PAIRS = pd.DataFrame({"a": CODES[:-1], "b": CODES[1:]})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(codes):
    counts = np.random.default_rng(1).poisson(np.repeat(np.linspace(1, 9, len(codes)), 15))
    return pd.DataFrame({"r": np.repeat(codes, 15), "y": counts})


def commanded(*flags, formula="y ~ mrf(r)"):
    return read_model(build_parser().parse_args(["code", "rows.csv", "--formula", formula, *flags]))


def placed(model):
    """The pairs of neighbours, and the rows' regions, by position."""
    record = record_of(model)
    basis = record.design.shift[-1].basis
    regions = table.codes_of(record.frame["r"].array, basis.region.levels)
    return basis.pairs.tolist(), regions[::15].tolist()


CHAIN = [[i, i + 1] for i in range(11)]


@pytest.mark.parametrize("observed", [11, 12])
@pytest.mark.parametrize("flags", [[], ["--text-column", "r"]])
def test_a_map_with_a_word_in_one_column_has_its_twelve_regions(observed, flags):
    rows_of(CODES[:observed]).to_csv("rows.csv", index=False)
    PAIRS.to_csv("map.csv", index=False)
    expected = CHAIN, list(range(observed))
    assert placed(commanded("--neighbours", "r=map.csv", *flags)) == expected
    maps = {"r": read_table("map.csv")}
    assert placed(Model("y ~ mrf(r)", read_table("rows.csv"), neighbours=maps)) == expected


def test_a_map_without_a_header_keeps_its_first_pair():
    codes = list("abcdefghijkl")
    rows_of(codes).to_csv("rows.csv", index=False)
    pd.DataFrame({"a": codes[:-1], "b": codes[1:]}).to_csv("map.csv", index=False, header=False)
    with pytest.warns(BdctmWarning, match="'a', 'b', names regions"):
        assert placed(commanded("--neighbours", "r=map.csv")) == (CHAIN, list(range(12)))


def test_a_map_with_a_further_column_or_an_empty_one():
    rows_of(CODES).to_csv("rows.csv", index=False)
    PAIRS.assign(note="by road")[["a", "note", "b"]].to_csv("map.csv", index=False)
    with pytest.warns(BdctmWarning, match="read from 'a', 'b', and no other"):
        assert placed(commanded("--neighbours", "r=map.csv")) == (CHAIN, list(range(12)))
    PAIRS.assign(weight=1).to_csv("map.csv", index=False)
    with pytest.raises(InputError, match="two columns of regions, but this has 'a', 'b', 'weight'"):
        commanded("--neighbours", "r=map.csv")
    pd.DataFrame({"a": CODES, "b": None}).to_csv("map.csv", index=False)
    with pytest.raises(InputError, match="No two regions touch"):
        commanded("--neighbours", "r=map.csv")


def test_a_map_with_row_names_in_the_tables_code_page():
    codes = [f"Zürich {letter}" for letter in "abcdefghijkl"]
    rows_of(codes).to_csv("rows.csv", index=False, encoding="cp1252")
    pd.DataFrame({"a": codes[:-1], "b": codes[1:]}).to_csv("map.csv", encoding="cp1252")
    model = commanded("--neighbours", "r=map.csv", "--encoding", "cp1252")
    assert placed(model) == (CHAIN, list(range(12)))


@pytest.mark.parametrize("second", ["2", "2A "])
def test_a_second_spelling_in_a_map_is_refused_unless_both_have_rows(second):
    pairs = [*PAIRS.itertuples(index=False), ("05", second)]
    with pytest.raises(InputError, match="differ only in spelling"):
        Model("y ~ mrf(r)", rows_of(CODES), neighbours={"r": pairs})
    Model("y ~ mrf(r)", rows_of([*CODES, second]), neighbours={"r": pairs})


@pytest.mark.parametrize("formula", ["y ~ (1 | r)", "y ~ C(r)"])
@pytest.mark.parametrize(("trained", "asked"), [(CODES, CODES[:2]), (CODES[:-1], CODES[-3:])])
def test_new_rows_from_a_file_keep_their_group(formula, trained, asked):
    rows_of(trained).to_csv("rows.csv", index=False)
    pd.DataFrame({"r": asked}).to_csv("new.csv", index=False)
    fit = quick(Model(formula, read_table("rows.csv"), "poisson"), method="laplace")
    own = fit.predict().mean().to_numpy()[[15 * trained.index(code) for code in asked[:2]]]
    new = fit.predict(read_table("new.csv")[:2]).mean()
    assert new.to_numpy() == pytest.approx(own)


def test_only_a_number_and_its_one_spelling_match():
    def places(values, levels):
        return table.codes_of(np.array(values, dtype=object), levels).tolist()

    assert places([7, 1.1, 2], ["007", "1.10", "2A"]) == [0, 1, -1]
    assert places(["07", "7", "x"], ["007", "A"]) == [-1, -1, -1]
    assert places([7], ["007", "07"]) == [-1]
    assert places(["09007199254740993", "09007199254740992"], [9007199254740993]) == [0, -1]
    assert places(["01"], [False, True]) == [-1]


def test_a_prediction_names_a_near_miss():
    fit = quick(Model("y ~ (1 | r)", rows_of(CODES), "poisson"), method="laplace")
    with pytest.warns(BdctmWarning, match="r has '1' where the training rows have '01'"):
        fit.predict({"r": ["1", "2A"]}, new_groups="zero")


def test_a_final_full_stop_is_another_spelling():
    with pytest.raises(InputError, match="only in spelling: 'north', 'north.'"):
        Model("y ~ r", rows_of(["north", "north.", "south"]))


def test_a_map_of_exactly_the_limit_is_accepted(monkeypatch):
    for name in ("REGIONS", "DESIGN_COLUMNS"):
        monkeypatch.setattr(arguments, name, arguments.Limit("of them", 12))
    assert placed(Model("y ~ mrf(r)", rows_of(CODES), neighbours={"r": PAIRS}))[0] == CHAIN


def test_near_misses_are_named():
    def note(values, levels):
        return table.near_misses("g", np.array(values, dtype=object), levels)

    assert "'7' where the training rows have '007'" in note(["7", "A"], ["007", "A"])
    assert "7 where the training rows have '007', '7'" in note([7], ["007", "7"])
    assert note([7, 8], ["007", "A"]) == note(["7", "007", "8"], ["007", "7"]) == ""


@pytest.mark.parametrize("use", [("y ~ (1 | r)",), ("y ~ 1", "--clusters", "r")])
def test_the_command_keeps_identifiers_that_would_be_one_number(use):
    rows_of([f"1.{number}" for number in range(1, 13)]).to_csv("rows.csv", index=False)
    with pytest.warns(BdctmWarning, match="'1.1', '1.10' would be one number"):
        assert commanded(*use[1:], formula=use[0]).data["r"].nunique() == 12
    assert commanded(formula="y ~ r").data["r"].dtype == float


def test_a_map_past_the_limit_is_refused():
    with pytest.raises(InputError, match="10,001 is past the limit of 10,000 regions"):
        Model("y ~ mrf(r)", rows_of([1, 2]), neighbours={"r": [(i, i + 1) for i in range(10_000)]})
