import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from stanbdctm.cli import main


@pytest.fixture(scope="session")
def survey():
    random, rows = np.random.default_rng(6), 90
    x = random.normal(size=rows).round(2)
    grade = np.digitize(x + random.logistic(size=rows), [-1, 1])
    return pd.DataFrame(
        {
            "y": random.poisson(np.exp(0.5 + 0.4 * x)),
            "x": x,
            "answer": np.array(["None", "some", "=all"])[grade],
            "grade": grade * 5 - 5,
            "site": random.choice(["007", "7", "A1", "B2", "C3"], rows),
            "n": random.integers(1, 4, rows),
        }
    )


@pytest.fixture
def folder(survey, tmp_path, monkeypatch):
    """The working folder, which holds survey.csv."""
    monkeypatch.chdir(tmp_path)
    survey.to_csv("survey.csv", index=False)
    return tmp_path


@pytest.fixture
def run(folder, capsys):
    """Runs a command line in this process, and checks its exit status."""

    def run(line, status=0):
        found = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err)

    return run
