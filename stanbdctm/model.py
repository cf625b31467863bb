"""`Model`: a formula and a table, checked and ready to inspect, fit or export."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import describe
from stanbdctm.design.design import Design, frequencies
from stanbdctm.design.learn import learn_design
from stanbdctm.design.specification import Specification, one_of, seed_of, whole_number
from stanbdctm.engines import choose_engine
from stanbdctm.engines.base import Settings, cores, progress_bar
from stanbdctm.engines.embedded import Embedded
from stanbdctm.errors import InputError, warn
from stanbdctm.export import bundle
from stanbdctm.export.folder import check_room
from stanbdctm.export.reading import read_run
from stanbdctm.export.rows import RowQuantities
from stanbdctm.fit import Fit
from stanbdctm.formula import table
from stanbdctm.posterior.health import Run
from stanbdctm.posterior.predictive import probability
from stanbdctm.program.data import Collapsed, plain
from stanbdctm.sampling.laplace import approximate
from stanbdctm.sampling.problem import Problem
from stanbdctm.storage.archive import as_path

ROWS_A_THREAD = 10_000
"""With fewer distinct rows for each thread, sharing them costs more than it saves."""


class Model:
    """A Bayesian discrete conditional transformation model: P(Y <= y | x) = F(h(y | x)).

    Args:
        formula: Such as ``"y ~ x + s(z) + (1 | g)"``. The response may be ``censored(y, 10)``
            or ``interval(low, high)``.
        data: A pandas, polars or Arrow table. The columns that the model uses are copied.
        family: "count" or "ordinal".
        link: "logit", "probit", "cloglog", "loglog" or "aranda-ordaz".
        hurdle: A formula such as ``"~ x"`` for a count's zeros.
        levels: An ordinal response's categories, lowest first.
        weights: The name of a column of frequencies.
        priors: "paper", or a dict from labels to priors such as ``{"x": "normal(0, 1)"}``.
        missing: "error", or "drop" to leave out rows with a missing value in a used column.
        scale: A formula such as ``"~ x"``; h is divided by the exponential of its terms.
        truncate: The smallest count that could have entered the sample.
        select: True, or a list of labels, for spike-and-slab priors on whole terms.
        baseline_k: The most B-splines in a count's baseline.
        baseline_scale: "log" for a baseline in log(y + 1), or "identity" for one in y.

    >>> from stanbdctm import load_dataset
    >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
    >>> "linear_coef" in model.stan_code
    True
    >>> list(model.fit(seed=1, engine="embedded", progress=False).summary().index[:2])
    ['age', 'threshold[Strong Democrat|Weak Democrat]']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        family: str = "count",
        link: str = "logit",
        hurdle: str | None = None,
        levels: Sequence[Any] | None = None,
        weights: str | None = None,
        priors: str | Mapping[str, str] | None = None,
        missing: str = "error",
        *,
        scale: str | None = None,
        truncate: int = 0,
        select: bool | Sequence[str] = False,
        baseline_k: int = 8,
        baseline_scale: str = "log",
    ) -> None:
        spec = Specification.checked(
            formula=formula,
            family=family,
            link=link,
            hurdle=hurdle,
            scale=scale,
            levels=levels,
            weights=weights,
            priors=priors,
            select=select,
            truncate=truncate,
            baseline_k=baseline_k,
            baseline_scale=baseline_scale,
        )
        one_of(missing, ("error", "drop"), "missing")
        frame = table.select_columns(data, spec.columns())
        complete, report = table.complete_rows(frame)
        if report and missing == "error":
            raise InputError(
                f'The table has missing values: {report}. Fill them, or pass missing="drop" '
                "(--missing drop) to leave those rows out."
            )
        if report:
            warn(f"Dropped {np.sum(~complete)} of {len(frame)} rows for missing values: {report}.")
        self._frame = table.clean(frame[complete])
        self._design = learn_design(spec, self._frame, frequencies(self._frame, spec.weights))
        self._dropped = int(np.sum(~complete))

    @classmethod
    def _restore(cls, design: Design, frame: pd.DataFrame, dropped: int = 0) -> "Model":
        """A model from a design that is already learned, and its clean training rows."""
        model = cls.__new__(cls)
        model._design, model._frame, model._dropped = design, frame, dropped
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return Model._restore, (self._design, self._frame, self._dropped)

    def __repr__(self) -> str:
        return describe.model_text(self._design, self._frame, self._dropped, priors=True)

    @property
    def formula(self) -> str:
        """The main formula."""
        return self._design.spec.formula

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the training rows, in the columns that the model uses."""
        return self._frame.copy()

    @property
    def priors(self) -> dict[str, str]:
        """The prior for each label that `priors=` accepts."""
        return {label: str(prior) for label, prior in self._design.priors.items()}

    @property
    def stan_code(self) -> str:
        """The Stan program."""
        return self._problem.code()

    @property
    def stan_data(self) -> dict[str, Any]:
        """The Stan program's data, ready for JSON."""
        return plain(self._problem.data())

    @cached_property
    def _problem(self) -> Problem:
        weights = frequencies(self._frame, self._design.spec.weights)
        return Problem(self._design, Collapsed.of(self._design, self._frame, weights))

    def _plan(
        self,
        seed: int | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        adapt_delta: float | None = None,
        threads: int | None = None,
        prior_only: bool = False,
        least_threads: int = 2,
    ) -> tuple[Problem, Settings]:
        """What to sample and how, from `fit`'s arguments."""
        seed, chains = seed_of(seed), whole_number(chains, "chains", 1, 1000)
        draws = whole_number(draws, "draws", 1, 10**7)
        warmup = None if warmup is None else whole_number(warmup, "warmup", 0, 10**7)
        adapt_delta = None if adapt_delta is None else probability(adapt_delta, "adapt_delta")
        problem = self._problem
        if threads is None:
            spare = min(cores() // chains, len(problem.rows.low) // ROWS_A_THREAD)
            threads = spare if spare >= least_threads else 1
        threads = whole_number(threads, "threads", 1, 1000)
        if prior_only:
            problem, threads = Problem(self._design, problem.rows, prior_only=True), 1
        return problem, problem.settings(seed, chains, draws, warmup, adapt_delta, threads)

    def fit(
        self,
        seed: int | None = None,
        *,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        engine: str = "auto",
        progress: bool = True,
        method: str = "nuts",
        adapt_delta: float | None = None,
        threads: int | None = None,
        prior_only: bool = False,
    ) -> Fit:
        """Sample the posterior. Trouble with the draws is reported as a `SamplerWarning`.

        Args:
            seed: The same seed gives the same draws. By default a fresh one, which the fit shows.
            chains: How many chains; they run in parallel.
            draws: Draws kept from each chain.
            warmup: Warm-up iterations. From 150 on, Stan also re-estimates the metric.
            engine: "cmdstan", "embedded", or "auto" for CmdStan where it is installed.
            progress: Whether to show a progress bar on standard error.
            method: "nuts", or "laplace" for a quick approximation.
            adapt_delta: NUTS's target acceptance rate. Higher is slower and more careful.
            threads: Threads inside each chain. By default, spare cores on large tables.
            prior_only: Sample the prior, ignoring the response.
        """
        fit = self._sample(
            engine,
            progress,
            method,
            seed=seed,
            chains=chains,
            draws=draws,
            warmup=warmup,
            adapt_delta=adapt_delta,
            threads=threads,
            prior_only=prior_only,
        )
        fit._warn()
        return fit

    def export(
        self,
        folder: str | PathLike[str],
        *,
        seed: int | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        adapt_delta: float | None = None,
        threads: int = 1,
        prior_only: bool = False,
        log_likelihood: bool = False,
        replicates: bool = False,
        new: Any = None,
        max_count: int | None = None,
        new_groups: str = "error",
        overwrite: bool = False,
    ) -> Path:
        """Write a bundle that any interface to Stan runs, and return its folder.

        The sampler's arguments are those of `fit`. The program always generates the summary's
        quantities in the data's units.

        Args:
            log_likelihood: Also generate `log_lik`, for each training row.
            replicates: Also generate `y_rep`, a replicated response for each training row.
            new: Rows for which to generate `new_prob`, each outcome's probability.
            max_count: The largest count in `new_prob`. By default, the largest in training.
            new_groups: For unseen groups in `new`: "error", "zero" or "fresh".
            overwrite: Replace an earlier bundle's files. Other files in the folder always stay.

        >>> from tempfile import TemporaryDirectory
        >>> from stanbdctm import load_dataset
        >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
        >>> with TemporaryDirectory() as folder:
        ...     print((model.export(folder) / "labels.csv").read_text().splitlines()[1])
        linear_beta[1],age,summary,h per unit of age
        """
        target, rows = as_path(folder), RowQuantities(self._problem)
        check_room(target, bundle.ALWAYS, overwrite)
        if log_likelihood or replicates:
            rows.add_training(self._frame, log_likelihood, replicates)
        if new is not None:
            rows.add_new(new, max_count, new_groups)
        elif max_count is not None or new_groups != "error":
            raise InputError("max_count= and new_groups= apply to new rows. Give new= (--new).")
        plan = self._plan(seed, chains, draws, warmup, adapt_delta, threads, prior_only)
        bundle.write_bundle(target, *plan, rows, overwrite)
        return target

    def read_draws(self, paths: str | PathLike[str] | Iterable[str | PathLike[str]]) -> Fit:
        """A full fit from CmdStan's CSV files for an exported bundle, or from their folder.

        Draws from another program, other priors or other data are refused.

        >>> from tempfile import TemporaryDirectory
        >>> from stanbdctm import load_dataset
        >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
        >>> with TemporaryDirectory() as folder:
        ...     fit = model.read_draws(model.export(folder))  # Too soon: Stan has not run there.
        Traceback (most recent call last):
        stanbdctm.errors.InputError: ... holds none of CmdStan's CSV files...
        """
        fit = Fit(self, *read_run(paths, self._problem))
        fit._warn()
        return fit

    def _sample(
        self, engine: str = "auto", progress: bool = False, method: str = "nuts", **options: Any
    ) -> Fit:
        """`fit` without its warnings."""
        one_of(method, ("nuts", "laplace"), "method")
        if method == "laplace" and engine == "cmdstan":
            raise InputError('method="laplace" always runs on the embedded engine.')
        chosen = Embedded() if method == "laplace" and engine == "auto" else choose_engine(engine)
        problem, settings = self._plan(**options, least_threads=chosen.least_threads)
        facts = (
            method,
            chosen.name,
            chosen.version,
            settings.seed,
            settings.chains,
            settings.draws,
        )
        if method == "laplace":
            found, k = approximate(problem, settings.chains * settings.draws, settings.seed)
            return Fit(self, found, Run(*facts, prior_only=problem.prior_only, pareto_k=k))
        code, data = problem.code(settings.threads), problem.data(settings.threads)
        with progress_bar(settings, progress) as advance:
            samples = chosen.sample(code, data, settings, advance)
        run = Run(
            *facts,
            settings.warmup,
            settings.adapt_delta,
            problem.prior_only,
            None,
            samples.statistics,
        )
        return Fit(self, samples.merged(self._design.parameters()), run)
