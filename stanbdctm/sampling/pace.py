"""How long a fit will take: told to whoever waits for it, and held against any limit."""

import math
import sys
import time
from dataclasses import dataclass

from stanbdctm.errors import EngineError

SLOW = 30
"""Seconds. A fit that will take longer says so."""


class TooSlow(EngineError):
    """A fit was given up, since it would pass its limit."""


class OutOfTime(TooSlow):
    """The limit was its deadline."""


@dataclass
class Pace:
    """The leapfrogs that each chain has made, and the seconds that one takes.

    `deadline` is by `time.monotonic`. With `advice`, a slow fit is announced, and again whenever
    the estimate has doubled.
    """

    most_leapfrogs: float = math.inf
    deadline: float = math.inf
    advice: str | None = None
    seconds_each: float = 0.0
    spent: float = 0.0
    announced: float = SLOW / 2

    def spend(self, leapfrogs: float, seconds: float | None) -> None:
        """Count a round, and learn from its time."""
        self.spent += leapfrogs
        if seconds is not None:
            self.seconds_each = seconds / leapfrogs

    def expect(self, leapfrogs: float) -> None:
        """Look ahead to this many more."""
        seconds = leapfrogs * self.seconds_each
        if self.spent + leapfrogs > self.most_leapfrogs:
            raise TooSlow("It would take too many steps.")
        if time.monotonic() + seconds > self.deadline:
            raise OutOfTime("It would not end in time.")
        if self.advice is not None and seconds > 2 * self.announced:
            from tqdm import tqdm

            self.announced = seconds
            tqdm.write(f"This fit needs about {_in_words(seconds)} more. {self.advice}", sys.stderr)


def _in_words(seconds: float) -> str:
    if seconds < 90:
        return f"{round(seconds, -1):.0f} seconds"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:.0f} hours"
