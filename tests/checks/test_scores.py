import numpy as np
import pytest

from stanbdctm.records import record_of
from tests.posterior.brute_force import papers, predictive, scores, small_fit
from tests.stan.cases import table
from tests.stan.paper import outcome_range

TOP_CODES = {"hurdle, scale and censoring probit": 6, "ordinal top code": 2}
NAMES = [
    *TOP_CODES,
    "count logit",
    "count cloglog",
    "ordinal logit",
    "two categories",
    "three counts",
    "large counts",
    "large counts and a scale",
    "large intervals",
    "flagged",
    "count intervals",
    "ordinal intervals",
    "truncated",
    "truncated and censored",
]


@pytest.mark.parametrize("name", NAMES)
def test_scores_match_their_definitions(name):
    fit, frame = small_fit(name), table()
    rows = frame.loc[[0, 1, 2, frame["y"].idxmax(), frame["flag"].idxmax(), frame["y"].idxmin()]]
    expected = sum(
        scores(pmf, *outcome_range(fit.model, row), TOP_CODES.get(name, np.inf))
        * row.get(record_of(fit.model).design.spec.weights, 1)
        for pmf, row in zip(predictive(fit, rows), rows.to_dict("records"), strict=True)
    )
    found = fit.score(rows)
    assert list(found.index) == ["log", "quadratic", "spherical", "ranked"]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_new_count_of_a_million_misses_by_one_at_each_count_below_it():
    fit, rows = small_fit("count logit"), table()[:1].assign(y=10**6)
    pmf = predictive(fit, rows)[0]
    found = fit.score(rows)
    assert found["ranked"] == pytest.approx(-np.sum(pmf.cumsum() ** 2) - 10**6 + len(pmf), abs=1e-3)
    assert found["quadratic"] == pytest.approx(-1 - pmf @ pmf)
    assert np.isfinite(found["log"])


@pytest.mark.slow
def test_a_training_count_of_a_million():
    fit, rows = small_fit("a stray count"), table()[5:6]
    row, paper = rows.to_dict("records")[0], papers(fit)[0]
    mean = squares = ranked = 0
    start, left = 0, 1
    while left > 1e-11:
        y = np.arange(start, start + 500_000)
        if start <= 10**6:
            h = paper.h(y, row)
        else:
            last, step = paper.h(10**6, row), paper.width(10**6, 10**6, row)
            h = last + step * (y - 10**6)
        above = 1 / (1 + np.exp(h))
        mean += above.sum()
        squares += np.sum(np.diff(above, prepend=left) ** 2)
        ranked += np.sum((1 - above - (y >= 10**6)) ** 2)
        start, left = y[-1] + 1, above[-1]
    seen = np.exp(paper.log_likelihood(row))
    expected = [np.log(seen), 2 * seen - squares - 1, seen / np.sqrt(squares), -ranked]
    np.testing.assert_allclose(fit.score(rows, draws=1), expected, rtol=1e-4)
    assert fit.predict(rows, draws=1).mean().item() == pytest.approx(mean, rel=1e-4)
