"""Whether the ordinal family, used as a rank regression, covers a strong and a weak slope.

The response is exp((slope * x + a logistic error) / 4), so every value is distinct.
"""

from argparse import Namespace

import numpy as np
import pandas as pd

from examples import markdown
from examples.measures import fitted
from examples.runner import Result, Task, main
from stanbdctm import Model

REPLICATIONS = 200
ROWS, SLOPES = 60, (6, 1)


def simulate(rows: int, slope: float, random: np.random.Generator) -> pd.DataFrame:
    """A standard normal x, and the measurement."""
    x = random.normal(size=rows)
    return pd.DataFrame({"x": x, "y": np.exp((slope * x + random.logistic(size=rows)) / 4)})


def tasks(options: Namespace) -> list[Task]:
    """One for each slope and replication."""
    runs = [(slope, n) for slope in SLOPES for n in range(options.replications)]
    return [Task(f"{slope}-{n}", replicate, (slope, options.engine)) for slope, n in runs]


def replicate(random: np.random.Generator, slope: float, engine: str) -> Result:
    """The estimate, and whether its 95% interval holds the truth."""
    model = Model("y ~ x", simulate(ROWS, slope, random), "ordinal")
    row = fitted(model, random, engine, chains=1, draws=500).summary().loc["x"]
    covered = bool(row["lower"] < slope < row["upper"])
    return {"slope": slope, "mean estimate": row["mean"], "coverage": covered}


def report(results: list[Result], options: Namespace) -> list[str]:
    """A row for each slope, and the verdict."""
    found = pd.DataFrame(results).groupby("slope", sort=False).mean()
    error = np.sqrt(0.95 * 0.05 / options.replications)
    least = found["coverage"].min()
    criterion = "Coverage is within two standard errors of 95%, or above"
    return [
        "# Many distinct values",
        f"{options.replications} replications of {ROWS} rows.",
        markdown.table(found.reset_index()),
        markdown.verdicts([(criterion, f"at least {least:.1%}", least >= 0.95 - 2 * error)]),
    ]


if __name__ == "__main__":
    main("examples.ranks")
