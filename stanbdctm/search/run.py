"""`auto` and its result."""

import inspect
import time
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of, seed_of
from stanbdctm.engines import choose_engine
from stanbdctm.errors import InputError, warn
from stanbdctm.fit import Fit
from stanbdctm.model import Model
from stanbdctm.posterior.searched import search_text
from stanbdctm.records import Prepared, holding, record_of
from stanbdctm.sampling.run import checked
from stanbdctm.search import account
from stanbdctm.search.allowance import Allowance
from stanbdctm.search.candidates import Candidate, Choices
from stanbdctm.search.sampling import sample_winner
from stanbdctm.search.screening import prepared, screened_rows
from stanbdctm.search.steps import Trials

_FIT_OPTIONS = ("chains", "draws", "warmup", "engine", "adapt_delta", "threads")


@dataclass(frozen=True, repr=False, eq=False)
class Search:
    """What `auto` returns. Printing it says what was chosen and why.

    `best` is the chosen model's fit, and `call` the Python that repeats it. `table` has a row for
    each candidate: its `elpd`, its difference from the chosen one, and how that was estimated.
    """

    best: Fit
    table: pd.DataFrame
    call: str

    def __repr__(self) -> str:
        return search_text(record_of(self.best).run, with_table=True)


def auto(
    formula: str,
    data: Any,
    *,
    seed: int | None = None,
    budget: float | None = 600,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> Search:
    """Keep the formula's terms, and find the distribution that predicts best.

    The search tries other links and effects on the mean, the baseline's size, models of the zeros,
    heaps, `scale=` and `cs()`, and other families with those parts. The simpler model wins unless
    the gain is clear.

    Args:
        formula: As for `Model`.
        data: As for `Model`.
        seed: Settles the choice and the draws, unless the budget runs out.
        budget: Seconds for the search and the winner's draws, or None. The search gets half. A
            model with no added parts is sampled however long it takes.
        executor: Any `concurrent.futures` executor, to score candidates elsewhere.
        progress: Whether to show progress on standard error.
        **options: For `Model` or for `Model.fit`. What is stated is not searched, so `scale=None`
            rules a scale out. `family="count"` includes the parametric families.

    Examples:
        >>> from stanbdctm import load_dataset
        >>> votes = load_dataset("anes96")
        >>> search = auto("party ~ age", votes, family="ordinal", seed=1, progress=False)
        >>> search.best.method, "default" in search.table.index
        ('nuts', True)
    """
    from tqdm import tqdm

    start, seconds, seed = time.monotonic(), _seconds(budget), seed_of(seed)
    defaults = {name: p.default for name, p in inspect.signature(Model).parameters.items()}
    for name in options:
        one_of(name, [*list(defaults)[2:], *_FIT_OPTIONS], "An option of auto")
    if executor is not None and not hasattr(executor, "map"):
        raise InputError("executor= is a concurrent.futures executor, or None.")
    fitting = {name: options.pop(name) for name in _FIT_OPTIONS if name in options}
    fitting = {"seed": seed} | {k: _plain(v) for k, v in fitting.items() if v is not None}
    model = record_of(Model(formula, data, **options))
    _check_sampler(model, **fitting)

    # For these three, None is how `Model` itself says "not stated".
    stated = [
        k for k, v in options.items() if v is not None or k not in ("family", "link", "effects")
    ]
    layout = "Searching: {n} fits [{elapsed}]"
    with tqdm(disable=not progress, bar_format=layout) as bar:
        rows = screened_rows(model, seed)
        screened = prepared(model.design.spec, rows) if len(rows) < len(model.frame) else model
        allowance = Allowance(screened.problem.cost) if seconds < np.inf else None
        choices = Choices(model, stated)
        trials = Trials(choices, rows, seed, start + seconds / 2, executor, bar, allowance)
        trials.explore()
        trials.winner()
    found = sample_winner(trials, fitting, start + seconds, progress)

    given = {name: getattr(model.design.spec, name, options[name]) for name in stated}
    given = {name: value for name, value in given.items() if value != defaults[name]}

    def repeat(candidate: Candidate) -> str:
        arguments = {"formula": formula} | given | candidate.arguments
        if "effects" in arguments:  # Alone, effects on the mean would give the negative binomial.
            arguments.setdefault("family", model.design.spec.family)
        return account.call(arguments, fitting)

    call, missed = repeat(found.candidate), account.on_means(trials, found, repeat)
    table = account.table(trials, found.candidate)
    words = (*account.reasons(trials, found.candidate), *missed, call)
    run = replace(found.fit.run, search_account=words, search_table=table.copy())
    best = Fit(holding(Model, found.fit.model), found.fit.posterior.draws, run)
    record_of(best).warn()
    for paragraph in missed:
        warn(paragraph)
    return Search(best, table, call)


def _seconds(budget: Any) -> float:
    if budget is None:
        return np.inf
    if isinstance(budget, bool) or not isinstance(budget, Real) or not float(budget) >= 0:
        raise InputError(f"budget is a number of seconds, or None, not {budget!r}.")
    return float(budget)


def _check_sampler(model: Prepared, seed: int, engine: str = "auto", **options: Any) -> None:
    """Refuse a wrong argument or a missing engine now: neither is a candidate's fault."""
    choose_engine(engine)
    checked(model.problem, seed, **options)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
