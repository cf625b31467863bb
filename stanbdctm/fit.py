"""`Fit`: a model's posterior draws, and everything that can be asked of them."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stanbdctm import describe, storage
from stanbdctm.arguments import whole_number
from stanbdctm.arrays import Draws
from stanbdctm.checks import elpd, residuals, scores
from stanbdctm.checks.inference_data import inference_data
from stanbdctm.design.weights import row_weights
from stanbdctm.errors import InputError
from stanbdctm.formula import table
from stanbdctm.posterior import contrasts, effects, summary
from stanbdctm.posterior.predictive import Predictive
from stanbdctm.posterior.run import Run
from stanbdctm.records import Fitted, Holder, record_of

if TYPE_CHECKING:
    from stanbdctm.plots import Plots


class Fit(Holder[Fitted]):
    """What `Model.fit` and `load` return.

    Methods that take `new` rows default to the training rows. For a group that the model has not
    seen, `new_groups="zero"` gives no group effect and `"fresh"` draws one from the groups'
    distribution. `draws=` thins the posterior to that many draws, to save time on many rows.

    >>> from stanbdctm import Model, load_dataset
    >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
    >>> fit = model.fit(seed=1, engine="embedded", progress=False)
    >>> fit.predict({"age": [20, 70]}).pmf().sum(axis=1).round(9).tolist()
    [1.0, 1.0]
    >>> list(fit.contrast({"age": 20}, {"age": 70}).index)
    ['before', 'after', 'difference']
    """

    def __init__(self, model: Any, draws: Draws, run: Run) -> None:
        self.model = model
        self._record = Fitted.of(record_of(model), draws, run)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self.model, self._record.posterior.draws, self._record.run)

    def __repr__(self) -> str:
        return describe.fit_text(self._record)

    @property
    def engine(self) -> str:
        """The engine that made the draws: "cmdstan" or "embedded"."""
        return self._record.run.engine

    @property
    def method(self) -> str:
        """How the draws were made: "nuts", or "laplace" for an approximation."""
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
        return list(effects.available(self._record.posterior.thinned(1)))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, threshold and scale, with a central interval."""
        return self._record.summary(level)

    def effect(self, term: str, level: float = 0.95) -> pd.DataFrame:
        """One term on the link's scale: a grid, then the mean, sd and interval on it."""
        grid, values = effects.effect(self._record.posterior, term)
        estimates = pd.DataFrame(summary.describe(values, level))
        grid = grid.rename(columns={name: f"{name} (covariate)" for name in estimates})
        return pd.concat([grid, estimates], axis=1)

    def omega(self) -> pd.DataFrame:
        """The posterior probability of each omega, for each term with two penalties."""
        found = effects.omega(self._record.posterior)
        if found.columns.empty:
            raise InputError("No term has two penalties. te() has, and so has cs() for counts.")
        return found

    def inclusion(self) -> pd.DataFrame:
        """Each selected term's probability of being in the shift, the hurdle and `cs()`."""
        found = summary.inclusion(self._record.posterior)
        if found.empty:
            raise InputError("No term is up for selection. Build the model with select=True.")
        return found

    def predict(
        self,
        new: Any = None,
        *,
        new_groups: str = "error",
        draws: int | None = None,
        seed: int | None = None,
    ) -> Predictive:
        """The predictive distribution of each row. `seed` is for fresh group effects."""
        model = self._record.model
        data = model.frame if new is None else new
        frame, inputs = model.design.read(
            data, new_groups, self._record.seed(seed), quiet=new is None
        )
        return Predictive(
            self._record.thinned(draws), inputs, frame.index, model.problem.rows.largest
        )

    def contrast(
        self,
        before: Mapping[str, Any],
        after: Mapping[str, Any],
        of: str = "mean",
        at: Any = None,
        *,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The average change in the outcome when every row's covariates go from one setting to
        another.

        `of` is "mean"; "quantile" at the level `at`; "probability" of the outcome `at`;
        "exceedance", which is P(Y > at); "odds_ratio"; or "hazard_ratio".
        """
        frame = self._record.model.frame if new is None else table.as_frame(new)
        weights = row_weights(self._record.design.spec, frame)
        rows = (frame[weights > 0], weights[weights > 0])
        found = contrasts.contrast_draws(
            self._record.thinned(draws), *rows, (before, after), of, at, new_groups
        )
        return pd.DataFrame(summary.describe(np.array(list(found.values())), level), list(found))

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
        rows = self._record.observed(new, new_groups)
        return residuals.quantile_residuals(
            self._record.thinned(draws), rows, self._record.seed(seed)
        )

    def frequencies(
        self,
        new: Any = None,
        *,
        max_count: int | None = None,
        new_groups: str = "error",
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Observed and expected units by outcome. The last count stands for itself or more."""
        most = None if max_count is None else whole_number(max_count, "max_count", 1)
        rows = self._record.observed(new, new_groups)
        return residuals.expected_frequencies(self._record.thinned(draws), rows, most)

    def loo(self) -> elpd.Elpd:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling."""
        return self._record.elpd("loo")

    def waic(self) -> elpd.Elpd:
        """The widely applicable information criterion, on the scale of log densities."""
        return self._record.elpd("waic")

    def to_arviz(self, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """The draws under the user's names: InferenceData on ArviZ 0.23, a DataTree on 1.x."""
        return inference_data(
            self._record.posterior,
            self._record.run,
            self._record.observed(),
            log_likelihood,
            posterior_predictive,
        )

    @property
    def plot(self) -> "Plots":
        """The plots, such as `fit.plot.rootogram()`. Each takes and returns matplotlib axes."""
        from stanbdctm.plots import Plots

        return Plots(self._record)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page on the model, the fit and its checks."""
        from stanbdctm.report import write_report

        write_report(self._record, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file for `stanbdctm.load`. A failed save leaves an earlier file whole."""
        storage.save(self._record, path)
