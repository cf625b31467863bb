"""The rate model where it is hardest: an effect for each row, and exposures far beyond the data.

Disease maps have 30 to 300 regions, with Poisson counts around expected ones of any size. Each is
fitted at the defaults and as a Poisson regression. Then counts with a short exposure are fitted,
and their prediction intervals for far longer ones are held against the true distribution.
"""

from argparse import Namespace
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from examples import markdown
from examples.measures import fitted, health
from examples.runner import Result, Task, main
from stanbdctm import Model

REPLICATIONS = 20
MAPS = list(product((1, 5, 30, 200), (0.1, 0.3, 0.6), (100, 30, 300)))
"""The typical expected count, the sd of the regions' effects, and the number of regions."""

PROCESSES = list(product((0.7, 1.5, 5, 1e6), (0.5, 2, 20)))
"""A negative binomial's size, of which the last is a Poisson, and the rate."""

LONGER = (10, 100)


def disease_map(
    typical: float, sd: float, regions: int, random: np.random.Generator
) -> pd.DataFrame:
    """A row for each region. The log relative risk rises by 0.3 with x."""
    x, expected = random.normal(size=regions), typical * random.lognormal(0, 0.8, regions)
    y = random.poisson(expected * np.exp(0.3 * x + random.normal(0, sd, regions)))
    return pd.DataFrame({"region": np.arange(regions), "x": x, "expected": expected, "y": y})


def tasks(options: Namespace) -> list[Task]:
    """As many maps as replications, and as many fits of each four processes."""
    numbers = range(options.replications)
    maps = [Task(f"map-{n}", compare, (*MAPS[7 * n % len(MAPS)], options.engine)) for n in numbers]
    turns = enumerate(PROCESSES * -(-options.replications // 4))
    return maps + [Task(f"exposure-{n}", cover, (*own, options.engine)) for n, own in turns]


def compare(
    random: np.random.Generator, typical: float, sd: float, regions: int, engine: str
) -> Result:
    """The default fit's health, and its distance from the Poisson fit in that one's sd."""
    frame = disease_map(typical, sd, regions, random)
    own, poisson = (
        fitted(Model("y ~ x + (1 | region)", frame, **options, exposure="expected"), random, engine)
        for options in ({"link": "cloglog"}, {"family": "poisson"})
    )
    ours, theirs = own.summary(), poisson.summary()
    distance = (ours["mean"] - theirs["mean"]) / theirs["sd"]
    risks = [fit.effect("(1 | region)")["mean"] for fit in (own, poisson)]
    return (
        {"expected": typical, "sd": sd, "regions": regions}
        | health(own)
        | {
            "x": distance["x"],
            "sd(1 | region)": distance["sd(1 | region)"],
            "correlation": np.corrcoef(risks)[0, 1],
        }
    )


def cover(random: np.random.Generator, size: float, rate: float, engine: str) -> Result:
    """The true probability of 95% prediction intervals, and their width relative to the truth's."""
    time = random.uniform(0.5, 1, 500)
    frame = {"time": time, "y": random.negative_binomial(size, size / (size + rate * time))}
    fit = fitted(
        Model("y ~ 1", frame, link="cloglog", exposure="time"), random, engine, chains=1, draws=300
    )
    predicted, found = fit.predict({"time": LONGER}), {}
    for times, low, high in zip(
        LONGER, predicted.quantile(0.025), predicted.quantile(0.975), strict=True
    ):
        truth = stats.nbinom(size, size / (size + rate * times))
        found[f"coverage at {times}"] = truth.cdf(high) - truth.cdf(low - 1)
        found[f"width at {times}"] = (high - low) / np.ptp(truth.interval(0.95))
    return {"size": "Poisson" if size > 1000 else str(size), "rate": rate} | found


def report(results: list[Result], options: Namespace) -> list[str]:
    """A row for each map and each process, and the verdicts."""
    maps, exposures = (
        pd.DataFrame([r for r in results if key in r]).drop(columns="cpu_seconds")
        for key in ("regions", "rate")
    )
    exposures = exposures.groupby(["size", "rate"], sort=False).mean().reset_index()
    sound = (maps["divergences"] == 0) & (maps["r_hat"] <= 1.01)
    far, least = maps["x"].abs().max(), exposures["coverage at 10"].min()
    criteria = [
        ("Every map converges", f"{sound.sum()} of {len(maps)}", sound.all()),
        ("The effect of x is within half an sd of the Poisson's", f"at most {far:.2f}", far < 0.5),
        ("Intervals at ten times the exposure cover 88%", f"at least {least:.1%}", least >= 0.88),
    ]
    return [
        "# Disease maps and long exposures",
        "Estimates less the Poisson fit's, in its sd, and the correlation of the regions' effects.",
        markdown.table(maps, 2),
        "95% prediction intervals at 10 and 100 times the longest exposure of 500 training rows.",
        markdown.table(exposures, 2),
        markdown.verdicts(criteria),
    ]


if __name__ == "__main__":
    main("examples.maps")
