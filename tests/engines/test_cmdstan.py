"""Finding CmdStan, passing it over, and compiling without touching the caller's process."""

import os
import platform
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from stanbdctm import EngineError, Model, load_dataset
from stanbdctm.engines import cmdstan
from stanbdctm.engines.choice import choose_engine
from stanbdctm.engines.cmdstan import read_chain
from tests.engines.processes import PARTY, homeless, printed_by, python
from tests.fitting import quick

posix = pytest.mark.skipif(sys.platform == "win32", reason="stands a shell script in for make")


@pytest.fixture(scope="module")
def party():
    return Model("party ~ age", load_dataset("anes96"), family="ordinal")


@pytest.fixture
def installed(monkeypatch, tmp_path):
    """The outline of a whole CmdStan, whose make only writes down its arguments."""
    folder = tmp_path / "cmdstan"
    for part in ("stan/src/stan", "stan/lib/stan_math/make", "bin"):
        (folder / part).mkdir(parents=True)
    (folder / "bin" / "stanc").touch()
    (folder / "makefile").write_text("CMDSTAN_VERSION := 2.37.0\n")
    make_does(folder, 'for target; do :; done; echo "$PWD" "$@" > "$target"')
    monkeypatch.setenv("CMDSTAN", str(folder))
    monkeypatch.setenv("MAKE", str(folder / "make.sh"))
    monkeypatch.setenv("CXX", "g++")
    monkeypatch.setenv("STANBDCTM_CACHE", str(tmp_path / "cache"))
    return folder


def make_does(folder, script):
    (folder / "make.sh").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "make.sh").chmod(0o755)


def test_without_cmdstan_auto_says_nothing_and_cmdstan_says_how(monkeypatch, tmp_path, capsys):
    monkeypatch.delenv("CMDSTAN", raising=False)
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path))
    assert choose_engine("auto", progress=True).name == "embedded"
    assert capsys.readouterr().err == ""
    with pytest.raises(EngineError, match="not installed.*install_cmdstan"):
        choose_engine("cmdstan")


def test_the_installation_is_the_one_that_cmdstanpy_finds(monkeypatch, tmp_path):
    from cmdstanpy import cmdstan_path

    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path))
    for release in ("2.9.0", "2.36.0-rc1", "2.35.0", "2.36.0", "2.37.0-rc2"):
        monkeypatch.setenv("CMDSTAN", "")
        folder = tmp_path / ".cmdstan" / f"cmdstan-{release}"
        folder.mkdir(parents=True)
        (folder / "makefile").touch()
        assert cmdstan.located() == Path(cmdstan_path())


@pytest.mark.parametrize(("release", "interface"), [("2.34.1", "1.3.0"), ("2.36.0", "2.0.0")])
def test_an_old_cmdstan_is_refused_before_compiling(release, interface, installed, monkeypatch):
    (installed / "makefile").write_text(f"CMDSTAN_VERSION := {release}\n")
    monkeypatch.setattr(cmdstan.metadata, "version", lambda _: interface)
    with pytest.raises(EngineError, match=f"CmdStan {release} is too old"):
        choose_engine("cmdstan")


@pytest.mark.parametrize("system", ["Linux", "Windows"])
def test_make_may_be_off_the_path_on_windows(system, installed, monkeypatch):
    monkeypatch.setenv("MAKE", "no-such-make")
    monkeypatch.setattr(platform, "system", lambda: system)
    flaw = choose_engine("cmdstan").flaw()
    assert flaw is None if system == "Windows" else "needs make" in flaw


@posix
def test_auto_passes_over_a_whole_cmdstan_and_says_so(party, installed, capsys):
    fit = quick(party, engine="auto", seed=None, progress=True)
    assert capsys.readouterr().err.startswith("Using the embedded engine. It finishes sooner")
    assert fit.summary().equals(quick(party, engine=fit.engine, seed=fit.seed).summary())
    assert quick(party, engine="auto").engine == "embedded"
    assert capsys.readouterr().err == ""


@posix
@pytest.mark.parametrize("part", ["bin/stanc", "stan/lib/stan_math/make", "makefile"])
def test_auto_says_once_why_it_skips_a_half_installed_cmdstan(part, party, installed, capsys):
    (installed / part).rename(installed / "elsewhere")
    assert [quick(party, engine="auto", draws=10).engine for _ in range(2)] == ["embedded"] * 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "embedded" in line and part in line and str(installed) in line


@posix
@pytest.mark.slow
def test_a_half_installed_cmdstan_that_is_asked_for_names_what_it_lacks(party, installed):
    (installed / "bin" / "stanc").unlink()
    make_does(installed, "echo 'make: *** No rule'; exit 2")
    with pytest.raises(EngineError, match=r"(?s)No rule.*lacks bin/stanc.*install_cmdstan"):
        quick(party, engine="cmdstan")


@pytest.mark.slow
@posix
def test_compiling_leaves_the_working_directory_alone(installed, monkeypatch):
    monkeypatch.setattr(os, "chdir", pytest.fail)
    built = choose_engine("cmdstan").compile("model {}", threaded=True)
    folder, *arguments = built.read_text().split()
    assert installed.samefile(folder) and {"STANCFLAGS+=--O1", "STAN_THREADS=True"} < {*arguments}
    make_does(installed, "exit 2")
    assert choose_engine("cmdstan").compile("model {}// Another label", threaded=True) == built


@posix
@pytest.mark.slow
def test_ctrl_c_stops_the_compiler(installed, tmp_path):
    make_does(installed, "sleep 600")
    child = python(f"{PARTY}.fit(1, engine='cmdstan')")
    while len(started := psutil.Process(child.pid).children(recursive=True)) < 3:
        assert child.poll() is None
        time.sleep(0.1)
    child.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in child.communicate(timeout=120)[1]
    alive = psutil.wait_procs(started, timeout=3)[1]
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)
    assert {path.name for path in (tmp_path / "cache").iterdir()} <= {"compile.lock"}


@posix
@pytest.mark.slow
def test_without_a_writable_cache_programs_last_as_long_as_the_process(installed, tmp_path):
    code = """from stanbdctm.engines.choice import choose_engine
first, again = (choose_engine("cmdstan").compile("model {}", False) for _ in range(2))
assert first == again and first.exists()
print(first.parent)"""
    assert not Path(printed_by(code, **homeless(tmp_path)).strip()).exists()


def test_windows_finds_tbb_where_cmdstanpy_does(monkeypatch, tmp_path):
    def path():
        return cmdstan.environment(Path("home"), 1)["PATH"]

    monkeypatch.setenv("PATH", f"a;{tmp_path}")
    monkeypatch.delenv("STAN_TBB", raising=False)
    monkeypatch.setattr(platform, "system", lambda: "Linux")
    assert path() == f"a;{tmp_path}"
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    assert path() == f"{Path('home/stan/lib/stan_math/lib/tbb')};a;{tmp_path}"
    monkeypatch.setenv("STAN_TBB", "own")
    assert path() == f"own;a;{tmp_path}"
    (tmp_path / "tbb.dll").touch()
    assert path() == f"a;{tmp_path}" == os.environ["PATH"]


def test_chains_are_told_their_own_number_of_threads(monkeypatch):
    monkeypatch.setenv("STAN_NUM_THREADS", "8")
    assert cmdstan.environment(Path(), 2)["STAN_NUM_THREADS"] == "2"


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_an_inherited_number_of_threads_changes_nothing(threads, party, cmdstan, monkeypatch):
    expected = quick(party, engine="cmdstan", threads=threads).summary()
    monkeypatch.setenv("STAN_NUM_THREADS", "8")
    assert quick(party, engine="cmdstan", threads=threads).summary().equals(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")
def test_fits_from_several_threads(party, cmdstan):
    def summary(seed):
        return party.fit(seed, draws=50, engine="cmdstan", progress=False).summary()

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(summary, range(3)))
    assert all(found.equals(summary(seed)) for seed, found in enumerate(together))


@pytest.mark.slow
def test_a_last_number_cut_short_is_noticed(party, cmdstan, monkeypatch):

    def after_the_disk_filled(path):
        text = path.read_text()
        path.write_text(text[: text.index("\n# \n#  Elapsed") - 3])
        return read_chain(path)

    monkeypatch.setattr("stanbdctm.engines.cmdstan.read_chain", after_the_disk_filled)
    with pytest.raises(EngineError, match="incomplete"):
        quick(party, engine="cmdstan")
