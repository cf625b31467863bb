"""The embedded engine, stanli: Stan's compiler, library and NUTS with no C++ toolchain."""

import json
from collections.abc import Mapping
from functools import partial
from importlib import metadata
from typing import Any, Self

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.engines.base import (
    IF_IT_STOPS,
    STATISTICS,
    Progress,
    Samples,
    Settings,
)
from stanbdctm.engines.stanli_threads import compiled, load, reporting, with_tape
from stanbdctm.errors import EngineError


class Embedded:
    """Runs chains as threads of this process."""

    name = "embedded"
    least_threads = 2

    def __init__(self) -> None:
        self._built: tuple[str, dict[str, Any], Any] | None = None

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
            with reporting(progress):
                # Parallel chains run in stanli's own threads, so other fits need not wait.
                fit = run() if settings.parallel_chains > 1 else with_tape(run)
        except RuntimeError as error:
            raise EngineError(f"Stan stopped: {error}\n{IF_IT_STOPS}") from None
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

    def climb(self, start: Array) -> Array:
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
        mir = compiled(code)
        return with_tape(lambda: stanli.Model(mir=mir, data=data, threads_per_chain=threads))
    except RuntimeError as error:
        raise EngineError(
            f"Stan could not build the model: {error}\nIf the table is large, try fewer rows or "
            "terms, since memory may have run out. Otherwise this is a fault in stanbdctm: "
            "please report it, with the model's stan_code."
        ) from None
