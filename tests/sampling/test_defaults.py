"""The paper's models, and large tables of small counts, sample cleanly at the defaults."""

import numpy as np
import pandas as pd
import pytest

from examples.checks import with_fault
from stanbdctm import Model
from tests.fitting import quick

DUMMIES = "opp + biopharm + ustwin + patus + patgsgr"
LINEAR = f"ncountry + year + nclaims + {DUMMIES}"
SMOOTH = f"s(ncountry) + s(year) + s(nclaims) + {DUMMIES}"
MODELS = {
    "linear": ("patent", f"ncit ~ {LINEAR}", {"link": "logit"}),
    "hurdle": ("patent", f"ncit ~ {LINEAR}", {"link": "logit", "hurdle": f"~ {LINEAR}"}),
    "smooth": ("patent", f"ncit ~ {SMOOTH}", {"link": "logit"}),
    "smooth hurdle": ("patent", f"ncit ~ {SMOOTH}", {"link": "logit", "hurdle": f"~ {SMOOTH}"}),
    "forest": ("forest", "grade ~ cs(s(canopyd)) + (1 | id) + te(x, y)", {"family": "ordinal"}),
}


def study(*values):
    return pytest.param(*values, marks=pytest.mark.study)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, study(2), study(3)])
@pytest.mark.parametrize("name", MODELS)
def test_the_papers_models_converge(name, seed, request):
    data, formula, options = MODELS[name]
    model = Model(formula, request.getfixturevalue(data), **options)
    fit = model.fit(seed, engine="embedded", progress=False)
    summary = fit.summary()
    print(name, seed, summary["r_hat"].max(), summary["ess_bulk"].min(), fit.divergences)
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
    assert fit.divergences <= 4


@pytest.mark.parametrize("mean", [0.05, study(0.4), study(3)])
@pytest.mark.parametrize("rows", [100_000, study(1_000_000)])
@pytest.mark.slow
def test_many_small_counts_converge_to_their_frequencies(mean, rows):
    random = np.random.default_rng(1)
    x = random.normal(size=rows).round(3)
    frame = pd.DataFrame({"y": random.poisson(mean * np.exp(0.3 * x)), "x": x})
    fit = Model("y ~ x", frame).fit(1, engine="embedded", progress=False)
    assert not fit.problems
    assert fit.summary()["ess_bulk"].min() >= 400
    # The model's shift is not the Poisson's, which costs a little at the margin.
    predicted = fit.predict(frame[:20_000], draws=20).pmf().mean()
    assert np.allclose(predicted, np.bincount(frame["y"]) / rows, atol=0.005)


@pytest.mark.filterwarnings("ignore:The model misses")
def test_a_pile_at_a_ceiling_leaves_the_baselines_prior_in_force():
    """A short last step could only follow the pile with an sd above 5."""
    fit = quick(with_fault("ceiling", 2000, np.random.default_rng(1)))
    assert fit.summary().loc["sd(baseline)", "mean"] < 2
