"""Runs a compiled program's chains as processes, and reads their CSV files.

cmdstanpy's own runner is not used here: after Ctrl-C it goes on to start the chains that were
waiting for a core, and it gives progress only as bars of its own.
"""

import os
import platform
import re
import subprocess
import tempfile
import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.engines.base import (
    IF_IT_STOPS,
    KEEPS_METRIC,
    MAX_TREEDEPTH,
    STATISTICS,
    WITHOUT_CMDSTAN,
    Progress,
    Samples,
    Settings,
)
from stanbdctm.engines.embedded import as_json
from stanbdctm.errors import EngineError, InputError

_SETTING = re.compile(r"#\s*(\w+) ?= ?(.*?)(?: \(Default\))?\s*$")
_FOR_EACH_ROW = ("log_lik", "y_rep", "new_prob")


def arguments(settings: Settings, chain: int, output: str) -> list[str]:
    """CmdStan's command line for one chain, in a folder that `write_inputs` has filled."""
    adapt = [f"delta={settings.adapt_delta}"] if settings.warmup else ["engaged=0"]
    if 0 < settings.warmup < KEEPS_METRIC:
        # All of warm-up is the closing buffer, in which only the step size adapts.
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


def environment(installation: Path, threads: int) -> dict[str, str]:
    """The chains' environment variables."""
    # CmdStan refuses to start where an inherited number differs from its argument.
    variables = os.environ | {"STAN_NUM_THREADS": str(threads)}
    if platform.system() == "Windows":
        # A program there has no record of where its libraries are. This is cmdstanpy's rule.
        path = variables.get("PATH", "")
        if not any(os.path.isfile(os.path.join(place, "tbb.dll")) for place in path.split(";")):
            own = installation / "stan" / "lib" / "stan_math" / "lib" / "tbb"
            variables["PATH"] = f"{variables.get('STAN_TBB', own)};{path}"
    return variables


def run(
    executable: Path,
    variables: dict[str, str],
    data: dict[str, Any],
    settings: Settings,
    progress: Progress | None,
) -> Samples:
    """Run the chains in a folder of their own. A failure or Ctrl-C stops them all."""
    try:
        with tempfile.TemporaryDirectory(prefix="stanbdctm-") as name:
            folder, chains = Path(name), range(1, settings.chains + 1)
            write_inputs(folder, data, settings)
            runner = _Runner(executable, variables, folder, settings, progress)
            with ThreadPoolExecutor(settings.parallel_chains) as pool:
                try:
                    futures = [pool.submit(runner.chain, chain) for chain in chains]
                    for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                        future.result()
                finally:
                    runner.stop()
            return _complete([folder / f"chain_{chain}.csv" for chain in chains])
    except OSError as error:
        raise EngineError(f"CmdStan could not run: {error}\n{WITHOUT_CMDSTAN}") from None


def _complete(paths: list[Path]) -> Samples:
    """CmdStan exits cleanly even when the disk fills up under it."""
    try:
        chains = list(map(read_chain, paths))
    except InputError:
        raise EngineError(
            f"CmdStan's output is incomplete. Is the disk of {paths[0].parent} full?"
        ) from None
    return Samples(
        {name: np.stack([chain.draws[name] for chain in chains]) for name in chains[0].draws},
        {name: np.stack([chain.statistics[name] for chain in chains]) for name in STATISTICS},
    )


class _Runner:
    def __init__(
        self,
        executable: Path,
        variables: dict[str, str],
        folder: Path,
        settings: Settings,
        progress: Progress | None,
    ) -> None:
        self.executable, self.folder, self.settings = executable, folder, settings
        self.variables, self.progress = variables, progress
        self.lock = threading.Lock()
        self.processes: list[subprocess.Popen[str]] = []
        self.stopped = False

    def chain(self, chain: int) -> None:
        command = [
            os.fspath(self.executable),
            *arguments(self.settings, chain, f"chain_{chain}.csv"),
        ]
        with self.lock:
            if self.stopped:
                return
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=self.variables,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
            )
            self.processes.append(process)
        said = []
        with process:
            for line in process.stdout or ():
                if not (found := re.search(r"Iteration: +(\d+)", line)):
                    said.append(line)
                elif self.progress:
                    with self.lock:
                        self.progress(chain, int(found[1]))
        if process.returncode:
            last = "".join([line for line in said if line.strip()][-8:])
            raise EngineError(
                f"Chain {chain} ended with status {process.returncode}:\n{last}\n{IF_IT_STOPS} "
                + WITHOUT_CMDSTAN
            )

    def stop(self) -> None:
        with self.lock:
            self.stopped = True
            for process in self.processes:
                process.kill()
