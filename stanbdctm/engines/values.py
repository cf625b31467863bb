"""A program's log density at many points, without gradients and on several cores."""

import ctypes
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.engines.stanli_threads import bridge, bridged, with_tape
from stanbdctm.errors import EngineError

_BATCH = 25


class Values:
    """The log density on the unconstrained scale. A value costs half as much as a gradient."""

    def __init__(self, code: str, data: str, threads: int) -> None:
        self._model, self._threads = with_tape(lambda: bridged(code, data)), threads
        if not self._model:
            raise EngineError("Stan could not build the model. Memory may have run out.")
        weakref.finalize(self, bridge().bs_model_destruct, self._model).atexit = False

    def __call__(self, points: Array, progress: Callable[[int], None] | None = None) -> Array:
        """The value at each row, or minus infinity. `progress` is told how many are done."""
        points, found = np.ascontiguousarray(points, dtype=float), list[float]()
        batches = np.split(points, range(_BATCH, len(points), _BATCH))
        pool = ThreadPoolExecutor(self._threads)
        try:
            for values in pool.map(lambda batch: [*map(self._at, batch)], batches):
                found += values
                if progress:
                    progress(len(found))
        finally:
            pool.shutdown(cancel_futures=True)  # After Ctrl-C, only the batches under way finish.
        return np.array(found)

    def _at(self, point: Array) -> float:
        value, place = ctypes.c_double(), point.ctypes.data_as(ctypes.c_void_p)
        failed = bridge().bs_log_density(self._model, True, True, place, ctypes.byref(value), None)
        return -np.inf if failed or not np.isfinite(value.value) else value.value
