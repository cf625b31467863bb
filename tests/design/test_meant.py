"""Formulas whose meaning is clear get that model: by= factors, 0 +, and trends beyond the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from stanbdctm import BdctmWarning, InputError, Model, load
from stanbdctm.design.design import log_priors
from stanbdctm.records import holding, record_of
from stanbdctm.stan.fast import plain
from stanbdctm.stan.plain import PlainOutline
from tests.fitting import quick
from tests.stan.test_density import numpy_log_likelihoods, stan
from tests.stan.test_plain import log_density, sampled

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.BdctmWarning")


@pytest.fixture(scope="module")
def rows():
    random, person = np.random.default_rng(1), np.arange(400) % 20
    frame = pd.DataFrame({"id": person, "arm": person % 2, "x": random.normal(size=400)})
    frame["g"] = np.where(frame.arm, "b", "a")
    frame["year"] = 2000 + np.arange(400) // 40
    frame["t"] = random.uniform(1e4, 3e4, 400)
    frame["y"] = random.poisson(2 * 3.0**frame.arm * np.exp(0.3 * np.sin(2 * frame.x)))
    frame["events"] = random.poisson(frame.t * np.exp(-0.2 * (frame.year - 1960) + frame.arm))
    return frame


def test_a_smooth_by_a_factor_brings_that_factor(rows):
    fit = quick(Model("y ~ s(x, by=g, k=6)", rows, "poisson"))
    assert fit.model.formula == "y ~ s(x, by=g, k=6) + g"
    ratio = fit.contrast({"g": "a"}, {"g": "b"}, "mean_ratio").loc["ratio"]
    assert abs(ratio["mean"] - 3) < 3 * ratio["sd"]
    assert "zero: g" in Model("y ~ x", rows, zero="~ s(x, by=g)").priors


@pytest.mark.parametrize(
    ("others", "added"),
    [
        *((terms, False) for terms in ("g", "C(g, Sum)", "arm", "C(id)", "(1 | g)", "g * year")),
        *((terms, True) for terms in ("year", "year:g", "(1 | id)", "(0 + year | g)")),
    ],
)
def test_that_factor_is_added_only_where_nothing_else_tells_its_levels_apart(rows, others, added):
    formula = f"y ~ {others} + s(x, by=g, k=5)"
    assert Model(formula, rows).formula == formula + " + g" * added


@pytest.mark.parametrize(
    "terms",
    ["0 + g", "x - 1", "0 + g * x", "0 + year + g", "0 + one + year", "0 + I(1 - arm) + arm"],
)
def test_a_fixed_family_without_an_intercept_agrees_with_maximum_likelihood(rows, terms):
    frame, rate = rows.assign(one=1), "year" in terms
    formula = f"{'events' if rate else 'y'} ~ {terms}"
    peer = smf.poisson(formula, frame, exposure=frame.t if rate else None).fit(disp=0, maxiter=200)
    model = Model(formula, frame, "poisson", exposure="t" if rate else None)
    design, pilot = record_of(model).design, record_of(model).problem.pilot
    mode = pilot.space.constrain(pilot.mode[None])
    found = {row.label: row.draws[0] for term in design.terms for row in term.reported(mode, "")}
    assert found.keys() == set(peer.params.index) and "intercept" not in model.priors
    # A weak prior moves the mode by a small part of a standard error.
    assert (abs(pd.Series(found) - peer.params) < 0.1 * peer.bse).all()


@pytest.mark.parametrize("family", ["poisson", "negbinomial"])
def test_without_an_intercept_a_prior_is_on_each_levels_log_mean(family, tmp_path):
    frame = pd.DataFrame({"g": ["a", "b"] * 10, "y": np.random.default_rng(1).poisson(7.4, 20)})
    model = Model("y ~ 0 + g", frame, family, priors={"g": "normal(2, 0.02)"})
    quick(model).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    assert list(fit.summary().index[:2]) == ["g[a]", "g[b]"]
    assert "intercept" not in fit.summary().index
    np.testing.assert_allclose(fit.average({"g": ["a", "b"]})["mean"], np.exp(2), rtol=0.02)


def test_the_log_means_of_levels_are_not_reported_as_ratios(rows):
    model = Model("y ~ 0 + g + year", rows, "poisson", priors={"g[b]": "normal(2, 0.5)"})
    fit = quick(model, method="laplace")
    assert list(fit.ratios().index) == ["year"]
    densities = log_priors(record_of(fit).design, record_of(fit).posterior.draws)
    np.testing.assert_allclose(densities["g[b]"], stats.norm.logpdf(fit.draws()["g[b]"], 2, 0.5))


def test_a_formula_that_cannot_do_without_its_intercept_is_refused(rows):
    with pytest.raises(InputError, match="nothing here would set the level"):
        Model("y ~ 0 + s(x)", rows, "poisson")
    with pytest.raises(InputError, match="zero= always has an intercept"):
        Model("y ~ x", rows, "poisson", zero="~ 0 + x")
    assert "intercept" in Model("y ~ 0 + x + 1", rows, "poisson").priors


@pytest.mark.parametrize("term", ["s(t)", "s(t, monotone='increasing')", "bs(t, df=4)"])
def test_a_smooth_goes_on_along_its_trend_with_an_interval_that_widens(term):
    t = np.arange(120)
    y = np.random.default_rng(1).poisson(10 * np.exp(0.02 * t))
    fit = quick(Model(f"y ~ {term}", {"t": t, "y": y}, "poisson"))
    ahead = np.array([118.99, 119, 131, 143])
    with pytest.warns(BdctmWarning, match="outside its training range, 0 to 119"):
        log_means = np.log(fit.predict({"t": ahead}).estimate(summary=False).to_numpy())
    slopes = np.diff(log_means) / np.diff(ahead)
    np.testing.assert_allclose(slopes, slopes[:, [0, 0, 0]], atol=1e-4)
    assert (np.diff(log_means[:, 1:].std(axis=0)) > 0).all()
    assert abs(log_means[:, -1].mean() - np.log(175)) < 3 * log_means[:, -1].std()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 0 + g + s(x, k=5) + offset(np.log(t / 1e4))", {"family": "negbinomial"}),
        ("y ~ 0 + x + s(year, monotone='increasing', k=5)", {"family": "poisson", "zero": "~ x"}),
        ("np.minimum(y, 2) ~ cs(s(x, k=5)) + te(year, t, k=4)", {"family": "ordinal"}),
    ],
)
def test_both_programs_agree_with_numpy_beyond_the_rows(rows, formula, options):
    near = record_of(Model(formula, rows.query("abs(x) < 1 and 2001 < year < 2008"), **options))
    far = holding(Model, replace(near, frame=rows[::10][list(near.frame)]))
    record = record_of(far)
    outline = PlainOutline.of(record.plain, log_likelihood=True)
    sample, program = sampled(outline)
    draws = record.plain.to_fast(sample, np.random.default_rng(1))
    with pytest.warns(BdctmWarning, match="outside its training range"):
        expected = numpy_log_likelihoods(far, draws)
    np.testing.assert_allclose(sample["log_lik"].T, expected, 1e-6, 1e-7)
    if "te(" not in formula:  # The fast program of a tensor has one more parameter.
        fast = stan(record.problem.code(2), plain(record.problem.data(2)))
        densities = [
            log_density(program, record.plain.parameters(), sample),
            log_density(fast, record.design.parameters(), draws),
        ]
        assert np.ptp(densities[0]) > 0.1 and np.ptp(np.subtract(*densities)) < 1e-5
