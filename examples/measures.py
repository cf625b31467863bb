"""What several studies measure on a fit."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from stanbdctm import Fit, Model
from stanbdctm.posterior.observations import log_mean_exp
from stanbdctm.records import record_of


def fitted(model: Model, random: np.random.Generator, engine: str, **options: int) -> Fit:
    """A fit without a progress bar, seeded from the task's stream."""
    return model.fit(int(random.integers(2**31)), engine=engine, progress=False, **options)


def log_score(fit: Fit, new: pd.DataFrame, draws: int) -> float:
    """The mean log score of a row: `fit.score`'s, without the cost of the other scores."""
    blocks = record_of(fit).observed(new).log_likelihood(record_of(fit).thinned(draws))
    return float(sum(log_mean_exp(log).sum() for _, log in blocks) / len(new))


def health(fit: Fit) -> dict[str, float]:
    """The divergences, the largest R-hat and the smallest bulk effective sample size."""
    summary = fit.summary()
    return {
        "divergences": fit.divergences,
        "r_hat": float(summary["r_hat"].max(skipna=False)),
        "ess": float(summary["ess_bulk"].min(skipna=False)),
    }


def report_page(fit: Fit) -> str:
    """The fit's HTML report as text, since a worker may not see the study's folder."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        fit.report(path)
        return path.read_text(encoding="utf-8")
