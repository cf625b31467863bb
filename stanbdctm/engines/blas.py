"""One thread for NumPy's linear algebra, however many fits ask for that at once."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep rounding the same on any number of cores.

    The limit belongs to the whole process, so the first to enter sets it and the last to leave
    lifts it. Limits of their own would be lifted under each other, or left on for good.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
