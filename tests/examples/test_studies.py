from argparse import Namespace

import numpy as np
import pytest
from statsmodels.discrete.discrete_model import NegativeBinomial

from examples import dispersion, processes, selection, simulation
from examples.measures import log_score
from stanbdctm import Model
from tests.fitting import quick


def verdicts(report):
    return [line.endswith("| met |") for line in report[-1].splitlines()[2:]]


def test_the_cheap_log_score_is_the_products():
    random = np.random.default_rng(1)
    training, test = (processes.simulate("logit", 100, random) for _ in range(2))
    fit = quick(Model("y ~ z", training))
    assert log_score(fit, test, 50) == pytest.approx(fit.score(test, draws=50)["log"] / 100)


@pytest.mark.parametrize("process", processes.PROCESSES)
def test_the_negative_binomial_reaches_its_maximum(process):
    rows = processes.simulate(process, 250, np.random.default_rng(1))
    scores = simulation.family_scores(rows, rows)
    assert scores["negative binomial"] >= scores["poisson"] - 1e-6
    if process == "negative binomial":
        fit = NegativeBinomial(rows["y"], np.vander(rows["z"], 2)).fit(disp=0)
        assert scores["negative binomial"] == pytest.approx(fit.llf / 250, abs=1e-6)


def test_the_simulations_verdicts():
    scores = {"poisson": -0.01, "negative binomial": -0.03}
    scores |= {"logit": -0.035, "probit": -0.032, "cloglog": -0.06}
    results = [
        {
            "process": process,
            "scores": scores | ({"logit": -0.02} if process == "logit" else {}),
            "fits": [{"process": process, "link": "logit", "divergences": n, "r_hat": 1.0}],
        }
        for process in processes.PROCESSES
        for n in (0, 1)
    ]
    report = simulation.report(results, Namespace(replications=2))
    assert verdicts(report) == [False, True, True, False, False, False]


def test_the_dispersions_verdicts():
    scores = {
        "varying": {"z": -0.1, "cs(z)": -0.05, "s(z)": -0.1, "cs(s(z))": -0.03},
        "shift": {"z": -0.01, "cs(z)": -0.011, "s(z)": -0.01, "cs(s(z))": -0.02},
    }
    fits = [
        {"process": process, "term": term, "score": score, "divergences": 0, "r_hat": 1.0}
        for process, own in scores.items()
        for term, score in own.items()
    ]
    report = dispersion.report([{"fits": fits}] * 2, Namespace(replications=2))
    assert verdicts(report) == [False, True, True, False]


def test_one_wrong_term_makes_a_replication_wrong():
    right = dict.fromkeys(selection.REAL, 0.95) | dict.fromkeys(selection.NULL, 0.1)
    health = {"divergences": 0, "r_hat": 1.0, "scale_r_hat": 1.0, "spread": 0.0}
    results = [health | {"inclusion": found} for found in (right, right | {"f": 0.6})]
    report = selection.report(results, Namespace())
    assert verdicts(report) == [False, True]
    assert "1 of 2; 93.8% of single terms" in report[-1]
