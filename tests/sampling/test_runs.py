"""Seeds, threads, frequency weights, far tails, separation and a read-only home."""

import pickle
import random as standard_random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Fit, Model, compare, cross_validate
from stanbdctm.engines.embedded import as_json, build, with_tape
from stanbdctm.families.links import LINKS
from stanbdctm.records import record_of
from tests.engines.processes import PARTY, homeless, printed_by
from tests.fitting import quick


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(2)
    x = random.normal(size=80)
    return pd.DataFrame(
        {"y": random.poisson(np.exp(0.5 + 0.5 * x)), "x": x, "g": random.choice(list("abcdef"), 80)}
    ).assign(w=random.integers(0, 5, 80))


def global_state():
    return pickle.dumps((np.random.get_state(), standard_random.getstate()))  # noqa: NPY002


def reset_global_state(seed):
    np.random.seed(seed)  # noqa: NPY002
    standard_random.seed(seed)


def test_a_seed_repeats_everything_whatever_the_global_state(data):
    def results(seed, global_seed):
        reset_global_state(global_seed)
        before = global_state()
        fit = quick(Model("y ~ x + (1 | g)", data), seed=seed, draws=30)
        new = fit.predict({"x": [0] * 20, "g": ["new"] * 20}, new_groups="fresh")
        found = [fit.summary(), new.pmf(), new.sample(9, seed=seed), fit.residuals().to_frame()]
        assert global_state() == before
        return found

    for first, again, other in zip(results(7, 1), results(7, 2), results(8, 1), strict=True):
        pd.testing.assert_frame_equal(first, again, check_exact=True)
        assert not first.equals(other)


def test_a_fresh_seed_owes_nothing_to_the_global_state(data):
    model, seeds = Model("y ~ x", data), set()
    for _ in range(2):
        reset_global_state(1)
        seeds.add(quick(model, seed=None, draws=10).seed)
    assert len(seeds) == 2


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ standardize(x) + I(x > x.median()) + (1 | g)", {}),
        ("y ~ bs(x, 5)", {"hurdle": "~ x"}),
        ("np.minimum(y, 3) ~ cs(x) + g", {"family": "ordinal"}),
        ("y ~ s(x, k=6)", {}),
    ],
)
def test_weights_give_the_posterior_of_the_expanded_table(data, formula, options):
    weighted = Model(formula, data, weights="w", **options)
    expanded = Model(formula, data.loc[data.index.repeat(data["w"])], **options)
    assert weighted.stan_code == expanded.stan_code
    # These come from an optimizer, and steer the sampler without changing the posterior.
    for name, value in expanded.stan_data.items():
        if name.endswith(("_hint", "_coupling")):
            continue
        np.testing.assert_allclose(weighted.stan_data[name], value, atol=1e-8, err_msg=name)


@pytest.fixture(scope="module")
def tallied():
    """Six rows for 300 units. Leaving out a whole row would empty a cell of the table."""
    tally = {"y": [0, 1, 2] * 2, "arm": list("aaabbb"), "n": [70, 50, 30, 25, 45, 80]}
    return Model("y ~ arm", pd.DataFrame(tally), family="ordinal", weights="n")


def test_loo_leaves_out_units(tallied):
    fit = quick(tallied, draws=1000)
    loo = fit.loo()
    # Leaving out one unit at a time costs about one for each of the three parameters.
    assert fit.score()["log"] - loo.elpd == pytest.approx(3, abs=0.6)


def test_cross_validation_leaves_out_units(tallied):
    options = {"seed": 1, "engine": "embedded", "progress": False, "method": "laplace"}
    held_out = cross_validate(tallied, folds=5, **options).scores["log"]
    # The expected cost is 3.4 with an sd of 2. Whole rows left out would cost hundreds.
    assert -1 < quick(tallied).score()["log"] - held_out < 12


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("family", ["count", "ordinal"])
def test_stan_and_numpy_agree_far_in_the_tails(link, family):
    rows = pd.DataFrame({"y": [0, 1, 2, 3] * 3, "push": np.repeat([0.0, 1, -1], 4)})
    fit = quick(Model("y ~ offset(push)", rows, family, link, effects="link"), chains=1, draws=10)
    model = fit.model
    name = next(name for name in model.stan_data if name.endswith("_value"))
    found = {}
    for push in (0, 50):
        data = model.stan_data | {name: np.multiply(model.stan_data[name], push)}
        stan = build(model.stan_code, as_json(data))
        point = np.full(stan.n_unconstrained, 0.1)
        value, gradient = with_tape(partial(stan.log_prob_grad, point))
        assert np.isfinite(gradient).all()
        at_point = Fit(
            model, record_of(model).problem.pilot.space.constrain(point[None]), record_of(fit).run
        )
        found[push] = value, at_point.score(rows.assign(push=rows["push"] * push))["log"]
    stan_change, numpy_change = np.subtract(found[50], found[0])
    assert -np.inf < stan_change < -200
    assert numpy_change == pytest.approx(stan_change, rel=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")
def test_fits_from_several_threads_are_those_of_one_after_another(data):
    shared = Model("y ~ x + (1 | g)", data, link="logit")

    def summary(seed):
        model = shared if seed % 2 else Model("y ~ x", data, link="logit")
        options = {"chains": seed % 3, "warmup": 20} if seed % 3 else {"method": "laplace"}
        return model.fit(seed, draws=20, progress=False, **options).summary()

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(summary, range(6)))
    assert all(found.equals(summary(seed)) for seed, found in enumerate(together))


@pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")
def test_folds_in_threads_are_those_of_one_after_another(tallied):
    options = {"folds": 3, "seed": 1, "progress": False, "chains": 2, "draws": 30}
    with ThreadPoolExecutor(3) as pool:
        together = cross_validate(tallied, executor=pool, **options)
    assert together.pointwise.equals(cross_validate(tallied, **options).pointwise)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_loo_is_finite_under_separation():
    x, noise = np.random.default_rng(1).normal(size=(2, 200))
    rows = pd.DataFrame({"y": (x > 0).astype(int), "x": x, "noise": noise})
    fits = {
        term: quick(Model(f"y ~ {term}", rows, family="ordinal", link="probit"))
        for term in ("noise", "x")
    }
    loo = fits["x"].loo()
    assert loo.pointwise.notna().all(axis=None)
    # Rows far from the boundary are certain, whichever is left out.
    np.testing.assert_allclose(loo.pointwise["elpd"][abs(x) > 1], 0, atol=1e-3)
    table = compare(fits)
    assert list(table.index) == ["x", "noise"] and table.notna().all(axis=None)
    assert table.loc["noise", "elpd"] == pytest.approx(200 * np.log(0.5), abs=4)
    assert table.loc["x", "elpd"] == pytest.approx(fits["x"].waic().elpd, abs=1)


@pytest.mark.slow
def test_everything_works_with_a_read_only_home(tmp_path):
    code = f"""fit = {PARTY}.fit(1, progress=False)
fit.to_arviz()
fit.save({str(tmp_path / "fit")!r})
fit.report({str(tmp_path / "report.html")!r})
print(fit.loo().elpd - load({str(tmp_path / "fit")!r}).waic().elpd)"""
    assert float(printed_by(code, **homeless(tmp_path))) == pytest.approx(0, abs=0.1)
    assert "data:image" in (tmp_path / "report.html").read_text(encoding="utf-8")
