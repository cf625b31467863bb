"""A posterior to sample: its program and data, its pilot, and where its chains start."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stanbdctm.arrays import cached_property
from stanbdctm.design.design import Design
from stanbdctm.engines.embedded import Density, LogDensities, as_json
from stanbdctm.engines.engine import Settings, cores, one_blas_thread
from stanbdctm.errors import InputError, some
from stanbdctm.sampling.curvature import STEEP, Curvature, cheapest_metric
from stanbdctm.sampling.pilot import Averaged, Pilot, even_penalties, run_pilot
from stanbdctm.sampling.rounds import Chains, initial_values
from stanbdctm.stan.fast import Collapsed, Outline, render, stan_data

WARMUP = 100
"""Enough to find the step size, since the metric is kept."""

SLICE_ROWS = 5000
"""A slice of this many rows is differentiated within the processor's cache."""

OVERHEAD_ROWS = 500
"""A gradient costs as much as this many rows before it has seen any."""


@dataclass(frozen=True)
class Problem:
    """What to sample: the posterior of a design given its rows, or its prior."""

    design: Design
    rows: Collapsed = field(repr=False)
    prior_only: bool = False

    def __post_init__(self) -> None:
        flat = [label for label, prior in self.design.priors.items() if prior.family == "flat"]
        if self.prior_only and flat:
            raise InputError(f"The prior cannot be sampled: it is flat for {some(flat)}.")

    @property
    def outline(self) -> Outline:
        """The outline of the program for one thread."""
        return Outline(self.design, self.rows.kinds, len(self.rows.low))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(parameter.size for parameter in self.outline.parameters)

    @property
    def cost(self) -> int:
        """Roughly what a gradient costs, in rows. With cs(), each pattern has its own gaps."""
        design, gaps = self.design, 0
        if design.shape and design.transformation:
            gaps = len(self.rows.patterns(design)[0]) * len(design.transformation.spacing)
        return OVERHEAD_ROWS + len(self.rows.low) + gaps

    def code(self, threads: int = 1) -> str:
        """The Stan program."""
        return render(replace(self.outline, threaded=threads > 1))

    def data(self, threads: int = 1) -> dict[str, Any]:
        """Its data, as arrays."""
        return self.unhinted_data(threads) | self.pilot.space.stan_data()

    def unhinted_data(self, threads: int = 1) -> dict[str, Any]:
        """Its data, but for what the pilot finds."""
        data = stan_data(replace(self.outline, threaded=threads > 1), self.rows)
        if threads > 1:
            # Each slice gets a copy of the parameters, so it should not be smaller than they are.
            data["slice_size"] = min(-(-data["N"] // threads), max(SLICE_ROWS, self.size))
        return {"prior_only": int(self.prior_only), **data}

    @cached_property
    def pilot(self) -> Pilot:
        """The Laplace approximation, always found by the embedded Stan."""
        # Threads only slow down algebra this small, and would make its rounding vary.
        with one_blas_thread():
            pinning = self.design.family.pilot_data()
            return run_pilot(self.code(), self.unhinted_data(), self.outline.parameters, pinning)

    def density(self, **changed_data: Any) -> Density:
        """The log density in the pilot's space."""
        return Density(self.code(), as_json(self.data() | changed_data))

    def log_densities(self) -> LogDensities:
        """The same without its gradient, on all cores. Each needs about 160 bytes a row."""
        threads = min(cores(), max(2, 16_000_000 // len(self.rows.low)))
        return LogDensities(self.code(), as_json(self.data()), threads)

    def pilot_density(self, **changed_data: Any) -> Density:
        """The same as the pilot has it, with omega at one half."""
        changed_data |= even_penalties(self.outline.parameters) | self.design.family.pilot_data()
        density, jitter = self.density(**changed_data), self.pilot.jitter
        return density if jitter is None else Averaged(density, jitter)

    @cached_property
    def uncoupled_pilot(self) -> Pilot:
        """The pilot in the space where no parameter follows another."""
        pilot, space = self.pilot, self.pilot.space.uncoupled
        mode = space.point_from(pilot.space, pilot.mode)
        curvature = Curvature.at(self.pilot_density(**space.stan_data()), mode, space)
        return replace(pilot, space=space, mode=mode, curvature=curvature)

    def chains(self, threads: int = 1, **how: Any) -> Chains:
        """What runs the program. `how` is the rest of its fields."""
        code, data = self.code(threads), self.data(threads)
        return Chains(code, data, self.pilot.space, self.cost, threads, **how)

    def start(
        self, seed: int, chains: int = 4, draws: int = 1000, warmup: int = WARMUP, threads: int = 1
    ) -> Settings:
        """Start each chain within an sd of the mode, with the pilot's covariance as its metric."""
        pilot = self.pilot
        with one_blas_thread():
            uniform = np.random.default_rng(seed).uniform(-1, 1, (chains, pilot.space.size))
            points = pilot.mode + pilot.curvature.deviations(uniform)
            inv_metric = cheapest_metric(pilot.curvature.inverse_metric(), self.cost)
        if pilot.steepness > STEEP:  # Stan cannot set out from far down a wall.
            density = self.density()
            lowest = density(pilot.mode)[0] - 10 * (pilot.space.size + 10)
            points[[not density(point)[0] > lowest for point in points]] = pilot.mode
        inits = initial_values(pilot.space, points)
        return Settings(seed, draws, warmup, inv_metric, inits, points, threads)
