"""What an ordinal response's categories count as in a mean."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from stanbdctm import InputError, Model, load, read_table
from stanbdctm.cli import main
from stanbdctm.comparison import without
from stanbdctm.records import record_of
from tests.fitting import quick

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.errors.BdctmWarning")

LABELS = {0: "never", 1: "once", 3: "a few", 10: "often", 20: "daily"}
CODES, WORDS, RANKS = list(LABELS), list(LABELS.values()), [1, 2, 3, 4, 5]
ANSWERS = np.random.default_rng(1).choice(CODES, 300)


@pytest.fixture
def stata(tmp_path):
    frame = pd.DataFrame({"y": ANSWERS.astype("int32"), "x": np.arange(300) % 7})
    frame.to_stata(tmp_path / "a.dta", value_labels={"y": LABELS})
    return tmp_path / "a.dta"


def outcomes(data, formula="y ~ 1", **options):
    return record_of(Model(formula, data, "ordinal", **options)).design.outcomes


def used(data, **options):
    return outcomes(data, **options).values(np.arange(5)).tolist()


def test_the_mean_is_that_of_the_files_codes_and_is_saved(stata, tmp_path):
    fit = quick(Model("y ~ 1", read_table(stata), "ordinal"))
    mean = fit.average()["mean"].item()
    # The posterior sd is 0.43, so 300 draws leave an error of about 0.03.
    assert mean == pytest.approx(ANSWERS.mean(), abs=0.15)
    fit.save(tmp_path / "fit")
    for again in (load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert again.average()["mean"].item() == mean
    rows = fit.predict({"x": [0]})
    assert rows.mean().item() == pytest.approx(rows.pmf().iloc[0] @ CODES)


def test_codes_stay_with_a_table_that_is_worked_on(stata):
    data = read_table(stata)
    assert used(data[data["x"] > 0].assign(z=1).dropna()[["y", "z"]]) == CODES
    assert used(data, levels=WORDS) == CODES
    assert used(data, formula='censored(y, "often") ~ 1') == CODES


@pytest.mark.parametrize(("scores", "expected"), [(None, CODES), (RANKS[::-1], RANKS[::-1])])
def test_a_fold_keeps_the_scores(stata, scores, expected):
    model = record_of(Model("y ~ x", read_table(stata), "ordinal", scores=scores))
    fold = without(model, np.flatnonzero(ANSWERS == 20), 1)
    assert fold.design.outcomes.values(np.arange(5)).tolist() == expected


def test_spss_codes(tmp_path):
    frame = pd.DataFrame({"y": ANSWERS.astype(float)})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels={"y": LABELS})
    assert used(read_table(tmp_path / "a.sav")) == CODES


def test_without_codes_in_that_order_words_count_by_rank_and_it_is_said(stata):
    reversed_levels = outcomes(read_table(stata), levels=WORDS[::-1])
    for found in (outcomes(pd.read_stata(stata)), reversed_levels):
        assert found.values(np.arange(5)).tolist() == RANKS
        assert found.scoring == "in a mean the levels count as 1, 2, 3, 4, 5"
    assert outcomes({"y": ANSWERS}).scoring is None


def test_stated_scores_come_first(stata):
    assert used(read_table(stata), scores=np.array(RANKS)) == RANKS
    assert used({"y": ANSWERS}, scores=[1, 0.9, 0.5, 0, 0]) == [1, 0.9, 0.5, 0, 0]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [([], CODES), (["--levels", *WORDS], CODES), (["--scores", "1,2,3", "4", "5"], RANKS)],
)
def test_the_command(stata, flags, expected, capsys):
    line = ["code", str(stata), "--formula", "y ~ 1", "--family", "ordinal", "--show", "model"]
    assert main([*line, *flags]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert f"the levels count as {', '.join(map(str, expected))} " in shown


@pytest.mark.parametrize(
    "scores", ["01234", 3, [1] * 5, [0, 1, 2, 3, np.nan], {0: 1, 1: 2}, list("abcde"), [[1], [2]]]
)
def test_scores_must_be_numbers_in_order(scores):
    with pytest.raises(InputError, match="a finite number for each category"):
        Model("y ~ 1", {"y": ANSWERS}, "ordinal", scores=scores)


def test_scores_must_suit_the_response():
    with pytest.raises(InputError, match="2 numbers, but y has 5 categories: 0, 1, 3, 10, 20"):
        Model("y ~ 1", {"y": ANSWERS}, "ordinal", scores=[1, 2])
    with pytest.raises(InputError, match='scores= is for family="ordinal"'):
        Model("y ~ 1", {"y": ANSWERS}, scores=RANKS)


@pytest.mark.parametrize(
    "levels", [["0", "1", "2", "5", "10+"], ["<1", "1-2", "3-9", "10-19", "20+"]]
)
def test_a_mean_of_levels_that_spell_amounts_needs_scores(levels):
    rows = {"y": pd.Categorical(ANSWERS).rename_categories(levels).as_ordered()}
    fit = quick(Model("y ~ 1", rows, "ordinal"), method="laplace")
    fit.average(of="exceedance", at=levels[1])
    for mean in (fit.average, fit.predict().mean):
        with pytest.raises(InputError, match="a number for each of the levels.*scores="):
            mean()
    scored = quick(Model("y ~ 1", rows, "ordinal", scores=CODES), method="laplace").average()
    assert scored["mean"].item() == pytest.approx(ANSWERS.mean(), abs=0.15)


@pytest.mark.parametrize("levels", [WORDS, ["1 low", "2", "3", "4", "5+"], CODES[::-1]])
def test_words_ranks_and_numbers_have_a_mean(levels):
    fit = quick(Model("y ~ 1", {"y": levels * 20}, "ordinal", levels=levels), method="laplace")
    expected = np.mean(CODES) if levels[0] == 20 else 3
    assert fit.average()["mean"].item() == pytest.approx(expected, rel=0.05)
