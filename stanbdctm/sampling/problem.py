"""A model's program and data, made ready for an engine."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from stanbdctm.design.design import Design
from stanbdctm.engines.base import Settings
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.errors import InputError, some
from stanbdctm.program.data import Collapsed, stan_data
from stanbdctm.program.outline import Outline
from stanbdctm.program.render import render
from stanbdctm.sampling.pilot import Pilot, run_pilot

STEP_SIZE_WARMUP = 125
"""Enough when the pilot's metric is kept."""

METRIC_WARMUP = 500
ESTIMABLE_SIZE = 60
"""The largest dense metric that so short a warm-up estimates better than the pilot does."""

SEPARATED = 0.75
"""A standardized coefficient with a larger posterior sd is bounded mainly by its prior."""

SMALL_TABLE = 1500
"""Distinct rows up to which careful sampling costs next to nothing."""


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
        return Outline(self.design, self.rows.kinds)

    def code(self, threads: int = 1) -> str:
        """The Stan program."""
        return render(replace(self.outline, threaded=threads > 1))

    def data(self, threads: int = 1) -> dict[str, Any]:
        """Its data, as arrays."""
        return self._unhinted_data(threads) | self.pilot.space.stan_data()

    def _unhinted_data(self, threads: int = 1) -> dict[str, Any]:
        data = stan_data(replace(self.outline, threaded=threads > 1), self.rows)
        if threads > 1:
            data["slice_size"] = -(-data["N"] // threads)
        return {"prior_only": int(self.prior_only), **data}

    @cached_property
    def pilot(self) -> Pilot:
        """The Laplace approximation, always found by the embedded Stan."""
        # Threads only slow down algebra this small, and would make its rounding vary.
        with threadpool_limits(1):
            return run_pilot(self.code(), self._unhinted_data(), self.design.parameters())

    def density(self) -> Density:
        """The log density in the pilot's space."""
        return Density(self.code(), as_json(self.data()))

    def settings(
        self,
        seed: int,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        adapt_delta: float | None = None,
        threads: int = 1,
    ) -> Settings:
        """Start the chains apart, at draws of the approximation, with its covariance as metric."""
        pilot = self.pilot
        with threadpool_limits(1):
            normal = np.random.default_rng(seed).uniform(-1, 1, (chains, pilot.space.size))
            points = pilot.mode + pilot.curvature.deviations(normal)
            inv_metric = pilot.curvature.inverse_metric()
        inv_metric *= (
            np.outer(pilot.stretch, pilot.stretch) if inv_metric.ndim == 2 else pilot.stretch**2
        )
        values = pilot.space.constrain(points)
        if warmup is None:
            estimable = inv_metric.ndim == 1 or len(inv_metric) <= ESTIMABLE_SIZE
            warmup = METRIC_WARMUP if self._curved() and estimable else STEP_SIZE_WARMUP
        return Settings(
            seed=seed,
            draws=draws,
            warmup=warmup,
            adapt_delta=self._adapt_delta() if adapt_delta is None else adapt_delta,
            step_size=0.25,
            inv_metric=inv_metric,
            inits=[{name: values[name][chain] for name in values} for chain in range(chains)],
            unconstrained_inits=points,
            threads=threads,
            thin=self._thin(),
        )

    def _curved(self) -> bool:
        """Whether the posterior has a long, bent ridge that the pilot's metric understates."""
        spec = self.design.spec
        few_slopes = self.outline.correlated and len(self.rows.low) <= SMALL_TABLE
        return spec.link == "aranda-ordaz" or spec.truncate > 0 or few_slopes

    @cached_property
    def _separated(self) -> bool:
        """Whether only the prior bounds some coefficient, with a wall on the data's side."""
        pilot, baseline = self.pilot, self.design.baseline
        if self.design.spec.family == "count" and baseline.last == 1:
            return True  # With counts of 0 and 1 alone, nothing bounds h(1).
        sd = np.zeros(pilot.space.size)
        sd[pilot.curvature.core] = np.linalg.norm(pilot.curvature.core_root(), axis=1)
        return not self.prior_only and any(
            sd[pilot.space.slices[parameter.name]].max() > SEPARATED
            for parameter in self.design.parameters()
            if parameter.kind == "real" and parameter.name.endswith("_coef")
        )

    def _thin(self) -> int:
        """Iterations for each kept draw. Omega, a tensor's scale and long tails mix slowly."""
        if self._separated or any(p.guided and p.size > 30 for p in self.design.parameters()):
            return 3
        return 2 if self._curved() else 1

    def _adapt_delta(self) -> float:
        """Few rows leave exponentiated gaps skewed, with a steep side that needs short steps."""
        if self._separated:
            return 0.999
        if self._curved():
            return 0.98
        if self._thin() > 1:
            return 0.95
        if len(self.rows.low) <= SMALL_TABLE:
            return 0.97
        plain = not (self.design.shape or self.design.hurdle or self.design.scale)
        return 0.85 if plain and not self.pilot.space.hints.keys() - {"baseline_coef"} else 0.92
