"""What passes between the package and an engine, and how work shares the cores."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from stanbdctm.arrays import Array
from stanbdctm.priors.parameters import Parameter

STATISTICS = ("lp", "accept_stat", "stepsize", "treedepth", "n_leapfrog", "divergent", "energy")
MAX_TREEDEPTH = 10

IF_IT_STOPS = (
    "Terms that the rows cannot pin down, or a few extreme values, are the usual cause. Try fewer "
    'terms, tighter priors or another link, or for counts family="negbinomial".'
)

Progress = Callable[[int, int], None]
"""Told a chain's number and how many iterations it has finished."""


@dataclass(frozen=True)
class Settings:
    """One run of NUTS. The chains' starting points are given on both of Stan's scales."""

    seed: int
    draws: int
    warmup: int
    inv_metric: Array
    inits: list[dict[str, Any]]
    unconstrained_inits: Array
    threads: int = 1
    adapt_delta: float = 0.8
    step_size: float = 0.25
    thin: int = 1
    max_depth: int = MAX_TREEDEPTH

    def unthinned(self) -> "Settings":
        """The same run with every iteration kept."""
        return replace(self, draws=self.draws * self.thin, thin=1)

    def reseeded(self, number: int) -> "Settings":
        """The same with the `number`-th next seed, so that no run retraces another."""
        return replace(self, seed=(self.seed + 7919 * number) % 2**32)

    @property
    def chains(self) -> int:
        """How many chains run."""
        return len(self.inits)

    @property
    def parallel_chains(self) -> int:
        """How many chains run at once."""
        return max(1, min(self.chains, cores() // self.threads))

    @property
    def metric(self) -> str:
        """Stan's name for the kind of metric."""
        return "dense_e" if self.inv_metric.ndim == 2 else "diag_e"


@dataclass(frozen=True)
class Samples:
    """Parameters and sampler statistics by name, each with chains and draws as its first axes."""

    draws: dict[str, Array]
    statistics: dict[str, Array]

    @staticmethod
    def joined(pieces: list["Samples"]) -> "Samples":
        """Pieces of the same chains, end to end."""
        if len(pieces) == 1:
            return pieces[0]

        def join(parts: list[dict[str, Array]]) -> dict[str, Array]:
            return {name: np.concatenate([part[name] for part in parts], 1) for name in parts[0]}

        return Samples(join([p.draws for p in pieces]), join([p.statistics for p in pieces]))

    def thinned(self, thin: int) -> "Samples":
        """Every `thin`-th draw. Stan's own thinning would lose the divergences in between."""
        statistics = {name: values[:, ::thin] for name, values in self.statistics.items()}
        divergent = self.statistics["divergent"]
        statistics["divergent"] = divergent.reshape(len(divergent), -1, thin).sum(axis=2)
        return Samples({name: values[:, ::thin] for name, values in self.draws.items()}, statistics)

    def merged(self, parameters: list[Parameter]) -> dict[str, Array]:
        """The parameters' draws, one chain after another."""
        return {p.name: self.draws[p.name].reshape(-1, *p.shape) for p in parameters}


class Engine(Protocol):
    """A way to run Stan. From `least_threads` on, the threaded program is the faster one."""

    name: str
    least_threads: int

    @property
    def version(self) -> str:
        """The software and its version, for people."""

    def sample(
        self, code: str, data: dict[str, Any], settings: Settings, progress: Progress | None
    ) -> Samples:
        """Run the chains."""


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def progress_bar(
    settings: Settings, shown: bool, title: str = "Sampling"
) -> Iterator[Progress | None]:
    """One bar on standard error for all the chains."""
    if not shown:
        yield None
        return
    from tqdm import tqdm

    done: dict[int, int] = {}
    total = settings.chains * (settings.warmup + settings.draws * settings.thin)
    pause = 0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 5
    with tqdm(total=total, desc=title, file=sys.stderr, mininterval=pause, ncols=80) as bar:

        def advance(chain: int, iterations: int) -> None:
            done[chain] = iterations
            bar.update(sum(done.values()) - bar.n)

        yield advance


_turn = [threading.RLock()]
if hasattr(os, "register_at_fork"):
    # The thread whose turn it is does not come along into a forked process.
    os.register_at_fork(after_in_child=lambda: _turn.append(threading.RLock()))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give NumPy's linear algebra one thread, so that it rounds alike on any number of cores.

    The limit belongs to the whole process, so threads take turns. Limits that overlapped would be
    lifted under each other, or left on for good.
    """
    with _turn[-1], threadpool_limits(1):
        yield


def in_threads(work: Callable[[int], None], tasks: Sequence[int]) -> None:
    """Do each task, on all cores. If the tasks do not depend on the machine, nor do the results."""
    if len(tasks) == 1:
        work(tasks[0])
        return
    with one_blas_thread(), ThreadPoolExecutor(cores()) as threads:
        list(threads.map(work, tasks))
