"""A comparison is refused where its own diagnostics reject it, and only there."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import InputError, Model, compare, cross_validate
from tests.fitting import quick

pytestmark = [
    pytest.mark.filterwarnings("ignore:Pareto k|The log density's variance|The model misses"),
    pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning"),
]
FOLDS = {"seed": 1, "progress": False, "chains": 1, "draws": 300}


@pytest.fixture(scope="module")
def mixtures():
    """Two ways to mix a Poisson's mean, which predict new rows about equally well."""
    counts = np.random.default_rng(1).negative_binomial(1.5, 1.5 / 13.5, 100)
    rows = pd.DataFrame({"id": range(100), "y": counts})
    return {
        "normal": Model("y ~ (1 | id)", rows, "poisson"),
        "gamma": Model("y ~ 1", rows, "negbinomial"),
    }


@pytest.mark.parametrize("method", ["loo", "waic"])
def test_an_effect_for_each_row_is_refused(mixtures, method):
    fits = {name: quick(model) for name, model in mixtures.items()}
    with pytest.raises(InputError, match=f"{method} fails its own diagnostic.*cross_validate"):
        compare(fits, method)
    assert getattr(fits["normal"], method)().elpd > getattr(fits["gamma"], method)().elpd + 25


@pytest.mark.slow
def test_the_cure_finds_them_alike(mixtures):
    folds = {name: cross_validate(model, 3, **FOLDS) for name, model in mixtures.items()}
    assert compare(folds)["elpd_diff"].min() > -10


def test_one_influential_row_is_not_refused():
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"x": np.append(random.normal(size=99), 25), "y": random.poisson(4, 100)})
    fits = {
        f: quick(Model(f, rows.assign(x=rows["x"] + 100), "poisson")) for f in ("y ~ x", "y ~ 1")
    }
    assert compare(fits)["warning"].to_dict() == {"y ~ x": True, "y ~ 1": False}


def test_other_numbers_of_folds_are_refused(mixtures):
    folds = {k: cross_validate(mixtures["gamma"], k, method="laplace", **FOLDS) for k in (2, 3)}
    with pytest.raises(InputError, match="Cannot compare .-fold cross-validation with .-fold"):
        compare(folds)
    with pytest.raises(InputError, match='method="waic" is for fits'):
        compare(folds, "waic")
