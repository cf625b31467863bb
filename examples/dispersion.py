"""What cs() gains where a count's dispersion changes with a covariate, and costs where not.

z is uniform on (0, 1). "varying" is negative binomial with mean exp(1.2 + 0.8 z) and size
exp(3 - 4 z), which falls from 20 to 0.37. "shift" is the simulation's logit process.
"""

from argparse import Namespace

import numpy as np
import pandas as pd
from scipy import stats

from examples import markdown, processes
from examples.measures import fitted, health, log_score
from examples.runner import Result, Task, main
from stanbdctm import Model

REPLICATIONS = 3
TRAINING_ROWS, TEST_ROWS, CHAINS, DRAWS, SCORED_DRAWS = 1000, 20_000, 2, 200, 200
SHIFT_TERMS = ("z", "s(z)")


def simulate(process: str, rows: int, random: np.random.Generator) -> pd.DataFrame:
    """Rows of `z` and `y`, with each count's true log probability."""
    if process == "shift":
        return processes.simulate("logit", rows, random)
    z = random.random(rows)
    mean, size = np.exp(1.2 + 0.8 * z), np.exp(3 - 4 * z)
    counts = stats.nbinom(size, size / (size + mean))
    y = counts.rvs(random_state=random)
    return pd.DataFrame({"y": y, "z": z, "true_log_probability": counts.logpmf(y)})


def tasks(options: Namespace) -> list[Task]:
    """One for each process and replication."""
    return [
        Task(f"{process}-{number}", replicate, (process, options.engine))
        for number in range(options.replications)
        for process in ("varying", "shift")
    ]


def replicate(random: np.random.Generator, process: str, engine: str) -> Result:
    """Each model's log score of a test row, less that of the process itself."""
    training, test = (simulate(process, rows, random) for rows in (TRAINING_ROWS, TEST_ROWS))
    fits = []
    for term in (*SHIFT_TERMS, *(f"cs({term})" for term in SHIFT_TERMS)):
        fit = fitted(
            Model(f"y ~ {term}", training, link="logit"), random, engine, chains=CHAINS, draws=DRAWS
        )
        score = log_score(fit, test, SCORED_DRAWS) - test["true_log_probability"].mean()
        fits.append({"process": process, "term": term, "score": score} | health(fit))
    return {"fits": fits}


def report(results: list[Result], options: Namespace) -> list[str]:
    """Each model's scores, and each cs() term against the shift model that it extends."""
    fits = pd.DataFrame([fit for result in results for fit in result["fits"]])
    table = fits.groupby(["process", "term"], sort=False).agg(
        score=("score", "mean"),
        se=("score", "sem"),
        divergences=("divergences", "sum"),
        r_hat=("r_hat", "max"),
    )
    score, criteria = table["score"], []
    for term in SHIFT_TERMS:
        specific = f"cs({term})"
        share = 1 - score["varying", specific] / score["varying", term]
        loss = score["shift", term] - score["shift", specific]
        criteria += [
            (f"varying: {specific} gains 60% of what {term} lacks", f"{share:.0%}", share >= 0.6),
            (f"shift: {specific} loses at most 0.005 to {term}", f"{loss:.4f}", loss <= 0.005),
        ]
    return [
        "# Varying dispersion",
        f"Log score of a test row less the true process's, over {options.replications} "
        f"replications of {TRAINING_ROWS:,} training and {TEST_ROWS:,} test rows; "
        f"{CHAINS} chains of {DRAWS} draws.",
        markdown.table(table.reset_index(), 4),
        markdown.verdicts(criteria),
    ]


if __name__ == "__main__":
    main("examples.dispersion")
