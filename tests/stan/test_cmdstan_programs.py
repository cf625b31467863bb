"""A real CmdStan compiles and samples every golden program, and every template that they lack."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stanbdctm import Model
from stanbdctm.records import record_of
from tests.bundles import bundles
from tests.bundles.test_cmdstan import readme_lines, run
from tests.sampling import test_defaults
from tests.stan import test_golden
from tests.stan.cases import MAP, table

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::stanbdctm.SamplerWarning",
        "ignore:The model misses",
        "ignore:.*a floor holds it open",
    ),
]

OTHERS = {
    "poisson": ("y ~ x + z + x:z + mrf(g)", {"family": "poisson", "neighbours": {"g": MAP}}, 1),
    "negbinomial": (
        "y ~ mo(grade) + s(x, monotone='decreasing', k=5) + s(z, cyclic=(0, 24), k=5)",
        {"family": "negbinomial", "exposure": "t"},
        2,
    ),
    "series": ("y ~ x + ar(z, by=g)", {"link": "logit"}, 2),
    "series and groups": ("y ~ x + (1 | g) + ar(rank, by=g)", {"family": "negbinomial"}, 1),
    "learned link": ("censored(y, flag) ~ x", {"link": "learned"}, 2),
    "many categories": ("rank ~ x", {"family": "ordinal", "link": "loglog"}, 1),
    "truncated": ("from_two ~ x", {"truncate": 2, "link": "cloglog"}, 1),
    "rates": ("y ~ x", {"exposure": "t", "heaps": [4], "link": "aranda-ordaz"}, 2),
    "inflated ranges": (
        "interval(y, y_high) ~ x",
        {"family": "negbinomial", "inflation": "~ z", "heaps": [2, 4], "scale": "~ u"},
        2,
    ),
    "two-part poisson": ("censored(y, flag) ~ x", {"family": "poisson", "zero": "~ z"}, 1),
    "sequential": ("grade ~ cs(x) + cs(s(z, k=4))", {"family": "sequential", "scale": "~ u"}, 2),
    "two parts": (
        "censored(y, flag) ~ x",
        {"link": "logit", "zero": "~ z", "heaps": [4], "scale": "~ u"},
        2,
    ),
}
"""The formula, the options, and the threads, which have code of their own."""


def sampled(model, folder, cmdstan, **options):
    """CmdStan's columns, and their fit. Reading checks lp__ against the embedded density."""
    model.export(folder, seed=1, chains=1, draws=10, warmup=30, **options)
    run(["sh", "-ec", readme_lines(folder, "sh")], folder, cmdstan)
    columns, fit = pd.read_csv(folder / "chain_1.csv", comment="#"), model.read_draws(folder)
    assert columns["intercept"].nunique() > 1
    for label, values in bundles.labelled(folder, columns).items():
        if not label.startswith("omega("):
            assert_allclose(values, record_of(fit).reported[label], rtol=1e-6, atol=1e-8)
    return columns, fit


@pytest.mark.parametrize("style", ["fast", "plain"])
@pytest.mark.parametrize("name", test_golden.MODELS)
def test_a_golden_program(name, style, cmdstan, tmp_path):
    model = test_golden.model(name, slice(None, None, 2 if style == "fast" else 10))
    sampled(model, tmp_path, cmdstan, style=style)


@pytest.mark.parametrize("name", OTHERS)
def test_another_template_with_every_quantity(name, cmdstan, tmp_path):
    formula, options, threads = OTHERS[name]
    model, new = Model(formula, table(), **options), table()[:1]
    quantities = {"log_likelihood": True, "replicates": True, "new": new}
    columns, fit = sampled(model, tmp_path, cmdstan, threads=threads, **quantities)
    record, error = record_of(fit), 0.01 if name == "rates" else 1e-6
    log = np.vstack([block for _, block in record.observed().log_likelihood(record.posterior)])
    assert_allclose(columns.filter(like="log_lik.").T, log, error, error)
    assert_allclose(
        columns.filter(like="new_prob.").mean(), fit.predict(new).pmf().iloc[0], 0, error
    )
    assert columns.filter(like="y_rep.").nunique().max() > 1


@pytest.mark.study
@pytest.mark.parametrize("name", ["linear", "hurdle", "forest"])
def test_a_plain_program_of_the_paper_converges_at_stans_defaults(name, cmdstan, tmp_path, request):
    data, formula, options = test_defaults.MODELS[name]
    model = Model(formula, request.getfixturevalue(data), **options)
    model.export(tmp_path, style="plain", seed=1, chains=2)
    lines = readme_lines(tmp_path, "sh")
    assert "num_warmup=1000 num_samples=1000 adapt delta=0.8" in lines
    run(["sh", "-ec", lines], tmp_path, cmdstan)
    fit = model.read_draws(tmp_path)
    summary = fit.summary()
    print(name, fit.divergences, summary["r_hat"].max(), summary["ess_bulk"].min())
    assert fit.divergences == 0 and summary["r_hat"].max() <= 1.05
    # A surface's omega mixes slowly in the plain program, as docs/export.md says.
    others = summary[~summary.index.str.startswith("omega(")]
    assert others["r_hat"].max() <= 1.01 and others["ess_bulk"].min() >= 200
