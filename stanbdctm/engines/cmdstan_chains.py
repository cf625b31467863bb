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
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
from stanbdctm.errors import EngineError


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
        (folder / f"{name}.json").write_text(as_json(content) + "\n")


def read_samples(paths: Sequence[Path]) -> Samples:
    """The draws in CmdStan's CSV files, one file for each chain."""
    import stanio

    tables = [pd.read_csv(path, comment="#", dtype=float) for path in paths]
    values, names = np.stack([table.to_numpy() for table in tables]), tables[0].columns
    variables = stanio.parse_header(",".join(names))
    found = {name: variable.extract_reshape(values) for name, variable in variables.items()}
    statistics = {name: found.pop(f"{name}__") for name in STATISTICS}
    return Samples(found, statistics)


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
            return _complete([folder / f"chain_{chain}.csv" for chain in chains], settings)
    except OSError as error:
        raise EngineError(f"CmdStan could not run: {error}\n{WITHOUT_CMDSTAN}") from None


def _complete(paths: list[Path], settings: Settings) -> Samples:
    """CmdStan exits cleanly even when the disk fills up under it."""
    try:
        samples = read_samples(paths)
        if samples.statistics["energy"].shape[1] == settings.draws and all(map(_closed, paths)):
            return samples
    except (ValueError, KeyError):
        pass
    raise EngineError(f"CmdStan's output is incomplete. Is the disk of {paths[0].parent} full?")


def _closed(path: Path) -> bool:
    """Whether the file ends with the timings, so that no number of its last draw is cut short."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 1000))
        return b"(Total)" in file.read()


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
