"""The paper's models sample cleanly at the defaults."""

import pytest

from stanbdctm import Model

DUMMIES = "opp + biopharm + ustwin + patus + patgsgr"
LINEAR = f"ncountry + year + nclaims + {DUMMIES}"
SMOOTH = f"s(ncountry) + s(year) + s(nclaims) + {DUMMIES}"
MODELS = {
    "linear": ("patent", f"ncit ~ {LINEAR}", {}),
    "hurdle": ("patent", f"ncit ~ {LINEAR}", {"hurdle": f"~ {LINEAR}"}),
    "smooth": ("patent", f"ncit ~ {SMOOTH}", {}),
    "smooth hurdle": ("patent", f"ncit ~ {SMOOTH}", {"hurdle": f"~ {SMOOTH}"}),
    "forest": ("forest", "grade ~ cs(s(canopyd)) + (1 | id) + te(x, y)", {"family": "ordinal"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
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
