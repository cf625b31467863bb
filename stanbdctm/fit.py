"""`Fit`: a model's posterior draws, and everything that can be asked of them."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stanbdctm import describe
from stanbdctm.arrays import Array
from stanbdctm.checks import elpd, residuals, scores
from stanbdctm.checks.observations import Observations
from stanbdctm.design.design import frequencies
from stanbdctm.design.specification import seed_of, whole_number
from stanbdctm.errors import InputError, SamplerWarning, warn
from stanbdctm.formula import table
from stanbdctm.posterior import contrasts, effects, health, summary
from stanbdctm.posterior.health import Run
from stanbdctm.posterior.inference_data import inference_data
from stanbdctm.posterior.predictive import Predictive, read_rows
from stanbdctm.posterior.transformation import Posterior

if TYPE_CHECKING:
    from stanbdctm.model import Model
    from stanbdctm.plots import Plots


class Fit:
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

    def __init__(self, model: "Model", draws: dict[str, Array], run: Run) -> None:
        self.model = model
        # Rounding follows memory layout, and a loaded fit must repeat the original exactly.
        draws = {name: np.ascontiguousarray(values) for name, values in draws.items()}
        self._posterior = Posterior(model._design, draws)
        self._run = run

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self.model, self._posterior.draws, self._run)

    def __repr__(self) -> str:
        table = self.summary()
        remarks = describe.verdict(self._run, table, self.problems)
        return describe.fit_text(self._facts(), table, remarks + self._notes)

    @property
    def engine(self) -> str:
        """The engine that made the draws: "cmdstan" or "embedded"."""
        return self._run.engine

    @property
    def method(self) -> str:
        """How the draws were made: "nuts", or "laplace" for an approximation."""
        return self._run.method

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self._run.seed

    @property
    def divergences(self) -> int:
        """How many transitions diverged after warm-up."""
        return self._run.divergences

    @cached_property
    def problems(self) -> list[str]:
        """What is wrong with the draws, each with the next step. Empty if nothing is."""
        return health.sampler_problems(self._run, self._posterior, self._mixing)

    @property
    def terms(self) -> list[str]:
        """The labels that `effect` accepts."""
        return list(effects.available(self._posterior.thinned(1)))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, threshold and scale, with a central interval."""
        estimates = summary.describe(np.array(list(self._reported.values())), level)
        return pd.DataFrame(estimates, list(self._reported)).join(self._mixing)

    def effect(self, term: str, level: float = 0.95) -> pd.DataFrame:
        """One term on the link's scale: a grid, then the mean, sd and interval on it."""
        grid, values = effects.effect(self._posterior, term)
        estimates = pd.DataFrame(summary.describe(values, level))
        grid = grid.rename(columns={name: f"{name} (covariate)" for name in estimates})
        return pd.concat([grid, estimates], axis=1)

    def omega(self) -> pd.DataFrame:
        """The posterior probability of each omega, for each term with two penalties."""
        found = effects.omega(self._posterior)
        if found.columns.empty:
            raise InputError("No term has two penalties. te() has, and so has cs() for counts.")
        return found

    def inclusion(self) -> pd.DataFrame:
        """Each selected term's probability of being in the shift, the hurdle and `cs()`."""
        found = summary.inclusion(self._posterior)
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
        design = self.model._design
        data = self.model._frame if new is None else new
        columns, seed = design.spec.covariate_columns(), self._seed(seed)
        frame, inputs = read_rows(design, data, columns, new_groups, seed, quiet=new is None)
        rows = self.model._problem.rows
        largest = max(rows.low.max(), rows.high[np.isfinite(rows.high)].max(initial=0))
        return Predictive(self._thinned(draws), inputs, frame.index, int(largest))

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
        frame = self.model._frame if new is None else table.as_frame(new)
        column = self.model._design.spec.weights
        weights = frequencies(frame, column if column in frame else None)
        rows = (frame[weights > 0], weights[weights > 0])
        found = contrasts.contrast_draws(
            self._thinned(draws), *rows, (before, after), of, at, new_groups
        )
        return pd.DataFrame(summary.describe(np.array(list(found.values())), level), list(found))

    def score(
        self, new: Any = None, *, new_groups: str = "error", draws: int | None = None
    ) -> pd.Series:
        """Sums of the log, quadratic, spherical and ranked probability scores; larger is better."""
        rows = self._observed(new, new_groups)
        return rows.weights @ scores.unit_scores(self._thinned(draws), rows)

    def residuals(
        self,
        new: Any = None,
        *,
        seed: int | None = None,
        new_groups: str = "error",
        draws: int | None = None,
    ) -> pd.Series:
        """Randomized quantile residuals, one for each unit. They should look standard normal."""
        rows = self._observed(new, new_groups)
        return residuals.quantile_residuals(self._thinned(draws), rows, self._seed(seed))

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
        rows = self._observed(new, new_groups)
        return residuals.expected_frequencies(self._thinned(draws), rows, most)

    def loo(self) -> elpd.Elpd:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling."""
        return self._elpd("loo")

    def waic(self) -> elpd.Elpd:
        """The widely applicable information criterion, on the scale of log densities."""
        return self._elpd("waic")

    def to_arviz(self, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """The draws under the user's names: InferenceData on ArviZ 0.23, a DataTree on 1.x."""
        return inference_data(
            self._posterior, self._run, self._observed(), log_likelihood, posterior_predictive
        )

    @property
    def plot(self) -> "Plots":
        """The plots, such as `fit.plot.rootogram()`. Each takes and returns matplotlib axes."""
        from stanbdctm.plots import Plots

        return Plots(self)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page on the model, the fit and its checks."""
        from stanbdctm.report import write_report

        write_report(self, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file for `stanbdctm.load`. A failed save leaves an earlier file whole."""
        from stanbdctm.storage import save

        save(self, path)

    @cached_property
    def _reported(self) -> dict[str, Array]:
        return summary.reported(self._posterior)

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        found = summary.mixing(self._reported, self._run.chains)
        return found * np.nan if self.method == "laplace" else found

    @cached_property
    def _notes(self) -> list[str]:
        if self._run.prior_only:
            return []
        return health.floor_note(self._posterior, self.model._problem.rows)

    def _facts(self) -> dict[str, str]:
        model = self.model
        facts = describe.model_facts(model._design, model._frame, model._dropped)
        return facts | describe.run_facts(self._run)

    def _warn(self) -> None:
        for problem in self.problems:
            warn(problem, SamplerWarning)
        for note in self._notes:
            warn(note)

    def _seed(self, seed: int | None) -> int:
        return self.seed if seed is None else seed_of(seed)

    def _thinned(self, draws: int | None) -> Posterior:
        return self._posterior.thinned(None if draws is None else whole_number(draws, "draws", 1))

    def _observed(self, new: Any = None, new_groups: str = "error") -> Observations:
        data = self.model._frame if new is None else new
        return Observations.read(self.model._design, data, new_groups, self.seed)

    def _elpd(self, method: str) -> elpd.Elpd:
        if self._run.prior_only:
            raise InputError(f"{method}() needs the posterior, and this fit is of the prior alone.")
        return elpd.estimate(self._posterior, self._observed(), method)
