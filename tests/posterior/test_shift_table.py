"""Means of many rows come from a grid, and equal those that are summed row by row."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import InputError, Model
from stanbdctm.estimates import sums
from stanbdctm.posterior import draws

pytestmark = pytest.mark.filterwarnings("ignore:.*outside its training range")


def fitted(formula="y ~ x", **options):
    random = np.random.default_rng(1)
    x, g = random.normal(size=450), np.arange(450) % 9
    y = random.negative_binomial(3, 3 / (3 + np.exp(1 + 0.8 * x + g / 9)))
    frame = pd.DataFrame({"x": x, "g": g, "y": y, "grade": np.minimum(y, 7), "some": y + 1})
    return Model(formula, frame, **options).fit(1, method="laplace", draws=5, progress=False)


def both_ways(monkeypatch, answer):
    """The answer with the grid, whether the grid gave it, and the answer without."""
    used, means = [], draws.ShiftTable.means

    def watching(*arguments):
        used.append(means(*arguments))
        return used[-1]

    monkeypatch.setattr(draws.ShiftTable, "means", watching)
    found = np.asarray(answer())
    monkeypatch.setattr(draws, "FEWEST_ROWS", np.inf)
    return found, bool(used) and all(own is not None for own in used), np.asarray(answer())


@pytest.mark.parametrize(
    ("formula", "options", "on_grid"),
    [
        ("y ~ x", {}, True),
        ("y ~ x", {"link": "probit"}, True),
        ("y ~ x", {"zero": "~ x"}, True),
        ("some ~ x", {"truncate": 1}, True),
        ("grade ~ x", {"family": "ordinal"}, True),
        ("y ~ x", {"scale": "~ x"}, False),
        ("y ~ x", {"hurdle": "~ x"}, False),
    ],
)
def test_each_draws_mean_is_that_of_the_sum(monkeypatch, formula, options, on_grid):
    fit = fitted(formula, **options)
    found, used, summed = both_ways(monkeypatch, lambda: fit.predict().estimate(summary=False))
    assert used == on_grid
    assert np.allclose(found, summed, rtol=draws.TOLERANCE, atol=0)


def test_an_average_over_groups_uses_the_grid_too(monkeypatch):
    fit = fitted("y ~ x + (1 | g)")
    found, used, summed = both_ways(monkeypatch, lambda: fit.slope("x", groups="average"))
    assert used
    assert np.allclose(found, summed, rtol=1e-5)


@pytest.mark.parametrize("reach", [15, 1e4])
def test_rows_that_the_grid_cannot_serve_are_summed(monkeypatch, reach):
    fit, new = fitted(link="cloglog"), pd.DataFrame({"x": np.linspace(-reach, 2, 450)})
    found, used, summed = both_ways(monkeypatch, lambda: fit.predict(new).estimate(summary=False))
    assert not used
    assert np.array_equal(found, summed)


def test_settings_together_give_what_each_gives_alone():
    fit = fitted("y ~ x + C(g)")
    new = pd.DataFrame({"x": 0, "g": [1, 2, 2], "w": [1, 2, 5]}, index=["a", "b", "b"])
    options = {"new": new, "by": "g", "weights": "w", "summary": False}
    together = fit.average({"x": [-1, 0.5, 2]}, **options)
    alone = [fit.average({"x": [x]}, **options) for x in (-1, 0.5, 2)]
    assert np.allclose(together, np.hstack(alone), rtol=1e-9)
    with pytest.raises(InputError) as among_others:
        fit.average({"g": [1, 2, 77]}, new=new)
    with pytest.raises(InputError) as by_itself:
        fit.average({"g": [77]}, new=new)
    assert str(among_others.value) == str(by_itself.value)


def test_rows_shared_among_threads_add_up_to_the_same(monkeypatch):
    fit = fitted("y ~ x + (1 | g)")
    rows = pd.concat([fit.model.data, fit.model.data[::3]], ignore_index=True)
    alone = fit.average(new=rows, by="g", summary=False)
    monkeypatch.setattr(sums, "_ROWS_ALONE", 9)
    assert np.allclose(fit.average(new=rows, by="g", summary=False), alone, rtol=2e-6, atol=0)
