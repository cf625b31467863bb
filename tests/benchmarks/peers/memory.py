"""The peak memory of a process and its descendants."""

import threading
from contextlib import suppress

import psutil

INTERVAL_SECONDS = 0.2


def process_tree(pid: int) -> list[psutil.Process]:
    try:
        root = psutil.Process(pid)
        return [root, *root.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def _tree_bytes(pid):
    total = 0
    for process in process_tree(pid):
        with suppress(psutil.Error):
            # Proportional sizes would count shared pages once, but reading them takes tens of
            # milliseconds, which slows the contender.
            total += process.memory_info().rss
    return total


class MemoryWatch:
    def __init__(self, pid: int):
        self._pid = pid
        self._samples = [0]
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_error):
        self._done.set()
        self._thread.join()

    def _watch(self):
        while not self._done.wait(INTERVAL_SECONDS):
            self._samples.append(_tree_bytes(self._pid))

    def take_peak_mb(self) -> float:
        """The peak since the last call of this method."""
        # The last sample carries over, since a call can be shorter than the interval.
        samples, self._samples = self._samples, self._samples[-1:]
        return max(samples) / 1e6
