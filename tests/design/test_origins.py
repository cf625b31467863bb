"""Default priors ignore the units and the origin of a covariate, and say when they bind."""

import ast

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stanbdctm import BdctmWarning, Fit, InputError, Model, load
from stanbdctm.comparison import without
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.observations import Observations
from stanbdctm.records import record_of
from tests.fitting import quick
from tests.stan.cases import table

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.BdctmWarning")
YEARS = np.tile(np.arange(2000, 2020), 30)

# Each is closed under a change of origin: it holds every term beneath its terms.
CLOSED = [
    "x * f",
    "x * z",
    "f / x",
    "x * z * f",
    "x * d",
    "d * f",
    "x + I(x**2)",
    "I(x**2) + x",
    "I(x**3) + I(x * x) + x",
    "f * (x + np.square(x))",
    "f / x + I(x**2)",
    "(x + z)**2 + I(z**2)",
    "x + z + I(x * z)",
    "C(f, Sum) * x",
    "poly(x, 2) * f",
    "poly(x, 3, raw=True)",
    "s(x, k=5) + z + x:z",
    "s(x, k=5) + s(x, by=z, k=5)",
    "f * x + te(x, z, k=4)",
]


def generated(seed):
    random = np.random.default_rng(seed)

    def terms(smooth=True):
        return str(
            random.choice([own for own in CLOSED if smooth or "s(" not in own and "te(" not in own])
        )

    main, options = CLOSED[seed % len(CLOSED)], {}
    match seed % 7:
        case 1:
            options["hurdle"] = f"~ {terms()}"
        case 2:
            options["scale"] = f"~ {terms()}"
        case 3:
            main = f"cs({terms(False)})"
        case 4:
            main += f" + (1 + {random.choice(['x * d', 'x + I(x**2)', 'x * z', 'f / x'])} | g)"
        case 5:
            options["select"] = True
        case 6:
            options["zero"] = f"~ {terms()}"
    if not {"hurdle", "zero"} & set(options) and random.random() < 0.5:
        return f"grade ~ {main}", options | {"family": "ordinal"}
    return f"y ~ {main}", options


@pytest.mark.filterwarnings("ignore:.*(range|ratings)")
@pytest.mark.parametrize(
    "seed", [*range(21), *(pytest.param(s, marks=pytest.mark.slow) for s in range(21, 133))]
)
def test_no_prediction_depends_on_units_or_origins(seed):
    """The same parameters give the same prior density and the same predictions, in both tables."""
    formula, options = generated(seed)
    frame = table(80).assign(d=lambda t: 1.0 * t["flag"])
    moved = frame.assign(x=2000 + 3 * frame["x"], z=frame["z"] / 1000 - 7, d=frame["d"] + 1)
    models = [Model(formula, own, **options) for own in (frame, moved)]
    assert models[0].stan_code == models[1].stan_code
    random = np.random.default_rng(0)
    draws = {
        p.name: 0.3 * random.random((3, *p.shape)) for p in record_of(models[0]).design.parameters()
    }
    found = []
    for model in models:
        design = record_of(model).design
        blocks = Observations.read(design, model.data).log_likelihood(Posterior(design, draws))
        found.append(np.vstack([log for _, log in blocks]))
    np.testing.assert_allclose(*found, atol=1e-4, err_msg=f"{formula} {options}")


@pytest.fixture(scope="module")
def diverging():
    arm = np.repeat(["a", "b"], len(YEARS) // 2)
    slope = np.where(arm == "a", -0.06, 0.06)
    y = np.random.default_rng(1).poisson(np.exp(1.5 + slope * (YEARS - 2009.5)))
    return pd.DataFrame({"year": YEARS, "arm": arm, "y": y})


def test_an_interaction_with_raw_years_has_its_true_size(diverging):
    fit = quick(Model("y ~ arm * year", diverging, effects="mean"))
    row = fit.summary().loc["arm[T.b]:year"]
    assert abs(row["mean"] - 0.12) < 3 * row["sd"] < 0.03
    raw, centred = (
        quick(Model(f"y ~ arm * {year}", diverging)).summary().iloc[2]
        for year in ("year", "I(year - 2009.5)")
    )
    assert raw["mean"] == pytest.approx(centred["mean"], abs=raw["sd"] / 2)
    assert raw["lower"] > 0.3


def test_a_hump_over_raw_years_is_found():
    means = np.exp(2.3 - 0.02 * (YEARS - 2009.5) ** 2)
    frame = pd.DataFrame({"year": YEARS, "y": np.random.default_rng(2).poisson(means)})

    def estimates(year, **options):
        fit = quick(Model(f"y ~ {year} + I({year}**2)", frame, **options))
        return fit.predict({"year": [2000, 2010, 2019]}).estimate("mean")

    # The true log mean is a parabola, so only effects on the mean can match it.
    found = estimates("year", effects="mean")
    assert (abs(found["mean"] - means[[0, 10, 19]]) < 3 * found["sd"]).all()
    raw, centred = estimates("year"), estimates("I(year - 2009.5)")
    assert (abs(raw["mean"] - centred["mean"]) < raw["sd"] / 2).all()
    assert max(found["sd"].max(), raw["sd"].max()) < 0.3


@pytest.mark.parametrize(
    "options",
    [{}, {"priors": {"arm:year": "flat"}}, {"priors": {"year": "flat"}}, {"select": ["arm:year"]}],
)
def test_the_summary_has_the_users_own_coefficients(diverging, options):
    """Terms in different blocks give each other back what residualizing took."""
    formula = "y ~ arm * year + I(year**2)"
    peer = smf.poisson(formula, diverging.assign(year=diverging["year"] - 1950)).fit(disp=0)
    model = Model(formula, diverging.assign(year=diverging["year"] - 1950), "poisson", **options)
    found = quick(model, draws=400).summary().rename(index={"intercept": "Intercept"})
    gaps = (found["mean"][peer.params.index] - peer.params) / peer.bse
    assert gaps.abs().max() < 0.3


def test_a_smooth_shows_its_whole_slope_beside_a_product():
    random = np.random.default_rng(3)
    x, z = random.uniform(0, 2, 600), random.normal(5, 1, 600)
    frame = pd.DataFrame({"x": x, "z": z, "y": random.poisson(np.exp(-0.5 * x + 0.2 * x * z))})
    fit = quick(Model("y ~ s(x) + z + x:z", frame, "poisson"))
    curve = fit.effect("s(x)")
    ends = fit.predict({"x": curve["x"].iloc[[0, -1]], "z": [5, 5]}).estimate("mean", summary=False)
    slope = fit.summary().loc["x:z", "mean"] * 5 * np.ptp(curve["x"])
    whole = np.log(ends.iloc[:, 1] / ends.iloc[:, 0]).mean()
    assert curve["mean"].iloc[-1] - curve["mean"].iloc[0] + slope == pytest.approx(whole)


def nearly_equal_columns():
    random = np.random.default_rng(4)
    born, age = random.normal(1950, 300, 400), random.normal(0, 1, 400)
    y = random.poisson(np.exp(1 + 0.25 * age))
    return pd.DataFrame({"born": born, "seen": born + age, "y": y})


def test_a_prior_that_would_erase_an_effect_is_widened(tmp_path):
    frame = nearly_equal_columns()
    with pytest.warns(BdctmWarning, match="default prior held '(born|seen)'.*fitted again"):
        fit = quick(Model("y ~ born + seen", frame, "poisson"))
    peer = smf.poisson("y ~ born + I(seen - born)", frame).fit(disp=0)
    effect, (right, error) = fit.summary().loc["seen"], (peer.params.iloc[2], peer.bse.iloc[2])
    # The Monte Carlo error is under a tenth of the standard error.
    assert abs(effect["mean"] - right) < 0.4 * error and not record_of(fit).cautions
    wide = Model("y ~ born + seen", frame, "poisson", priors={"born": "wide", "seen": "wide"})
    assert fit.model.stan_code == wide.stan_code and fit.model.priors == wide.priors
    fit.save(tmp_path / "fit")
    fold = without(record_of(load(tmp_path / "fit").model), np.arange(40), 1)
    assert str(fold.design.priors["seen"]) == wide.priors["seen"]


def test_separation_is_no_conflict_with_the_prior():
    frame = table(200).assign(y=lambda t: t["y"] * (t["f"] != "a"))
    assert "default prior" not in str(quick(Model("y ~ f + x", frame)))


@pytest.mark.parametrize("empty", [("c", "q"), ("a", "p"), ("a", "q")])
def test_an_empty_combination_is_left_out_and_its_prediction_refused(empty):
    random = np.random.default_rng(5)
    frame = pd.DataFrame(
        {"a": random.choice(list("abc"), 900), "b": random.choice(list("pq"), 900)}
    )
    means = {
        cell: 2.0 + i for i, cell in enumerate(sorted(set(zip(frame.a, frame.b, strict=True))))
    }
    frame["y"] = random.poisson([means[cell] for cell in zip(frame.a, frame.b, strict=True)])
    frame = frame[(frame.a != empty[0]) | (frame.b != empty[1])]
    fit = quick(Model("y ~ a * b", frame, "poisson"))
    assert len(fit.summary()) == 5 and "Left out" in str(fit)
    seen = frame.groupby(["a", "b"], as_index=False)["y"].mean()
    np.testing.assert_allclose(fit.predict(seen).mean(), seen["y"], rtol=0.02)
    cell = {"a": [empty[0]], "b": [empty[1]]}
    with pytest.raises(InputError, match="No training row has the combination.*row 0") as caught:
        fit.predict(cell)
    with pytest.raises(InputError, match="No training row has the combination.*new="):
        fit.average({"a": list("abc")})
    assert len(fit.average({"a": list("abc")}, new=frame[frame.b != empty[1]])) == 3

    priors = ast.literal_eval(str(caught.value).partition("priors=")[2].rstrip("."))
    assumed = quick(Model("y ~ a * b", frame, "poisson", priors=priors), draws=500)
    log_means = np.log(assumed.predict(cell).estimate(summary=False).to_numpy())
    assert log_means.std() == pytest.approx(1, rel=0.2)  # That of the prior.


def test_an_interaction_with_no_estimable_column_fits_everywhere():
    frame = table().assign(a=lambda t: t["f"] == "a").query("not (a and flag)")
    fit = quick(Model("grade ~ cs(a * flag)", frame, "ordinal", scale="~ a * flag"), draws=20)
    assert isinstance(fit, Fit) and not fit.summary().index.str.contains("a.*:flag").any()


@pytest.mark.parametrize("basis", ["cr(x, df=4)", "cc(x, df=4)", "f * cr(x, df=3)"])
def test_a_basis_that_sums_to_one_fits_as_written(basis):
    frame = table(400)
    frame["y"] = np.random.default_rng(6).poisson(np.exp(1 + 0.5 * np.sin(frame["x"] / 2)))
    peer = smf.poisson(f"y ~ 0 + {basis.replace('f * ', 'f:')}", frame).fit(disp=0)
    found = quick(Model(f"y ~ {basis}", frame, "poisson"), draws=400).predict().estimate("mean")
    assert (abs(found["mean"] - peer.predict()) < 0.6 * found["sd"]).all()


def test_a_repeated_column_is_still_an_error():
    with pytest.raises(InputError, match="collinear with 'x'"):
        Model("y ~ x + I(2 * x + 1)", table())
