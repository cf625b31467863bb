"""Whether effects on the mean recover rate ratios, under each link.

Counts are Poisson or negative binomial, with the mean rate * time * exp(0.4 arm + 0.3 x). The
second arm is followed twice as long. Large samples show each link's bias, and small ones the
coverage of its intervals.
"""

from argparse import Namespace
from itertools import product

import numpy as np
import pandas as pd

from examples import markdown
from examples.measures import fitted
from examples.runner import Result, Task, main
from stanbdctm import Model

REPLICATIONS = 200
TRUTH = pd.Series({"arm": 0.4, "x": 0.3})
LARGE, SMALL = 400_000, 100
SIZES = {"Poisson": np.inf, "negative binomial, size 5": 5, "negative binomial, size 0.7": 0.7}
LINKS = ("learned", "cloglog", "probit", "logit", "loglog", "aranda-ordaz")


def simulate(rows: int, rate: float, size: float, random: np.random.Generator) -> pd.DataFrame:
    """The covariates, the time of exposure and the count."""
    arm, x = random.integers(2, size=rows), random.integers(-2, 3, size=rows) / 1.4
    time = random.integers(1, 4, size=rows) * (1 + arm)
    mean = rate * time * np.exp(TRUTH["arm"] * arm + TRUTH["x"] * x)
    y = random.poisson(mean if size == np.inf else mean * random.gamma(size, 1 / size, rows))
    return pd.DataFrame({"arm": arm, "x": x, "time": time, "y": y})


def tasks(options: Namespace) -> list[Task]:
    """A large sample of each process at two rates, and small ones of the processes in turn."""
    large = [Task(f"large-{i}", bias, own) for i, own in enumerate(product(SIZES, (0.3, 3)))]
    turns = [list(SIZES)[n % len(SIZES)] for n in range(options.replications)]
    return large + [Task(str(n), cover, (own, options.engine)) for n, own in enumerate(turns)]


def bias(random: np.random.Generator, process: str, rate: float) -> Result:
    """Each link's larger error in the two rate ratios, in percent."""
    frame, found = simulate(LARGE, rate, SIZES[process], random), {}
    frame = frame.value_counts().reset_index(name="rows")
    for link in LINKS:
        model = Model("y ~ arm + x", frame, link=link, weights="rows", exposure="time")
        fit = model.fit(1, method="laplace", chains=1, draws=200, progress=False)
        errors = 100 * np.expm1(fit.summary()["mean"][TRUTH.index] - TRUTH)
        found[link] = max(errors, key=abs)
    return {"process": process, "mean count": np.average(frame["y"], weights=frame["rows"])} | found


def cover(random: np.random.Generator, process: str, engine: str) -> Result:
    """Whether the 95% interval for the arms holds the truth, under the first four links."""
    frame, covered = simulate(SMALL, 1, SIZES[process], random), {}
    for link in LINKS[:4]:
        model = Model("y ~ arm + x", frame, link=link, exposure="time")
        row = fitted(model, random, engine, chains=1, draws=500).summary().loc["arm"]
        covered[link] = bool(row["lower"] < TRUTH["arm"] < row["upper"])
    return {"process": process, "covered": covered}


def report(results: list[Result], options: Namespace) -> list[str]:
    """The errors, the coverage, and the verdicts for the default link."""
    errors = pd.DataFrame([result for result in results if "covered" not in result])
    errors = errors.drop(columns="cpu_seconds")
    small = pd.DataFrame(
        [{"process": r["process"], **r["covered"]} for r in results if "covered" in r]
    )
    worst, covered = errors[LINKS[0]].abs().max(), small[LINKS[0]].mean()
    coverage = pd.concat([small, small.assign(process="all")]).groupby("process", sort=False).mean()
    criteria = [
        ("Rate ratios are within 3% on large samples", f"at worst {worst:.1f}%", worst <= 3),
        ("95% intervals cover in 90% of small samples", f"{covered:.1%}", covered >= 0.9),
    ]
    return [
        "# Rate ratios",
        f"The larger error of two rate ratios on {LARGE:,} rows, in percent.",
        markdown.table(errors, 1),
        f"Coverage in {len(small)} samples of {SMALL} rows.",
        markdown.table(coverage.reset_index(), 2),
        markdown.verdicts(criteria),
    ]


if __name__ == "__main__":
    main("examples.rates")
