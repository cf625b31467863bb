"""`Plots`: the figures of one fit, and their numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from stanbdctm.plots import (
    canvas,
    check,
    effects,
    estimate,
    forest,
    link,
    probabilities,
    qq,
    rootogram,
)
from stanbdctm.plots.estimate import DRAWS
from stanbdctm.records import Fitted


class Plots:
    """What `Fit.plot` is. A figure is drawn on `ax`, or on new pyplot axes, and returns the axes.

    Large tables are sampled and many draws thinned. A figure says when it shows a sample, and a
    table's `attrs["rows"]` and `attrs["draws"]` say what it rests on.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> from stanbdctm import Model, load_dataset
        >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
        >>> fit = model.fit(seed=1, engine="embedded", progress=False)
        >>> left, right = Figure().subplots(1, 2)
        >>> fit.plot.rootogram(left).get_xlabel(), fit.plot.effect("age", right).get_xlabel()
        ('party', 'age')
        >>> list(fit.plot.probabilities_table("age"))
        ['age', 'party', 'mean', 'sd', 'lower', 'upper']
    """

    def __init__(self, fit: Fitted) -> None:
        self._fit = fit

    def __repr__(self) -> str:
        return (
            "Plots: coefficients(), estimate(covariate), probabilities(covariate), effect(term), "
            "baseline(), link(), check(column), rootogram() and qq()."
        )

    def coefficients(
        self,
        ax: Axes | None = None,
        *,
        part: str | None = None,
        only: Any = None,
        ratios: bool = True,
        level: float = 0.95,
    ) -> Axes:
        """A forest plot of the coefficients, as odds, hazard or rate ratios where they are such.

        Args:
            ax: Where to draw.
            part: "main", or a further formula such as "scale". By default the first that has any.
            only: Labels of the summary's rows. A factor's name stands for all its levels.
            ratios: False keeps the scale of the summary.
            level: The intervals' probability.
        """
        found = self.coefficients_table(part=part, only=only, ratios=ratios, level=level)
        return forest.draw(canvas.axes(ax, (7, forest.height(found))), found)

    def coefficients_table(
        self, *, part: str | None = None, only: Any = None, ratios: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """The numbers of `coefficients`. `attrs["scale"]` says what they are."""
        return forest.numbers(self._fit, part, only, ratios, level)

    def estimate(
        self,
        covariate: str,
        ax: Axes | None = None,
        *,
        of: str = "mean",
        at: Any = None,
        by: str | None = None,
        values: Sequence[Any] | None = None,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
        draws: int | None = DRAWS,
        groups: str = "own",
    ) -> Axes:
        """A quantity on the outcome's scale along one column: `Fit.average` at each point.

        Args:
            covariate: A column that the model uses.
            ax: Where to draw.
            of: The quantity, as in `Fit.average`.
            at: Its outcome or level. A list gives a curve for each.
            by: A column whose levels each get a curve, or whose thirds do if it holds numbers.
            values: The covariate's points. By default its training range, or its levels.
            new: The rows to average over. One row holds the other columns still.
            level: The intervals' probability.
            new_groups: As in `Fit.predict`.
            draws: The most draws to use. None uses every draw, and every row too.
            groups: As in `Fit.predict`.
        """
        found = self.estimate_table(
            covariate,
            of=of,
            at=at,
            by=by,
            values=values,
            new=new,
            level=level,
            new_groups=new_groups,
            draws=draws,
            groups=groups,
        )
        return estimate.draw(canvas.axes(ax), found)

    def estimate_table(
        self,
        covariate: str,
        *,
        of: str = "mean",
        at: Any = None,
        by: str | None = None,
        values: Sequence[Any] | None = None,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
        draws: int | None = DRAWS,
        groups: str = "own",
    ) -> pd.DataFrame:
        """The numbers of `estimate`. Of many rows, some stand for all: see `attrs["rows"]`."""
        return estimate.numbers(
            self._fit,
            covariate,
            of,
            at,
            by=by,
            values=values,
            new=new,
            level=level,
            new_groups=new_groups,
            draws=draws,
            groups=groups,
        )

    def check(
        self,
        column: Any,
        ax: Axes | None = None,
        *,
        of: str | None = None,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
    ) -> Axes:
        """Observed against fitted values along a column, or over time.

        Args:
            column: Any column of the rows, or a Series.
            ax: Where to draw.
            of: "mean", "zeros", "spread", or "residual" for the mean quantile residual. By default
                the mean, or the residual if some rows are censored.
            new: The rows, as in `Fit.check`.
            level: The probability that a point of a right model lies within the band.
            new_groups: As in `Fit.predict`.
        """
        found = self.check_table(column, of=of, new=new, level=level, new_groups=new_groups)
        return check.draw(canvas.axes(ax), found)

    def check_table(
        self,
        column: Any,
        *,
        of: str | None = None,
        new: Any = None,
        level: float = 0.95,
        new_groups: str = "error",
    ) -> pd.DataFrame:
        """The numbers of `check`: a row for each level, time, or range of the column."""
        return check.numbers(self._fit.evidence(new, new_groups), column, of, level)

    def rootogram(
        self,
        ax: Axes | None = None,
        *,
        new: Any = None,
        max_count: int | None = None,
        new_groups: str = "error",
        by: Any = None,
    ) -> Axes:
        """Observed frequencies hanging from the expected ones, on a square root scale.

        A bar that ends below zero is an outcome that the model predicts too seldom. With `by`, as
        in `Fit.frequencies`, the axes are divided among the groups and the first is returned.
        """
        found = self.rootogram_table(new=new, max_count=max_count, new_groups=new_groups, by=by)
        return rootogram.draw(canvas.axes(ax, rootogram.size(found)), found)

    def rootogram_table(
        self,
        *,
        new: Any = None,
        max_count: int | None = None,
        new_groups: str = "error",
        by: Any = None,
    ) -> pd.DataFrame:
        """The rootogram's bars. Unlike `Fit.frequencies`, it bins a wide range of counts."""
        fit, evidence = self._fit, self._fit.evidence(new, new_groups)
        groups = evidence.columns(by, "by")
        return rootogram.numbers(fit.posterior, evidence.rows, max_count, fit.run.seed, groups)

    def qq(
        self,
        ax: Axes | None = None,
        *,
        new: Any = None,
        level: float = 0.95,
        seed: int | None = None,
        new_groups: str = "error",
    ) -> Axes:
        """Randomized quantile residuals against normal quantiles, with a pointwise band."""
        found = self.qq_table(new=new, level=level, seed=seed, new_groups=new_groups)
        return qq.draw(canvas.axes(ax), found)

    def qq_table(
        self,
        *,
        new: Any = None,
        level: float = 0.95,
        seed: int | None = None,
        new_groups: str = "error",
    ) -> pd.DataFrame:
        """The sorted residuals under their rows' labels, the normal quantiles and the band."""
        fit = self._fit
        return qq.numbers(fit.posterior, fit.observed(new, new_groups), level, fit.seed(seed))

    def effect(
        self, term: str, ax: Axes | None = None, *, level: float = 0.95, only: Any = None
    ) -> Axes:
        """One of `Fit.terms`, on the link's scale. `Fit.effect` has the numbers.

        `only` picks `by` levels, thresholds, or a group term's coefficient. Surfaces and group
        coefficients are drawn one at a time, by default the first.
        """
        model = self._fit.model
        found = effects.Effect.of(self._fit.posterior, term, level).only(only)
        return effects.draw(canvas.axes(ax), found, model.design, model.frame)

    def baseline(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """h at average covariates. `Fit.effect("baseline")` has the numbers."""
        return self.effect("baseline", ax, level=level)

    def link(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """The model's link beside the four fixed ones, as log odds, for which logit is straight."""
        return link.draw(canvas.axes(ax), self.link_table(level=level))

    def link_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """The numbers of `link`. Each link is moved and scaled to match logit at its median."""
        return link.numbers(self._fit.posterior, level)

    def probabilities(
        self,
        covariate: str,
        ax: Axes | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        values: Sequence[Any] | None = None,
        cuts: Sequence[Any] | None = None,
        level: float = 0.95,
    ) -> Axes:
        """The outcomes' probabilities along one column, with intervals.

        Args:
            covariate: A column that the model uses.
            ax: Where to draw.
            at: Values of other columns. The rest are held at their median or commonest level,
                and groups that are not named have no effect.
            values: The covariate's points. By default its training range, or its levels.
            cuts: The highest outcome of each range: `[0, 3]` gives 0, 1–3 and 4+.
            level: The intervals' probability.
        """
        found = self.probabilities_table(covariate, at=at, values=values, cuts=cuts, level=level)
        return probabilities.draw(canvas.axes(ax), found)

    def probabilities_table(
        self,
        covariate: str,
        *,
        at: Mapping[str, Any] | None = None,
        values: Sequence[Any] | None = None,
        cuts: Sequence[Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The numbers of `probabilities`. `attrs["at"]` has the other columns' values."""
        return probabilities.numbers(self._fit, covariate, at, values, cuts, level)
