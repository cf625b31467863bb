"""The embedded engine, stanli: Stan's compiler, library and NUTS with no C++ toolchain.

Stan differentiates on a tape that belongs to a thread. Only the thread that loaded stanli has one,
apart from those that stanli starts, and a gradient anywhere else is a segmentation fault. To hand
all calls to one thread would survive neither a fork nor an earlier `import stanli`. So other
threads borrow a tape: stanli's BridgeStan interface lends one for the length of an evaluation, and
calls back when the program prints. That holds for stanli 0.24, whose version is pinned for this.
"""

import builtins
import ctypes
import json
import os
import re
import sys
import threading
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, lru_cache, partial
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any, Self, TypeVar

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.engines.engine import IF_IT_STOPS, STATISTICS, Progress, Samples, Settings
from stanbdctm.errors import EngineError

Result = TypeVar("Result")

_LIBRARIES = {"darwin": "libstanli.dylib", "win32": "stanli.dll"}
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
def _intermediate(code: str) -> str:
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
        library, lender = _library(), _lender()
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
def _library() -> ctypes.CDLL:
    """stanli's library, for its BridgeStan interface."""
    folder = Path(str(load().__file__)).parent / "_bin"
    library = ctypes.CDLL(str(folder / _LIBRARIES.get(sys.platform, "libstanli.so")))
    library.bs_model_construct.restype = ctypes.c_void_p
    return library


def _bridge_model(code: str, data: str = "{}") -> ctypes.c_void_p:
    """A model for that interface, built as by `stanli.bridgestan_model`. It is null on failure."""
    manifest = {"build_id": load().build_id(), "mir": _intermediate(code), "name": "model"}
    comma = "" if data == "{}" else ", "
    text = f'{{"__stanli": {json.dumps(manifest)}{comma}{data[1:]}'
    return ctypes.c_void_p(_library().bs_model_construct(text.encode(), 1, None))


@cache
def _lender() -> ctypes.c_void_p:
    """A program that prints."""
    if not (model := _bridge_model("parameters { real x; } model { print(x); target += -x * x; }")):
        raise EngineError("stanli cannot be used from this thread. Reinstall it.")
    return model


def _print(*values: Any, **options: Any) -> None:
    """stanli's `print`, which passes the iterations of this thread's run to its progress bar."""
    if _thread.progress is None:
        builtins.print(*values, **options)
    elif match := re.match(r"Chain \[(\d+)\] Iteration: +(\d+)", " ".join(map(str, values))):
        _thread.progress(int(match[1]), int(match[2]))


class Embedded:
    """Runs chains as threads of this process."""

    name = "embedded"
    least_threads = 2
    _built: tuple[str, dict[str, Any], Any] | None = None

    @property
    def version(self) -> str:
        """The software and its version."""
        load()  # It says what to do where stanli is missing.
        return f"stanli {metadata.version('stanli')}"

    def model(self, code: str, data: dict[str, Any], threads: int) -> Any:
        """The stanli model. It is built once for all the runs that are given the same `data`."""
        if self._built is None or self._built[0] != code or self._built[1] is not data:
            self._built = code, data, build(code, as_json(data), threads)
        return self._built[2]

    def sample(
        self, code: str, data: dict[str, Any], settings: Settings, progress: Progress | None
    ) -> Samples:
        """Run the chains."""
        model = self.model(code, data, settings.threads)
        run = partial(
            model.sample,
            chains=settings.chains,
            parallel_chains=settings.parallel_chains,
            threads_per_chain=settings.threads,
            seed=settings.seed,
            warmup=settings.warmup,
            samples=settings.draws * settings.thin,
            delta=settings.adapt_delta,
            max_depth=settings.max_depth,
            inits=settings.unconstrained_inits,
            metric=settings.metric,
            inv_metric=settings.inv_metric,
            step_size=settings.step_size,
            adapt_engaged=settings.warmup > 0,
            refresh=25 if progress else 0,
        )
        try:
            _thread.progress = progress
            # Parallel chains run in stanli's own threads, so other fits need not wait.
            fit = run() if settings.parallel_chains > 1 else with_tape(run)
        except RuntimeError as error:
            raise EngineError(f"Stan stopped: {error}\n{IF_IT_STOPS}") from None
        finally:
            _thread.progress = None
        return Samples(
            {name: fit.draws(name) for name in fit.variables},
            {name: fit[f"{name}__"].reshape(settings.chains, -1) for name in STATISTICS},
        ).thinned(settings.thin)


class Density:
    """A program's log density on the unconstrained scale, with its gradient.

    Any thread may use it, but only one at a time.
    """

    def __init__(self, code: str, data: str) -> None:
        self.model = build(code, data)

    @classmethod
    def of(cls, model: Any) -> Self:
        """That of a model that is already built."""
        density = cls.__new__(cls)
        density.model = model
        return density

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Minus infinity, and a zero gradient, where Stan rejects the point."""
        try:
            value, gradient = with_tape(lambda: self.model.log_prob_grad(point))
        except RuntimeError:
            value, gradient = -np.inf, point
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        return -np.inf, np.zeros_like(point)

    def maximize(self, start: Array) -> Array:
        """The mode that Stan's L-BFGS reaches, or `start` if it fails."""
        try:
            mode = with_tape(lambda: self.model.optimize(init=start, iter=1000))
        except RuntimeError:
            return start
        return np.asarray(mode.unconstrained)

    def unconstrain(self, values: Mapping[str, Any]) -> Array:
        """The point that has these parameters. A ValueError names one that does not fit."""
        return np.asarray(with_tape(lambda: self.model.unconstrain(as_json(dict(values)))))


def as_json(data: dict[str, Any]) -> str:
    """Stan's JSON, written a piece at a time so that a large matrix is never a list whole."""
    return "{" + ", ".join(f'"{name}": {_json(np.asarray(v))}' for name, v in data.items()) + "}"


def _json(value: Array) -> str:
    if value.size <= 100_000 or len(value) < 10:
        return json.dumps(value.tolist())
    return "[" + ", ".join(_json(piece)[1:-1] for piece in np.array_split(value, 10)) + "]"


def build(code: str, data: str, threads: int = 1) -> Any:
    """A stanli model of the program and its data. Call its methods through `with_tape`."""
    stanli = load()
    try:
        mir = _intermediate(code)
        return with_tape(lambda: stanli.Model(mir=mir, data=data, threads_per_chain=threads))
    except RuntimeError as error:
        raise EngineError(
            f"Stan could not build the model: {error}\nIf the table is large, try fewer rows or "
            "terms, since memory may have run out. Otherwise this is a fault in stanbdctm: "
            "please report it, with the model's stan_code."
        ) from None


class LogDensities:
    """The log density at many points, on several cores. A value costs half of a gradient."""

    def __init__(self, code: str, data: str, threads: int) -> None:
        self._model, self._threads = with_tape(lambda: _bridge_model(code, data)), threads
        if not self._model:
            raise EngineError("Stan could not build the model. Memory may have run out.")
        weakref.finalize(self, _library().bs_model_destruct, self._model).atexit = False

    def __call__(self, points: Array, progress: Callable[[int], None] | None = None) -> Array:
        """The value at each row, or minus infinity. `progress` is told how many are done."""
        points, densities = np.ascontiguousarray(points, dtype=float), list[float]()
        batches = np.split(points, range(25, len(points), 25))
        pool = ThreadPoolExecutor(self._threads)
        try:
            for values in pool.map(lambda batch: [*map(self._at, batch)], batches):
                densities += values
                if progress:
                    progress(len(densities))
        finally:
            pool.shutdown(cancel_futures=True)  # After Ctrl-C, only the batches under way finish.
        return np.array(densities)

    def _at(self, point: Array) -> float:
        value, place = ctypes.c_double(), point.ctypes.data_as(ctypes.c_void_p)
        failed = _library().bs_log_density(
            self._model, True, True, place, ctypes.byref(value), None
        )
        return -np.inf if failed or not np.isfinite(value.value) else value.value
