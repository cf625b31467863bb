"""`Plots`: the figures of one fit, and their numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from stanbdctm.describe import Wording
from stanbdctm.plots import answer, canvas, diagnostics, effects, predictions
from stanbdctm.plots.predictions import DRAWS
from stanbdctm.records import Fitted

Labels = Mapping[Any, str] | None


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
        ['age', 'party', 'mean', 'sd', 'lower', 'upper', 'median']
        >>> change = fit.pairs({"age": [20, 70]}, "exceedance_ratio")
        >>> fit.plot.answer(change, Figure().subplots()).get_xscale()
        'log'
    """

    def __init__(self, fit: Fitted) -> None:
        self._fit = fit

    def __repr__(self) -> str:
        return (
            "Plots: answer(table), stacked(covariate), coefficients(), estimate(covariate), "
            "probabilities(covariate), effect(term), baseline(), link(), check(column), "
            "rootogram() and qq()."
        )

    def answer(self, table: pd.DataFrame, ax: Axes | None = None, *, labels: Labels = None) -> Axes:
        """A table from `Fit.average`, `contrast`, `slope`, `pairs` or `ratios`, or part of one.

        A dot is the mean, or for a ratio the median, on a log axis. Rows on different scales, such
        as a contrast and its two sides, get a panel each, and the first is returned.

        Args:
            table: The table.
            ax: Where to draw.
            labels: The words to show for columns, levels or rows of the summary, as in
                ``{"trt": "Treatment", "b": "Drug", ("sex", 1): "Men"}``.
        """
        panels = answer.panels(table, Wording(self._fit.design, labels))
        return answer.draw(canvas.axes(ax, answer.size(panels)), panels)

    def stacked(
        self,
        covariate: str,
        ax: Axes | None = None,
        *,
        by: str | None = None,
        cuts: Sequence[Any] | None = None,
        labels: Labels = None,
        **options: Any,
    ) -> Axes:
        """The outcomes' shares if every row had each level, as bars beside the observed shares.

        Args:
            covariate: A column that the model uses. Many numbers give the median of each third.
            ax: Where to draw.
            by: A second column, which is set in the same way and groups the bars.
            cuts: The highest outcome of each range. By default up to 60 categories stay apart.
            labels: As in `answer`.
            options: `new`, `new_groups`, `groups`, `weights`, `draws` or `correct`, as in
                `Fit.average`.
        """
        wording = Wording(self._fit.design, labels)
        table = self.stacked_table(covariate, by=by, cuts=cuts, **options)
        ax = canvas.axes(ax, predictions.stacked_size(table))
        return predictions.draw_stacked(ax, table, wording)

    def stacked_table(
        self,
        covariate: str,
        *,
        by: str | None = None,
        cuts: Sequence[Any] | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """The numbers of `stacked`: the columns of `Fit.average`, and the `observed` share."""
        return predictions.stacked_table(self._fit, covariate, by, cuts, level, **options)

    def coefficients(
        self,
        ax: Axes | None = None,
        *,
        part: str | None = None,
        only: Any = None,
        ratios: bool = True,
        level: float = 0.95,
        labels: Labels = None,
    ) -> Axes:
        """A forest plot of the coefficients, as odds, hazard or rate ratios where they are such.

        Args:
            ax: Where to draw.
            part: "main", or a further formula such as "scale". By default the first that has any.
            only: Labels of the summary's rows. A factor's name stands for all its levels.
            ratios: False keeps the scale of the summary.
            level: The intervals' probability.
            labels: As in `answer`.
        """
        table = self.coefficients_table(part=part, only=only, ratios=ratios, level=level)
        panels = [effects.forest_panel(table, Wording(self._fit.design, labels))]
        return answer.draw(canvas.axes(ax, answer.size(panels)), panels)

    def coefficients_table(
        self, *, part: str | None = None, only: Any = None, ratios: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """The numbers of `coefficients`. `attrs["scale"]` says what they are."""
        return effects.forest_table(self._fit, part, only, ratios, level)

    def estimate(
        self,
        covariate: str,
        ax: Axes | None = None,
        *,
        of: str = "mean",
        at: Any = None,
        by: str | None = None,
        within: str | None = None,
        values: Sequence[Any] | None = None,
        draws: int | None = DRAWS,
        labels: Labels = None,
        **options: Any,
    ) -> Axes:
        """A quantity on the outcome's scale along one column: `Fit.average` at each point.

        Args:
            covariate: A column that the model uses.
            ax: Where to draw.
            of: The quantity, as in `Fit.average`.
            at: Its outcome or level. A list gives a curve for each.
            by: A column that is set to each of its levels in every row, for a curve each. Many
                numbers give the median of each third.
            within: A column whose levels, or thirds, each get a curve for their own rows.
            values: The covariate's points. By default its training range, or its levels.
            draws: The most draws to use. None uses every draw, and every row too.
            labels: As in `answer`.
            options: `new`, `level`, `new_groups`, `groups` or `correct`, as in `Fit.average`. One
                row in `new` holds the other columns still.
        """
        wording = Wording(self._fit.design, labels)
        table = self.estimate_table(
            covariate, of=of, at=at, by=by, within=within, values=values, draws=draws, **options
        )
        return answer.draw(canvas.axes(ax), [predictions.estimate_panel(table, wording)])

    def estimate_table(self, covariate: str, **options: Any) -> pd.DataFrame:
        """The numbers of `estimate`, which has the same arguments. See also `attrs["rows"]`."""
        return predictions.estimate_table(self._fit, covariate, **options)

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
        table = self.check_table(column, of=of, new=new, level=level, new_groups=new_groups)
        return diagnostics.draw_check(canvas.axes(ax), table)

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
        return diagnostics.check_table(self._fit.evidence(new, new_groups), column, of, level)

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
        table = self.rootogram_table(new=new, max_count=max_count, new_groups=new_groups, by=by)
        return diagnostics.draw_rootogram(canvas.axes(ax, diagnostics.rootogram_size(table)), table)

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
        posterior, seed = fit.posterior, fit.run.seed
        return diagnostics.rootogram_table(posterior, evidence.rows, max_count, seed, groups)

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
        table = self.qq_table(new=new, level=level, seed=seed, new_groups=new_groups)
        return diagnostics.draw_qq(canvas.axes(ax), table)

    def qq_table(
        self,
        *,
        new: Any = None,
        level: float = 0.95,
        seed: int | None = None,
        new_groups: str = "error",
    ) -> pd.DataFrame:
        """The sorted residuals under their rows' labels, the normal quantiles and the band."""
        rows = self._fit.observed(new, new_groups)
        return diagnostics.qq_table(self._fit.posterior, rows, level, self._fit.seed(seed))

    def effect(
        self,
        term: str,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        only: Any = None,
        labels: Labels = None,
    ) -> Axes:
        """One of `Fit.terms`, on the link's scale. `Fit.effect` has the numbers.

        `only` picks `by` levels, thresholds, or a group term's coefficient. Surfaces and group
        coefficients are drawn one at a time, by default the first. `labels` is as in `answer`.
        """
        wording = Wording(self._fit.design, labels)
        effect = effects.Effect.of(self._fit.posterior, term, level).only(only)
        return effects.draw_effect(canvas.axes(ax), effect, self._fit.model.frame, wording)

    def baseline(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """h at average covariates. `Fit.effect("baseline")` has the numbers."""
        return self.effect("baseline", ax, level=level)

    def link(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """The model's link beside the four fixed ones, as log odds, for which logit is straight."""
        return effects.draw_link(canvas.axes(ax), self.link_table(level=level))

    def link_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """The numbers of `link`. Each link is moved and scaled to match logit at its median."""
        return effects.link_table(self._fit.posterior, level)

    def probabilities(
        self,
        covariate: str,
        ax: Axes | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        values: Sequence[Any] | None = None,
        cuts: Sequence[Any] | None = None,
        level: float = 0.95,
        labels: Labels = None,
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
            labels: As in `answer`.
        """
        wording = Wording(self._fit.design, labels)
        table = self.probabilities_table(covariate, at=at, values=values, cuts=cuts, level=level)
        return predictions.draw_probabilities(canvas.axes(ax), table, wording)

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
        return predictions.probabilities_table(self._fit, covariate, at, values, cuts, level)
