"""From the arguments of `Model.fit` to draws, by NUTS or by one of the approximate methods."""

from dataclasses import dataclass, replace
from typing import Any

from stanbdctm.arguments import DRAWN_NUMBERS, one_of, probability, seed_of, whole_number
from stanbdctm.arrays import Array
from stanbdctm.engines.choice import choose_engine
from stanbdctm.engines.engine import Samples, Settings, cores, progress_bar
from stanbdctm.errors import InputError
from stanbdctm.posterior.health import METHODS, Run
from stanbdctm.sampling import approximate, nuts
from stanbdctm.sampling.curvature import NEAR_NORMAL, STEEP
from stanbdctm.sampling.problem import WARMUP, Problem
from stanbdctm.sampling.rounds import Chains, Pace

ROWS_A_THREAD = 10_000
"""With fewer distinct rows for each thread, sharing them costs more than it saves."""


@dataclass(frozen=True)
class Request:
    """What to sample, and what the user stated of how."""

    problem: Problem
    seed: int
    chains: int
    draws: int
    warmup: int | None
    adapt_delta: float | None
    threads: int

    def start(self, warmup: int = WARMUP) -> Settings:
        """The settings before any trial. `warmup` applies unless one is stated."""
        warmup = warmup if self.warmup is None else self.warmup
        return self.problem.start(self.seed, self.chains, self.draws, warmup, self.threads)

    @property
    def has_trial(self) -> bool:
        """With under 400 draws in all, careful steps cost less than a trial."""
        return self.chains * self.draws >= 400

    def single_run(self, chains: Chains) -> tuple[Settings, float]:
        """A run with Stan's own warm-up and no monitoring, and its leapfrogs an iteration."""
        start, pilot = self.start(), self.problem.pilot
        rate = 0.9 if pilot.steepness < NEAR_NORMAL else 0.97 if pilot.steepness < STEEP else 0.995
        settings, leapfrogs = replace(start, adapt_delta=rate), nuts.USUAL_LEAPFROGS
        if self.has_trial:
            adapted = nuts.adapt(start, pilot, chains)
            settings, leapfrogs = replace(adapted.settings, warmup=start.warmup), adapted.leapfrogs
        return replace(settings, adapt_delta=self.adapt_delta or settings.adapt_delta), leapfrogs


def checked_request(
    problem: Problem,
    seed: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    adapt_delta: float | None = None,
    threads: int | None = None,
    prior_only: bool = False,
    least_threads: int = 2,
) -> Request:
    """`fit`'s arguments, checked and completed."""
    seed, chains = seed_of(seed), whole_number(chains, "chains", 1, 1000)
    draws = whole_number(draws, "draws", 1, 10**7)
    DRAWN_NUMBERS.check(chains * draws * problem.size, "The fit", "Ask for fewer draws=.")
    warmup = None if warmup is None else whole_number(warmup, "warmup", 0, 10**7)
    adapt_delta = None if adapt_delta is None else probability(adapt_delta, "adapt_delta")
    if threads is None:
        spare = min(cores() // chains, len(problem.rows.low) // ROWS_A_THREAD)
        threads = spare if spare >= least_threads else 1
    threads = whole_number(threads, "threads", 1, 1000)
    if prior_only:
        problem, threads = replace(problem, prior_only=True), 1
    return Request(problem, seed, chains, draws, warmup, adapt_delta, threads)


def plan(problem: Problem, *arguments: Any, **options: Any) -> tuple[Problem, Settings]:
    """What to sample and how, in a single run. The arguments are those of `checked_request`."""
    request = checked_request(problem, *arguments, **options)
    return request.problem, request.single_run(request.problem.chains(request.threads))[0]


def sample(
    problem: Problem,
    engine: str = "auto",
    progress: bool = False,
    method: str = "nuts",
    pace: Pace | None = None,
    **options: Any,
) -> tuple[dict[str, Array], Run]:
    """The parameters' draws, and how they were made. `options` are for `checked_request`."""
    one_of(method, METHODS, "method")
    if method != "nuts" and engine == "cmdstan":
        raise InputError(f'method="{method}" always runs on the embedded engine.')
    if method == "metropolis":
        approximate.check_metropolis_size(problem)
    chosen = choose_engine(
        "embedded" if method != "nuts" and engine == "auto" else engine, progress
    )
    request = checked_request(problem, **options, least_threads=chosen.least_threads)
    problem = request.problem
    run = Run(method, chosen.name, chosen.version, request.seed, request.chains, request.draws)
    run = replace(run, prior_only=problem.prior_only)
    if method == "laplace":
        draws, k = approximate.laplace(problem, request.chains * request.draws, request.seed)
        return draws, replace(run, pareto_k=k)
    if method == "metropolis":
        settings = request.start(approximate.METROPOLIS_WARMUP)
        with progress_bar(settings, progress) as advance:
            draws, k = approximate.metropolis(problem, settings, advance)
        return draws, replace(run, warmup=settings.warmup, pareto_k=k)
    pace = pace or Pace()
    if progress:
        pace.advice = quicker(problem, request.chains)
    chains = problem.chains(request.threads, engine=chosen, progress=progress, pace=pace)
    samples, warmup, rate = _nuts(request, chains)
    run = replace(run, warmup=warmup, adapt_delta=rate, statistics=samples.statistics)
    return samples.merged(problem.design.parameters()), run


def _nuts(request: Request, chains: Chains) -> tuple[Samples, int, float]:
    """The draws, the iterations of warm-up before them, and their acceptance rate."""
    problem = request.problem
    chains.time_a_leapfrog(problem.pilot.mode, request.chains)
    if request.has_trial and request.warmup is None and request.adapt_delta is None:
        adapted = nuts.adapt(request.start(), problem.pilot, chains)
        samples = nuts.sample_monitored(adapted, problem.design, chains)
        return samples, adapted.warmup, round(float(samples.statistics["accept_stat"].mean()), 3)
    settings, leapfrogs = request.single_run(chains)
    chains.pace.expect(leapfrogs * (settings.warmup + settings.draws * settings.thin))
    with progress_bar(settings, chains.progress) as advance:
        samples = chains.run(settings, advance)
    return samples, settings.warmup, settings.adapt_delta


def quicker(problem: Problem, chains: int) -> str:
    """What would make a slow fit quicker, for the causes that this model has."""
    design, ways = problem.design, []
    if problem.size <= 30 and problem.pilot.steepness < NEAR_NORMAL:
        ways.append('method="metropolis", which is exact too')
    if design.shape:
        ways.append("plain terms in place of cs()")
    if any(term.label.startswith("te(") for term in design.terms):
        ways.append("a smaller k in te()")
    if chains > cores() >= 2:
        ways.append(f"chains={cores()}, since there are no more cores")
    first = f"It would be quicker with {'; or with '.join(ways)}. " if ways else ""
    return f'{first}method="laplace" gives a rough answer much sooner.'
