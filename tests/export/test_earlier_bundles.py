"""Draws that a real CmdStan made from the first release's bundles still give that release's fit."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stanbdctm import InputError, Model

FOLDER = Path(__file__).parent / "release_1"

pytestmark = pytest.mark.filterwarnings("ignore::stanbdctm.BdctmWarning")


def stored(name):
    return json.loads((FOLDER / f"{name}.json").read_text()), pd.read_csv(FOLDER / "table.csv")


@pytest.mark.parametrize("name", ["count", "ordinal"])
@pytest.mark.parametrize("with_data", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_summary_and_predictions_are_the_releases(name, with_data, tmp_path):
    expected, data = stored(name)
    for path in (FOLDER / name).glob("*" if with_data else "*.csv"):
        shutil.copy(path, tmp_path)
    fit = Model(data=data, **expected["model"]).read_draws(tmp_path)
    summary = pd.DataFrame.from_dict(expected["summary"], orient="index")
    assert list(fit.summary().index) == list(summary.index)
    assert_allclose(fit.summary()[summary.columns], summary, rtol=1e-7, atol=1e-9)
    assert_allclose(fit.predict(data[:3]).cdf().iloc[:, :5], expected["cdf"], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["count", "ordinal"])
def test_another_table_still_refuses_them(name):
    expected, data = stored(name)
    with pytest.raises(InputError, match="other data"):
        Model(data=data[1:], **expected["model"]).read_draws(FOLDER / name)
