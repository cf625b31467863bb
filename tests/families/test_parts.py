"""Parts on simulated counts with a known truth, and the combinations that are refused."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stanbdctm import BdctmWarning, InputError, Model, load
from stanbdctm.cli import main
from stanbdctm.records import record_of
from tests.fitting import quick
from tests.stan.cases import table


@pytest.fixture(scope="module")
def zeros_in_one_arm():
    """Both arms have a mean rate of 6, but in the second 30% are not at risk."""
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"arm": np.arange(600) % 2, "t": random.uniform(0.5, 2, 600)})
    at_risk = 1 - 0.3 * rows.arm
    return rows.assign(y=random.poisson(6 * rows.t / at_risk) * (random.random(600) < at_risk))


@pytest.mark.parametrize(
    ("family", "argument"),
    [
        pytest.param("count", "inflation", marks=pytest.mark.slow),
        ("poisson", "inflation"),
        pytest.param("negbinomial", "inflation", marks=pytest.mark.slow),
        ("negbinomial", "zero"),
    ],
)
def test_zeros_in_one_arm_leave_the_mean_rates_equal(zeros_in_one_arm, family, argument):
    link = "cloglog" if family == "count" else None
    fit = quick(
        Model("y ~ arm", zeros_in_one_arm, family, link, exposure="t", **{argument: "~ arm"})
    )
    ratio = fit.contrast({"arm": 0}, {"arm": 1}, "mean_ratio").loc["ratio"]
    assert ratio["lower"] < 1 < ratio["upper"] and ratio["sd"] < 0.06
    arm = fit.summary().loc["arm"]
    assert abs(arm["mean"] + np.log(0.7)) < 3 * arm["sd"]
    assert record_of(fit).design.ratio_name()[0] in (
        "rate ratio among those at risk",
        "rate ratio before truncation",
    )


def test_a_negative_binomials_heaps_are_found_with_their_size():
    counts, random = np.arange(200), np.random.default_rng(2)
    masses = stats.nbinom.pmf(counts, 3, 0.2) * np.select([counts == 10, counts == 20], [3, 6], 1)
    rows = {"y": random.choice(counts, 3000, p=masses / masses.sum())}
    summary = quick(Model("y ~ 1", rows, "negbinomial", heaps=True)).summary()
    truth = pd.Series({"intercept": np.log(12), "heap[10]": np.log(3), "heap[20]": np.log(6)})
    found = summary.loc[truth.index]
    assert (abs(found["mean"] - truth) < 3 * found["sd"]).all()


def test_heaps_that_are_not_found_leave_the_plain_model():
    plain, searched = (Model("y ~ x", table(), "poisson", heaps=h) for h in (False, True))
    assert plain.stan_code == searched.stan_code


@pytest.mark.parametrize("formula", ["censored(y, 5) ~ x", "interval(y, y_high) ~ x"])
@pytest.mark.parametrize("intercept", [-12, 7])
def test_ranges_far_from_the_mean_keep_a_finite_density_and_gradient(formula, intercept):
    problem = record_of(Model(formula, table(), "poisson")).problem
    rows, point = problem.rows, np.array([intercept, 0.0])
    value, gradient = problem.density()(point)
    base = stats.poisson(np.exp(problem.design.family.log_mean + intercept))
    highs = np.where(np.isinf(rows.high), 20_000, rows.high)
    log = [
        np.logaddexp.reduce(base.logpmf(np.arange(low, high + 1)))
        for low, high in zip(rows.low, highs, strict=True)
    ]
    constant = rows.weights @ stats.gamma.logpdf(1, rows.low + 1) + rows.weights.sum()
    prior = stats.t.logpdf(intercept, 7, 0, 2.5) - stats.t.logpdf(0, 7, 0, 2.5)
    assert value + constant - prior == pytest.approx(rows.weights @ log, rel=1e-6)
    assert gradient.any()


def test_sums_too_long_for_a_parametric_family_point_to_the_learned_one():
    with pytest.raises(InputError, match='counts to sum.*family="count"'):
        Model("censored(stray, 1000000) ~ x", table(), "negbinomial")


ARGUMENTS = {"hurdle": "~ z", "zero": "~ z", "scale": "~ z", "truncate": 2}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_rate_model_that_is_refused_is_given_a_call_that_works(name):
    formula = "from_two ~ x" if name == "truncate" else "y ~ x"
    with pytest.raises(InputError) as refusal:
        Model(formula, table(), "count", exposure="t", **{name: ARGUMENTS[name]})
    calls = []
    if "inflation= in its place" in str(refusal.value):
        calls.append({"inflation": ARGUMENTS[name]})
    if family := re.search(r'family="(\w+)"', str(refusal.value)):
        calls.append({"family": family[1], name: ARGUMENTS[name]})
    assert calls
    for call in calls:
        (argument,) = call.keys() - {"family"}
        assert argument.capitalize() in repr(Model(formula, table(), exposure="t", **call))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"zero": "~ 1"}, "cannot tell them apart"),
        ("y ~ x", {"hurdle": "~ 1"}, "cannot tell them apart"),
        ("from_two ~ x", {"truncate": 1}, "rules out"),
        ("from_two ~ x", {}, "no zeros"),
        ("grade ~ x", {"family": "ordinal"}, 'inflation= is for family="count"'),
    ],
)
def test_inflation_is_refused_where_it_has_no_meaning(formula, options, message):
    with pytest.raises(InputError, match=message):
        Model(formula, table(), inflation="~ z", **options)


def test_a_flat_prior_on_being_at_risk_draws_a_warning():
    with pytest.warns(BdctmWarning, match="flat for 'inflation: intercept'.*improper"):
        Model("y ~ x", table(), "poisson", inflation="~ 1", priors="paper")


@pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")
def test_the_command_fits_saves_and_reports_an_inflated_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("rows.csv", index=False)
    model = ["--formula", "y ~ x", "--family", "negbinomial", "--inflation", "~ z", "--heaps", "4"]
    sampler = ["--chains", "1", "--draws", "20", "--seed", "1", "--engine", "embedded"]
    assert main(["fit", "rows.csv", *model, *sampler, "--no-progress", "--out", "out"]) == 0
    labels = ["x", "inflation: intercept", "inflation: z", "intercept", "dispersion", "heap[4]"]
    assert list(load("out/fit.bdctm").summary().index) == labels
