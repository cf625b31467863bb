"""The reported numbers, in the user's units, must rebuild the plain model's h."""

import numpy as np
import pytest
from scipy import special, stats

from stanbdctm import Fit, InputError, Model
from stanbdctm.records import record_of
from tests.fitting import quick
from tests.posterior.brute_force import papers, small_fit
from tests.stan.cases import table
from tests.stan.paper_prior import log_joint_with_omega
from tests.stan.paper_terms import column, standardized

ROWS = table()[:6].to_dict("records")


def one_draw(formula, damped=(), **options):
    """A fit of one draw and its plain model. Damped terms stay clear of the floor."""
    model = Model(formula, table(), **options)
    fit = quick(model, chains=1, draws=1, warmup=20)
    draws = dict(record_of(fit).posterior.draws)
    for term in record_of(model).design.terms:
        if term.label in damped:
            draws[f"{term.name}_coef"] = draws[f"{term.name}_coef"] / 20
    fit = Fit(model, draws, record_of(fit).run)
    return fit.summary()["mean"], papers(fit)[0]


def test_thresholds_and_category_specific_coefficients():
    found, paper = one_draw(
        "grade ~ cs(x) + cs(f) + z + offset(u)", ["cs(x)", "cs(f)"], family="ordinal"
    )
    for row in ROWS:
        expected = [
            found[f"threshold[{cut}]"]
            - sum(found[f"{n}[{cut}]"] * column(n, row) for n in ("x", "f[T.b]", "f[T.c]"))
            - found["z"] * row["z"]
            - row["u"]
            for cut in ("1|2", "2|3", "3|4")
        ]
        np.testing.assert_allclose(paper.h([0, 1, 2], row), expected, atol=1e-3)


def test_a_counts_threshold_and_the_hurdles_intercept():
    found, paper = one_draw("y ~ x", ["z"], hurdle="~ z", link="logit")
    spline_gap = (paper.a(1) - paper.a(0))[0] @ np.cumsum(np.append(0, paper.increments))
    for row in ROWS:
        h1 = found["threshold[1|2]"] - found["x"] * row["x"]
        h0 = h1 - spline_gap + found["hurdle: intercept"] - found["hurdle: z"] * row["z"]
        np.testing.assert_allclose(paper.h([0, 1], row), [h0, h1], atol=1e-3)


def test_scale_is_one_at_the_reference_level_and_the_average_number():
    found, paper = one_draw("grade ~ x", family="ordinal", scale="~ f + z")
    for row in ROWS:
        log_scale = found["scale: z"] * (row["z"] - table()["z"].mean())
        log_scale += found.get(f"scale: f[T.{row['f']}]", 0)
        h = (found["threshold[2|3]"] - found["x"] * row["x"]) / np.exp(log_scale)
        assert paper.h(1, row).item() == pytest.approx(h)


def test_group_scales_correlations_and_effects_are_in_the_users_units():
    fit = small_fit("correlated groups")
    term = record_of(fit.model).design.shift[-1]
    points = [{"x": 0, "z": 0}, {"x": 1, "z": 0}, {"x": 0, "z": 1}]
    columns = np.array([np.append(1, standardized(term.slopes, point)) for point in points])
    columns[1:] -= columns[0]
    effects, covariances = zip(*(paper.group_effects(term) for paper in papers(fit)), strict=True)
    covariances = columns @ np.array(covariances) @ columns.T
    sd, found = np.sqrt(np.einsum("sii->si", covariances)), fit.summary()["mean"]
    np.testing.assert_allclose(found[["sd(1 | g)", "sd(x | g)", "sd(z | g)"]], sd.mean(axis=0))
    assert found["cor(1, z | g)"] == pytest.approx(
        np.mean(covariances[:, 0, 2] / sd[:, 0] / sd[:, 2])
    )
    table = fit.effect(term.label).pivot(index="g", columns="coefficient", values="mean")
    np.testing.assert_allclose(table[["1", "x", "z"]], np.mean(effects, axis=0) @ columns.T)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("tensor", "te(x, z)"),
        ("smooths by", "s(x, by=f)"),
        ("rich hurdle", "hurdle: s(z)"),
        ("rich hurdle", "hurdle: offset(u)"),
        ("rich scale", "scale: (1 | g)"),
        ("two categories", "x"),
    ],
)
def test_an_effect_is_the_terms_value_on_its_grid(name, label):
    fit = small_fit(name)
    parts = record_of(fit.model).design.terms_by_prefix.items()
    term = next(t for prefix, terms in parts for t in terms if prefix + t.label == label)
    for row in fit.effect(label)[::3].head(40).to_dict("records"):
        assert row["mean"] == pytest.approx(np.mean([p.value(term, row) for p in papers(fit)]))


def test_a_smooth_specific_effect_is_what_it_takes_from_each_threshold():
    model = Model("grade ~ cs(s(x, k=5))", table(), family="ordinal")
    fit = quick(model, chains=1, draws=6, warmup=40)
    baseline = fit.effect("baseline").set_index("grade")["mean"]
    for row in fit.effect("cs(s(x, k=5))")[::17].to_dict("records"):
        grade = int(row["threshold"][0])
        h = np.mean([paper.h(grade - 1, row) for paper in papers(fit)])
        assert baseline[grade] - row["mean"] == pytest.approx(h)


def test_a_factors_specific_effect_is_its_coefficient_at_each_threshold():
    fit = small_fit("ordinal cs")
    coefficients = fit.summary()["mean"]
    for row in fit.effect("cs(f)").to_dict("records"):
        expected = coefficients.get(f"f[T.{row['f']}][{row['threshold']}]", 0)
        assert row["mean"] == pytest.approx(expected)


def test_a_counts_specific_effect_is_what_it_takes_from_h():
    fit = small_fit("count cs")
    draws, average = dict(record_of(fit).posterior.draws), table()["x"].mean()
    for term in record_of(fit.model).design.shape:
        draws[f"{term.name}_coef"] = draws[f"{term.name}_coef"] * (term.label == "cs(x)") / 20
    fit = Fit(fit.model, draws, record_of(fit).run)
    for row in fit.effect("cs(x)")[::33].to_dict("records"):
        y, ends = int(row["threshold"].split("|")[0]), (average, row["x"])
        h = [np.mean([p.h(y, {"x": x, "f": "a"}) for p in papers(fit)]) for x in ends]
        assert row["mean"] == pytest.approx(h[0] - h[1], abs=1e-4)


@pytest.mark.parametrize(("size", "told"), [(0.1, False), (3, True)])
def test_the_user_is_told_when_the_floor_holds_a_gap_open(size, told):
    fit = small_fit("count intervals")
    draws, (term,) = dict(record_of(fit).posterior.draws), record_of(fit.model).design.hurdle
    draws[f"{term.name}_coef"] = size * draws["hurdle_gap"][:, None]
    assert (
        "a floor holds it open" in " ".join(repr(Fit(fit.model, draws, record_of(fit).run)).split())
    ) == told


@pytest.mark.parametrize("name", ["count cs", "count smooth cs", "selected counts"])
def test_every_listed_term_has_an_effect(name):
    fit = small_fit(name)
    for label in fit.terms:
        assert np.isfinite(fit.effect(label)[["mean", "sd", "lower", "upper"]]).all(axis=None)
    with pytest.raises(InputError, match="no term"):
        fit.effect("s(nothing)")


@pytest.mark.parametrize("name", ["tensor", "count cs", "count smooth cs"])
def test_omega_follows_from_the_kronecker_precision(name):
    fit = small_fit(name)
    terms = {term.label: term for term in record_of(fit.model).design.terms}
    for label, found in fit.omega().items():
        each = [special.softmax(log_joint_with_omega(paper, terms[label])) for paper in papers(fit)]
        np.testing.assert_allclose(found, np.mean(each, axis=0), atol=1e-6)


def test_inclusion_is_the_slabs_share_of_the_mixture():
    fit = small_fit("selected counts")
    design, found = record_of(fit.model).design, fit.inclusion()
    parts = {"shift": design.shift, "hurdle": design.hurdle, "specific": design.shape}
    for part, terms in parts.items():
        for term in terms:
            sd = record_of(fit).posterior.draws[f"{term.name}_sd"]
            spike, slab = (stats.halfnorm.pdf(sd, 0, s) for s in term.scale_prior().arguments)
            label = "u" if term.label == "cs(u)" else term.label
            assert found.loc[label, part] == pytest.approx(np.mean(slab / (spike + slab)))
    assert found.count().sum() == len(design.terms)
