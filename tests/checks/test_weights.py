import numpy as np
import pytest

from stanbdctm import Fit, Model
from stanbdctm.records import record_of
from tests.fitting import quick
from tests.stan.cases import table


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ f + s(x, k=5) + offset(u)", {"hurdle": "~ z", "link": "logit", "effects": "link"}),
        ("grade ~ cs(x) + (1 + z | g)", {"family": "ordinal", "scale": "~ u"}),
        ("censored(from_two, flag) ~ x", {"truncate": 2}),
    ],
)
def test_weights_are_the_expanded_table(formula, options):
    frame = table()
    frame.loc[frame["x"].idxmax(), "w"] = 0
    weighted = Model(formula, frame, weights="w", **options)
    expanded = Model(formula, frame.loc[frame.index.repeat(frame["w"])], **options)
    assert weighted.stan_code == expanded.stan_code
    for name, value in record_of(weighted).problem.unhinted_data().items():
        np.testing.assert_allclose(value, expanded.stan_data[name], atol=1e-6, err_msg=name)

    fit = quick(weighted, draws=50)
    twin = Fit(expanded, record_of(fit).posterior.draws, record_of(fit).run)
    for answer in (
        lambda fit: fit.score(),
        lambda fit: fit.frequencies(),
        lambda fit: fit.residuals(),
        lambda fit: fit.contrast({"x": 1}, {"x": 2}),
        lambda fit: [(loo := fit.loo()).elpd, loo.se, loo.p],
    ):
        np.testing.assert_allclose(answer(fit), answer(twin), rtol=1e-5, atol=1e-6)
