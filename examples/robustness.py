"""How often a fit at the defaults raises a sampler warning, on 80 rows drawn from the prior.

The tables are the calibration's, but each model is learned from its own table, as a user's is.
"""

from argparse import ArgumentParser, Namespace

import numpy as np
import pandas as pd

from examples import markdown, runner
from examples.calibration import simulate
from examples.calibration.cases import CASES, ROWS, covariates, design_of
from examples.measures import fitted, health
from examples.runner import Result, Task
from stanbdctm import InputError, Model

REPLICATIONS = 100
MOST_WARNED = 0.02
SHIFTED = "shifted"
"""One plus a negative binomial, fitted as truncated. No model of that kind is true."""


def add_options(parser: ArgumentParser) -> None:
    """`--cases`."""
    parser.add_argument("--cases", nargs="+", choices=[*CASES, SHIFTED], help="by default all")


def tasks(options: Namespace) -> list[Task]:
    """One for each case and replication."""
    return [
        Task(f"{case}-{number}", replicate, (case, options.engine))
        for number in range(options.replications)
        for case in dict.fromkeys(options.cases or [*CASES, SHIFTED])
    ]


def drawn_model(case: str, random: np.random.Generator) -> tuple[Model, int]:
    """A model, and how many tables it refused first, such as a hurdle's with no zero."""
    if case == SHIFTED:
        frame = covariates()
        y = 1 + random.negative_binomial(2, 2 / (2 + np.exp(1 + frame["x"] / 2)))
        return Model("y ~ x", frame.assign(y=y), truncate=1), 0
    refused = 0
    while True:
        try:
            return Model(data=simulate(design_of(case), random)[1], **CASES[case]), refused
        except InputError:
            refused += 1


def replicate(random: np.random.Generator, case: str, engine: str) -> Result:
    """One fit's health."""
    model, refused = drawn_model(case, random)
    fit = fitted(model, random, engine)
    return {"case": case, "refused": refused, "problems": list(fit.problems)} | health(fit)


def report(results: list[Result], options: Namespace) -> list[str]:
    """A row for each case, and the verdict."""
    table = pd.DataFrame(
        {
            "case": case,
            "fits": len(own),
            "tables refused": own["refused"].sum(),
            "with a warning": own["problems"].map(bool).sum(),
            "with a divergence": (own["divergences"] > 0).sum(),
            "least ESS": f"{own['ess'].min():.0f}",
            "median CPU-seconds": own["cpu_seconds"].median(),
        }
        for case, own in pd.DataFrame(results).groupby("case", sort=False)
    )
    met = table["with a warning"] <= MOST_WARNED * table["fits"]
    claim = f"At most {MOST_WARNED:.0%} of each case's fits warn"
    return [
        "# Sampler warnings at the defaults",
        f"{ROWS} rows.",
        markdown.table(table, 1),
        markdown.verdicts([(claim, f"{met.sum()} of {len(met)} cases", met.all())]),
    ]


if __name__ == "__main__":
    runner.main("examples.robustness")
