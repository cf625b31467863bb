"""What stanli 0.24 needs before several threads can use it. Its version is pinned for this.

Stan differentiates on a tape that belongs to a thread. Only the thread that loaded stanli has one,
apart from those that stanli starts, and a gradient anywhere else is a segmentation fault. To hand
all calls to one thread would survive neither a fork nor an earlier `import stanli`. So other
threads borrow a tape: stanli's BridgeStan interface lends one for the length of an evaluation, and
calls back when the program prints.
"""

import builtins
import ctypes
import json
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from stanbdctm.engines.base import Progress
from stanbdctm.errors import EngineError

Result = TypeVar("Result")

_LIBRARIES = {"darwin": "libstanli.dylib", "win32": "stanli.dll"}
_LENDER = "parameters { real x; } model { print(x); target += -x * x; }"
_Printer = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t)


class _Thread(threading.local):
    has_tape = False
    progress: Progress | None = None


_thread = _Thread()
_lending, _compiling = threading.RLock(), threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child forked in the middle of either would inherit stanli's own locks, held for good.
    for _lock in (_compiling, _lending):
        os.register_at_fork(
            before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
        )


@cache
def load() -> ModuleType:
    """The stanli module. Call its models through `with_tape`."""
    with _compiling:
        first = "stanli" not in sys.modules
        try:
            import stanli
        except (ImportError, OSError) as error:
            raise EngineError(
                f"Both engines need stanli, which cannot be loaded: {error}. It runs on macOS, on "
                "Linux with glibc 2.28 or later, and on Windows with a Python for x86-64. "
                "Elsewhere, use a container such as python:3.13-slim."
            ) from None
    _thread.has_tape |= first
    # stanli reports progress only by printing, and to redirect sys.stdout would take every other
    # thread's output too.
    vars(stanli)["print"] = _print
    _keep_late_interrupts(vars(stanli)["_InterruptWatch"])
    return stanli


def _keep_late_interrupts(watch: Any) -> None:
    """stanli forgets a Ctrl-C that comes just as a run ends, and a fit has many runs."""
    leave = watch.__exit__

    def leave_and_raise(self: Any, *error: Any) -> None:
        leave(self, *error)
        if self.tripped:
            self.raise_interrupt()

    watch.__exit__ = leave_and_raise


@lru_cache(maxsize=32)
def compiled(code: str) -> str:
    """The program in stanc's intermediate form. There is one compiler for all threads."""
    with _compiling:
        return str(load().stan_to_mir(code))


def with_tape(work: Callable[[], Result]) -> Result:
    """Do `work` in this thread, where Stan can differentiate. Borrowers take turns.

    `work` must not run a Stan program that prints, which would wait for its own turn.
    """
    load()
    if _thread.has_tape:
        return work()
    borrower, outcome = threading.get_ident(), Future[Result]()

    @_Printer
    def printed(_text: int, _size: int) -> None:
        if threading.get_ident() == borrower and not outcome.done():
            try:
                _thread.has_tape = True
                outcome.set_result(work())
            except BaseException as error:  # It cannot pass through C.
                outcome.set_exception(error)

    x, value, gradient = (ctypes.byref(ctypes.c_double()) for _ in range(3))
    with _lending:
        library, lender = _lender()
        try:
            library.bs_set_print_callback(printed, None)
            failed = library.bs_log_density_gradient(lender, True, True, x, value, gradient, None)
        finally:
            _thread.has_tape = False
            library.bs_set_print_callback(None, None)
    if failed:
        raise EngineError("stanli cannot be used from this thread. Reinstall it.")
    if not outcome.done():  # Ctrl-C came as the callback began, and ctypes dropped it.
        raise KeyboardInterrupt
    return outcome.result()


@cache
def bridge() -> ctypes.CDLL:
    """stanli's library, for its BridgeStan interface."""
    folder = Path(str(load().__file__)).parent / "_bin"
    library = ctypes.CDLL(str(folder / _LIBRARIES.get(sys.platform, "libstanli.so")))
    library.bs_model_construct.restype = ctypes.c_void_p
    return library


def bridged(code: str, data: str = "{}") -> ctypes.c_void_p:
    """A model for that interface, built as by `stanli.bridgestan_model`. It is null on failure."""
    manifest = {"build_id": load().build_id(), "mir": compiled(code), "name": "model"}
    comma = "" if data == "{}" else ", "
    text = f'{{"__stanli": {json.dumps(manifest)}{comma}{data[1:]}'
    return ctypes.c_void_p(bridge().bs_model_construct(text.encode(), 1, None))


@cache
def _lender() -> tuple[ctypes.CDLL, ctypes.c_void_p]:
    """The library and a program that prints."""
    if not (model := bridged(_LENDER)):
        raise EngineError("stanli cannot be used from this thread. Reinstall it.")
    return bridge(), model


@contextmanager
def reporting(progress: Progress | None) -> Iterator[None]:
    """Send the progress of this thread's sampling to `progress`."""
    _thread.progress = progress
    try:
        yield
    finally:
        _thread.progress = None


def _print(*values: Any, **options: Any) -> None:
    if _thread.progress is None:
        builtins.print(*values, **options)
    elif found := re.match(r"Chain \[(\d+)\] Iteration: +(\d+)", " ".join(map(str, values))):
        _thread.progress(int(found[1]), int(found[2]))
