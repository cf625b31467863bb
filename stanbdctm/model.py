"""`Model`, and the other ways to a fit: from a file, a bundle or imputed tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import describe
from stanbdctm.arguments import as_path, one_of
from stanbdctm.data import table
from stanbdctm.design import learn
from stanbdctm.design.design import Design
from stanbdctm.design.rows import row_weights
from stanbdctm.design.screening import screen
from stanbdctm.design.specification import Specification
from stanbdctm.design.survey import check_clusters, fitted_rows
from stanbdctm.errors import InputError
from stanbdctm.fit import Fit
from stanbdctm.imputed import Pooled, refuse_long_format
from stanbdctm.records import Fitted, Holder, Prepared, holding, passed_on, record_of
from stanbdctm.sampling import run
from stanbdctm.sampling.finish import finished, widened
from stanbdctm.stan.fast import plain
from stanbdctm.stan.plain import STYLES, PlainOutline, Program
from stanbdctm.storage import bundle
from stanbdctm.storage.bundle import RowQuantities, check_room
from stanbdctm.storage.bundle_draws import bundled_fit, fit_from_draws
from stanbdctm.storage.fits import read


class Model(Holder[Prepared]):
    """A Bayesian discrete conditional transformation model: P(Y <= y | x) = F(h(y | x)).

    Args:
        formula: Such as ``"y ~ x + s(z) + (1 | g)"``. The response may be ``censored(y, 10)``
            or ``interval(low, high)``.
        data: A pandas, polars or Arrow table. The columns that the model uses are copied.
        family: "count", "ordinal" or "sequential"; or the parametric "poisson", "negbinomial",
            "binomial" or "betabinomial". By default "count", but "negbinomial" with an exposure,
            an offset or effects="mean", and "betabinomial" with a column of trials.
        link: "learned", "logit", "probit", "cloglog", "loglog" or "aranda-ordaz". By default it is
            learned for counts, and logit for categories and the binomials. "poisson" and
            "negbinomial" have "log".
        hurdle: A formula such as ``"~ x"`` for the paper's hurdle, which trades zeros for ones.
        levels: An ordinal response's categories, lowest first.
        weights: The name of a column of frequencies.
        priors: "paper", or a dict from labels to priors such as ``{"x": "normal(0, 1)"}``.
        missing: "error", or "drop" to leave out rows with a missing value in a used column.
        scale: A formula such as ``"~ x"``; h is divided by the exponential of its terms, or a
            negative binomial's or beta-binomial's dispersion multiplied by it.
        truncate: The smallest count that could have entered the sample.
        select: True, or a list of labels, for spike-and-slab priors on whole terms.
        baseline_k: The most B-splines in a count's baseline. By default 8.
        baseline_scale: "log" for a baseline in log(y + 1), or "identity" for one in y. By default
            "log", but "identity" with `trials`.
        missing_values: Codes that mean "missing", as `{"y": [98, 99]}`, or a list for all columns.
            An empty list, as in `{"y": []}`, says that the column's 99s and the like are meant.
        effects: "link", or "mean" for terms that act on the log of a count's mean.
        exposure: A column to which the mean is proportional. It implies ``effects="mean"``.
        zero: A formula for the log odds of a count above zero. The rest describes those counts.
        heaps: True to find the counts that people favour, or a list of them.
        survey_weights: The name of a column of sampling weights, on any scale.
        strata: The name of a column of a survey's strata.
        clusters: The name of a column of sampled clusters. Intervals then allow for them, with
            or without weights.
        neighbours: For each ``mrf(column)``, pairs of regions that touch, or a dict of lists.
        scores: What each of an ordinal response's categories counts as in a mean. By default a
            labelled file's own codes; otherwise numbers count as themselves and words as 1, 2, ...
        inflation: A formula for the log odds of being at risk. A row that is not at risk is zero,
            and the rest of the model describes those that are.
        subset: The name of a column of true and false. Only the true rows are fitted, but all rows
            make a survey's design.
        trials: The largest count that can occur, as for days out of 28. For "binomial" and
            "betabinomial" it may be the name of a column, which new rows need too.

    Examples:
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
        family: str | None = None,
        link: str | None = None,
        hurdle: str | None = None,
        levels: Sequence[Any] | None = None,
        weights: str | None = None,
        priors: str | Mapping[str, str] | None = None,
        missing: str = "error",
        *,
        scale: str | None = None,
        truncate: int = 0,
        select: bool | Sequence[str] = False,
        baseline_k: int | None = None,
        baseline_scale: str | None = None,
        missing_values: Mapping[str, Any] | Sequence[Any] | None = None,
        effects: str | None = None,
        exposure: str | None = None,
        zero: str | None = None,
        heaps: bool | Sequence[int] = False,
        survey_weights: str | None = None,
        neighbours: Mapping[str, Any] | None = None,
        strata: str | None = None,
        clusters: str | None = None,
        scores: Sequence[float] | None = None,
        inflation: str | None = None,
        subset: str | None = None,
        trials: int | str | None = None,
    ) -> None:
        spec = Specification.checked(**passed_on(locals(), "data", "missing"))
        data = table.as_frame(data)
        refuse_long_format(data)
        frame, dropped = fitted_rows(spec, data, missing)
        design = learn.learn_design(spec, frame, row_weights(spec, frame))
        if link is None:
            design = _with_a_fixed_link_if_rare(design, frame)
        design = _scored(design, data)
        learn.refuse_for_family(
            design, link=link, baseline_k=baseline_k, baseline_scale=baseline_scale
        )
        screen(design, frame, data, family_stated=family is not None)
        check_clusters(design, frame)
        self._record = Prepared(design, learn.without_unused_labels(design, frame), dropped)

    def __repr__(self) -> str:
        return describe.model_text(self._record)

    def _repr_html_(self) -> str:
        from stanbdctm.report.notebook import model_html

        return model_html(self._record)

    @property
    def formula(self) -> str:
        """The main formula."""
        return self._record.design.spec.formula

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the training rows, in the columns that the model uses."""
        return self._record.frame.copy()

    @property
    def priors(self) -> dict[str, str]:
        """The prior for each label that `priors=` accepts."""
        return {label: str(prior) for label, prior in self._record.design.priors.items()}

    @property
    def stan_code(self) -> str:
        """The Stan program."""
        return self._record.problem.code()

    @property
    def stan_data(self) -> dict[str, Any]:
        """The Stan program's data, ready for JSON."""
        return plain(self._record.problem.data())

    def program(self, style: str = "plain") -> Program:
        """The Stan program and its data, in one of two styles that have the same posterior.

        Args:
            style: "plain" reads like the paper, and takes the rows as the table has them. "fast"
                is what `fit` samples, and is `stan_code` and `stan_data`.

        Examples:
            >>> from stanbdctm import load_dataset
            >>> program = Model("party ~ age", load_dataset("anes96"), family="ordinal").program()
            >>> "y ~ ordered_logistic(eta, gamma);" in program.code, program.data["N"]
            (True, 944)
        """
        one_of(style, STYLES, "style")
        source = self._record.problem if style == "fast" else PlainOutline.of(self._record.plain)
        return Program(source.code(), source.data)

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
            engine: "cmdstan", "embedded", or "auto" for whichever finishes sooner.
            progress: Whether to show a progress bar on standard error.
            method: "nuts"; "metropolis", also exact, and sooner for few terms on very many rows;
                or "laplace" for a quick approximation.
            adapt_delta: NUTS's target acceptance rate. Higher is slower and more careful.
            threads: Threads inside each chain. By default, spare cores on large tables.
            prior_only: Sample the prior, ignoring the response.
        """
        options = passed_on(locals())
        learn.refuse_for_method(method, warmup, adapt_delta)
        model = self._record
        values, made = run.sample(model.problem, **options)
        # A default prior that binds is widened, and the same seed is sampled again.
        while not prior_only and (wider := widened(model.problem, model.frame, values)):
            model, options["seed"] = replace(model, design=wider), made.seed
            values, made = run.sample(model.problem, **options)
        owner = self if model is self._record else holding(Model, model)
        fit = Fit(owner, *finished(model.problem, model.frame, values, made))
        record_of(fit).warn()
        return fit

    def export(
        self,
        folder: str | PathLike[str],
        *,
        style: str = "fast",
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
            style: "fast" replays this fit with the sampler's tuned settings. "plain" reads like
                the paper, runs at Stan's defaults, and can fit or predict other rows.
            log_likelihood: Also generate `log_lik`, for each training row.
            replicates: Also generate `y_rep`, a replicated response for each training row.
            new: Rows for which to generate `new_prob`, each outcome's probability.
            max_count: The largest count in `new_prob`. By default, the largest in training.
            new_groups: For unseen groups in `new`: "error", "zero" or "fresh".
            overwrite: Replace an earlier bundle's files. Other files in the folder always stay.

        Examples:
            >>> from tempfile import TemporaryDirectory
            >>> from stanbdctm import load_dataset
            >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
            >>> with TemporaryDirectory() as folder:
            ...     print((model.export(folder) / "labels.csv").read_text().splitlines()[1])
            linear_beta[1],age,summary,h per unit of age
        """
        model, target = self._record, as_path(folder)
        rows = RowQuantities(model, model.problem.outline)
        check_room(target, bundle.ALWAYS, overwrite)
        one_of(style, STYLES, "style")
        if style == "plain":
            if threads != 1 or new_groups != "error":
                raise InputError('threads= and new_groups= need style="fast".')
            replace(model.problem, prior_only=prior_only)  # This refuses a flat prior.
            quantities = {"log_likelihood": log_likelihood, "replicates": replicates}
            outline = PlainOutline.of(model.plain, prior_only=prior_only, **quantities)
            sampler = bundle.plain_settings(seed, chains, draws, warmup, adapt_delta)
            bundle.write_plain_bundle(target, model, outline, sampler, new, max_count, overwrite)
            return target
        if log_likelihood or replicates:
            rows.add_training(log_likelihood, replicates)
        if new is not None:
            rows.add_new(new, max_count, new_groups)
        elif max_count is not None or new_groups != "error":
            raise InputError("max_count= and new_groups= apply to new rows. Give new=.")
        plan = run.plan(
            model.problem, seed, chains, draws, warmup, adapt_delta, threads, prior_only
        )
        bundle.write_fast_bundle(target, *plan, rows, overwrite)
        return target

    def read_draws(
        self, paths: str | PathLike[str] | Iterable[str | PathLike[str]], *, edited: bool = False
    ) -> Fit:
        """A full fit from CmdStan's CSV files for an exported bundle, or from their folder.

        Draws from another program, other priors or other data are refused. `edited=True` accepts
        those of a `model.stan` whose priors you changed, and the fit says so. Predictions still
        follow this model's likelihood. `read_bundle` does the same with no model at hand.

        Examples:
            >>> from tempfile import TemporaryDirectory
            >>> from stanbdctm import load_dataset
            >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
            >>> with TemporaryDirectory() as folder:
            ...     fit = model.read_draws(model.export(folder))  # Stan has not run there yet.
            Traceback (most recent call last):
            stanbdctm.errors.InputError: ... holds none of CmdStan's CSV files...
        """
        fitted = fit_from_draws(self._record, paths, bool(edited))
        fitted.warn()
        return _as_fit(fitted, self)


def _with_a_fixed_link_if_rare(design: Design, frame: pd.DataFrame) -> Design:
    """The design, with a fixed link in place of the learned one where counts are rare.

    Counts that are mostly 0, and hardly ever above 2, cannot show a link's shape. Its parameters
    then trade off against the thresholds along a curved ridge, which in a large table is so narrow
    that the chains hardly mix.
    """
    spec = design.spec
    if spec.link != "learned" or any(label.startswith("link:") for label in spec.priors or ()):
        return design
    counts, weights = design.response.ranges(frame)[0], row_weights(spec, frame)
    zeros, above_two = np.average([counts == 0, counts > 2], axis=1, weights=weights)
    if weights.sum() < 10_000 or zeros < 0.75 or above_two > 0.01:
        return design
    spec = replace(spec, link="cloglog" if spec.effects == "mean" else "logit")
    return learn.learn_design(spec, frame, weights, quiet=True)


def _scored(design: Design, data: pd.DataFrame) -> Design:
    """The design with the codes that came with the table for scores, unless it has scores."""
    response = design.response
    if response.levels is None or response.scores is not None:
        return design
    scores = table.rising_codes(data, response.expressions[0].name, response.levels)
    spec = replace(design.spec, scores=scores)
    return replace(design, spec=spec, response=replace(response, scores=scores))


def _as_fit(record: Fitted, model: Model | None = None) -> Fit:
    """The `Fit` of a record that is made already, by default with a new `Model` of its own."""
    fit = holding(Fit, record)
    fit.model = model or holding(Model, record.model)
    return fit


def load(path: str | PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. This needs no engine, and runs no code from the file.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from stanbdctm import Model, load, load_dataset
        >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
        >>> fit = model.fit(seed=1, engine="embedded", progress=False)
        >>> with TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/party.bdctm")
        ...     load(f"{folder}/party.bdctm").summary().equals(fit.summary())
        True
    """
    return _as_fit(read(path))


def read_bundle(
    folder: str | PathLike[str],
    *,
    draws: str | PathLike[str] | Iterable[str | PathLike[str]] | None = None,
    table: Any = None,
    edited: bool = False,
) -> Fit:
    """A full fit from a bundle that `Model.export` wrote, and the draws that Stan made from it.

    Nothing in the bundle is run. Draws of another program or table are refused.

    Args:
        draws: CmdStan's CSV files of one run, or their folder. By default, those in the bundle.
        table: The rows that `with_rows` was given, in the same order, if Stan fitted those.
        edited: Accept the draws of a program whose priors you changed. The fit says so.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from stanbdctm import Model, load_dataset, read_bundle
        >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
        >>> with TemporaryDirectory() as folder:
        ...     fit = read_bundle(model.export(folder, style="plain"))  # Stan has not run yet.
        Traceback (most recent call last):
        stanbdctm.errors.InputError: ... holds none of CmdStan's CSV files...
    """
    fitted = bundled_fit(as_path(folder), draws, table, bool(edited))
    fitted.warn()
    return _as_fit(fitted)


def pool(fits: Iterable[Fit]) -> Fit:
    """Join fits of one model to several imputed tables, so that intervals carry the missing data.

    The result has the draws of all, and answers as any fit does. Its summary judges convergence
    within each table, and `missing_share` is the share of each row's variance that is due to the
    missing values. Intervals follow Rubin's rules. Its `model` is that of the first table.

    Examples:
        >>> from stanbdctm import Model, load_dataset
        >>> votes = load_dataset("anes96")
        >>> tables = [votes.assign(age=votes["age"].mask(votes.index < 9, age)) for age in (40, 50)]
        >>> models = [Model("party ~ age", table, family="ordinal") for table in tables]
        >>> pooled = pool(model.fit(1, engine="embedded", progress=False) for model in models)
        >>> len(pooled.draws()), pooled.summary().columns[-1]
        (8000, 'missing_share')
    """
    if isinstance(fits, Mapping):
        fits = fits.values()
    given = list(fits) if isinstance(fits, Iterable) else []
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise InputError("pool takes a list of two or more fits, one for each imputed table.")
    record = Pooled.joining([member for fit in given for member in record_of(fit).members])
    record.warn()
    return _as_fit(record, given[0].model)
