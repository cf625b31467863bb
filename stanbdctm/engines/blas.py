"""One thread for NumPy's linear algebra, however many fits ask for that at once."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

_turn = [threading.RLock()]
if hasattr(os, "register_at_fork"):
    # The thread whose turn it is does not come along into a forked process.
    os.register_at_fork(after_in_child=lambda: _turn.append(threading.RLock()))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep rounding the same on any number of cores.

    The limit belongs to the whole process, so threads take turns. Limits that overlapped would be
    lifted under each other, or left on for good.
    """
    with _turn[-1], threadpool_limits(1):
        yield
