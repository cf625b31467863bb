"""Run one contender in a new process with empty compile caches, and collect its calls."""

import json
import os
import subprocess
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

from .contenders.calls import MARK
from .memory import MemoryWatch, process_tree

# Contenders start here, since an installed package named `tests` can shadow the project's.
BENCHMARKS = Path(__file__).parents[1]


class ContenderError(Exception):
    """A contender did not finish its calls."""


def run(command: list[str], job: dict, table: pd.DataFrame) -> Iterator[dict]:
    """Yield the result of each call as it ends."""
    with tempfile.TemporaryDirectory(prefix="benchmark-") as name:
        folder = Path(name)
        table.to_csv(folder / "table.csv", index=False)
        (folder / "job.json").write_text(json.dumps({**job, "table": str(folder / "table.csv")}))
        yield from _follow([*command, str(folder / "job.json")], _cold_environment(folder))


def _cold_environment(folder):
    flags = [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={folder / 'pytensor'}"]
    return {
        **os.environ,
        "STANBDCTM_CACHE": str(folder / "stanbdctm"),
        "PYTENSOR_FLAGS": ",".join(filter(None, flags)),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
        "CCACHE_DISABLE": "1",
    }


def _follow(command, environment):
    start = time.perf_counter()
    try:
        child = subprocess.Popen(
            command,
            cwd=BENCHMARKS,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise ContenderError(str(error)) from error
    chatter = deque(maxlen=15)
    first = True
    with child, MemoryWatch(child.pid) as memory:
        try:
            for line in child.stdout:
                if not line.startswith(MARK):
                    chatter.append(line)
                    continue
                elapsed = time.perf_counter() - start
                result = json.loads(line.removeprefix(MARK))
                if first:
                    # Only the parent sees the interpreter's start and the imports.
                    result["seconds"] = elapsed
                yield {**result, "first_call": first, "peak_mb": memory.take_peak_mb()}
                first = False
        except BaseException:
            # Chains left running would slow whatever is timed next.
            for process in process_tree(child.pid):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            raise
    if child.returncode:
        raise ContenderError(f"exit status {child.returncode}\n{''.join(chatter)}")
