"""The paper's forest analysis: partial proportional odds, with tree and spatial effects."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from examples import markdown
from examples.measures import fitted, health, report_page
from examples.runner import Result, Task, main
from stanbdctm import InputError, Model, read_table

REPLICATIONS = None
FORMULA = "grade ~ cs(s(canopyd)) + te(x, y) + (1 | id)"
GRADES = ["none", "weak", "severe"]
PAPER_TREE_VARIANCE = 2.42


def add_options(parser: ArgumentParser) -> None:
    """`--data`."""
    about = "forest.csv, from github.com/manucarl/bdctm_showcase"
    parser.add_argument("--data", type=Path, required=True, help=about)


def tasks(options: Namespace) -> list[Task]:
    """The one fit."""
    frame = read_table(options.data)
    if "defol" not in frame:
        raise InputError(f"{options.data} has no column defol, so it is not the forest survey.")
    grade = pd.cut(frame["defol"], [0, 12.5, 50, np.inf], right=False, labels=GRADES)
    model = Model(FORMULA, frame.assign(grade=grade), family="ordinal")
    return [Task("forest", analyse, (model, options.engine))]


def analyse(random: np.random.Generator, model: Model, engine: str) -> Result:
    """The summary, the spread of the trees' effects, and the report."""
    fit = fitted(model, random, engine)
    return health(fit) | {
        "summary": fit.summary().reset_index(names="quantity").to_dict("list"),
        "tree_variance": fit.effect("(1 | id)")["mean"].var(),
        "files": {"forest.html": report_page(fit)},
    }


def report(results: list[Result], options: Namespace) -> list[str]:
    """The summary, and the sampler's health."""
    (fit,) = results
    return [
        "# Forest health",
        f"`{FORMULA}`, at the defaults. The figures are in forest.html.",
        markdown.table(pd.DataFrame(fit["summary"]).round({"ess_bulk": 0, "ess_tail": 0})),
        f"The trees' posterior mean effects have variance {fit['tree_variance']:.2f}. "
        f"The paper, with its own priors, has {PAPER_TREE_VARIANCE}.",
        markdown.verdicts(
            [
                ("No divergence", str(fit["divergences"]), fit["divergences"] == 0),
                ("R-hat is at most 1.01", f"{fit['r_hat']:.3f}", fit["r_hat"] <= 1.01),
            ]
        ),
    ]


if __name__ == "__main__":
    main("examples.forest")
