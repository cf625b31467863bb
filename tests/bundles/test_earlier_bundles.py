"""Draws from the bundles of 0.3.0, which hold no design, still give that release's fit."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stanbdctm import InputError, Model, read_bundle

FOLDER = Path(__file__).parent / "release_3"
MODELS = json.loads((FOLDER / "models.json").read_text())

# Ten draws cannot show convergence or a good fit.
pytestmark = [
    pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning"),
    pytest.mark.filterwarnings("ignore:The model misses|The draws' lp__ is not that of today"),
]


def restated(name, **changes):
    rows = pd.read_csv(FOLDER / "table.csv")
    return Model(MODELS[name]["formula"], rows, **MODELS[name]["now"] | changes)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "count" else pytest.mark.slow) for n in MODELS]
)
def test_the_summary_and_predictions_are_the_releases(name):
    model, expected = restated(name), json.loads((FOLDER / name / "answers.json").read_text())
    fit = model.read_draws(FOLDER / name)
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["means"], rel=1e-7)
    assert_allclose(fit.predict(model.data[:3]).cdf().iloc[:, :4], expected["cdf"], atol=1e-6)


@pytest.mark.parametrize(
    "release, step",
    [("0.3.0", 'link="logit"'), ("0.2.0", "with stanbdctm 0.3.0, and save the fit")],
)
def test_a_refusal_gives_the_upgrade_step(release, step, tmp_path):
    folder = shutil.copytree(FOLDER / "count", tmp_path / "bundle", copy_function=shutil.copy)
    settings = folder / "settings.json"
    settings.write_text(settings.read_text().replace("0.3.0", release))
    for read in (read_bundle, restated("count", link="learned").read_draws):
        with pytest.raises(InputError, match=step):
            read(folder)
