"""Runs a study's tasks on any executor, and stores each result as it arrives.

A study is a module with `REPLICATIONS` (None if it has none), `tasks(options)`,
`report(results, options)` and, if it has options of its own, `add_options(parser)`.
"""

import argparse
import hashlib
import importlib
import json
import multiprocessing
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (the limit on threads reaches only a BLAS that is loaded)
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from stanbdctm import BdctmWarning, InputError, SamplerWarning, __version__
from stanbdctm.data.writing import atomic_path

Result = dict[str, Any]

# A task's result does not depend on these, so a folder may be resumed with others.
_FREE_OPTIONS = ("out", "workers", "dask", "replications", "cases")


class TasksFailed(RuntimeError):
    """Some tasks raised an error. The others' results are stored."""


@dataclass(frozen=True)
class Task:
    """`function(random, *arguments)`, whose result must fit in JSON.

    A result's entry "files" maps names to texts, which are written into the study's folder.
    """

    name: str
    function: Callable[..., Result]
    arguments: tuple[Any, ...] = ()


def run(
    tasks: Sequence[Task],
    folder: Path,
    settings: dict[str, Any],
    executor: Executor | None = None,
) -> list[Result]:
    """Each task's result, in order. Only the tasks that `folder` lacks are run."""
    _claim(folder, settings)
    paths = {task.name: folder / "tasks" / f"{task.name}.json" for task in tasks}
    missing = [task for task in tasks if not paths[task.name].exists()]
    failed = []
    finished = _finished(missing, settings["seed"], executor)
    for task, result in tqdm(finished, "Tasks", len(missing), ncols=80, mininterval=5):
        if isinstance(result, str):
            failed.append(task.name)
            print(f"\n{task.name} failed:\n{result}", file=sys.stderr)
            continue
        for name, text in result.pop("files", {}).items():
            _write(folder / name, text)
        _write(paths[task.name], json.dumps(result, default=lambda value: value.tolist()))
    if failed:
        raise TasksFailed(f"{len(failed)} tasks failed, first {failed[0]}. A rerun retries them.")
    return [json.loads(path.read_text(encoding="utf-8")) for path in paths.values()]


def _finished(
    tasks: Sequence[Task], seed: int, executor: Executor | None
) -> Iterator[tuple[Task, Result | str]]:
    if executor is None:
        yield from ((task, _perform(task, seed)) for task in tasks)
        return
    futures = {executor.submit(_perform, task, seed): task for task in tasks}
    try:
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def _perform(task: Task, seed: int) -> Result | str:
    """The result, or the traceback. The stream depends on the task's name, not on its turn."""
    random = np.random.default_rng([seed, *hashlib.sha256(task.name.encode()).digest()])
    start = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings():
        # Studies count the sampler's troubles themselves.
        warnings.simplefilter("ignore", BdctmWarning)
        warnings.simplefilter("ignore", SamplerWarning)
        try:
            result = task.function(random, *task.arguments)
        except Exception:
            return traceback.format_exc()
    return result | {"cpu_seconds": time.process_time() - start}


def _claim(folder: Path, settings: dict[str, Any]) -> None:
    record, settings = folder / "settings.json", json.loads(json.dumps(settings))
    if record.exists():
        earlier = json.loads(record.read_text(encoding="utf-8"))
        if other := [key for key in earlier | settings if earlier.get(key) != settings.get(key)]:
            raise InputError(
                f"{folder} was made with other settings ({', '.join(other)}). Use another --out."
            )
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} holds something other than a study. Use another --out.")
    else:
        folder.mkdir(parents=True, exist_ok=True)
        _write(record, json.dumps(settings, indent=2))
    (folder / "tasks").mkdir(exist_ok=True)


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


@contextmanager
def _executor(workers: int, address: str | None) -> Iterator[Executor | None]:
    if address:
        from distributed import Client

        with Client(address) as client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return integer


def _setting(value: Any) -> Any:
    """A file counts by its content, wherever it lies."""
    return hashlib.sha256(value.read_bytes()).hexdigest() if isinstance(value, Path) else value


def main(name: str, arguments: Sequence[str] | None = None) -> None:
    """The command of the study in the module `name`.

    The module is imported by name because workers cannot find functions in `__main__`.
    """
    study = importlib.import_module(name)
    parser = argparse.ArgumentParser(f"python -m {name}", description=study.__doc__)
    parser.add_argument("--out", type=Path, required=True, help="a folder; a rerun resumes in it")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=_at_least(1), default=1, help="local processes")
    where.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler")
    parser.add_argument("--seed", type=_at_least(0), default=1)
    parser.add_argument("--engine", choices=("embedded", "cmdstan"), default="embedded")
    if study.REPLICATIONS:
        parser.add_argument("--replications", type=_at_least(2), default=study.REPLICATIONS)
    if hasattr(study, "add_options"):
        study.add_options(parser)
    options = parser.parse_args(arguments)
    try:
        settings = {k: _setting(v) for k, v in vars(options).items() if k not in _FREE_OPTIONS}
        settings |= {"study": name, "version": __version__}
        tasks = study.tasks(options)
        with _executor(options.workers, options.dask) as executor:
            results = run(tasks, options.out, settings, executor)
    except (InputError, OSError, TasksFailed) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes.")
    seconds = sum(result["cpu_seconds"] for result in results)
    footer = f"stanbdctm {__version__}, {options.engine} engine, seed {options.seed}; "
    footer += f"{len(results)} tasks took {seconds:.0f} CPU-seconds in Python's processes."
    text = "\n\n".join([*study.report(results, options), footer]) + "\n"
    _write(options.out / "results.md", text)
    print(text)
