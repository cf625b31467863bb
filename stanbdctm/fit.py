"""`Fit`: a model's posterior draws, and everything that can be asked of them."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from stanbdctm import describe
from stanbdctm.arguments import whole_number
from stanbdctm.arrays import Draws
from stanbdctm.checks import residuals, scores
from stanbdctm.errors import InputError
from stanbdctm.estimates import coefficients, questions
from stanbdctm.posterior import summary
from stanbdctm.posterior.arviz_bridge import inference_data
from stanbdctm.posterior.health import Run
from stanbdctm.posterior.pooled import members
from stanbdctm.posterior.predictive import Predictive
from stanbdctm.records import Fitted, Holder, passed_on, record_of
from stanbdctm.storage import fits

if TYPE_CHECKING:
    from stanbdctm.plots import Plots


class Fit(Holder[Fitted]):
    """What `Model.fit` and `load` return.

    Methods that take `new` rows default to the training rows. `groups="zero"` gives every row no
    group effect, and `groups="average"` integrates over the groups' distribution. `new_groups=`
    does either for just the groups that the model has not seen, and its `"fresh"` draws an effect
    for each. With any of these the group's column may be absent. `draws=` thins the posterior to
    that many draws, to save time on many rows.

    Examples:
        >>> from stanbdctm import Model, load_dataset
        >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
        >>> fit = model.fit(seed=1, engine="embedded", progress=False)
        >>> fit.predict({"age": [20, 70]}).pmf().sum(axis=1).round(9).tolist()
        [1.0, 1.0]
        >>> list(fit.contrast({"age": 20}, {"age": 70}).index)
        ['before', 'after', 'difference']
        >>> fit.average({"age": [20, 45, 70]}, "exceedance", at="Weak Democrat").shape
        (3, 5)
        >>> list(fit.pairs({"age": [20, 45, 70]}).index)
        ['45 - 20', '70 - 20', '70 - 45']
        >>> fit.ratios()["kind"].to_dict()
        {'age': 'odds ratio'}
        >>> fit.slope("age", summary=False).shape == fit.draws()[["age"]].shape
        True
        >>> list(fit.check().columns)
        ['observed', 'expected', 'z', 'flagged', 'advice']
    """

    def __init__(self, model: Any, draws: Draws, run: Run) -> None:
        self.model = model
        self._record = Fitted.of(record_of(model), draws, run)

    def __repr__(self) -> str:
        return describe.fit_text(self._record)

    def _repr_html_(self) -> str:
        from stanbdctm.report.notebook import fit_html

        return fit_html(self._record)

    @property
    def engine(self) -> str:
        """The engine that made the draws: "cmdstan" or "embedded"."""
        return self._record.run.engine

    @property
    def method(self) -> str:
        """How the draws were made: "nuts", "metropolis", or "laplace" for an approximation."""
        return self._record.run.method

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self._record.run.seed

    @property
    def divergences(self) -> int:
        """How many transitions diverged after warm-up."""
        return self._record.run.divergences

    @property
    def problems(self) -> list[str]:
        """What is wrong with the draws, each with the next step. Empty if nothing is."""
        return self._record.problems

    @property
    def terms(self) -> list[str]:
        """The labels that `effect` accepts."""
        return list(summary.effect_labels(self._record.posterior.thinned(1)))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, threshold and scale, with a central interval."""
        return self._record.summary(level)

    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient that is the log of an odds, hazard, rate or other ratio.

        The columns are its `kind`, the `ratio`, which is the posterior median, the interval's
        `lower` and `upper` ends, and `p_above_one`. The learned link has no such coefficients, so
        there use `contrast` or `pairs` with "mean_ratio".
        """
        return coefficients.ratios(self._record, level)

    def draws(self) -> pd.DataFrame:
        """A row for each draw, chain after chain, and a column for each row of `summary`.

        The rows match those that `summary=False` gives in `average`, `slope` and `contrast`.
        """
        return pd.DataFrame(self._record.reported).rename_axis("draw")

    def effect(self, term: str, level: float = 0.95) -> pd.DataFrame:
        """One term on the link's scale: a grid, then the mean, sd and interval on it."""
        posterior = self._record.posterior
        grid, values = summary.effect(posterior, term)
        estimates = pd.DataFrame(summary.describe(values, level, members(posterior)))
        grid = grid.rename(columns={name: f"{name} (covariate)" for name in estimates})
        return pd.concat([grid, estimates], axis=1)

    def omega(self) -> pd.DataFrame:
        """The posterior probability of each omega, for each term with two penalties."""
        table = summary.omega(self._record.posterior)
        if table.columns.empty:
            raise InputError("No term has two penalties. te() has, and so has cs() for counts.")
        return table

    def inclusion(self) -> pd.DataFrame:
        """Each selected term's probability of being in the shift, the hurdle and `cs()`."""
        table = summary.inclusion(self._record.posterior)
        if table.empty:
            raise InputError("No term is up for selection. Build the model with select=True.")
        return table

    def predict(
        self,
        new: Any = None,
        *,
        new_groups: str = "error",
        draws: int | None = None,
        seed: int | None = None,
        groups: str = "own",
    ) -> Predictive:
        """The distribution of each row. `seed` is for fresh group effects, and for `sample`."""
        return self._record.predictive(new, new_groups, groups, draws, seed)

    def average(
        self,
        settings: Mapping[str, Any] | pd.DataFrame | None = None,
        of: str = "mean",
        at: Any = None,
        *,
        by: Any = None,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
        draws: int | None = None,
        summary: bool = True,
        groups: str = "own",
        weights: Any = None,
        correct: bool | None = None,
    ) -> pd.DataFrame:
        """Give every row each setting in turn, and average a quantity over the rows.

        The columns are the posterior `mean` and `sd`, the interval's `lower` and `upper` ends, and
        the `median`, which is the number to report for a ratio. Differences, ratios and slopes also
        have `p_greater`, the probability of being above 0, or above 1 for a ratio.
        The index holds the setting, `by`, and the outcome where there are several.

        Args:
            settings: Values for some columns, as in ``{"arm": ["a", "b"], "age": 50}``, of which
                every combination is taken; or a table with a row for each setting. By default the
                rows stay as they are.
            of: "mean"; "sd"; "quantile" at the level `at`; "probability" of the outcome `at`, or
                with no `at` of each outcome; "exceedance", which is P(Y > at), or with no `at` that
                of each threshold of ordered categories; "total", the sum of the means; "rate", that
                over the total exposure; "at_risk", under `inflation=`; or "conditional_mean", a
                row's mean if at risk, or under `zero=` if above zero. Against the first setting:
                "mean_ratio", "probability_ratio", "exceedance_ratio", "odds_ratio",
                "hazard_ratio", "marginal_odds_ratio" or "win_probability".
            at: One value, or a list of them for a row each.
            by: A column or a Series, or a list of those, for an average within each group.
            new: The rows to average over, with their weights if they have that column.
            level: The probability inside the central interval.
            new_groups: "error", "zero", "average" or "fresh", for groups not seen in training.
            draws: The most posterior draws to use.
            summary: False for the draws: a row for each, and a column for each estimate.
            groups: For every row: its "own" group's effect, "zero", or the "average" over groups.
            weights: A column or a number for each row, such as a census's counts, in place of the
                model's own weights.
            correct: By default, a mean, total, rate, probability or exceedance is corrected from
                the residuals if the training rows contradict it, with a notice. True always
                corrects it, and False gives the model's own answer.
        """
        return questions.average(self._record, **passed_on(locals()))

    def slope(
        self,
        column: str,
        of: str = "mean",
        at: Any = None,
        *,
        by: Any = None,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
        draws: int | None = None,
        summary: bool = True,
        groups: str = "own",
        weights: Any = None,
        correct: bool | None = None,
    ) -> pd.DataFrame:
        """The derivative of a quantity in one column, averaged over the rows.

        It is for one unit of the column, or one day of a date, through every term that reads it.
        A ratio is the factor for one unit. The other arguments are those of `average`.
        """
        return questions.slope(self._record, **passed_on(locals()))

    def contrast(
        self,
        before: Mapping[str, Any],
        after: Mapping[str, Any],
        of: str = "mean",
        at: Any = None,
        *,
        by: Any = None,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
        draws: int | None = None,
        summary: bool = True,
        groups: str = "own",
        weights: Any = None,
        correct: bool | None = None,
    ) -> pd.DataFrame:
        """The average change in a quantity when every row goes from one setting to another.

        A setting gives some columns one value, or one for each row. The rows of the answer are
        "before", "after", and "difference" or "ratio". An odds or hazard ratio and the win
        probability have one row. The other arguments are those of `average`.
        """
        return questions.contrast(self._record, **passed_on(locals()))

    def pairs(
        self,
        column: str | Mapping[str, Any],
        of: str = "mean",
        at: Any = None,
        *,
        by: Any = None,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
        draws: int | None = None,
        summary: bool = True,
        groups: str = "own",
        weights: Any = None,
        correct: bool | None = None,
    ) -> pd.DataFrame:
        """The contrast of each pair of a column's levels, such as the arms of a trial.

        A row is named "b - a", or "b / a" for a ratio. To choose the levels and their order, give
        settings for `column`, as in ``{"dose": [0, 10, 20]}``. The other arguments are those of
        `average`.
        """
        return questions.pairs(self._record, **passed_on(locals()))

    def occupancy(
        self,
        settings: Mapping[str, Any] | pd.DataFrame | None = None,
        *,
        previous: str,
        times: Mapping[str, Any],
        absorbing: Any = (),
        cumulative: bool = False,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
        draws: int | None = None,
        summary: bool = True,
        groups: str = "own",
        weights: Any = None,
    ) -> pd.DataFrame:
        """The chance of each state at each time in a Markov ordinal model, averaged over people.

        The model has a row for each person and time, and the state before it among its terms. The
        index holds the setting, the time and the state. Other arguments are those of `average`.

        Args:
            previous: The column of the state before, spelt as the response is.
            times: The time of each step, as in ``{"day": range(1, 29)}``. Further columns, such as
                the days since the last visit, have a value for each step too.
            absorbing: The states that nobody leaves, such as death.
            cumulative: True sums over the times, which gives the steps spent in each state.
            new: Each person's first row. By default, the training rows at the first time.
        """
        return questions.occupancy(self._record, **passed_on(locals()))

    def check(
        self, new: Any = None, *, by: Any = None, time: Any = None, new_groups: str = "error"
    ) -> pd.DataFrame:
        """Compare the rows with what the model expects, along each covariate. Every fit runs it.

        The index is the `check`, the `column` and its `level`. The checks are "frequencies",
        "mean", "zeros", "spread", "thresholds", "serial" and "clustering". `z` is the distance from
        `expected` to `observed` in standard errors. A miss that is both clear and large is
        `flagged`, and has `advice`.

        Args:
            new: The rows. A fit keeps only the columns that it uses, so pass its table for others.
            by: A further column or Series to check along, or a list of those.
            time: A column of times, for a check of serial correlation within each group of `by`.
            new_groups: As in `predict`.
        """
        if new is None and by is None and time is None and new_groups == "error":
            return self._record.checked.table()
        return self._record.check(new, by, time, new_groups).table()

    def score(
        self, new: Any = None, *, new_groups: str = "error", draws: int | None = None
    ) -> pd.Series:
        """Sums of the log, quadratic, spherical and ranked probability scores; larger is better."""
        rows = self._record.observed(new, new_groups)
        return rows.weights @ scores.unit_scores(self._record.thinned(draws), rows)

    def residuals(
        self,
        new: Any = None,
        *,
        seed: int | None = None,
        new_groups: str = "error",
        draws: int | None = None,
    ) -> pd.Series:
        """Randomized quantile residuals, one for each unit. They should look standard normal."""
        rows, posterior = self._record.observed(new, new_groups), self._record.thinned(draws)
        return residuals.quantile_residuals(posterior, rows, self._record.seed(seed))

    def frequencies(
        self,
        new: Any = None,
        *,
        max_count: int | None = None,
        new_groups: str = "error",
        draws: int | None = None,
        by: Any = None,
    ) -> pd.DataFrame:
        """Observed and expected units by outcome. The last count stands for itself or more.

        `by` gives them within the groups of a column, a Series or a list of those, as in `check`.
        """
        most = None if max_count is None else whole_number(max_count, "max_count", 1)
        evidence, posterior = self._record.evidence(new, new_groups), self._record.thinned(draws)
        groups = evidence.columns(by, "by")
        return residuals.expected_frequencies(posterior, evidence.rows, most, groups)

    def loo(self) -> scores.Elpd:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling."""
        return self._record.elpd("loo")

    def waic(self) -> scores.Elpd:
        """The widely applicable information criterion, on the scale of log densities."""
        return self._record.elpd("waic")

    def to_arviz(self, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """The draws under the user's names: InferenceData on ArviZ 0.23, a DataTree on 1.x."""
        if len(self._record.members) > 1:
            raise InputError(
                "ArviZ would take the imputed tables for chains that disagree. Convert each "
                "table's own fit, or use draws()."
            )
        posterior, run, rows = self._record.posterior, self._record.run, self._record.observed()
        return inference_data(posterior, run, rows, log_likelihood, posterior_predictive)

    @property
    def plot(self) -> "Plots":
        """The plots, such as `fit.plot.rootogram()`. Each takes and returns matplotlib axes."""
        from stanbdctm.plots import Plots

        return Plots(self._record)

    def report(self, path: str | PathLike[str], *, labels: Mapping[Any, str] | None = None) -> None:
        """Write one self-contained HTML page on the model, the fit and its checks.

        `labels` replaces the names of columns, levels and coefficients, as in `plot.answer`.
        """
        from stanbdctm.report.page import write_report

        write_report(self._record, path, labels)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file for `stanbdctm.load`. It replaces only a saved fit, once it is whole."""
        fits.save(self._record, path)
