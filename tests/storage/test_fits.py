"""Saved fits come back whole: here, in a bare process, and from earlier releases."""

import json
import pickle
import signal
import subprocess
import sys
import zipfile
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stanbdctm import InputError, Model, arguments, load
from stanbdctm.records import record_of
from stanbdctm.storage import encoding, fits
from stanbdctm.terms.kinds import KINDS
from tests.fitting import quick
from tests.storage import answers, models
from tests.storage.write_saved import SAVED, results

pytestmark = pytest.mark.filterwarnings(
    "ignore:Dropped|.*a floor holds it open", "ignore:.*outside its training range"
)

FILES = sorted(SAVED.glob("*/*.bdctm"))
CURRENT = SAVED / f"version_{fits.FORMAT_VERSION}"


def assert_identical(found, expected):
    if is_dataclass(expected):
        assert type(found) is type(expected)
        for field in fields(expected):
            assert_identical(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert_identical(list(found.items()), list(expected.items()))
    elif isinstance(expected, tuple | list):
        assert type(found) is type(expected)
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    else:
        assert_array_equal(found, expected, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", models.ARGUMENTS)
def test_everything_comes_back(name, tmp_path):
    fit = quick(models.build(name), draws=10, warmup=10, adapt_delta=0.6)
    fit.save(tmp_path / "fit")
    loaded = load(str(tmp_path / "fit"))
    assert_identical(record_of(loaded.model).design, record_of(fit.model).design)
    assert_identical(
        (record_of(loaded).run, record_of(loaded).posterior.draws),
        (record_of(fit).run, record_of(fit).posterior.draws),
    )
    pd.testing.assert_frame_equal(loaded.model.data, fit.model.data, check_exact=True)
    assert (repr(loaded), loaded.model.stan_code) == (repr(fit), fit.model.stan_code)
    assert repr(pickle.loads(pickle.dumps(loaded))) == repr(fit)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "fit").read_bytes()
    assert all(n.endswith((".json", ".npy")) for n in zipfile.ZipFile(tmp_path / "fit").namelist())


@pytest.mark.parametrize("options", [{"method": "laplace"}, {"prior_only": True, "warmup": 10}])
def test_other_runs_learned_transforms_and_dropped_rows(options, tmp_path):
    data = models.table()
    data.loc["row 3", "x"] = np.nan
    formula = (
        "count ~ I(x - x.mean()) + cr(z, df=3, constraints='center') + C(batch, Poly) + at_least"
    )
    fit = quick(Model(formula, data, missing="drop"), draws=10, **options)
    fit.save(tmp_path / "fit")
    loaded, new = load(tmp_path / "fit"), models.table(5, seed=1)
    assert repr(loaded) == repr(fit) and "1 dropped" in repr(loaded)
    pd.testing.assert_frame_equal(loaded.predict(new).pmf(), fit.predict(new).pmf())
    assert repr(quick(loaded.model, draws=10, **options)) == repr(fit)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_earlier_releases_give_their_results(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    # Format 2's release summed these two over coarser grids, which was off by up to 2e-4.
    coarse = path.parent.name == "version_2" and path.stem in ("negbinomial", "rate")
    for key, table in results(load(path)).items():
        own = pd.DataFrame(**expected[key])
        rtol = 2e-4 if coarse and key != "summary" else 1e-7
        assert_allclose(table.loc[own.index, own.columns], own, rtol=rtol, atol=1e-12)


def test_the_checked_in_files_hold_every_record_and_every_kind_of_term():
    loaded = [load(path) for path in CURRENT.glob("*.bdctm")]
    records = fits._records([(record_of(fit.model).design, record_of(fit).run) for fit in loaded])
    seen = set(map(type, records)) - {np.ndarray}
    assert seen == set(encoding.RECORDS.values()) >= set(KINDS.values())


BARE = """
import json, os, sys
sys.modules["stanli"] = sys.modules["cmdstanpy"] = None
import matplotlib.pyplot as plt
import stanbdctm

def watch(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes or event in ("tempfile.mkstemp", "tempfile.mkdtemp", "pickle.find_class"):
        sys.exit(f"{event}: {arguments}")

sys.addaudithook(watch)
for path in sys.argv[1:]:
    fit = stanbdctm.load(path)
    fit.plot.rootogram().figure.canvas.draw()
    print(json.dumps([repr(fit), list(fit.score()), list(fit.predict(fit.model.data[:1]).mean())]))
"""


@pytest.mark.slow
def test_a_new_process_needs_no_engine_and_writes_no_file():
    paths = [CURRENT / "hurdle.bdctm", CURRENT / "ordinal.bdctm"]
    done = subprocess.run([sys.executable, "-Bc", BARE, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for path, line in zip(paths, done.stdout.splitlines(), strict=True):
        fit, (text, score, mean) = load(path), json.loads(line)
        assert text == repr(fit)
        assert_allclose([*score, *mean], [*fit.score(), fit.predict().mean().iloc[0]])


STALLS = """
import sys
from numpy.lib import format
import stanbdctm

fit, write, calls = stanbdctm.load(sys.argv[1]), format.write_array, []

def stall(*args, **kwargs):
    write(*args, **kwargs)
    calls.append(1)
    if len(calls) == 40:
        print("writing", flush=True)
        sys.stdin.read()

format.write_array = stall
fit.save(sys.argv[2])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT"])
@pytest.mark.slow
def test_killing_a_save_leaves_the_earlier_file_whole(tmp_path, ending):
    target = tmp_path / "fit.bdctm"
    load(CURRENT / "binary.bdctm").save(target)
    earlier = target.read_bytes()
    # A process started in the background would otherwise inherit an ignored SIGINT.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + STALLS
    command = [sys.executable, "-c", script, CURRENT / "count.bdctm", target]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"writing\n"
        assert len(list(tmp_path.iterdir())) == 2
        process.send_signal(getattr(signal, ending))
        assert process.wait() != 0
    assert target.read_bytes() == earlier
    assert ending == "SIGKILL" or list(tmp_path.iterdir()) == [target]


def test_a_fit_that_could_not_be_loaded_is_not_saved(tmp_path, monkeypatch):
    fit = load(CURRENT / "binary.bdctm")
    monkeypatch.setattr(arguments, "UNPACKED_BYTES", arguments.Limit("bytes", 1000))
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_paths_that_cannot_be_used(tmp_path):
    fit = load(CURRENT / "binary.bdctm")
    for path in (tmp_path, tmp_path / "absent" / "fit", None):
        for action in (load, fit.save):
            with pytest.raises(InputError, match="Cannot (read|write)|Expected a path"):
                action(path)


@pytest.mark.parametrize("name", json.loads(answers.RECORDED.read_text()))
def test_new_defaults_leave_the_answers_of_format_2_alone(name):
    """A rate's tail was straight in y. A survey's average lacked its covariates' error."""
    found = answers.answers(load(SAVED / "version_2" / f"{name}.bdctm"))
    pairs = list(zip(found, json.loads(answers.RECORDED.read_text())[name], strict=True))
    for pair in pairs[name == "survey" :]:
        assert_allclose(*pair, rtol=2e-4)


def test_each_table_of_an_old_pooled_fit_is_migrated(tmp_path):
    source = SAVED / "version_3" / "poisson.bdctm"
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "pooled", "w") as new:
        document = json.loads(old.read("fit.json"))
        second = json.loads(old.read("fit.json").replace(b"arrays/", b"arrays/9999"))
        new.writestr("fit.json", json.dumps(document | {"pooled_with": [second]}))
        for name in set(old.namelist()) - {"fit.json"}:
            new.writestr(name, old.read(name))
            new.writestr(name.replace("arrays/", "arrays/9999"), old.read(name))
    assert_array_equal(load(tmp_path / "pooled").draws(), np.tile(load(source).draws(), (2, 1)))
