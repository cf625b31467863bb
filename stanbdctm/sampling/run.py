"""From `fit`'s arguments to draws."""

import sys
from dataclasses import replace
from typing import Any

from stanbdctm.arguments import one_of, probability, seed_of, whole_number
from stanbdctm.arrays import Array
from stanbdctm.engines import choose_engine
from stanbdctm.engines.base import Samples, Settings, cores, progress_bar
from stanbdctm.errors import InputError
from stanbdctm.posterior.run import METHODS, Run
from stanbdctm.sampling import metropolis
from stanbdctm.sampling.laplace import approximate
from stanbdctm.sampling.problem import Problem
from stanbdctm.sampling.supervision import supervised

ROWS_A_THREAD = 10_000
"""With fewer distinct rows for each thread, sharing them costs more than it saves."""


def plan(
    problem: Problem,
    seed: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    adapt_delta: float | None = None,
    threads: int | None = None,
    prior_only: bool = False,
    least_threads: int = 2,
    trial: bool = True,
) -> tuple[Problem, Settings]:
    """What to sample and how."""
    seed, chains = seed_of(seed), whole_number(chains, "chains", 1, 1000)
    draws = whole_number(draws, "draws", 1, 10**7)
    warmup = None if warmup is None else whole_number(warmup, "warmup", 0, 10**7)
    adapt_delta = None if adapt_delta is None else probability(adapt_delta, "adapt_delta")
    if threads is None:
        spare = min(cores() // chains, len(problem.rows.low) // ROWS_A_THREAD)
        threads = spare if spare >= least_threads else 1
    threads = whole_number(threads, "threads", 1, 1000)
    if prior_only:
        problem, threads = replace(problem, prior_only=True), 1
    return problem, problem.settings(seed, chains, draws, warmup, adapt_delta, threads, trial)


def sample(
    problem: Problem,
    engine: str = "auto",
    progress: bool = False,
    method: str = "nuts",
    **options: Any,
) -> tuple[dict[str, Array], Run]:
    """The parameters' draws, and how they were made. `options` are for `plan`."""
    one_of(method, METHODS, "method")
    if method != "nuts" and engine == "cmdstan":
        raise InputError(f'method="{method}" always runs on the embedded engine.')
    if method != "nuts" and engine == "auto":
        engine = "embedded"
    if method == "metropolis":
        metropolis.check_size(problem)
        if options.get("warmup") is None:
            options["warmup"] = metropolis.WARMUP
    elif method == "nuts" and progress and metropolis.suits(problem):
        print('On this many rows, method="metropolis" is exact too, and sooner.', file=sys.stderr)
    chosen = choose_engine(engine, progress)
    problem, settings = plan(
        problem, **options, least_threads=chosen.least_threads, trial=method == "nuts"
    )
    run = Run(
        method,
        chosen.name,
        chosen.version,
        settings.seed,
        settings.chains,
        settings.draws,
        prior_only=problem.prior_only,
    )
    if method == "laplace":
        found, k = approximate(problem, settings.chains * settings.draws, settings.seed)
        return found, replace(run, pareto_k=k)
    if method == "metropolis":
        with progress_bar(settings, progress) as advance:
            found, k = metropolis.corrected(problem, settings, advance)
        return found, replace(run, warmup=settings.warmup, pareto_k=k)
    code, data = problem.code(settings.threads), problem.data(settings.threads)

    def chains(own: Settings, title: str) -> Samples:
        with progress_bar(own, progress, title) as advance:
            return chosen.sample(code, data, own, advance)

    if any(options.get(name) is not None for name in ("warmup", "adapt_delta")):
        samples = chains(settings, "Sampling")
    else:
        samples = supervised(settings, problem.design, problem.pilot.space, chains)
    run = replace(
        run, warmup=settings.warmup, adapt_delta=settings.adapt_delta, statistics=samples.statistics
    )
    return samples.merged(problem.design.parameters()), run
