"""The paper's simulation: five processes, three links, against Poisson and negative binomial."""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.discrete.discrete_model import NegativeBinomial, Poisson

from examples import markdown, processes
from examples.measures import fitted, health, log_score
from examples.runner import Result, Task, main
from stanbdctm import Model

REPLICATIONS = 100
TRAINING_ROWS, TEST_ROWS, SCORED_DRAWS = 250, 750, 400
LINKS = ["logit", "probit", "cloglog"]


def tasks(options: Namespace) -> list[Task]:
    """One for each process and replication."""
    return [
        Task(f"{process.replace(' ', '-')}-{number}", replicate, (process, options.engine))
        for number in range(options.replications)
        for process in processes.PROCESSES
    ]


def replicate(random: np.random.Generator, process: str, engine: str) -> Result:
    """Each model's log score of a test row, less that of the process itself."""
    training, test = (processes.simulate(process, n, random) for n in (TRAINING_ROWS, TEST_ROWS))
    scores, fits = family_scores(training, test), []
    for link in LINKS:
        fit = fitted(Model("y ~ z", training, link=link), random, engine)
        scores[link] = log_score(fit, test, SCORED_DRAWS)
        fits.append(health(fit) | {"process": process, "link": link})
    truth = test["true_log_probability"].mean()
    return {"process": process, "scores": {k: v - truth for k, v in scores.items()}, "fits": fits}


def family_scores(training: pd.DataFrame, test: pd.DataFrame) -> dict[str, float]:
    """The mean log scores of the two maximum likelihood fits."""
    y, x, new = training["y"].to_numpy(), *(np.vander(t["z"], 2) for t in (training, test))
    poisson = Poisson(y, x).fit(disp=0).params
    with warnings.catch_warnings():
        # Without overdispersion the maximum is at alpha = 0, where statsmodels complains.
        warnings.simplefilter("ignore")
        fit = NegativeBinomial(y, x).fit([*poisson, 0.1], method="nm", maxiter=2000, disp=0)
    mean, size = np.exp(new @ fit.params[:2]), 1 / max(fit.params[2], 1e-8)
    return {
        "poisson": stats.poisson.logpmf(test["y"], np.exp(new @ poisson)).mean(),
        "negative binomial": stats.nbinom.logpmf(test["y"], size, size / (size + mean)).mean(),
    }


def report(results: list[Result], options: Namespace) -> list[str]:
    """Mean scores, the sampler's health, and the verdicts."""
    scores = pd.DataFrame([r["scores"] for r in results], [r["process"] for r in results])
    rows, criteria = [], []
    for process in processes.PROCESSES:
        own = scores.loc[process]
        rows.append({"process": process} | {model: _estimate(own[model]) for model in own})
        if process in LINKS:
            gain = own[process] - own["negative binomial"]
            what = f"{process} process: its link beats the negative binomial"
            criteria.append((what, _estimate(gain), gain.mean() > 0))
        else:
            best = own[LINKS].mean().idxmax()
            gain = own[best] - own[process]
            what = f"{process} process: the best link is within 0.02 of the true family"
            criteria.append((what, f"{_estimate(gain)}, {best}", gain.mean() >= -0.02))
    fits = pd.DataFrame([fit for result in results for fit in result["fits"]])
    clean = (fits["divergences"] == 0) & (fits["r_hat"] <= 1.01)
    measured = (
        f"{clean.sum()} of {len(fits)}; {(fits['divergences'] > 0).sum()} with divergences, "
        f"largest R-hat {fits['r_hat'].max():.3f}"
    )
    what = "98% of fits have no divergence and R-hat at most 1.01"
    shares = fits.assign(clean=clean).pivot_table("clean", "process", "link", sort=False)
    return [
        "# Simulation",
        f"Log score of a test row less the true process's: mean (standard error) over "
        f"{options.replications} replications of {TRAINING_ROWS} training and {TEST_ROWS} test "
        f"rows. Fits use the defaults, and are scored on {SCORED_DRAWS} draws.",
        markdown.table(pd.DataFrame(rows)),
        "The share of fits with no divergence and R-hat at most 1.01:",
        markdown.table(shares.reset_index(), 2),
        markdown.verdicts([*criteria, (what, measured, clean.mean() >= 0.98)]),
    ]


def _estimate(values: pd.Series) -> str:
    return f"{values.mean(skipna=False):.4f} ({values.sem():.4f})"


if __name__ == "__main__":
    main("examples.simulation")
