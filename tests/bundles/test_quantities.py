"""The exported program's generated quantities against the package's NumPy, draw by draw."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stanbdctm import Fit, Model
from stanbdctm.posterior import summary
from stanbdctm.posterior.health import Run
from stanbdctm.records import record_of
from tests.bundles import bundles
from tests.storage import models

DRAWS = 8
SHORT = {"seed": 1, "chains": 1, "draws": DRAWS, "warmup": 10}
# test_further_models has the other two: a rate's shift is approximate, and a map has no new region.
VARIANTS = {name: (name, {}, {}) for name in models.ARGUMENTS if name not in ("rate", "two-part")}
VARIANTS |= {
    "threads": ("hurdle", {}, {"threads": 2}),
    "prior": ("ordinal", {}, {"prior_only": True}),
    "paper": ("ordinal", {"formula": "grade ~ cs(s(z, k=4)) + cs(x)", "priors": "paper"}, {}),
    "no terms": ("count", {"formula": "count ~ 1", "hurdle": "~ 1"}, {}),
}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings('ignore:new_groups="zero" has no effect'),
]


def known_levels(code):
    """Replace the replicates' uniform draws by a sequence that reaches far into the tail."""
    assert code.count("uniform_rng(0, 1)") == 1
    return code.replace("uniform_rng(0, 1)", "((i - 0.5) / R)^2")


def run_bundle(model, folder, edit=known_levels, **options):
    model.export(folder, **SHORT | {"log_likelihood": True, "replicates": True} | options)
    run = bundles.sample(folder, edit, max_depth=4)
    draws = {p.name: run.draws(p.name)[0] for p in record_of(model).design.parameters()}
    fit = Fit(model, draws, Run("nuts", "embedded", "", 1, 1, len(draws["intercept"])))
    return SimpleNamespace(folder=folder, run=run, fit=fit, posterior=record_of(fit).posterior)


@pytest.fixture(scope="module", params=VARIANTS)
def case(request, tmp_path_factory):
    name, changes, options = VARIANTS[request.param]
    new = {"new": bundles.new_rows(), "new_groups": "zero"}
    if models.ARGUMENTS[name].get("family") not in ("ordinal", "sequential"):
        new["max_count"] = 40
    folder = tmp_path_factory.mktemp("bundle")
    return run_bundle(models.build(name, **changes), folder, **new | options)


def test_every_row_of_the_summary_is_generated(case):
    found = bundles.labelled(case.folder, bundles.columns(case.run))
    expected = summary.reported(case.posterior)
    assert sorted(found) == sorted(expected)
    for label, values in expected.items():
        if not label.startswith("omega("):
            assert_allclose(found[label][0], values, rtol=1e-9, atol=1e-11, err_msg=label)


def test_omega_inclusion_and_group_effects(case):
    found, posterior = bundles.columns(case.run), case.posterior
    omega, inclusion, groups = (
        bundles.labelled(case.folder, found, kind)
        for kind in ("omega", "inclusion", "group effect")
    )
    for draw in range(DRAWS):
        for term, column in summary.omega(posterior.only([draw])).items():
            own = [omega[f"omega({term}) = {point:.2f}"][0, draw] for point in column.index]
            assert_allclose(own, column, atol=1e-10)
    for prefix, terms in posterior.design.terms_by_prefix.items():
        for term in terms:
            if (chance := term.inclusion(posterior.draws)) is not None:
                assert_allclose(inclusion.pop(prefix + term.label)[0], chance, atol=1e-10)
            if term.template == "group":
                grid, values = summary.effect(posterior, prefix + term.label)
                names = grid.get("coefficient", ["1"] * len(grid))
                for group, name, own in zip(grid.iloc[:, 0], names, values, strict=True):
                    label = f"{prefix}{name} | {term.grouping}[{group}]"
                    assert_allclose(groups.pop(label)[0], own, atol=1e-10)
    assert not inclusion and not groups


def test_log_likelihood_of_each_original_row(case):
    rows = record_of(case.fit).observed()
    expected = np.vstack([log for _, log in rows.log_likelihood(case.posterior)])
    assert_allclose(case.run.draws("log_lik")[0], expected.T, rtol=1e-6, atol=1e-9)
    listed = pd.read_csv(case.folder / "rows.csv")
    assert list(listed["label"]) == list(rows.index)
    assert list(listed["weight"]) == list(rows.weights)


def assert_replicates_are_quantiles(case):
    rows = record_of(case.fit).observed()
    levels = 1 - ((np.arange(len(rows)) + 0.5) / len(rows)) ** 2
    ((_, block),) = case.posterior.blocks(rows.inputs, len(rows))
    expected = block.quantiles(levels[:, None]).T + block.design.outcomes.ordinal
    assert_array_equal(case.run.draws("y_rep")[0], expected)
    return expected


def test_replicates_invert_the_distribution_function(case):
    assert_replicates_are_quantiles(case)


def test_probabilities_of_new_rows(case):
    model, found = case.fit.model, case.run.draws("new_prob")[0]
    most = {} if record_of(model).design.response.levels else {"max_count": 40}
    for draw in range(DRAWS):
        one = Fit(model, dict(case.posterior.only([draw]).draws), record_of(case.fit).run)
        expected = one.predict(bundles.new_rows(), new_groups="zero").pmf(**most)
        assert_allclose(found[draw], expected, atol=1e-10)
    assert list(pd.read_csv(case.folder / "new_rows.csv")["label"]) == list(expected.index)
    assert list(pd.read_csv(case.folder / "outcomes.csv")["label"]) == list(expected.columns)


@pytest.mark.parametrize("shift, stray", [(900, 1100), (0, 1_000_000)])
def test_replicates_of_large_counts_need_no_large_data(tmp_path, shift, stray):
    data = models.table()
    data["count"] += shift
    data.loc["row 0", "count"] = stray
    case = run_bundle(Model("count ~ x", data), tmp_path)
    assert assert_replicates_are_quantiles(case).max() > data["count"].drop("row 0").max()
    assert (tmp_path / "data.json").stat().st_size < 50_000


def test_a_row_that_could_be_anything_has_likelihood_one(tmp_path):
    data = models.table()
    data.loc["row 4", ["low", "high"]] = 0, 3
    case = run_bundle(models.build("interval", data, select=False), tmp_path)
    log = case.run.draws("log_lik")[0]
    assert (log[:, 4] == 0).all() and (np.delete(log, 4, axis=1) < 0).all()


def test_omega_is_drawn_by_its_probabilities(tmp_path):
    case = run_bundle(Model("count ~ cs(x)", models.table()), tmp_path, draws=400)
    chances, grid = case.run.draws("cs_x_omega_prob")[0], np.linspace(0.05, 0.95, 11)
    mean = chances @ grid
    standard = (case.run.draws("cs_x_omega")[0] - mean) / np.sqrt(chances @ grid**2 - mean**2)
    assert abs(standard.mean()) < 4 / np.sqrt(400)
    assert abs(np.mean(standard**2) - 1) < 4 * np.std(standard**2) / np.sqrt(400)


def test_fresh_effects_have_the_groups_covariance_and_are_shared_within_a_group(tmp_path):
    """Under the logit link, P(Y = 0) gives h back, and so each new row's group effect."""
    model = Model("passed ~ x + (1 + x | site)", models.table(), family="ordinal")
    new = pd.DataFrame({"site": ["north", "north", "north", "south"], "x": [40, 60, 40, 40]})
    run = run_bundle(model, tmp_path, new=new, new_groups="fresh", draws=1000).run
    chances, x = run.draws("new_prob")[0], new["x"].to_numpy()
    effect = run.draws("threshold")[0] - run.draws("linear_beta")[0] * x
    effect -= np.log(chances[:, :, 0] / chances[:, :, 1])
    assert_allclose(effect[:, 0], effect[:, 2])

    sd = run.draws("group_site_beta_sd")[0]
    covariance = sd[:, :, None] * run.draws("group_site_beta_cor")[0] * sd[:, None, :]
    loadings = np.array([[1, 40], [1, 60]])
    root = np.linalg.cholesky(loadings @ covariance @ loadings.T)
    north = np.linalg.solve(root, effect[:, :2, None])[:, :, 0]
    standard = np.column_stack([north, effect[:, 3] / root[:, 0, 0]])
    assert_allclose(standard.T @ standard / 1000, np.eye(3), atol=4 * np.sqrt(2 / 1000))
