"""Estimates and their spread against other packages' maximum likelihood."""

import numpy as np
import pytest

from stanbdctm import Model
from tests.fitting import quick

pytestmark = pytest.mark.slow

# From emmeans 1.8.4 on ordinal 2022.11.16's clm(Sat ~ Infl * Cont + Type), with a row for each
# resident: emmeans(fit, ~ Sat * Infl * Cont * Type, mode = "prob"), and contrast() with each
# cell of Cont and Type weighted by its residents. The columns are the estimate and its error.
SATISFACTION_AT_LOW_THEN_HIGH_INFLUENCE = [
    (0.44801, 0.018690),
    (0.27183, 0.011344),
    (0.28016, 0.015974),
    (0.18845, 0.016060),
    (0.23529, 0.012472),
    (0.57626, 0.024092),
]
GAIN_IN_HIGH_SATISFACTION_AT_LOW_THEN_HIGH_CONTACT = [(0.27673, 0.040816), (0.31037, 0.038686)]

# From the same fit: pairs(emmeans(fit, ~ Infl | cut, mode = "exc.prob", weights = "proportional")).
PAIRS_OF_INFLUENCE_ABOVE_LOW_AND_MEDIUM = {
    "Medium - Low": [(0.128, 0.0237), (0.122, 0.0224)],
    "High - Low": [(0.260, 0.0236), (0.296, 0.0283)],
    "High - Medium": [(0.132, 0.0215), (0.174, 0.0294)],
}

# From pscl 1.5.5's zeroinfl(art ~ fem + kid5 + mentor | fem + mentor), and hurdle() of the same
# with dist = "negbin": predict() averaged with everyone a man, then a woman, and the delta method.
AT_RISK = [(0.82623, 0.025550), (0.82172, 0.031977)]
MEAN_AT_RISK = [(2.23775, 0.087841), (1.74211, 0.087301)]
MEAN_ABOVE_ZERO = [(2.51597, 0.095940), (2.13798, 0.086921)]


def check(found, peer, errors, spread):
    estimate, error = np.transpose(peer)
    assert (abs(found["mean"] - estimate) < errors * error).all(), (found, peer)
    np.testing.assert_allclose(found["sd"], error, rtol=spread)


def test_an_ordinal_model_agrees_with_emmeans(housing):
    levels = ["Low", "Medium", "High"]
    fit = quick(
        Model("Sat ~ Infl * Cont + Type", housing, "ordinal", levels=levels, weights="Freq"),
        draws=1000,
    )
    # The model is the same. 1,000 effective draws leave 0.03 of an error in a mean and 2% in an
    # sd, and the priors move an estimate by up to a tenth of an error.
    found = fit.average({"Infl": ["Low", "High"]}, "probability")
    check(found, SATISFACTION_AT_LOW_THEN_HIGH_INFLUENCE, 0.2, 0.08)
    found = fit.contrast({"Infl": "Low"}, {"Infl": "High"}, "probability", "High", by="Cont")
    gains = found.loc["difference"].loc[["Low", "High"]]
    check(gains, GAIN_IN_HIGH_SATISFACTION_AT_LOW_THEN_HIGH_CONTACT, 0.2, 0.08)
    peer = PAIRS_OF_INFLUENCE_ABOVE_LOW_AND_MEDIUM
    found = fit.pairs({"Infl": levels}, "exceedance")
    assert list(found.index) == [(pair, level) for pair in peer for level in levels[:2]]
    check(found, np.concatenate(list(peer.values())), 0.2, 0.08)


@pytest.mark.filterwarnings("ignore:The model misses the frequencies")
@pytest.mark.parametrize(
    ("family", "part", "peers"),
    [
        ("poisson", "inflation", {"at_risk": AT_RISK, "conditional_mean": MEAN_AT_RISK}),
        ("negbinomial", "zero", {"conditional_mean": MEAN_ABOVE_ZERO}),
    ],
)
def test_two_part_quantities_agree_with_pscl(biochemists, family, part, peers):
    data = biochemists.assign(mentor=np.log1p(biochemists["ment"]))
    model = Model("art ~ fem + kid5 + mentor", data, family, **{part: "~ fem + mentor"})
    fit = quick(model, draws=500)
    for of, peer in peers.items():
        found = fit.average({"fem": ["Men", "Women"]}, of)
        check(found, peer, 1 / 3, 0.1)


@pytest.mark.parametrize(
    ("options", "errors", "spread"),
    # A learned shape is another model than the peer's, so it agrees only within an error.
    [({"family": "negbinomial"}, 0.2, 0.08), ({"link": "cloglog"}, 1, 0.25)],
)
def test_a_count_model_agrees_with_statsmodels(biochemists, options, errors, spread):
    from statsmodels.formula.api import negativebinomial

    data = biochemists.assign(
        woman=1.0 * (biochemists["fem"] == "Women"), mentor=np.log1p(biochemists["ment"])
    )
    formula = "art ~ woman + kid5 + phd + mentor"
    peer = negativebinomial(formula, data).fit(disp=False, maxiter=200)
    effects = peer.get_margeff(dummy=True)
    fit = quick(Model(formula, data, **options), draws=500)
    found = fit.contrast({"woman": 0}, {"woman": 1}).loc[["difference"]]
    for column in ("kid5", "phd", "mentor"):
        found.loc[column] = fit.slope(column).loc[column]
    check(found, np.column_stack([effects.margeff, effects.margeff_se]), errors, spread)
