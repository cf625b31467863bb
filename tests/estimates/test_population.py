"""Predictions for the population of groups, against integrals of the plain model."""

import re

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Fit, InputError
from stanbdctm.records import record_of
from tests.posterior.brute_force import papers, small_fit
from tests.stan.cases import table
from tests.stan.paper import Paper, kind, standardized

pytestmark = pytest.mark.filterwarnings("ignore:.*floor")
NODES = np.linspace(-7, 7, 141)
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


class InNewGroup(Paper):
    """The terms of the `absent` columns add up to `node` of their standard deviations."""

    def total(self, terms, row):
        known, variance = 0.0, 0.0
        for term in terms:
            if kind(term) == "Group" and {f.source for f in term.factors} & set(self.absent):
                slopes = standardized(term.slopes, row) if term.slopes else []
                z = np.concatenate([[1.0] * term.intercept, slopes])
                variance += z @ self.group_effects(term)[1] @ z
            else:
                known += self.value(term, row)
        return known + self.node * np.sqrt(variance)


def survival(paper, row, absent, node):
    own = InNewGroup(paper.model, paper.theta)
    own.absent, own.node = absent, node
    return own.survival(row, np.arange(4))[:3]


def with_clear_groups(fit):
    """A draw may have next to no variance between groups, and then shows nothing."""
    own = record_of(fit)
    draws = {
        name: np.maximum(values, 0.3) if re.fullmatch(r".*group_.*_sd", name) else values
        for name, values in own.posterior.draws.items()
    }
    return Fit(fit.model, draws, own.run)


@pytest.mark.parametrize(
    ("name", "absent"),
    [
        ("correlated groups", ["g"]),
        ("rich scale", ["g"]),
        pytest.param("rich hurdle", ["g"], marks=pytest.mark.slow),
        pytest.param("other groups", ["g"], marks=pytest.mark.slow),
        pytest.param("other groups", ["f", "g"], marks=pytest.mark.slow),
        pytest.param("nested groups", ["g"], marks=pytest.mark.slow),
    ],
)
def test_average_integrates_over_the_groups_and_zero_does_not(name, absent):
    fit, rows = with_clear_groups(small_fit(name)), table()[:1]
    row, at = (
        rows.to_dict("records")[0],
        (record_of(fit.model).design.response.levels or range(4))[:3],
    )
    each = np.array([[survival(p, row, absent, z) for z in NODES] for p in papers(fit)[::3]])
    expected = {"average": WEIGHTS @ each, "zero": each[:, len(NODES) // 2]}
    # The floor bends a hurdle's gap between the quadrature's nodes, as docs/model.md says.
    bound = 1e-3 if record_of(fit.model).design.hurdle else 1e-4
    assert abs(expected["average"] - expected["zero"]).max() > 5 * bound
    for rule, wanted in expected.items():
        for new in (rows.drop(columns=absent), rows.assign(**dict.fromkeys(absent, "unseen"))):
            options = {"new_groups": rule, "draws": 2}
            found = fit.predict(new, **options).estimate("exceedance", at, summary=False)
            np.testing.assert_allclose(found, wanted, atol=bound)
            found = fit.average(None, "exceedance", at, new=new, summary=False, **options)
            np.testing.assert_allclose(found, wanted, atol=bound)


@pytest.mark.slow
def test_the_populations_mean_spread_and_quantile_follow_from_its_probabilities():
    fit = small_fit("other groups")
    dist = fit.predict(table()[:1].drop(columns="g"), new_groups="average", draws=1)
    y = np.arange(400)
    pmf = dist.pmf(y[-1]).to_numpy()[0]
    assert pmf.sum() == pytest.approx(1, abs=1e-8)
    for of, at, expected in [
        ("mean", None, pmf @ y),
        ("sd", None, np.sqrt(pmf @ y**2 - (pmf @ y) ** 2)),
        ("quantile", 0.9, np.argmax(pmf.cumsum() >= 0.9)),
        ("probability", 2, pmf[2]),
    ]:
        assert dist.estimate(of, at)["mean"].item() == pytest.approx(expected, rel=1e-4)


def test_known_groups_keep_their_effects_beside_new_ones():
    fit, rows = small_fit("correlated groups"), table()[:3]
    mixed = fit.predict(rows.assign(g=[*rows["g"][:2], "new"]), new_groups="average").estimate()
    pd.testing.assert_frame_equal(mixed[:2], fit.predict(rows[:2]).estimate())
    alone = fit.predict(rows[2:].drop(columns="g"), new_groups="average").estimate()
    pd.testing.assert_frame_equal(mixed[2:], alone, rtol=1e-5)


def test_the_populations_slope_is_the_limit_of_its_contrasts():
    fit, rows = small_fit("correlated groups"), table()[:3].drop(columns="g")
    options = {"new": rows, "new_groups": "average", "summary": False}
    change = fit.contrast({"x": rows["x"] - 0.01}, {"x": rows["x"] + 0.01}, **options)
    np.testing.assert_allclose(fit.slope("x", **options)["x"], change["difference"] / 0.02, 1e-3)


def test_what_the_population_cannot_give_is_refused():
    fit, rows = small_fit("correlated groups"), table()[:3].drop(columns="g")
    with pytest.raises(InputError, match="no column 'g'"):
        fit.average(new=rows)
    with pytest.raises(InputError, match="no odds_ratio.*exceedance"):
        fit.contrast({"x": 1}, {"x": 2}, "odds_ratio", new=rows, new_groups="average")
