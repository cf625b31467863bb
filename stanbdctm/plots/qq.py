"""Randomized quantile residuals against the quantiles of the standard normal distribution."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from stanbdctm.arguments import probability
from stanbdctm.checks.observations import Observations
from stanbdctm.checks.residuals import quantile_residuals
from stanbdctm.plots import canvas, thinning
from stanbdctm.posterior.draws import Posterior


def numbers(posterior: Posterior, rows: Observations, level: float, seed: int) -> pd.DataFrame:
    """The sorted residuals, with the median and an interval of each normal order statistic."""
    tail = (1 - probability(level, "level")) / 2
    rows, rows_note = thinning.sampled(rows, seed)
    posterior, draws_note = thinning.thinned(posterior, thinning.affordable(posterior, len(rows)))
    found = quantile_residuals(posterior, rows, seed).sort_values(kind="stable").to_frame()
    rank = np.arange(1.0, len(found) + 1)
    for name, p in (("theoretical", 0.5), ("lower", tail), ("upper", 1 - tail)):
        found[name] = special.ndtri(special.betaincinv(rank, rank[::-1], p))
    found.attrs = {"rows": rows_note, "draws": draws_note}
    return found


def draw(ax: Axes, found: pd.DataFrame) -> Axes:
    """The residuals over the band in which each would lie if the model were right."""
    residual, x, lower, upper = found[["residual", "theoretical", "lower", "upper"]].to_numpy().T
    kept = np.union1d(canvas.distinct_places(x, cells=600), [len(x) - 1])
    ax.fill_between(x[kept], lower[kept], upper[kept], color=canvas.GREY, alpha=0.2, lw=0)
    ax.plot(x[[0, -1]], x[[0, -1]], color=canvas.RED, lw=1)
    finite = np.flatnonzero(np.isfinite(residual))
    if len(finite):
        kept = finite[canvas.distinct_places(x[finite], residual[finite], cells=600)]
        ax.plot(x[kept], residual[kept], "o", color=canvas.BLUE, ms=3, mew=0)
    lost = len(x) - len(finite)
    canvas.name_axes(ax, "Standard normal quantile", "Quantile residual")
    canvas.remark(ax, found.attrs["rows"], f"{lost:,} infinite, not shown" if lost else "")
    return ax
