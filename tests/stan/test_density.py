"""Stan's log density, and the package's NumPy likelihood, against the plain model."""

import json

import numpy as np
import pandas as pd
import pytest
import stanli

from stanbdctm import Model
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.observations import Observations
from stanbdctm.records import record_of
from stanbdctm.stan.fast import plain
from tests.fitting import quick
from tests.stan.cases import CASES, LINKS, ON_THE_MEAN, case, some_quick
from tests.stan.paper import each_draw
from tests.stan.paper_prior import log_prior, penalized
from tests.stan.paper_terms import column, kind, row_weights, spline_row, standardized


def stan(code, data):
    return stanli.Model(mir=stanli.stan_to_mir(code), data=json.dumps(data))


def random_points(model, count, spread=0.5):
    space = record_of(model).problem.pilot.space
    return space, np.random.default_rng(2).normal(0, spread, (count, space.size))


def log_jacobian(space, point, step=1e-5):
    """By differences, from the unconstrained point to coefficients, scales and correlations."""
    steps = step * np.eye(space.size)
    moved, columns = space.constrain(np.vstack([point + steps, point - steps])), []
    for values in moved.values():
        if values.ndim == 3:
            values = (values @ values.transpose(0, 2, 1))[:, *np.tril_indices(values.shape[1], -1)]
        columns.append(values.reshape(2 * space.size, -1))
    ahead, behind = np.split(np.hstack(columns), 2)
    return np.linalg.slogdet((ahead - behind) / (2 * step))[1]


def log_likelihoods(model, draws):
    """Rows by draws, and the rows' weights."""
    log = [[paper.log_likelihood(row) for row in paper.rows] for paper in each_draw(model, draws)]
    return np.transpose(log), row_weights(model)


def numpy_log_likelihoods(model, draws):
    blocks = Observations.read(record_of(model).design, model.data).log_likelihood(
        Posterior(record_of(model).design, draws)
    )
    return np.vstack([log for _, log in blocks])


@pytest.mark.parametrize("name", some_quick([n for n in CASES if n not in ON_THE_MEAN], 4))
def test_log_density_is_the_papers_up_to_a_constant(name):
    model = case(name)
    space, points = random_points(model, 3)
    draws = space.constrain(points)
    log, weights = log_likelihoods(model, draws)
    np.testing.assert_allclose(numpy_log_likelihoods(model, draws), log, rtol=1e-7, atol=1e-8)

    prior = [log_prior(paper) for paper in each_draw(model, draws)]
    expected = weights @ log + prior + [log_jacobian(space, point) for point in points]
    program = stan(model.stan_code, model.stan_data)
    found = np.array([program.log_prob_grad(point)[0] for point in points])
    assert np.isfinite(expected).all()
    assert np.ptp(found - expected) < 1e-4

    first = {name: values[0].tolist() for name, values in draws.items()}
    np.testing.assert_allclose(program.unconstrain(first), points[0], atol=1e-8)


def posterior_points(model, count):
    draws = record_of(quick(model, chains=1, draws=count, warmup=60)).posterior.draws
    program = stan(model.stan_code, model.stan_data)
    points = [
        program.unconstrain({k: v[i].tolist() for k, v in draws.items()}) for i in range(count)
    ]
    return record_of(model).problem.pilot.space, np.array(points)


MEAN_CASES = [
    ("rates and heaps", "cloglog"),
    *(
        pytest.param(name, link, marks=pytest.mark.slow)
        for name in ON_THE_MEAN
        for link in LINKS
        if (name, link) != ("rates and heaps", "cloglog")
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("name, link", MEAN_CASES)
def test_effects_on_the_mean_match_a_sum_over_counts_and_a_root_finder(name, link):
    """At posterior draws NumPy is within 0.001 in every row, and Stan within 0.003 on average."""
    model = case(name, link=link)
    space, points = posterior_points(model, 3)
    draws = space.constrain(points)
    log, weights = log_likelihoods(model, draws)
    whole, prior = (stan(model.stan_code, model.stan_data | {"prior_only": i}) for i in (0, 1))
    found, found_prior = (np.array([p.log_prob_grad(x)[0] for x in points]) for p in (whole, prior))
    np.testing.assert_allclose(numpy_log_likelihoods(model, draws), log, rtol=0, atol=0.001)
    np.testing.assert_allclose(found - found_prior, weights @ log, atol=0.003 * weights.sum())
    expected = [log_prior(paper) for paper in each_draw(model, draws)]
    assert np.ptp(found_prior - expected - [log_jacobian(space, x) for x in points]) < 1e-4


@pytest.mark.parametrize(
    "name, label, beneath",
    [
        ("poisson", "I(x ** 2)", lambda t: [t["x"]]),
        ("negative binomial", "x:z", lambda t: [t["x"], t["z"]]),
        ("ordinal logit", "x:f[T.b]", lambda t: [t["x"], t["f"] == "b", t["f"] == "c"]),
    ],
)
def test_a_default_prior_is_on_what_the_terms_beneath_leave(name, label, beneath):
    """The density test takes these columns as they were learned."""
    model = case(name)
    design, rows = record_of(model).design.shift[0].design, model.data.to_dict("records")
    root = np.sqrt(row_weights(model) / row_weights(model).sum())
    lower = root[:, None] * np.column_stack([np.ones(len(rows)), *beneath(model.data)])
    rest = root * [column(label, row) for row in rows]
    rest -= lower @ np.linalg.lstsq(lower, rest, rcond=None)[0]
    found = [standardized(design, row, model.data)[design.names.index(label)] for row in rows]
    np.testing.assert_allclose(root * found, rest / np.linalg.norm(rest), atol=1e-9)


def test_beside_a_plain_smooth_a_numeric_by_counts_from_its_mean():
    def origins(name):
        terms = record_of(case(name)).design.shift
        return [t.basis.by_origin for t in terms if t.label.endswith("by=u)")]

    assert origins("negative binomial") == [pytest.approx(case("smooths by").data["u"].mean())]
    assert origins("smooths by") == [0]


def test_only_many_categories_have_gaps_with_a_common_mean():
    assert "log_rise" in case("many categories, a map and a survey").stan_code
    assert "log_rise" not in case("ordinal logit").stan_code


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_threaded_program_has_the_same_density_and_gradient(name):
    model = case(name)
    single = stan(model.stan_code, model.stan_data)
    data, point = plain(record_of(model).problem.data(2)), random_points(model, 1)[1][0]
    for slice_size in (data["slice_size"], 7):
        threaded = stan(record_of(model).problem.code(2), data | {"slice_size": slice_size})
        np.testing.assert_allclose(
            np.hstack(threaded.log_prob_grad(point)),
            np.hstack(single.log_prob_grad(point)),
            rtol=1e-8,
            atol=1e-8,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", list(CASES)[:15] + ["truncated", "ordinal smooth cs", "two parts, censoring and heaps"]
)
def test_far_tails(name):
    model = case(name)
    space, point = random_points(model, 1, 0.2)
    points = np.repeat(point, 4, axis=0)
    points[:, space.slices["intercept"]] = np.array([[-150], [-45], [45], [150]])
    draws = space.constrain(points)
    log, weights = log_likelihoods(model, draws)
    assert np.isfinite(log).all()
    np.testing.assert_allclose(numpy_log_likelihoods(model, draws), log, rtol=1e-8, atol=1e-8)

    whole, prior = (stan(model.stan_code, model.stan_data | {"prior_only": i}) for i in (0, 1))
    for point, expected in zip(points, weights @ log, strict=True):
        value, gradient = whole.log_prob_grad(point)
        assert value - prior.log_prob_grad(point)[0] == pytest.approx(expected, rel=1e-8)
        assert np.isfinite(gradient).all()


@pytest.mark.parametrize("name", ["paper's hurdle", "paper's forest"])
def test_papers_splines_span_every_centred_curve_and_have_its_priors(name):
    """A prior that matches on too few directions would pass the density test."""
    model = case(name)
    space, point = random_points(model, 1)
    paper = each_draw(model, space.constrain(point))[0]
    for term in record_of(model).design.terms:
        if kind(term) in ("Smooth", "SpecificSmooth"):
            curves = getattr(term, "gaps", 1)
            assert np.linalg.matrix_rank(term.transform) == len(term.transform) - curves
            mean = np.mean([spline_row(term.basis, r) for r in model.data.to_dict("records")], 0)
            beta = penalized(paper, term)[0]
            np.testing.assert_allclose(beta.reshape(curves, -1) @ mean, 0, atol=1e-6)
    assert set(model.priors.values()) <= {"flat", "variance_inv_gamma(1, 0.001)", "normal(0, 1000)"}


def test_a_gap_of_thousands_keeps_its_probability():
    """Where a category is the highest that occurs, nothing but the prior bounds its gap."""
    model = case("ordinal cs")
    space, points = random_points(model, 1, 0.2)
    points[:, space.slices["log_gap"]] = 8
    log, weights = log_likelihoods(model, space.constrain(points))
    whole, prior = (stan(model.stan_code, model.stan_data | {"prior_only": i}) for i in (0, 1))
    value, gradient = whole.log_prob_grad(points[0])
    assert value - prior.log_prob_grad(points[0])[0] == pytest.approx((weights @ log)[0], rel=1e-8)
    assert np.isfinite(value) and np.isfinite(gradient).all()


def test_truncation_far_up_a_thin_tail_leaves_the_smallest_count_certain():
    x = np.r_[np.linspace(-1, 1, 30), np.linspace(-9, -8, 7)]
    table = pd.DataFrame({"x": x, "y": np.r_[np.tile([1, 2, 4], 10), np.ones(7, int)]})
    model = Model("y ~ x", table, link="cloglog", truncate=1)
    space, points = random_points(model, 1, 0.2)
    points[:, space.slices["intercept"]] = 10
    points[:, space.slices["linear_coef"]] = 22
    log = numpy_log_likelihoods(model, space.constrain(points))[:, 0]
    whole, prior = (stan(model.stan_code, model.stan_data | {"prior_only": i}) for i in (0, 1))
    found = whole.log_prob_grad(points[0])[0] - prior.log_prob_grad(points[0])[0]
    np.testing.assert_allclose(log[30:], 0, atol=1e-6)
    assert found == pytest.approx(log[:30].sum(), abs=1e-3)
