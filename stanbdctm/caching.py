"""`cached_property` without the lock that Python 3.11 gives it.

That lock is shared by all instances of a class. A process that forks while another of its threads
holds it leaves a child that waits for ever. Python 3.12 has no such lock.
"""

import functools
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """A value that is computed on first use. Two threads may both compute it."""

        def __init__(self, func: Callable[[Any], Any]) -> None:
            super().__init__(func)
            self.lock = nullcontext()
