"""NumPy work on all the cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from stanbdctm.engines.base import cores
from stanbdctm.engines.blas import one_blas_thread


def in_threads(work: Callable[[int], None], tasks: Sequence[int]) -> None:
    """Do each task. If the tasks do not depend on the machine, neither do the results."""
    if len(tasks) == 1:
        work(tasks[0])
        return
    with one_blas_thread(), ThreadPoolExecutor(cores()) as threads:
        list(threads.map(work, tasks))
