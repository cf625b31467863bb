"""Whether forecasts from `ar()` cover the future as often as they say.

Counts are Poisson or negative binomial around a latent autoregression, with a covariate. Each
series is fitted on its first times, and forecast for the rest. Counts are whole numbers, so one at
an end of an interval counts as covered in part, by the randomized probability integral transform.
"""

from argparse import Namespace
from itertools import product

import numpy as np
import pandas as pd
from scipy import signal

from examples import markdown
from examples.measures import fitted
from examples.runner import Result, Task, main
from stanbdctm import Model

REPLICATIONS = 200
PAST, HORIZONS = 100, (1, 3, 12, 48)
SD, SIZE = 0.5, 10
SETTINGS = list(product(("poisson", "negbinomial", "count"), (0.5, 0.9)))


def simulate(rho: float, size: float, random: np.random.Generator) -> pd.DataFrame:
    """The time, a covariate and the count."""
    shocks, x = random.normal(size=(2, PAST + max(HORIZONS)))
    shocks[1:] *= np.sqrt(1 - rho**2)
    mean = 8 * np.exp(0.3 * x + SD * signal.lfilter([1], [1, -rho], shocks))
    y = random.poisson(mean if size == np.inf else mean * random.gamma(size, 1 / size, len(x)))
    return pd.DataFrame({"t": np.arange(1, len(x) + 1), "x": x, "y": y})


def tasks(options: Namespace) -> list[Task]:
    """The families and the correlations in turn."""
    return [
        Task(str(n), forecast, (*SETTINGS[n % len(SETTINGS)], options.engine))
        for n in range(options.replications)
    ]


def forecast(random: np.random.Generator, family: str, rho: float, engine: str) -> Result:
    """At each horizon, the chance that the count's transform lies from 0.05 to 0.95."""
    frame = simulate(rho, np.inf if family == "poisson" else SIZE, random)
    fit = fitted(Model("y ~ x + ar(t)", frame[:PAST], family), random, engine, chains=1, draws=300)
    future = frame[frame["t"].isin(PAST + np.array(HORIZONS))]
    y, rows = future["y"].to_numpy(), np.arange(len(future))
    below = np.pad(fit.predict(future).cdf(int(y.max())).to_numpy(), ((0, 0), (1, 0)))
    low, high = below[rows, y], below[rows, y + 1]
    inside = (high.clip(0.05, 0.95) - low.clip(0.05, 0.95)) / np.maximum(high - low, 1e-300)
    return {"family": family} | {f"{h} ahead": own for h, own in zip(HORIZONS, inside, strict=True)}


def report(results: list[Result], options: Namespace) -> list[str]:
    """The coverage by family and horizon, and the verdict."""
    found = pd.DataFrame(results).drop(columns="cpu_seconds")
    coverage = pd.concat([found, found.assign(family="all")]).groupby("family", sort=False).mean()
    whole = coverage.loc["all"]
    measured, met = f"{whole.min():.1%} to {whole.max():.1%}", whole.between(0.85, 0.95).all()
    return [
        "# Forecasts",
        f"The coverage of 90% intervals in {len(found)} series of {PAST} times.",
        markdown.table(coverage.reset_index(), 2),
        markdown.verdicts([("At each horizon 85 to 95% are covered", measured, met)]),
    ]


if __name__ == "__main__":
    main("examples.series")
