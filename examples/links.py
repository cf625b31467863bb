"""Whether terms on the link's scale recover a ratio of means, under each link.

The processes are those of `examples.rates`, with the log of the time as a covariate. In a second
design one arm has three times the other's mean. Samples are large, so the errors are mostly bias.
"""

from argparse import Namespace
from itertools import product

import numpy as np
import pandas as pd

from examples import markdown, rates
from examples.runner import Result, Task, main
from stanbdctm import Model

REPLICATIONS = None
LINKS = ("learned", "logit", "probit", "cloglog", "loglog")
DESIGNS = {
    "follow-up": ("y ~ arm + x + np.log(time)", np.exp(rates.TRUTH["arm"])),
    "threefold": ("y ~ arm + x", 3),
}


def threefold(rows: int, rate: float, size: float, random: np.random.Generator) -> pd.DataFrame:
    """Counts with the mean rate * 3^arm * exp(0.5 x), where x is a rounded normal."""
    arm, x = np.arange(rows) % 2, np.round(2 * random.normal(size=rows)) / 2
    mean = rate * 3.0**arm * np.exp(0.5 * x)
    y = random.poisson(mean if size == np.inf else mean * random.gamma(size, 1 / size, rows))
    return pd.DataFrame({"arm": arm, "x": x, "y": y})


def tasks(options: Namespace) -> list[Task]:
    """Each design, process and rate."""
    settings = product(DESIGNS, rates.SIZES, (0.3, 3))
    return [Task(str(i), errors, own) for i, own in enumerate(settings)]


def errors(random: np.random.Generator, design: str, process: str, rate: float) -> Result:
    """Each link's error in the ratio of the arms' means, in percent."""
    simulate = threefold if design == "threefold" else rates.simulate
    frame = simulate(rates.LARGE, rate, rates.SIZES[process], random)
    found = {"design": design, "process": process, "mean count": frame["y"].mean()}
    (formula, truth), frame = DESIGNS[design], frame.value_counts().reset_index(name="rows")
    for link in LINKS:
        model = Model(formula, frame, link=link, weights="rows")
        fit = model.fit(1, method="laplace", chains=1, draws=40, progress=False)
        ratio = fit.contrast({"arm": 0}, {"arm": 1}, "mean_ratio", correct=False)["mean"]["ratio"]
        found[link] = 100 * (ratio / truth - 1)
    return found


def report(results: list[Result], options: Namespace) -> list[str]:
    """The errors, and the verdict on the learned link."""
    found = pd.DataFrame(results).drop(columns="cpu_seconds")
    worst = found["learned"].abs().max()
    return [
        "# Ratios of means",
        f"The error of the ratio on {rates.LARGE:,} rows, in percent.",
        markdown.table(found, 1),
        markdown.verdicts([("Learned is within 5%", f"at worst {worst:.1f}%", worst <= 5)]),
    ]


if __name__ == "__main__":
    main("examples.links")
