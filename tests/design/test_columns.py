"""Linear terms against patsy itself, on the training rows and on new ones."""

import numpy as np
import pandas as pd
import patsy
import pytest

from stanbdctm import BdctmWarning, FormulaError, InputError, Model
from stanbdctm.data import table
from stanbdctm.formula.parse import parse
from stanbdctm.priors.book import PriorBook
from stanbdctm.records import record_of
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Reading, Training
from stanbdctm.terms.kinds import GRAMMAR


def rows(seed, size, low, high):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": random.poisson(2, size),
            "x": random.uniform(low, high, size),
            "z": random.uniform(low, high, size),
            "a b": random.normal(size=size),
            "g": random.choice(["u", "v", "w"], size),
            "h": pd.Categorical(random.choice(["lo", "hi"], size), ["lo", "hi"], ordered=True),
            "n": random.choice([2, 10, 30], size),
            "b": random.random(size) < 0.5,
        }
    )


OLD, NEW = rows(1, 120, 1, 9), rows(2, 7, 3, 6)


def learned(terms, frame=OLD):
    training = Training(table.clean(frame), np.ones(len(frame), int), PriorBook(None, False))
    return Columns.learn(parse(f"y ~ {terms}", GRAMMAR)[1].linear, training)


def matrix(columns, frame):
    return columns.matrix(columns.inputs(Reading(table.clean(frame))))


@pytest.mark.parametrize(
    "terms",
    [
        "x + g + h + b + n",
        "g * h * x",
        "g:h",
        "g:h:b + g",
        "x:g + z:h:g",
        "g / x",
        "(x + z + g)**2 - x:z",
        "C(n) * b",
        "C(x > 4)",
        "C(g, Treatment('v'))",
        "C(g, Treatment(reference='w')):x + x",
        "C(n, Treatment(10))",
        "C(g, Sum) * C(h, Sum)",
        "C(g, Sum(omit='u'))",
        "C(g, Helmert) + C(n, Diff)",
        "C(n, Poly) + C(g, Poly([1, 2, 5]))",
        "C(g, [[1, 0], [2, 1], [4, 0]])",
        "C(g, levels=['w', 'u', 'v'])",
        "C(n, contrast=Sum, levels=[30, 2, 10])",
        "Q('a b') * g + Q(\"x\")",
        "I(x**2) + I(x / z - 1) + I((x > 4) & (z < 5)) + I(g == 'u') + I(h > 'lo')",
        "np.log(x) + np.sqrt(z + 1) + np.maximum(x, z) + np.where(b, x, 0)",
        "center(x) * standardize(z)",
        "standardize(x, ddof=1) + scale(z, center=False) + I(center(np.log(x))**2)",
        "bs(x, df=5)",
        "bs(x, 4, degree=2):g",
        "bs(x, knots=[3, 6], lower_bound=0, upper_bound=10, include_intercept=True)",
        "bs(x, 4):bs(z, 3)",
        "cr(x, df=4)",
        "cr(x, df=4, constraints='center') * h",
        "cr(x, knots=[3, 5, 7])",
        "cc(x, df=4, constraints='center')",
        "cc(x, df=5, lower_bound=0, upper_bound=6)",
    ],
)
def test_columns_and_names_are_patsys(terms):
    theirs, ours = patsy.dmatrix(terms, OLD), learned(terms)
    assert ours.names == theirs.design_info.column_names[1:]
    np.testing.assert_allclose(matrix(ours, OLD), theirs[:, 1:], atol=1e-12)
    (replayed,) = patsy.build_design_matrices([theirs.design_info], NEW)
    np.testing.assert_allclose(matrix(ours, NEW), replayed[:, 1:], atol=1e-12)
    np.testing.assert_allclose(matrix(ours, NEW[:1]), replayed[:1, 1:], atol=1e-12)


@pytest.mark.parametrize("name", ["mean", "median", "min", "max", "std"])
def test_a_summary_is_that_of_the_training_rows(name):
    found = matrix(learned(f"I(x - x.{name}()) + I(x - np.{name}(x))"), NEW)
    expected = [NEW["x"] - getattr(OLD["x"], name)(), NEW["x"] - getattr(np, name)(OLD["x"])]
    np.testing.assert_allclose(found, np.transpose(expected))


def test_labels_are_ranked_as_in_training_and_never_by_alphabet():
    ranked = learned("I(h > 'lo')")
    assert matrix(ranked, pd.DataFrame({"h": ["hi", "lo"]})).tolist() == [[1], [0]]
    with pytest.raises(InputError, match="'high'.*Did you mean 'hi'"):
        matrix(ranked, pd.DataFrame({"h": ["high"]}))
    with pytest.raises(InputError, match="g should hold numbers"):
        learned("I(g > 'u')")


@pytest.mark.parametrize(
    "terms", ["C(np.sqrt(n - 5))", "I(np.log(x - 4) > 0)", "center(log(x - 4))"]
)
def test_an_undefined_value_never_becomes_a_level_or_a_number(terms):
    with pytest.raises(InputError, match="infinite or undefined in rows"):
        learned(terms)


@pytest.mark.parametrize("contrast", ["[[1], [2]]", "[[1], [2], [3], [4]]", "[[1], [2], [np.inf]]"])
def test_a_contrast_must_fit_the_levels(contrast):
    with pytest.raises(FormulaError, match="each of 3 levels"):
        learned(f"C(g, {contrast})")


@pytest.mark.parametrize("term", ["bs(x, 4)", "cr(x, df=4, constraints='center')"])
def test_a_basis_warns_beyond_its_range(term):
    design = record_of(Model(f"y ~ {term}", OLD)).design
    with pytest.warns(BdctmWarning, match=f"x is outside its training range, {OLD['x'].min():g}"):
        design.read({"x": [50.0]})


def test_bs_continues_along_its_tangent():
    x = OLD["x"].max() + np.array([-1e-4, 0, 5])
    near, edge, beyond = matrix(learned("bs(x, 4)"), pd.DataFrame({"x": x}))
    np.testing.assert_allclose((beyond - edge) / 5, (edge - near) / 1e-4, atol=1e-3)
    with pytest.raises(FormulaError, match="past its bounds"):
        learned("bs(x, 4, upper_bound=6)")
