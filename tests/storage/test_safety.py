"""No file of the user's is written over, and nothing is kept of rows that were filtered out."""

import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

from stanbdctm import InputError, Model, load
from stanbdctm.cli import main
from tests.fitting import quick

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.errors.BdctmWarning")


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(1)
    return pd.DataFrame({"y": random.poisson(3, 70), "x": random.normal(size=70)})


def test_only_a_saved_fit_is_replaced(rows, tmp_path):
    fit, path = quick(Model("y ~ x", rows, "poisson"), method="laplace"), tmp_path / "file"
    rows.to_excel("book.xlsx")
    for content in (rows.to_csv().encode(), (tmp_path / "book.xlsx").read_bytes()):
        path.write_bytes(content)
        with pytest.raises(InputError, match="exists and is not a saved fit"):
            fit.save(path)
        assert path.read_bytes() == content
    path.write_bytes(b"")
    fit.save(path)
    path.write_bytes(path.read_bytes()[:100])
    fit.save(path)
    assert load(path).seed == fit.seed


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("table.csv", "export table.csv --formula y~x --style plain --out ."),
        ("table.csv", "export link.csv --formula y~x --style plain --out ."),
        (
            "new_rows.csv",
            "export anes96 --formula tv_news~age --trials 7 --new new_rows.csv --out .",
        ),
        ("summary.csv", "fit summary.csv --formula y~x --out ."),
        ("summary.csv", "fit other.csv summary.csv --formula y~x --out ."),
        ("a.csv", "code a.csv --formula y~x --out ./a.csv"),
        (
            "map.csv",
            "code anes96 --formula tv_news~mrf(age) --trials 7 "
            "--neighbours age=map.csv --out map.csv",
        ),
        ("a.csv", "predict saved a.csv --out a.csv"),
        ("saved", "average saved --out saved"),
        ("fit.bdctm", "check . --out fit.bdctm"),
    ],
)
def test_force_never_replaces_an_input(rows, tmp_path, capsys, name, line):
    rows.to_csv(name)
    os.link(name, "link.csv")
    before = (tmp_path / name).read_bytes()
    assert main([*line.split(), "--force"]) == 2
    assert f"{name} is an input of this command" in capsys.readouterr().err
    assert (tmp_path / name).read_bytes() == before


def people(rows, dtype):
    names = np.repeat([*"abc", "withdrew", *"def"], 10)
    return rows.assign(id=pd.Series(names, dtype=dtype))


@pytest.mark.parametrize(
    ("formula", "dtype", "index"),
    [
        ("y ~ (1 | id)", "category", None),
        ("y ~ id", pd.CategoricalDtype(ordered=True), None),
        ("y ~ (1 | id)", "string[pyarrow]", ["id"]),
        ("y ~ x", "category", ["id"]),
        ("y ~ x", "category", ["id", "y"]),
        ("y ~ x", object, ["id", "y"]),
    ],
)
def test_a_label_that_was_filtered_out_is_not_kept(rows, tmp_path, formula, dtype, index):
    table = people(rows, dtype)
    table = table.set_index(index, drop=False) if index else table
    table.attrs["note"] = "one withdrew"
    model = Model(formula, table[table["id"].to_numpy() != "withdrew"], "poisson")
    fit = quick(model, method="laplace")
    fit.save("saved")
    with zipfile.ZipFile("saved") as saved:
        contents = [pickle.dumps(fit), *map(saved.read, saved.namelist())]
    contents += [file.read_bytes() for file in model.export("bundle", style="plain").iterdir()]
    assert not any(b"withdrew" in content for content in contents)
    assert list(load("saved").model.data.index) == list(table.index.delete(range(30, 40)))


def test_levels_that_the_model_has_a_place_for_stay(rows):
    dose = pd.Categorical(np.resize(["a", "b", "d"], 70), list("abcde"), ordered=True)
    assert list(Model("y ~ mo(d)", rows.assign(d=dose)).data["d"].cat.categories) == list("abcd")
    ranked = Model("y ~ I(d > 'c')", rows.assign(d=dose))
    assert list(ranked.data["d"].cat.categories) == list("abcde")
