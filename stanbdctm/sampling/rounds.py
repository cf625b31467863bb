"""Runs the chains of one fit in rounds, on a program that is built once, and forecasts their time.

The forecast is told to whoever waits for the fit, and held against any limit.
"""

import math
import sys
import time
import timeit
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.engines.embedded import Density, Embedded
from stanbdctm.engines.engine import Engine, Progress, Samples, Settings, cores
from stanbdctm.errors import EngineError
from stanbdctm.sampling.space import Space

COSTLY = 3e7
"""Leapfrogs times the cost of one: about two seconds of one core. Work is counted and not timed, so
that a seed gives the same draws however busy the machine is."""


class TooSlow(EngineError):
    """A fit was given up, since it would pass its limit."""


class OutOfTime(TooSlow):
    """The limit was its deadline."""


@dataclass
class Pace:
    """The leapfrogs that each chain has made, and the seconds that one takes.

    `deadline` is by `time.monotonic`. With `advice`, a fit of over 30 seconds is announced, and
    again whenever the estimate has doubled.
    """

    most_leapfrogs: float = math.inf
    deadline: float = math.inf
    advice: str | None = None
    seconds_each: float = 0.0
    spent: float = 0.0
    announced: float = 15.0

    def expect(self, leapfrogs: float) -> None:
        """Raise an error, or announce the wait, if this many more for each chain are too many."""
        seconds = leapfrogs * self.seconds_each
        if self.spent + leapfrogs > self.most_leapfrogs:
            raise TooSlow("It would take too many steps.")
        if time.monotonic() + seconds > self.deadline:
            raise OutOfTime("It would not end in time.")
        if self.advice is not None and seconds > 2 * self.announced:
            from tqdm import tqdm

            self.announced = seconds
            n, unit = (round(seconds, -1), "seconds") if seconds < 90 else (seconds / 60, "minutes")
            tqdm.write(f"This fit needs about {n:.0f} {unit} more. {self.advice}", sys.stderr)


@dataclass
class Chains:
    """A program with its data and the `cost` of its gradient, and the engine of the kept draws.

    Trials always run on the embedded engine.
    """

    code: str
    data: dict[str, Any]
    space: Space
    cost: int
    threads: int = 1
    engine: Engine = field(default_factory=Embedded)
    progress: bool = False
    pace: Pace = field(default_factory=Pace)

    def __post_init__(self) -> None:
        self._embedded = self.engine if isinstance(self.engine, Embedded) else Embedded()

    def gradients(self, points: Array) -> Array:
        """The log density's gradient at each point."""
        density = Density.of(self._embedded.model(self.code, self.data, self.threads))
        return np.array([density(point)[1] for point in points])

    def time_a_leapfrog(self, point: Array, chains: int) -> None:
        """Give the pace a first estimate, from gradients at `point`."""
        self.gradients(point[None])  # The first one also builds the model.
        seconds = min(timeit.repeat(lambda: self.gradients(point[None]), number=1, repeat=3))
        self.pace.seconds_each = seconds * math.ceil(chains / max(1, cores() // self.threads))

    def costly(self, settings: Settings, leapfrogs: float) -> bool:
        """Whether a run would be worth shortening, at so many `leapfrogs` an iteration."""
        return settings.chains * settings.draws * settings.thin * leapfrogs * self.cost > COSTLY

    def trial(self, settings: Settings) -> Samples:
        """A round whose draws will be thrown away."""
        return self._round(self._embedded, settings, None)

    def run(self, settings: Settings, advance: Progress | None, before: int = 0) -> Samples:
        """A round whose draws may be kept. The progress bar has had `before` iterations a chain."""
        progress = advance and (lambda chain, done: advance(chain, before + done))
        return self._round(self.engine, settings, progress)

    def points(self, samples: Samples) -> Array:
        """The draws on the unconstrained scale: chains by draws by coordinates."""
        points = self.space.unconstrain(samples.merged(self.space.parameters))
        return points.reshape(*samples.statistics["lp"].shape, -1)

    def _round(self, engine: Engine, settings: Settings, progress: Progress | None) -> Samples:
        start = time.monotonic()
        samples = engine.sample(self.code, self.data, settings, progress)
        iterations = settings.warmup + settings.draws * settings.thin
        leapfrogs = iterations * samples.statistics["n_leapfrog"].mean()
        self.pace.spent += leapfrogs
        if engine is self._embedded:  # CmdStan's first round may include its compiler.
            self.pace.seconds_each = (time.monotonic() - start) / leapfrogs
        return samples


def initial_values(space: Space, points: Array) -> list[dict[str, Any]]:
    """The parameters at each chain's starting point."""
    values = space.constrain(points)
    return [{name: values[name][chain] for name in values} for chain in range(len(points))]


def continued(settings: Settings, space: Space, samples: Samples, seeds: int = 1) -> Settings:
    """`settings`, with each chain starting at its last draw, and the seed `seeds` further on."""
    last = {parameter.name: samples.draws[parameter.name][:, -1] for parameter in space.parameters}
    settings, points = settings.reseeded(seeds), space.unconstrain(last)
    return replace(settings, inits=initial_values(space, points), unconstrained_inits=points)
