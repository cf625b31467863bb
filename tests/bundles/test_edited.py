"""Draws from a bundle whose model.stan has been given another prior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stanbdctm import BdctmWarning, InputError, Model, load
from stanbdctm.cli import main
from tests.bundles import bundles
from tests.stan.cases import table

pytestmark = pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")

FORMULA = "y ~ x + f"


def tighter(code):
    assert code.count("linear_coef ~ student_t(7, 0, 2.5)") == 1
    return code.replace("linear_coef ~ student_t(7, 0, 2.5)", "linear_coef ~ normal(0, 0.1)")


def sampled(folder, **options):
    Model(FORMULA, table(), **options).export(folder, seed=1, chains=2, draws=20, warmup=30)
    (folder / "model.stan").write_text(tighter((folder / "model.stan").read_text()))
    found = bundles.columns(bundles.sample(folder, max_depth=5))
    bundles.write_chains(folder, found, digits=6)
    return bundles.labelled(folder, found)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundle")
    return folder, sampled(folder)


@pytest.mark.slow
def test_they_are_refused_unless_declared_and_the_fit_then_says_so(bundle, tmp_path):
    model, (folder, found) = Model(FORMULA, table()), bundle
    with pytest.raises(InputError, match="edited=True"):
        model.read_draws(folder)
    fit = model.read_draws(folder, edited=True)
    assert_allclose(fit.draws()["x"], found["x"].ravel(), rtol=1e-4)
    assert "edited by hand" in repr(fit)
    fit.save(tmp_path / "fit.bdctm")
    assert "edited by hand" in repr(load(tmp_path / "fit.bdctm"))


@pytest.mark.slow
def test_the_command_takes_them_with_its_flag(bundle, tmp_path, capsys):
    table().to_csv(tmp_path / "table.csv", index=False)
    line = ["fit", str(tmp_path / "table.csv"), "--formula", FORMULA]
    assert main([*line, "--from-csv", str(bundle[0])]) == 2
    assert "you changed priors" in capsys.readouterr().err
    assert main([*line, "--from-csv", str(bundle[0]), "--edited"]) == 0
    assert "edited by hand" in capsys.readouterr().out
    assert main([*line, "--edited"]) == 2


def other_responses():
    return table().assign(y=np.random.default_rng(1).permutation(table()["y"]))


@pytest.mark.parametrize(
    "other",
    [
        {"data": table(seed=2)},
        {"data": table()[3:]},
        {"data": table().assign(x=table()["x"] * 10)},
        {"data": other_responses()},
        {"data": table().assign(x=table()["x"].to_numpy()[::-1])},
        {"formula": "y ~ z + f"},
        {"link": "probit"},
    ],
    ids=["table", "fewer rows", "units", "responses", "order of x", "formula", "link"],
)
def test_another_table_or_model_still_refuses_them(bundle, other):
    model = Model(**{"formula": FORMULA, "data": table()} | other)
    with pytest.raises(InputError, match="other data"):
        model.read_draws(bundle[0], edited=True)


def test_without_the_bundles_data_less_is_checked_and_a_warning_says_so(tmp_path):
    options = {"family": "poisson", "exposure": "t"}
    sampled(tmp_path, **options)
    (tmp_path / "data.json").unlink()
    with pytest.warns(BdctmWarning, match="nothing confirms"):
        Model(FORMULA, table(), **options).read_draws(tmp_path, edited=True)
    with pytest.raises(InputError, match="log_rate"):
        Model(FORMULA, table().eval("y = y + 1"), **options).read_draws(tmp_path, edited=True)
