"""`auto`, as a user calls it."""

import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import stanbdctm
from examples.search import FORMULA, simulate
from stanbdctm import EngineError, InputError, Model, SamplerWarning, auto
from stanbdctm.cli import main
from stanbdctm.records import record_of
from stanbdctm.sampling.rounds import Chains
from stanbdctm.sampling.run import sample
from stanbdctm.search import scoring

SHORT = {"seed": 1, "chains": 2, "draws": 150, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")


def table(case="plain", rows=150):
    return simulate(np.random.default_rng(1), case, rows)


def grades(rows=300):
    """Four grades under the cloglog link."""
    random = np.random.default_rng(2)
    x = random.normal(size=rows)
    latent = 1.5 * x - random.gumbel(size=rows)
    return pd.DataFrame({"x": x, "y": np.searchsorted([-2, -0.5, 1], latent)})


def graded(**options):
    return auto("y ~ x", grades(), family="ordinal", **SHORT | options)


@pytest.fixture(scope="module")
def search():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplerWarning)
        return graded()


def test_it_finds_the_link_and_says_so(search):
    assert search.table.index[0] == "learned link"
    assert search.best.method == "nuts"
    assert search.table.loc["default", "elpd_diff"] < -1.5
    assert (search.table["se_diff"].iloc[1:] > 0).all()
    assert "chose a learned link" in repr(search)


def test_categories_are_never_taken_for_counts(search):
    assert not {"Poisson", "negative binomial"} & set(search.table.index)


def test_the_call_repeats_the_fit(search):
    assert search.call in repr(search)
    again = eval(search.call[:-1] + ", progress=False)", {"Model": Model, "data": grades()})
    assert again.draws().equals(search.best.draws())


def test_the_search_is_saved_and_pickled_with_the_fit(search, tmp_path):
    search.best.save(tmp_path / "fit")
    run = record_of(stanbdctm.load(tmp_path / "fit")).run
    assert run.search_account[-1] == search.call
    pd.testing.assert_frame_equal(run.search_table, search.table)
    assert repr(pickle.loads(pickle.dumps(search))) == repr(search)


def test_threads_give_the_same_search(search):
    with ThreadPoolExecutor(2) as pool:
        again = graded(executor=pool)
    assert again.table.equals(search.table)
    assert again.best.draws().equals(search.best.draws())


@pytest.mark.slow
def test_processes_give_the_same_search(search):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert graded(executor=pool).table.equals(search.table)


def test_what_is_stated_is_not_searched():
    found = graded(link="probit", scale=None)
    assert set(found.table.index) == {"default", "cs()"}
    assert "link='probit'" in found.call


def test_a_spent_budget_still_gives_a_fit():
    found = auto(FORMULA, table(), budget=0, **SHORT)
    assert found.table.index[0] == "default"
    assert found.table["elpd"].notna().sum() == 1
    assert "budget" in found.table.loc["Poisson", "note"]
    assert "cut the search short" in " ".join(repr(found).split())


def test_a_candidate_that_cannot_be_scored_is_listed(monkeypatch):
    def failing(design, *arguments):
        if design.spec.link == "learned":
            raise FloatingPointError("It overflowed.")
        return working(design, *arguments)

    working = scoring.approximate_loo
    monkeypatch.setattr(scoring, "approximate_loo", failing)
    found = graded(scale=None)
    assert found.table.loc["learned link", "note"] == "It overflowed."
    assert "learned link: It overflowed." in repr(found)


def test_a_winner_that_cannot_be_sampled_gives_way(monkeypatch):
    def failing(problem, **options):
        if problem.design.spec.link == "learned":
            raise EngineError("Stan stopped.")
        return sample(problem, **options)

    monkeypatch.setattr("stanbdctm.search.auto.sample", failing)
    found = graded(scale=None)
    assert found.table.loc["learned link", "note"] == "Stan stopped."
    assert "learned" not in found.call


@pytest.mark.slow
def test_a_winner_that_would_crawl_is_passed_over_unless_there_is_no_budget(monkeypatch):
    monkeypatch.setattr(scoring, "_MOST_STEPS", 0.1)
    options = SHORT | {"link": "logit", "scale": None, "baseline_k": 8, "baseline_scale": "log"}
    data = table("zeros", 300)
    assert "too long" in auto("y ~ z", data, **options).table.loc["zero part", "note"]
    assert "zero=" in auto("y ~ z", data, budget=None, **options).call


@pytest.mark.slow
def test_a_winner_that_would_miss_the_budget_gives_way(monkeypatch):
    monkeypatch.setattr(
        Chains, "time_a_leapfrog", lambda self, *_: setattr(self.pace, "seconds_each", 1e4)
    )
    options = SHORT | {"link": "logit", "scale": None, "baseline_k": 8, "baseline_scale": "log"}
    found = auto("y ~ z", table("zeros", 300), **options)
    assert "too long" in found.table.loc["zero part", "note"]
    assert "zero=" not in found.call
    assert "cut the search short" in " ".join(repr(found).split())


def test_a_candidate_with_a_costly_gradient_is_not_scored_unless_there_is_no_budget(monkeypatch):
    monkeypatch.setattr(scoring, "_CHEAP", 0)
    monkeypatch.setattr(scoring, "_USUAL_STEPS", 100)
    limited, free = (graded(scale=None, link="logit", budget=b).table for b in (600, None))
    assert "too long" in limited.loc["cs()", "note"]
    assert np.isfinite(free.loc["cs()", "elpd"]) and np.isfinite(limited.loc["default", "elpd"])


def test_a_winner_that_diverges_gives_way(monkeypatch):
    def careless(problem, **options):
        if problem.design.spec.link == "learned":
            options["adapt_delta"] = 0.02
        return sample(problem, **options)

    monkeypatch.setattr("stanbdctm.search.auto.sample", careless)
    found = graded(scale=None)
    assert "diverged" in found.table.loc["learned link", "note"]
    assert found.best.divergences == 0


def test_a_large_table_is_screened_on_some_rows_and_fitted_on_all(monkeypatch):
    monkeypatch.setattr(scoring, "MOST_ROWS", 100)
    data = grades().assign(f=["rare"] + ["a", "b"] * 149 + ["a"])
    found = auto("y ~ x + f", data, family="ordinal", link="logit", **SHORT)
    assert len(found.best.model.data) == 300
    assert found.table["elpd"].notna().all()
    assert "of the 300 rows" in " ".join(repr(found).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lnk": "logit"}, "Did you mean 'link'"),
        ({"method": "laplace"}, "An option of auto"),
        ({"budget": -1}, "number of seconds"),
        ({"executor": 2}, "executor"),
        ({"chains": 0}, "chains"),
        ({"link": "cauchit"}, "link"),
    ],
)
def test_wrong_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        graded(**options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "argument"), [("zeros", "zero="), ("heaps", "heaps="), ("dispersion", "scale=")]
)
def test_it_finds_what_is_planted(case, argument):
    assert argument in auto(FORMULA, table(case, 600), **SHORT).call


@pytest.mark.slow
def test_a_rate_stays_a_rate_and_a_parametric_family_can_win():
    random = np.random.default_rng(3)
    data = pd.DataFrame({"x": random.normal(size=150), "t": random.uniform(1, 50, 150)})
    data["y"] = random.poisson(data["t"] * np.exp(0.3 * data["x"]))
    found = auto("y ~ x", data, family="count", exposure="t", seed=1, progress=False)
    assert "family='poisson'" in found.call
    assert "exposure='t'" in found.call
    assert not found.table.index.str.contains(r"scale|zero|cs\(").any()
    assert found.best.summary()["r_hat"].max() <= 1.01


@pytest.mark.slow
def test_the_command_prints_saves_and_reports_the_search(tmp_path, capsys):
    grades().rename(columns={"x": "<x>"}).to_csv(tmp_path / "t.csv", index=False)
    words = ["fit", str(tmp_path / "t.csv"), "--formula", 'y ~ Q("<x>")', "--family", "ordinal"]
    assert main([*words, "--auto", "--seed", "1", "--out", str(tmp_path / "out")]) == 0
    assert "chose a learned link" in capsys.readouterr().out
    saved = stanbdctm.load(tmp_path / "out" / "fit.bdctm")
    assert "link='learned'" in repr(saved)
    assert "chose a learned link" in saved._repr_html_()
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "chose a learned link" in page
    assert "Laplace LOO" in page
    assert "<x>" not in page


@pytest.mark.parametrize("flags", [["--budget", "5"], ["--auto", "--method", "laplace"]])
def test_the_command_refuses_flags_that_do_not_go_together(flags, capsys):
    assert main(["fit", "anes96", "--formula", "tv_news ~ age", *flags]) != 0
    assert "--auto" in capsys.readouterr().err
