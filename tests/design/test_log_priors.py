"""The priors' log densities, against scipy.stats and the independent density."""

import numpy as np
import pytest
from scipy import stats

from stanbdctm import Model
from stanbdctm.design.design import log_priors, reported
from stanbdctm.records import record_of
from tests.stan.cases import CASES, case, some_quick, table
from tests.stan.paper import each_draw
from tests.stan.paper_prior import log_prior


def some_draws(model):
    space = record_of(model).problem.pilot.space
    return space.constrain(np.random.default_rng(2).normal(0, 0.5, (4, space.size)))


@pytest.mark.parametrize(
    "name", ["ordinal logit", "ordinal cs", "priors by row and threshold", "poisson"]
)
def test_with_no_conditional_prior_they_add_up_to_the_whole_prior(name):
    model = case(name)
    draws = some_draws(model)
    whole = [log_prior(paper) for paper in each_draw(model, draws)]
    np.testing.assert_allclose(sum(log_priors(record_of(model).design, draws).values()), whole)


@pytest.mark.parametrize("name", some_quick(list(CASES), 12))
def test_every_prior_that_acts_has_a_density(name):
    design, draws = record_of(case(name)).design, some_draws(case(name))
    acting = [k for k, p in design.priors.items() if p.family != "flat" and "nothing" not in p.on]
    if "log_gap" in draws and "log_rise" in draws:
        acting.remove("baseline")
    found = log_priors(design, draws)
    assert list(found) == acting
    assert all(np.isfinite(log).all() and log.shape == (4,) for log in found.values())


def test_the_users_priors_are_on_the_summarys_rows():
    expected = {
        "log rate": ("normal(-4, 1)", "intercept", stats.norm(-4, 1)),
        "f[T.b]": ("cauchy(0, 2)", "f[T.b]", stats.cauchy(0, 2)),
        "x": ("student_t(3, 1, 2)", "x", stats.t(3, 1, 2)),
        "s(z)": ("gamma(2, 4)", "sd(s(z))", stats.gamma(2, scale=0.25)),
        "(0 + u | g)": ("exponential(2)", "sd(u | g)", stats.expon(scale=0.5)),
        "mo(grade)": ("logistic(1, 2)", "mo(grade)", stats.logistic(1, 2)),
        "dispersion": ("lognormal(0, 2)", "dispersion", stats.lognorm(2)),
    }
    formula = "y ~ f * x + s(z) + (0 + u | g) + mo(grade)"
    priors = {label: own[0] for label, own in expected.items()}
    model = Model(formula, table(), "negbinomial", exposure="t", priors=priors)
    design, draws = record_of(model).design, some_draws(model)
    found, rows = log_priors(design, draws), {q.label: q.draws for q in reported(design, draws)}
    for label, (_, row, distribution) in expected.items():
        np.testing.assert_allclose(found[label], distribution.logpdf(rows[row]), err_msg=label)


def test_a_correlation_of_two_effects_has_a_beta_density():
    model = Model("y ~ (1 + x | g)", table(), "poisson", priors={"cor(1 + x | g)": "lkj(3)"})
    draws = some_draws(model)
    found = log_priors(record_of(model).design, draws)["cor(1 + x | g)"]
    assert np.ptp(found - stats.beta(3, 3, -1, 2).logpdf(draws["group_g_chol"][:, 1, 0])) < 1e-9


def test_the_prior_of_raw_powers_is_on_their_rows():
    term = "poly(x, 2, raw=True)"
    model = Model(f"y ~ {term}", table(), "poisson", priors={term: "normal(0, 2)"})
    design, draws = record_of(model).design, some_draws(model)
    rows = [row.draws for row in reported(design, draws) if row.coefficient]
    np.testing.assert_allclose(
        log_priors(design, draws)[term], stats.norm(0, 2).logpdf(rows).sum(0)
    )
