"""poly() is R's, and unknown arguments get the right spelling."""

import re

import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmWarning, FormulaError, Model, load
from stanbdctm.formula.expression import Expression
from tests.fitting import quick

X = np.array([1.0, 2, 2, 4, 7, 11, 16])
# R: p <- poly(x, 3); p[c(1, 4, 7), ]; predict(p, c(0, 5.5, 20))
IN_R = {
    1: [-0.376226696112, 0.388472670326, -0.447401471320],
    4: [-0.156761123380, -0.238289936952, 0.513195805338],
    16: [0.721101167549, 0.528643221474, 0.231596055742],
    0: [-0.449381887023, 0.670148730252, -1.188625817400],
    5.5: [-0.047028337014, -0.428896856059, 0.474081073764],
    20: [1.013721931192, 1.948370660963, 4.929662407719],
}


def replayed(source, x, new, weights=None):
    weights = np.ones(len(x), dtype=int) if weights is None else np.array(weights)
    return Expression.learn(source, pd.DataFrame({"x": x}), weights).numbers(
        pd.DataFrame({"x": new})
    )


@pytest.mark.parametrize("source", ["poly(x, 3)", "poly(x, degree=3)", "poly(x, 3, raw=FALSE)"])
@pytest.mark.parametrize("origin", [0, 1e9])
def test_training_and_new_rows_match_r(source, origin):
    found = replayed(source, X + origin, np.array(list(IN_R)) + origin)
    np.testing.assert_allclose(found, list(IN_R.values()), atol=1e-11)


def test_weights_repeat_rows():
    found = replayed("poly(x, 3)", [1, 2, 4, 7, 11, 16, 50], list(IN_R), [1, 2, 1, 1, 1, 1, 0])
    np.testing.assert_allclose(found, list(IN_R.values()), atol=1e-11)


@pytest.mark.parametrize("true", ["True", "TRUE", "T"])
def test_raw_gives_powers(true):
    assert replayed(f"poly(x, 3, raw={true})", X, [3]).tolist() == [[3, 9, 27]]


def test_a_hump_is_recovered_and_saved(tmp_path):
    year = np.repeat(np.arange(2000, 2021), 20)
    y = np.random.default_rng(1).poisson(10 * np.exp(-1.8 * ((year - 2010) / 10) ** 2))
    fit = quick(Model("y ~ poly(year, 2)", {"y": y, "year": year}), method="laplace")
    new, truth = {"year": [2000, 2010, 2020]}, 10 * np.exp([-1.8, 0, -1.8])
    means = fit.predict(new).mean()
    # Each point rests on at least its own 20 rows.
    np.testing.assert_array_less(abs(means - truth), 3 * np.sqrt(truth / 20))
    fit.save(tmp_path / "fit")
    pd.testing.assert_series_equal(load(tmp_path / "fit").predict(new).mean(), means)
    with pytest.warns(BdctmWarning, match="year is outside its training range, 2000 to 2020"):
        fit.predict({"year": [2025]})


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("poly(x, 6)", "below the number of distinct values, 6"),
        ("poly(x, 1.5)", "a whole degree from 1"),
        ("poly(x, x)", "poly(x, 2) * poly(z, 2)"),
        ("poly(x, degre=2)", "Did you mean 'degree'?"),
        ('C(b, reference="v")', 'Write C(b, Treatment(reference="v")).'),
        ("C(b, ref=v)", 'Write C(b, Treatment(reference="v")).'),
        ('C(b, "v")', "write C(b, Treatment('v'))"),
        ('C(b, level=["u", "v"])', "Did you mean 'levels'?"),
        ('C(b, Treatment(ref="v"))', "'reference'"),
        ("bs(x, dof=4)", "Did you mean 'df'?"),
        ("cr(x, k=4)", "'df', 'knots'"),
        ("np.log(x, base=2)", "It takes no named arguments."),
    ],
)
def test_a_wrong_argument_is_shown_the_right_one(term, advice):
    with pytest.raises(FormulaError, match=re.escape(advice)):
        Model(f"y ~ {term}", {"y": range(7), "x": X, "b": list("uvuvuvu")})


def test_the_spelling_that_is_shown_sets_the_reference():
    model = Model('y ~ C(b, Treatment(reference="v"))', {"y": range(7), "b": list("uvuvuvu")})
    assert quick(model, method="laplace").summary().index[0].endswith("[T.u]")
