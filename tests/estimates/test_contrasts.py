import numpy as np
import pandas as pd
import pytest

from stanbdctm import InputError
from stanbdctm.records import record_of
from tests.posterior.brute_force import masses, small_fit
from tests.stan.cases import table

BEFORE, AFTER = {"x": 1.0}, {"x": 4.0}
ROWS = table()[:4]


def summarized(draws):
    return [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975, 0.5])]


def averaged(fit, setting, measure):
    rows = ROWS.assign(**setting).to_dict("records")
    weights = [row.get(record_of(fit.model).design.spec.weights, 1) for row in rows]
    return np.average([measure(masses(fit, row)) for row in rows], axis=0, weights=weights)


@pytest.mark.parametrize("name", ["count smooth cs", "rich scale", "truncated"])
@pytest.mark.parametrize(
    ("of", "at"),
    [("mean", None), ("quantile", 0.8), *(("probability", y) for y in (1, 4))]
    + [("exceedance", y) for y in (1, 4)],
)
def test_contrasts_match_brute_force(name, of, at):
    fit = small_fit(name)

    def measure(pmf):
        y = np.array(record_of(fit.model).design.response.levels or range(pmf.shape[1]))
        if of == "quantile":
            return y[np.argmax(pmf.cumsum(axis=1) >= at, axis=1)]
        return pmf @ (y if of == "mean" else y == at if of == "probability" else y > at)

    before, after = (averaged(fit, setting, measure) for setting in (BEFORE, AFTER))
    np.testing.assert_allclose(
        fit.contrast(BEFORE, AFTER, of, at, new=ROWS).drop(columns="p_greater"),
        [summarized(draws) for draws in (before, after, after - before)],
        rtol=1e-5,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("name", "of", "at", "from_cdf"),
    [
        ("count logit", "odds_ratio", None, lambda p: (1 - p) / p),
        ("count smooth cs", "odds_ratio", 2, lambda p: (1 - p) / p),
        ("count cloglog", "hazard_ratio", None, lambda p: -np.log1p(-p)),
        ("count loglog", "hazard_ratio", None, lambda p: -np.log(p)),
    ],
)
def test_ratios_are_geometric_means_over_the_rows(name, of, at, from_cdf):
    fit = small_fit(name)
    before, after = (
        averaged(fit, setting, lambda pmf: np.log(from_cdf(pmf[:, :3].sum(axis=1))))
        for setting in (BEFORE, AFTER)
    )
    found = fit.contrast(BEFORE, AFTER, of, at, new=ROWS)
    np.testing.assert_allclose(
        found.loc[of, :"median"], summarized(np.exp(after - before)), rtol=1e-7
    )


def test_a_series_of_settings_is_matched_by_its_index():
    fit, x = small_fit("count logit"), ROWS["x"] / 2 + 1
    pd.testing.assert_frame_equal(
        fit.contrast({}, {"x": x[::-1]}, new=ROWS), fit.contrast({}, {"x": list(x)}, new=ROWS)
    )
    with pytest.raises(InputError, match="index"):
        fit.contrast({}, {"x": x.set_axis(list("abcd"))}, new=ROWS)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("count logit", ({"xx": 1}, {}), "does not use"),
        ("count logit", ({}, {}, "exceedance"), "at="),
        ("count logit", ({}, {}, "hazard_ratio"), "cloglog"),
        ("count smooth cs", ({}, {}, "odds_ratio"), "differs by threshold"),
        ("truncated", ({}, {}, "odds_ratio", 0), "truncate"),
        ("rich scale", ({}, {}, "odds_ratio", 4), "last category"),
    ],
)
def test_a_contrast_that_has_no_meaning_is_refused(name, arguments, message):
    with pytest.raises(InputError, match=message):
        small_fit(name).contrast(*arguments)
