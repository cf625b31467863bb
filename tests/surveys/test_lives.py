"""Random combinations of family, link, part, design and pooling, from the fit to the report."""

import pickle

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model, load, pool
from stanbdctm.sampling import sandwich
from tests.fitting import quick

LINKS = ["learned", "logit", "probit", "cloglog", "aranda-ordaz"]
PARTS = [{}, {"zero": "~ x"}, {"inflation": "~ 1"}, {"scale": "~ arm"}, {"truncate": 1}]
FAMILIES = [
    ("count", LINKS, PARTS),
    ("ordinal", LINKS, [{}, {"scale": "~ arm"}]),
    ("sequential", LINKS, [{}]),
    ("negbinomial", [None], PARTS),
    ("poisson", [None], PARTS[:3]),
]
DESIGNS = [
    {"survey_weights": "w"},
    {"clusters": "p"},
    {"survey_weights": "w", "strata": "s", "clusters": "p"},
    {"survey_weights": "w", "strata": "s", "clusters": "p", "subset": "domain"},
]
FORMULAS = ["y ~ x + arm", "y ~ s(x, k=5) + arm", "y ~ x + arm + small"]
SEEDS = [pytest.param(s, marks=() if s in (2, 3, 4) else pytest.mark.study) for s in range(30)]
pytestmark = [
    pytest.mark.slow,
    # Clustered rows do not follow these models, and the chains are short.
    pytest.mark.filterwarnings("ignore:The model misses", "ignore:The rows contradict"),
    pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning", "ignore:Pareto k"),
]


def drawn(seed):
    """A model's arguments, and one table or two imputations of it."""
    random = np.random.default_rng(seed)

    def one_of(choices):
        return choices[random.integers(len(choices))]

    family, links, parts = FAMILIES[seed % len(FAMILIES)]
    options = {"family": family, "link": one_of(links)} | one_of(parts) | one_of(DESIGNS)
    cluster, x = np.arange(360) // 15, random.normal(size=360)
    rows = pd.DataFrame({"p": cluster, "s": cluster % 4, "x": x, "arm": cluster // 4 % 2})
    rows = rows.assign(
        w=random.lognormal(0, 0.5, 360), small=np.isin(cluster, [0, 1, 6]), domain=cluster < 20
    )
    latent = 0.4 * x + 0.3 * rows["arm"] + random.normal(0, 0.4, 24)[cluster]
    if family in ("ordinal", "sequential"):
        rows["y"] = np.digitize(2 * latent + random.logistic(size=360), [-1, 0.5, 2])
    else:
        counts = random.poisson(3 * np.exp(latent) * random.gamma(4, 1 / 4, 360))
        rows["y"] = counts + options.get("truncate", 0)
    lost = random.random(360) < 0.2
    other = rows.assign(
        x=np.where(lost, random.normal(size=360), x), y=rows["y"].mask(lost, rows["y"][::-1].array)
    )
    return one_of(FORMULAS), options, [rows, other][: 1 + random.integers(2)]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_design_keeps_the_means_and_everything_works(seed, tmp_path, monkeypatch):
    formula, options, tables = drawn(seed)
    models = [Model(formula, rows, **options) for rows in tables]
    fits = [quick(model, chains=1, draws=400) for model in models]
    with monkeypatch.context() as patch:
        patch.setattr(sandwich, "adjusted", lambda problem, rows, survey, draws: draws)
        plain = quick(models[0], chains=1, draws=400)
    # Wider draws move a Poisson's mean and its probabilities in opposite ways, so neither can stay.
    share = {"of": "exceedance", "at": 2, "by": "arm"}
    for question, most in (({}, 1 / 4), ({"by": "arm"}, 1 / 4), (share, 1 / 3)):
        after, before = (own.average(**question, correct=False) for own in (fits[0], plain))
        assert (abs(after["mean"] - before["mean"]) < most * after["sd"]).all()
    assert not fits[0].summary()["sd"].equals(plain.summary()["sd"])

    fit = pool(fits) if len(fits) > 1 else fits[0]
    answers = [
        fit.summary()[["mean", "sd"]],
        fit.contrast({"arm": 0}, {"arm": 1}, "mean_ratio", draws=100)[["mean", "sd"]],
        fit.slope("x", draws=100),
        fit.average(of="total", new=tables[0], draws=100),
        fit.predict(tables[0][:3]).estimate(),
        fit.check(by=tables[0]["s"])["z"],
        fit.frequencies(draws=50),
        fit.residuals(draws=50),
        fit.score(draws=50),
        fit.loo().elpd,
    ]
    assert all(np.isfinite(answer).all(axis=None) for answer in answers)
    fit.save(tmp_path / "fit.bdctm")
    for copy in (load(tmp_path / "fit.bdctm"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.average(draws=50), fit.average(draws=50))
    fit.report(tmp_path / "report.html")
    assert "Not computed" not in (tmp_path / "report.html").read_text("utf-8")
