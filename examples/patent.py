"""The paper's patent analysis: four models and their zero-inflated rivals.

Each is fitted with eight covariates and with three.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from examples import markdown
from examples.measures import fitted, health, report_page
from examples.runner import Result, Task, main
from stanbdctm import InputError, Model, cross_validate, read_table

REPLICATIONS = None
ROWS = 4805
NUMBERS = ["ncountry", "year", "nclaims"]
DUMMIES = ["opp", "biopharm", "ustwin", "patus", "patgsgr"]
FOLDS, FOLD_CHAINS, FOLD_DRAWS = 10, 2, 200
SCORES = ["log", "quadratic", "spherical"]
PAPER = {
    "hurdle-smooth": (-8044.69, -3427.77, 2543.44),
    "smooth": (-8110.94, -3440.52, 2533.98),
    "hurdle-linear": (-8091.47, -3438.87, 2534.39),
    "linear": (-8119.67, -3444.53, 2530.84),
}
RIVALS = {"zero-inflated-poisson": "poisson", "zero-inflated-negbinomial": "negbinomial"}
"""The paper fits these too, but gives no scores for them."""


def add_options(parser: ArgumentParser) -> None:
    """`--data`."""
    about = "patent.csv, from github.com/manucarl/bdctm_showcase"
    parser.add_argument("--data", type=Path, required=True, help=about)


def model_of(name: str, covariates: int, frame: pd.DataFrame) -> Model:
    """One of the paper's models."""
    terms = [f"s({x})" if "smooth" in name else x for x in NUMBERS]
    predictor = "~ " + " + ".join(terms + DUMMIES[: covariates - len(NUMBERS)])
    if name in RIVALS:
        return Model(f"ncit {predictor}", frame, RIVALS[name], inflation=predictor)
    return Model(
        f"ncit {predictor}", frame, link="logit", hurdle=predictor if "hurdle" in name else None
    )


def tasks(options: Namespace) -> list[Task]:
    """For each model, its cross-validation and its fit of all rows. The slowest come first."""
    frame, found = read_table(options.data), []
    if len(frame) != ROWS:
        raise InputError(f"The paper's sums are over {ROWS:,} patents, not {len(frame):,}.")
    for name in [*PAPER, *RIVALS]:
        for covariates in (8, 3):
            shared = (name, covariates, model_of(name, covariates, frame), options.engine)
            found.append(Task(f"{name}-{covariates}-folds", validate, (*shared, options.seed)))
            found.append(Task(f"{name}-{covariates}-whole", fit_whole, shared))
    return found


def validate(
    _: np.random.Generator, name: str, covariates: int, model: Model, engine: str, seed: int
) -> Result:
    """The held-out scores. The study's own seed gives every model the same folds."""
    settings = {"chains": FOLD_CHAINS, "draws": FOLD_DRAWS, "engine": engine}
    found = cross_validate(model, FOLDS, seed, progress=False, **settings)
    return found.scores.to_dict() | {
        "model": name,
        "covariates": covariates,
        "log_se": found.se["log"],
        "held_out": found.pointwise["log"].to_numpy(),
        "fold_divergences": found.folds["divergences"].sum(),
    }


def fit_whole(
    random: np.random.Generator, name: str, covariates: int, model: Model, engine: str
) -> Result:
    """PSIS-LOO. With all covariates the fit has the default length, and a report."""
    complete = covariates == len(NUMBERS + DUMMIES)
    fit = fitted(model, random, engine, **({} if complete else {"chains": 2, "draws": 500}))
    loo = fit.loo()
    return health(fit) | {
        "loo": loo.elpd,
        "loo_se": loo.se,
        "left_out": loo.pointwise["elpd"].to_numpy(),
        "pareto_k": loo.pointwise["pareto_k"].max(),
        "files": {f"{name}.html": report_page(fit)} if complete else {},
    }


def report(results: list[Result], options: Namespace) -> list[str]:
    """The scores beside the paper's, PSIS-LOO beside the folds, and the verdicts."""
    models = [folds | whole for folds, whole in zip(results[::2], results[1::2], strict=True)]
    scores, estimates, criteria, agreed = [], [], [], []
    for name in [*RIVALS, *reversed(PAPER)]:
        paper_row = dict(zip(SCORES, PAPER.get(name, ()), strict=False))
        if paper_row:
            scores.append({"model": name, "covariates": "the paper's"} | paper_row)
        for own in (model for model in models if model["model"] == name):
            label = {"model": name, "covariates": own["covariates"]}
            scores.append(label | {score: own[score] for score in SCORES})
            paired = np.subtract(own["left_out"], own["held_out"])
            agreed.append(abs(paired.sum()) <= min(own["log_se"], own["loo_se"]))
            estimates.append(
                label
                | {
                    "10-fold": f"{own['log']:.1f} ({own['log_se']:.1f})",
                    "PSIS-LOO": f"{own['loo']:.1f} ({own['loo_se']:.1f})",
                    "difference": f"{paired.sum():.1f} ({paired.std() * len(paired) ** 0.5:.1f})",
                    "largest k": own["pareto_k"],
                    "R-hat": own["r_hat"],
                    "divergences": own["divergences"],
                    "divergences in folds": own["fold_divergences"],
                }
            )
            if paper_row and own["covariates"] == len(NUMBERS + DUMMIES):
                gains = [own[score] - paper_row[score] for score in SCORES]
                what = f"{name}, eight covariates: all three scores reach the paper's"
                criteria.append((what, ", ".join(f"{g:+.1f}" for g in gains), min(gains) >= 0))
    what = "PSIS-LOO and 10-fold differ by less than the standard error of either"
    return [
        "# Patent citations",
        f"Sums over {FOLDS} folds, each fitted with {FOLD_CHAINS} chains of {FOLD_DRAWS} draws. "
        "Larger is better.",
        markdown.table(pd.DataFrame(scores), 2),
        "Log scores with standard errors; that of the difference is paired by row.",
        markdown.table(pd.DataFrame(estimates)),
        "With eight covariates, the log score less that of the zero-inflated negative binomial.",
        markdown.table(_leads(models)),
        markdown.verdicts([*criteria, (what, f"{sum(agreed)} of {len(agreed)}", all(agreed))]),
    ]


def _leads(models: list[Result]) -> pd.DataFrame:
    """Each model's lead over the best rival, with its standard error, paired by row."""
    complete = [model for model in models if model["covariates"] == len(NUMBERS + DUMMIES)]
    held_out = pd.DataFrame({model["model"]: model["held_out"] for model in complete})
    rival = held_out.pop("zero-inflated-negbinomial")
    leads = held_out.sub(rival, axis=0)
    found = pd.DataFrame({"lead": leads.sum(), "se": leads.std() * len(leads) ** 0.5})
    return found.rename_axis("model").reset_index()


if __name__ == "__main__":
    main("examples.patent")
