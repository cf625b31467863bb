"""The CmdStan engine: finds an installation, compiles programs, and runs their chains.

cmdstanpy compiles, and the executables are cached. Its runner is not used: after Ctrl-C it goes on
to start the chains that were waiting for a core, and it gives progress only as bars of its own.
"""

import atexit
import hashlib
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.engines.embedded import as_json
from stanbdctm.engines.engine import (
    IF_IT_STOPS,
    MAX_TREEDEPTH,
    STATISTICS,
    Progress,
    Samples,
    Settings,
)
from stanbdctm.errors import EngineError, InputError

_WITHOUT_CMDSTAN = 'engine="embedded" samples without CmdStan.'
_HOW_TO_INSTALL = (
    "Install it with `python -m cmdstanpy.install_cmdstan` or `conda install -c conda-forge "
    'cmdstan`, set CMDSTAN to its folder, or use engine="embedded", which needs nothing.'
)
_PARTS = ("stan/src/stan", "stan/lib/stan_math/make", "bin/stanc*")
_CAPTURED: dict[str, Any] = {
    "stdin": subprocess.DEVNULL,
    "stdout": subprocess.PIPE,
    "stderr": subprocess.STDOUT,
    "text": True,
    "errors": "replace",
}


class Unusable(EngineError):
    """CmdStan cannot run. `reason` says why, without the advice."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason} {_HOW_TO_INSTALL}"


def located() -> Path | None:
    """Where cmdstanpy would look: CMDSTAN, or the latest release in ~/.cmdstan.

    To import cmdstanpy and ask it would take a good part of a small fit's time.
    """
    if named := os.environ.get("CMDSTAN"):
        return Path(os.path.abspath(named))
    try:
        home = Path(os.path.expanduser("~/.cmdstan"))
        releases = [folder for folder in home.glob("cmdstan-*") if folder.is_dir()]
        return max(releases, key=_release_order, default=None)
    except OSError:
        return None


def _release_order(folder: Path) -> tuple[list[int], bool, str]:
    release, _, candidate = folder.name.partition("-rc")
    return [int(number) for number in re.findall(r"\d+", release)], not candidate, candidate


@dataclass(frozen=True)
class CmdStan:
    """An installation that is recent enough."""

    folder: Path
    release: tuple[int, ...]
    name = "cmdstan"
    least_threads = 3  # stanc does not optimize the inside of reduce_sum, which doubles its cost.

    @classmethod
    def find(cls) -> "CmdStan":
        """The installation that cmdstanpy would use, checked before anything compiles."""
        if (folder := located()) is None:
            raise Unusable("CmdStan is not installed.")
        try:
            makefile = (folder / "makefile").read_text(errors="replace")
        except OSError:
            raise Unusable(f"CmdStan's folder {folder} has no makefile to read.") from None
        if not (numbers := re.search(r"CMDSTAN_VERSION := (\d+)\.(\d+)\.(\d+)", makefile)):
            raise Unusable(f"Cannot tell the version of CmdStan in {folder}.")
        engine = cls(folder, tuple(map(int, numbers.groups())))
        interface = metadata.version("cmdstanpy")
        needed = (2, 35) if interface.startswith("1.") else (2, 37)
        if engine.release < needed:
            other = ' `pip install "cmdstanpy<2"` would run it.'
            raise Unusable(
                f"{engine.version} is too old: with cmdstanpy {interface} it must be "
                f"{needed[0]}.{needed[1]} or later.{other if engine.release >= (2, 35) else ''}"
            )
        return engine

    @property
    def version(self) -> str:
        """The software and its version."""
        return f"CmdStan {'.'.join(map(str, self.release))}"

    def flaw(self) -> str | None:
        """What a whole installation has and this one lacks.

        It does not bar a try: make may build the part, or find it through `make/local`.
        """
        if lacking := [part.rstrip("*") for part in _PARTS if not any(self.folder.glob(part))]:
            return f"CmdStan in {self.folder} is half installed: it lacks {', '.join(lacking)}."
        make = shutil.which(os.environ.get("MAKE", "make"))
        compiler = os.environ.get("CXX") or shutil.which("g++") or shutil.which("clang++")
        if not (make and compiler) and platform.system() != "Windows":  # cmdstanpy finds RTools.
            return "CmdStan needs make and a C++ compiler on the path."
        return None

    def sample(
        self, code: str, data: dict[str, Any], settings: Settings, progress: Progress | None
    ) -> Samples:
        """Compile if need be, and run the chains in a folder of their own."""
        executable = self.compile(code, settings.threads > 1, announce=progress is not None)
        variables = environment(self.folder, settings.threads)
        try:
            with tempfile.TemporaryDirectory(prefix="stanbdctm-") as name:
                write_inputs(folder := Path(name), data, settings)
                paths = _run_chains(executable, variables, folder, settings.unthinned(), progress)
                chains = list(map(read_chain, paths))
        except InputError:  # CmdStan exits cleanly even when the disk fills up under it.
            message = f"CmdStan's output is incomplete. Is the disk of {folder} full?"
            raise EngineError(message) from None
        except OSError as error:
            raise EngineError(f"CmdStan could not run: {error}\n{_WITHOUT_CMDSTAN}") from None
        return Samples(
            {name: np.stack([chain.draws[name] for chain in chains]) for name in chains[0].draws},
            {name: np.stack([chain.statistics[name] for chain in chains]) for name in STATISTICS},
        ).thinned(settings.thin)

    def compile(self, code: str, threaded: bool, announce: bool = False) -> Path:
        """The program's executable, from the cache if it is there."""
        try:
            return self._executable(code, threaded, announce)
        except OSError as error:
            message = f"CmdStan could not compile the model: {error}\n{_WITHOUT_CMDSTAN}"
            flaw = self.flaw()
            raise (Unusable(f"{message}\n{flaw}") if flaw else EngineError(message)) from None

    def _executable(self, code: str, threaded: bool, announce: bool) -> Path:
        """It enters the cache whole or not at all."""
        from filelock import FileLock
        from tqdm import tqdm

        local_file = self.folder / "make" / "local"
        local = local_file.read_text(errors="replace") if local_file.exists() else ""
        # Comments stay out of the key, since they carry the user's own labels.
        key = (re.sub("//.*", "", code), threaded, str(self.folder), self.version, local)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        name = f"model-{digest}{'.exe' if os.name == 'nt' else ''}"
        if os.path.exists(kept := cache_folder() / name):
            return kept
        folder = _writable_cache()
        target = folder / name
        # One lock for all programs: two builds at once would race on CmdStan's own objects.
        with FileLock(folder / "compile.lock"), tempfile.TemporaryDirectory(dir=folder) as work:
            if not target.exists():
                if announce:
                    tqdm.write(f"\nCompiling with {self.version}, once.", file=sys.stderr)
                source = Path(work) / "model.stan"
                source.write_text(code, encoding="ascii")
                _compile(self.folder, source, threaded)
                os.replace(source.with_suffix(target.suffix), target)
        return target


# Compiling


_COMPILE = """
import logging, sys, cmdstanpy
logging.disable()
try:
    options = {"STAN_THREADS": True} if sys.argv[2] == "True" else {}
    cmdstanpy.compile_stan_file(sys.argv[1], stanc_options={"O1": True}, cpp_options=options)
except (ValueError, RuntimeError, OSError) as error:
    sys.exit(str(error))
"""


def cache_folder() -> Path:
    """Where compiled programs are kept: STANBDCTM_CACHE, or the user's cache folder."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("STANBDCTM_CACHE") or user_cache_path("stanbdctm")).absolute()


def _writable_cache() -> Path:
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        if os.environ.get("STANBDCTM_CACHE"):
            raise
        return _temporary_cache()
    return folder


@cache
def _temporary_cache() -> Path:
    """A folder for this process alone. Under a fixed name, another user could plant programs."""
    folder = tempfile.mkdtemp(prefix="stanbdctm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _compile(installation: Path, source: Path, threaded: bool) -> None:
    """In a process of its own, since cmdstanpy changes the working directory of every thread."""
    command = [sys.executable, "-P", "-c", _COMPILE, os.fspath(source), str(threaded)]
    variables = os.environ | {"CMDSTAN": str(installation)}
    with subprocess.Popen(command, env=variables, start_new_session=True, **_CAPTURED) as process:
        try:
            said = process.communicate()[0]
        except BaseException:
            _stop(process)
            raise
    if process.returncode:
        raise ChildProcessError(_gist(said))


def _stop(process: subprocess.Popen[str]) -> None:
    """End make and the compiler too, gently enough that they remove their half-written files."""
    if sys.platform == "win32":
        process.terminate()  # The console has sent Ctrl-C to the others.
    else:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
    process.wait()


def _gist(said: str) -> str:
    """The lines that name an error. A C++ compiler buries them in pages of templates."""
    lines = [line[:300] for line in said.splitlines() if line.strip()]
    named = [line for line in lines if re.search(r"\berror\b|\*\*\*", line, re.IGNORECASE)]
    return "\n".join(named[:8] if named and len(lines) > 20 else lines[-20:])


# Running the chains


def arguments(settings: Settings, chain: int, output: str) -> list[str]:
    """CmdStan's command line for one chain, in a folder that `write_inputs` has filled."""
    adapt = [f"delta={settings.adapt_delta}"] if settings.warmup else ["engaged=0"]
    if 0 < settings.warmup < 150:
        # The metric is kept: all of warm-up is the closing buffer, where only the step adapts.
        adapt += ["init_buffer=0", "window=0", f"term_buffer={settings.warmup}"]
    depth = []
    if settings.max_depth != MAX_TREEDEPTH:
        depth = ["engine=nuts", f"max_depth={settings.max_depth}"]
    return [
        *("sample", f"num_samples={settings.draws * settings.thin}"),
        f"num_warmup={settings.warmup}",
        *([f"thin={settings.thin}"] if settings.thin > 1 else []),
        *("adapt", *adapt, "algorithm=hmc", *depth, f"metric={settings.metric}"),
        *("metric_file=metric.json", f"stepsize={settings.step_size:.3g}"),
        *(f"id={chain}", "data", "file=data.json", f"init=init_{chain}.json"),
        *("random", f"seed={settings.seed}", "output", f"file={output}", "sig_figs=12"),
        "refresh=25",
        *([f"num_threads={settings.threads}"] if settings.threads > 1 else []),
    ]


def write_inputs(folder: Path, data: dict[str, Any], settings: Settings) -> None:
    """Write the data, the metric and each chain's starting values."""
    files = {"data": data, "metric": {"inv_metric": settings.inv_metric}}
    files |= {f"init_{chain}": init for chain, init in enumerate(settings.inits, 1)}
    for name, content in files.items():
        (folder / f"{name}.json").write_text(as_json(content) + "\n", newline="\n")


def environment(installation: Path, threads: int) -> dict[str, str]:
    """The chains' environment variables."""
    # CmdStan refuses to start where an inherited number differs from its argument.
    variables = os.environ | {"STAN_NUM_THREADS": str(threads)}
    if platform.system() == "Windows":
        # A program there has no record of where its libraries are. This is cmdstanpy's rule.
        path = variables.get("PATH", "")
        if not any(os.path.isfile(os.path.join(place, "tbb.dll")) for place in path.split(";")):
            bundled = installation / "stan" / "lib" / "stan_math" / "lib" / "tbb"
            variables["PATH"] = f"{variables.get('STAN_TBB', bundled)};{path}"
    return variables


def _run_chains(
    executable: Path,
    variables: dict[str, str],
    folder: Path,
    settings: Settings,
    progress: Progress | None,
) -> list[Path]:
    """Run each chain as a process, and return their files. A failure or Ctrl-C stops them all."""
    lock, stopped, processes = threading.Lock(), threading.Event(), list[subprocess.Popen[str]]()

    def run(chain: int) -> Path:
        output = folder / f"chain_{chain}.csv"
        command = [os.fspath(executable), *arguments(settings, chain, output.name)]
        with lock:
            if stopped.is_set():
                return output
            process = subprocess.Popen(command, cwd=folder, env=variables, **_CAPTURED)
            processes.append(process)
        said = []
        with process:
            for line in process.stdout or ():
                if not (iteration := re.search(r"Iteration: +(\d+)", line)):
                    said.append(line)
                elif progress:
                    with lock:
                        progress(chain, int(iteration[1]))
        if process.returncode:
            last = "".join([line for line in said if line.strip()][-8:])
            raise EngineError(
                f"Chain {chain} ended with status {process.returncode}:\n{last}\n{IF_IT_STOPS} "
                + _WITHOUT_CMDSTAN
            )
        return output

    with ThreadPoolExecutor(settings.parallel_chains) as pool:
        try:
            futures = [pool.submit(run, chain) for chain in range(1, settings.chains + 1)]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
        finally:
            with lock:
                stopped.set()
                for process in processes:
                    process.kill()
    return [future.result() for future in futures]


# Reading their CSV files


_SETTING = re.compile(r"#\s*(\w+) ?= ?(.*?)(?: \(Default\))?\s*$")
_FOR_EACH_ROW = ("log_lik", "y_rep", "new_prob")


@dataclass(frozen=True)
class Chain:
    """One CSV file's draws after warm-up, and the settings in its comments."""

    path: Path
    settings: dict[str, str]
    draws: dict[str, Array]
    statistics: dict[str, Array]

    def __len__(self) -> int:
        return len(self.statistics["lp"])


def read_chain(path: Path) -> Chain:
    """Read all but the quantities for each row. A file that is not whole is refused."""
    import stanio

    settings, header, lines = _scan_csv(path)
    if settings.get("method") != "sample" or settings.get("engine") != "nuts":
        raise InputError(f"{path} does not hold the draws of CmdStan's `sample` method with NUTS.")
    try:
        thin, kept = int(settings["thin"]), int(settings["num_samples"])
        saved = int(settings["num_warmup"]) * (settings["save_warmup"] in ("1", "true"))
        skipped, expected = -(-saved // thin), -(-kept // thin)
    except (KeyError, ValueError, ZeroDivisionError):
        raise InputError(f"{path} is damaged: its comments do not give the settings.") from None
    if lines != skipped + expected:
        raise InputError(
            f"{path} is {'cut short' if lines < skipped + expected else 'damaged'}: it has "
            f"{lines:,} whole draws, and its settings promise {skipped + expected:,}. "
            "Run that chain again, or leave the file out."
        )
    if not expected:
        raise InputError(f"{path} has no draws after warm-up.")
    names = [name for name in header if name.partition(".")[0] not in _FOR_EACH_ROW]
    try:
        table = pd.read_csv(
            path, comment="#", usecols=names, dtype=float, encoding_errors="replace"
        )
        variables = stanio.parse_header(",".join(names))
        draws = stanio.stan_variables(variables, table.to_numpy()[skipped:])
        statistics = {name: draws.pop(f"{name}__") for name in STATISTICS}
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged: {error}.") from None
    return Chain(path, settings, draws, statistics)


def _scan_csv(path: Path) -> tuple[dict[str, str], list[str], int]:
    """The settings, the column names, and how many lines of draws are whole."""
    settings: dict[str, str] = {}
    header: list[str] = []
    lines = 0
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            if line.startswith("#") or not line.strip():
                if not header and (setting := _SETTING.match(line)):
                    settings.setdefault(setting[1], setting[2])
            elif not settings:
                raise InputError(f"{path} is not CmdStan's output, which starts with # comments.")
            elif not line.endswith("\n"):
                break
            elif not header:
                header = line.strip().split(",")
            elif line.count(",") == len(header) - 1:
                lines += 1
            else:
                raise InputError(f"{path} is cut short or damaged at line {number}.")
    if not header:
        raise InputError(f"{path} is cut short: it has no draws. Run that chain again.")
    return settings, header, lines
