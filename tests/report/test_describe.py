from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model, describe
from stanbdctm.records import record_of
from tests.fitting import quick
from tests.plots import fits


@pytest.fixture(scope="module")
def healthy():
    return record_of(quick(Model("grade ~ x", fits.table(), family="ordinal"), draws=1000))


def flawed(fit, divergences=0, **mixing):
    divergent = np.arange(2000).reshape(2, 1000) < divergences
    run = replace(fit.run, statistics={**fit.run.statistics, "divergent": divergent})
    changed = replace(fit, run=run)
    vars(changed)["mixing"] = fit.mixing.assign(**mixing)
    return changed


@pytest.mark.parametrize(
    "flaw, grade, words",
    [
        ({}, "good", "No divergences"),
        ({"r_hat": 1.012}, "rough", "differ slightly"),
        ({"r_hat": 1.2}, "bad", "chains disagree"),
        ({"ess_tail": 150}, "rough", "ends are rough"),
        ({"ess_bulk": 40}, "bad", "too few"),
        ({"divergences": 2}, "rough", "seldom move"),
        ({"divergences": 60}, "bad", "may be missed"),
    ],
)
def test_trouble_is_graded(healthy, flaw, grade, words):
    fit = flawed(healthy, **flaw)
    text = " ".join(describe.fit_text(fit).split())
    assert describe.verdict(fit)[0] == grade and words in text
    assert ("Do not rely" in text) == (grade == "bad")


def test_the_serious_problem_comes_first(healthy):
    assert "disagree" in flawed(healthy, divergences=1, r_hat=1.3).problems[0]


@pytest.mark.slow
def test_hundreds_of_categories_print_on_one_screen():
    frame = fits.table().assign(grade=np.arange(240))
    fit = fits.fitted("grade ~ x + C(g)", frame, family="ordinal")
    lines = repr(fit).splitlines()
    assert len(lines) <= 45 and max(map(len, lines)) <= 100
    shown = {line.split()[0] for line in lines if line}
    assert {*fit.summary().index[:9], "threshold[238|239]", "..."} <= shown
    assert "summary() has all 247 rows." in lines
    assert len(repr(fit.model).splitlines()) <= 15


def test_hundreds_of_covariates_are_cut_in_the_middle(healthy):
    summary = pd.concat([healthy.summary()[:1]] * 300).set_axis([f"x{i}" for i in range(300)])
    shown = describe.shortened(summary)
    assert len(shown) == 24 and list(shown.index[[0, 12, -1]]) == ["x0", "...", "x299"]
