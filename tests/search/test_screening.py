"""The cheap scores against dear ones, and the rule that chooses among them."""

import numpy as np
import pandas as pd
import pytest

from examples.search import FORMULA, simulate
from stanbdctm import Model
from stanbdctm.records import record_of
from stanbdctm.search import scoring
from stanbdctm.search.candidates import Candidate, Change, Choices
from stanbdctm.search.scoring import Job, Score, perform, winner
from tests.fitting import quick

SKEWED = "A learned link that misfits has a skewed posterior, whose mode is far from its mean."


def scored(model, earlier=None):
    return perform(Job(record_of(model).design.spec, model.data, 1, earlier))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model misses", "ignore:Pareto k")
@pytest.mark.parametrize(
    "options",
    [
        {"link": "logit"},
        {"link": "probit", "scale": "~ z"},
        {"family": "negbinomial"},
        pytest.param(
            {"link": "learned"}, marks=pytest.mark.xfail(reason=SKEWED, raises=AssertionError)
        ),
    ],
)
def test_the_closed_form_is_near_importance_sampling_from_nuts(options):
    model = Model(FORMULA, simulate(np.random.default_rng(1), "dispersion", 200), **options)
    score, loo = scored(model), quick(model, draws=1000).loo()
    # Leaving rows out costs about 7, so this would notice a missing or a doubled correction.
    assert score.elpd == pytest.approx(loo.elpd, abs=2)
    assert np.median(abs(score.pointwise - loo.pointwise["elpd"])) < 0.02


def test_a_row_that_moves_the_posterior_is_held_out():
    """With a flat prior on the log rate, a Poisson's predictive is a negative binomial."""
    from scipy.stats import nbinom

    y = np.append(np.random.default_rng(1).poisson(20, 29), 90)
    model = Model("y ~ 1", {"y": y}, family="poisson")
    first = scored(model)
    assert [rows.tolist() for rows in first.unreliable] == [[29]]
    second = scored(model, first)
    exact = nbinom.logpmf(y, y.sum() - y, 29 / 30)
    assert (second.refitted, second.unreliable) == (1, ())
    np.testing.assert_allclose(second.pointwise[:-1], exact[:-1], atol=0.03)
    assert second.pointwise[-1] == pytest.approx(exact[-1], abs=1)  # Few draws reach so far.


def test_frequencies_score_as_the_expanded_table():
    rows = simulate(np.random.default_rng(1), "plain", 200)[["y", "d"]]
    counted = rows.value_counts().reset_index(name="n")
    short, long = Model("y ~ d", counted, weights="n"), Model("y ~ d", rows)
    assert scored(short).elpd == pytest.approx(scored(long).elpd, abs=0.05)


def test_many_groups_are_sampled_whole(monkeypatch):
    monkeypatch.setattr(scoring, "MOST_ROWS", 400)
    data = simulate(np.random.default_rng(1), "plain", 2000).assign(g=np.arange(2000) % 500)
    kept = scoring.screened_rows(record_of(Model("y ~ x + (1 | g)", data)), 1)
    assert (kept["g"].value_counts() == 4).sum() == 100


@pytest.mark.parametrize(
    ("size", "gain", "error", "wins"),
    [(0, 1, 0.1, False), (0, 2, 1, True), (0, 4, 5, False), (1, 4, 3, True), (2, 2, 1, False)],
)
def test_more_complexity_needs_a_clear_gain(size, gain, error, wins):
    weights, other = np.ones(100, dtype=int), Candidate().changed(Change("a", 1, "", "", size))
    ahead = gain / 100 + error / 10 * np.tile([-1, 1], 50)
    scores = {Candidate(): Score(np.zeros(100), weights, 0), other: Score(ahead, weights, 0)}
    assert (winner(scores) == other) == wins


@pytest.mark.parametrize(
    ("units", "errors", "wins"), [(60, 1.5, False), (60, 2.5, True), (120, 1.5, True)]
)
def test_few_units_need_two_standard_errors(units, errors, wins):
    weights, other = np.full(60, units // 60), Candidate().changed(Change("a", 1, "", "", 1))
    ahead = errors / np.sqrt(units) + np.tile([-1, 1], 30)
    scores = {Candidate(): Score(np.zeros(60), weights, 0), other: Score(ahead, weights, 0)}
    assert (winner(scores) == other) == wins


def test_additions_keep_the_users_terms():
    random = np.random.default_rng(1)
    data = simulate(random, "zeros", 200).assign(
        g=np.arange(200) % 10, many=pd.Categorical(np.arange(200) % 25), w=random.random(200)
    )
    terms = 'd + d:w + many + s(x, k=6) + s(z, monotone="increasing") + (1 | g)'
    offered = Choices(record_of(Model(f"y ~ {terms}", data)), []).additions(Candidate())
    assert offered["zero"].arguments == {"zero": f"~ {terms}"}
    assert offered["scale"].arguments == {"scale": "~ d + w + x + z"}
    assert offered["formula"].arguments == {"formula": f"y ~ {terms} + cs(d + x)"}
