"""The bundle's files, and the posterior that they give without the package."""

import os

import pandas as pd
import pytest

from stanbdctm import InputError, Model
from stanbdctm.records import record_of
from stanbdctm.storage import bundle
from tests.bundles import bundles
from tests.fitting import quick
from tests.storage import models

pytestmark = pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")


@pytest.fixture(scope="module")
def model():
    return Model("count ~ x + (1 | site)", models.table(), link="logit")


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("family, response", [("count", "count"), ("ordinal", "grade")])
def test_the_embedded_engine_gives_the_packages_posterior(family, response, tmp_path):
    model = Model(
        f"{response} ~ x + kind + s(z, k=5) + (1 | site)", models.table(), family, "logit"
    )
    model.export(tmp_path, seed=2, chains=2, draws=400)
    found = bundles.labelled(tmp_path, bundles.columns(bundles.sample(tmp_path)))
    bundles.assert_same_posterior(found, quick(model, draws=400).summary())


def test_the_settings_repeat_a_fit_exactly(model, tmp_path):
    options = {"seed": 5, "chains": 2, "draws": 5, "warmup": 0, "adapt_delta": 0.85}
    run = bundles.sample(model.export(tmp_path, **options))
    own = record_of(quick(model, **options)).posterior.draws["intercept"]
    assert run.draws("intercept").ravel() == pytest.approx(own)
    assert bundles.read_json(tmp_path, "settings")["delta"] == 0.85


def test_one_seed_gives_one_bundle_in_a_new_nested_folder(model, tmp_path):
    first = contents(model.export(tmp_path / "a" / "b", seed=1, chains=2))
    assert first == contents(model.export(str(tmp_path / "c"), seed=1, chains=2))
    assert sorted(first) == sorted([*bundle.ALWAYS, "metric.json", "init_1.json", "init_2.json"])
    assert sorted(first) == bundles.read_json(tmp_path / "c", "settings")["files"]


@pytest.mark.parametrize("name", ["README.md", "data.json", "init_2.json", "rows.csv"])
def test_a_users_own_file_is_never_overwritten(model, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name}.*no earlier bundle wrote"):
        model.export(tmp_path, log_likelihood=True, overwrite=True)
    assert contents(tmp_path) == {name: b"mine"}


def test_overwriting_removes_the_earlier_bundle_and_nothing_else(model, tmp_path):
    folder = model.export(tmp_path / "old", chains=3, log_likelihood=True)
    mine = {"chain_1.csv": b"draws", "new_rows.csv": b"my own"}
    for name, content in mine.items():
        (folder / name).write_bytes(content)
    with pytest.raises(InputError, match="overwrite=True"):
        model.export(folder)
    model.export(folder, seed=1, chains=1, overwrite=True)
    assert contents(folder) == contents(model.export(tmp_path / "new", seed=1, chains=1)) | mine


def test_a_full_disk_leaves_nothing(model, tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(bundle, "write_csv", full)
    with pytest.raises(OSError, match="No space.*bundle'$"):
        model.export(tmp_path / "bundle")
    assert not contents(tmp_path)


@pytest.mark.parametrize("moves", [0, 3, 9, 12])
def test_an_interrupted_overwrite_leaves_the_earlier_bundle(model, tmp_path, monkeypatch, moves):
    before = contents(model.export(tmp_path, seed=1, chains=1))
    replace, left = os.replace, [moves]

    def interrupted(source, target):
        if tmp_path in (source.parent, target.parent):
            left[0] -= 1
            if left[0] == -1:
                raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.export(tmp_path, seed=2, chains=2, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "options, message",
    [
        ({"new": {"x": [50], "site": ["north"]}}, "north.*new_groups"),
        ({"new": {"x": [50]}}, "no column 'site'"),
        ({"new": {"x": [None], "site": ["site 1"]}}, "missing"),
        ({"new": {"x": [50], "site": ["site 1"]}, "max_count": 10**9}, "limit"),
        ({"new": {"x": [50], "site": ["site 1"]}, "max_count": 2.5}, "max_count"),
        ({"max_count": 5}, "new="),
        ({"chains": 0}, "chains"),
    ],
)
def test_bad_arguments_write_nothing(model, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        model.export(tmp_path / "bundle", **options)
    assert not contents(tmp_path)


def test_a_file_is_no_folder(model, tmp_path):
    (tmp_path / "file").write_text("mine")
    for target in (tmp_path / "file", tmp_path / "file" / "inside", 3):
        with pytest.raises(InputError):
            model.export(target, overwrite=True)
    assert contents(tmp_path) == {"file": b"mine"}


def test_users_text_stays_text(tmp_path):
    data = models.table().rename(columns={"x": "*/ } größe $(a)", "site": "data"})
    data["data"] = "=" + data["data"]
    data.index = pd.MultiIndex.from_arrays([["=1+1"] * len(data), range(len(data))])
    term = 'Q("*/ } größe $(a)")'
    model = Model(f"grade ~ cs({term}) + (1 + {term} | data)", data, family="ordinal")
    model.export(tmp_path, seed=1, chains=1, draws=4, warmup=0, replicates=True)
    found = bundles.labelled(tmp_path, bundles.columns(bundles.sample(tmp_path)))
    assert set(found) == set(quick(model, draws=4, warmup=0).summary().index)
    assert (tmp_path / "model.stan").read_text(encoding="utf-8").isascii()
    assert "$(a)" not in (tmp_path / "README.md").read_text()
    assert (tmp_path / "rows.csv").read_text().splitlines()[1] == "1,'=1+1,0,1"
