"""The embedded engine, stanli: Stan's compiler, library and NUTS with no C++ toolchain."""

import io
import json
import re
from contextlib import nullcontext, redirect_stdout
from functools import lru_cache
from importlib import metadata
from typing import Any

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.engines.base import MAX_TREEDEPTH, STATISTICS, Progress, Samples, Settings
from stanbdctm.errors import EngineError


class Embedded:
    """Runs chains as threads of this process."""

    name = "embedded"
    least_threads = 2

    @property
    def version(self) -> str:
        """The software and its version."""
        return f"stanli {metadata.version('stanli')}"

    def sample(
        self, code: str, data: dict[str, Any], settings: Settings, progress: Progress | None
    ) -> Samples:
        """Run the chains."""
        model = build(code, as_json(data), settings.threads)
        try:
            with redirect_stdout(_ProgressLines(progress)) if progress else nullcontext():
                fit = model.sample(
                    chains=settings.chains,
                    parallel_chains=settings.parallel_chains,
                    threads_per_chain=settings.threads,
                    seed=settings.seed,
                    warmup=settings.warmup,
                    samples=settings.draws * settings.thin,
                    delta=settings.adapt_delta,
                    max_depth=MAX_TREEDEPTH,
                    inits=settings.unconstrained_inits,
                    metric=settings.metric,
                    inv_metric=settings.inv_metric,
                    step_size=settings.step_size,
                    refresh=25 if progress else 0,
                )
        except RuntimeError as error:
            raise EngineError(f"Stan stopped: {error}") from None
        return Samples(
            {name: fit.draws(name) for name in fit.variables},
            {name: fit[f"{name}__"].reshape(settings.chains, -1) for name in STATISTICS},
        ).thinned(settings.thin)


class Density:
    """A program's log density on the unconstrained scale, with its gradient."""

    def __init__(self, code: str, data: str) -> None:
        self.model = build(code, data)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Minus infinity, and a zero gradient, where Stan rejects the point."""
        try:
            value, gradient = self.model.log_prob_grad(point)
        except RuntimeError:
            value, gradient = -np.inf, point
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        return -np.inf, np.zeros_like(point)

    def climb(self, start: Array) -> Array:
        """The mode that Stan's L-BFGS reaches, or `start` if it fails."""
        try:
            return np.asarray(self.model.optimize(init=start, iter=1000).unconstrained)
        except RuntimeError:
            return start


def as_json(data: dict[str, Any]) -> str:
    """Stan's JSON, written a piece at a time so that a large matrix is never a list whole."""
    return "{" + ", ".join(f'"{name}": {_json(np.asarray(v))}' for name, v in data.items()) + "}"


def _json(value: Array) -> str:
    if value.size <= 100_000 or len(value) < 10:
        return json.dumps(value.tolist())
    return "[" + ", ".join(_json(piece)[1:-1] for piece in np.array_split(value, 10)) + "]"


def build(code: str, data: str, threads: int = 1) -> Any:
    """A stanli model of the program and its data."""
    import stanli

    try:
        return stanli.Model(mir=_compiled(code), data=data, threads_per_chain=threads)
    except RuntimeError as error:
        raise EngineError(f"Stan could not build the model: {error}") from None


@lru_cache(maxsize=32)
def _compiled(code: str) -> str:
    import stanli

    return str(stanli.stan_to_mir(code))


class _ProgressLines(io.StringIO):
    """stanli reports progress only by printing it."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self.progress = progress

    def write(self, text: str) -> int:
        if found := re.match(r"Chain \[(\d+)\] Iteration: +(\d+)", text):
            self.progress(int(found[1]), int(found[2]))
        return len(text)
