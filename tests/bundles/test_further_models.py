"""Bundles of rates, two-part models, heaps, references and further terms, by the plain model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from stanbdctm import Model
from stanbdctm.posterior import summary
from stanbdctm.records import record_of
from tests.bundles import bundles
from tests.bundles.test_quantities import run_bundle
from tests.stan.cases import CASES, FURTHER, LINKS, ON_THE_MEAN, case, table
from tests.stan.paper import each_draw
from tests.stan.paper_terms import column

QUICK = ["two parts, censoring and heaps", "poisson"]
MOST = 45


def new_rows(name):
    """With small and large exposures, and in regions without rows."""
    rows = table().iloc[[7, 2, 30]].assign(t=[2, 8, 20])
    return rows.assign(g=["island", "v", "p"]) if "neighbours" in CASES[name][1] else rows


@pytest.fixture(
    scope="module",
    params=[pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in FURTHER],
)
def bundle(request, tmp_path_factory):
    model, new = case(request.param), new_rows(request.param)
    most = {} if record_of(model).design.response.levels else {"max_count": MOST}
    found = run_bundle(model, tmp_path_factory.mktemp("bundle"), new=new, draws=3, **most)
    found.papers, found.new = each_draw(model, found.posterior.draws), new.to_dict("records")
    # In the worst row's probability. Stan finds the shift for a mean by a polynomial.
    found.error = 0.01 if request.param in ON_THE_MEAN else 1e-9
    return found


def test_every_row_of_the_summary_is_generated(bundle):
    found = bundles.labelled(bundle.folder, bundles.columns(bundle.run))
    expected = summary.reported(bundle.posterior)
    assert sorted(found) == sorted(expected)
    for label, values in expected.items():
        if not label.startswith("omega("):
            assert_allclose(found[label][0], values, rtol=1e-9, atol=1e-11, err_msg=label)


def test_log_likelihood_of_each_row(bundle):
    expected = [[paper.log_likelihood(row) for row in paper.rows] for paper in bundle.papers]
    assert np.sqrt(np.mean((bundle.run.draws("log_lik")[0] - expected) ** 2)) < 0.75 * bundle.error


def outcomes(paper, most):
    return np.arange(len(paper.design.response.levels or range(most + 1)))


def test_replicates_invert_the_distribution_function(bundle):
    for paper, found in zip(bundle.papers, bundle.run.draws("y_rep")[0], strict=True):
        found = found.astype(int) - bool(paper.design.response.levels)
        for i, (row, y) in enumerate(zip(paper.rows, found, strict=True)):
            above = np.append(1, paper.survival(row, outcomes(paper, y)))
            level = ((i + 0.5) / len(found)) ** 2
            assert above[y + 1] - bundle.error <= level < above[y] + bundle.error


def test_probabilities_of_new_rows(bundle):
    for paper, found in zip(bundle.papers, bundle.run.draws("new_prob")[0], strict=True):
        above = [paper.survival(row, outcomes(paper, MOST)) for row in bundle.new]
        assert_allclose(found, -np.diff(above, prepend=1), atol=bundle.error)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"family": "negbinomial"}, {}])
def test_the_generated_rows_rebuild_the_log_mean(options, tmp_path):
    model = Model("y ~ f * x + I(x**2)", table(), exposure="t", **options)
    bundle = run_bundle(model, tmp_path, draws=1)
    found = bundles.labelled(tmp_path, bundles.columns(bundle.run))
    (paper,) = each_draw(model, bundle.posterior.draws)
    names = record_of(model).design.shift[0].design.names
    for row in paper.rows[:8]:
        log_rate = found["intercept"] + sum(found[name] * column(name, row) for name in names)
        mean = paper.survival(row, np.arange(5000)).sum()
        assert row["t"] * np.exp(log_rate.item()) == pytest.approx(mean)


@pytest.mark.slow
def test_the_generated_rows_rebuild_the_zero_part_and_a_monotone_change(tmp_path):
    model = Model("y ~ mo(grade)", table(), link="logit", zero="~ x + z + x:z + offset(u)")
    bundle = run_bundle(model, tmp_path, draws=1)
    found = bundles.labelled(tmp_path, bundles.columns(bundle.run))
    (paper,) = each_draw(model, bundle.posterior.draws)
    for row in paper.rows[:8]:
        slopes = sum(found[f"zero: {name}"] * column(name, row) for name in ("x", "z", "x:z"))
        above = special.expit(found["zero: intercept"] + slopes + row["u"]).item()
        assert above == pytest.approx(paper.survival(row, np.arange(1))[0])
    change = paper.h(1, {"grade": 1}) - paper.h(1, {"grade": 4})
    assert found["mo(grade)"].item() == pytest.approx(change.item())


WIDE = {"centred intercept": "normal(0, 100)", "x": "normal(0, 30)"}
EXTREME = {
    "counts": ("censored(y, flag) ~ x", {"priors": WIDE | {"baseline rise": "normal(0, 8)"}}),
    "categories": (
        "grade ~ x + cs(z)",
        {"family": "ordinal", "scale": "~ u", "priors": WIDE | {"baseline": "normal(0, 8)"}},
    ),
    "hurdle": ("y ~ x", {"hurdle": "~ z", "priors": WIDE | {"hurdle: z": "normal(0, 30)"}}),
    "truncated": ("from_two ~ x", {"truncate": 2, "priors": WIDE}),
    "two parts": (
        "y ~ x",
        {"zero": "~ z", "heaps": [3], "priors": WIDE | {"zero: z": "normal(0, 100)"}},
    ),
    "rates": ("y ~ x", {"exposure": "t"}),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula, options",
    [
        *(
            pytest.param(formula, options | {"link": link}, id=f"{name} {link}")
            for name, (formula, options) in EXTREME.items()
            for link in LINKS
        ),
        *(
            pytest.param("y ~ x", {"family": family, "priors": WIDE}, id=family)
            for family in ("poisson", "negbinomial")
        ),
    ],
)
def test_log_lik_is_finite_wherever_the_fits_is(formula, options, tmp_path):
    model = Model(formula, table(), **options)
    bundle = run_bundle(model, tmp_path, prior_only=True, draws=200, replicates=False, edit=str)
    blocks = record_of(bundle.fit).observed().log_likelihood(bundle.posterior)
    expected, found = np.vstack([log for _, log in blocks]).T, bundle.run.draws("log_lik")[0]
    finite = np.isfinite(expected)
    if "exposure" in options:
        # Stan's polynomial for the shift fails at draws that are wildly at odds with the data.
        finite &= expected.sum(axis=1, keepdims=True) > -1e6
    assert expected[finite].min() < -100
    assert np.isfinite(found[finite]).all() and not np.isnan(found).any()
    # Truncation subtracts huge logs, and the two floor a gap differently near 1e-300.
    if not {"exposure", "truncate"} & set(options):
        assert_allclose(found[expected > -600], expected[expected > -600], rtol=1e-5, atol=1e-6)
