"""Whether spike-and-slab priors tell three real terms from five null ones.

Five ordered grades follow proportional odds with the shift 0.4 x1 + 0.8 d1 + 0.6 sin(pi z1).
The x are standard normal, the d are fair coins, the z are uniform on (-1, 1), and f has three
equally likely levels. All are independent.
"""

from argparse import Namespace

import numpy as np
import pandas as pd

from examples import markdown
from examples.measures import fitted, health
from examples.runner import Result, Task, main
from stanbdctm import Model
from stanbdctm.posterior.summary import r_hat
from stanbdctm.records import record_of

REPLICATIONS = 50
ROWS, CHAINS, DRAWS = 1000, 2, 500
REAL = ["x1", "d1", "s(z1)"]
NULL = ["x2", "d2", "f", "s(z2)", "s(z3)"]


def simulate(random: np.random.Generator) -> pd.DataFrame:
    """The covariates and the grade `y`."""
    frame = pd.DataFrame(
        {name: random.normal(size=ROWS) for name in ("x1", "x2")}
        | {name: random.integers(2, size=ROWS) for name in ("d1", "d2")}
        | {name: random.uniform(-1, 1, ROWS) for name in ("z1", "z2", "z3")}
        | {"f": random.choice(["a", "b", "c"], ROWS)}
    )
    shift = 0.4 * frame["x1"] + 0.8 * frame["d1"] + 0.6 * np.sin(np.pi * frame["z1"])
    latent = shift + random.logistic(size=ROWS)
    return frame.assign(y=np.searchsorted([-1.1, 0, 0.8, 1.9], latent))


def tasks(options: Namespace) -> list[Task]:
    """One for each replication."""
    return [Task(str(n), replicate, (options.engine,)) for n in range(options.replications)]


def replicate(random: np.random.Generator, engine: str) -> Result:
    """Each term's inclusion probability, and how well the chains agree on it."""
    model = Model("y ~ " + " + ".join(REAL + NULL), simulate(random), "ordinal", select=True)
    fit = fitted(model, random, engine, chains=CHAINS, draws=DRAWS)
    draws, terms = record_of(fit).posterior.draws, record_of(model).design.shift
    by_chain = np.array([term.inclusion(draws).reshape(CHAINS, -1).mean(axis=1) for term in terms])
    return health(fit) | {
        "inclusion": fit.inclusion()["shift"].to_dict(),
        "scale_r_hat": max(r_hat(draws[f"{term.name}_sd"].reshape(CHAINS, -1)) for term in terms),
        "spread": np.ptp(by_chain, axis=1).max(),
    }


def report(results: list[Result], options: Namespace) -> list[str]:
    """Each term's rate, and the verdicts. A replication is right only if all its terms are."""
    fits = pd.DataFrame(results)
    inclusion = pd.DataFrame(list(fits["inclusion"]))[REAL + NULL]
    right = pd.concat([inclusion[REAL] > 0.9, inclusion[NULL] < 0.5], axis=1)
    table = pd.DataFrame(
        {
            "truth": pd.Series({term: "real" if term in REAL else "null" for term in right}),
            "median inclusion": inclusion.median(),
            "smallest": inclusion.min(),
            "largest": inclusion.max(),
            "share right": right.mean(),
        }
    )
    whole, largest = right.all(axis=1), fits[["r_hat", "scale_r_hat"]].max(axis=1, skipna=False)
    agreed = largest <= 1.05
    criteria = [
        (
            "In 90% of replications, all real terms are above 0.9 and all null ones below 0.5",
            f"{whole.sum()} of {len(whole)}; {right.to_numpy().mean():.1%} of single terms",
            whole.mean() >= 0.9,
        ),
        (
            "In 90% of replications, R-hat is at most 1.05 in the summary and each term's scale",
            f"{agreed.sum()} of {len(agreed)}; largest {largest.max():.3f}",
            agreed.mean() >= 0.9,
        ),
    ]
    return [
        "# Effect selection",
        f"{len(fits)} replications of {ROWS:,} rows; {CHAINS} chains of {DRAWS} draws. "
        f"{(fits['divergences'] > 0).sum()} fits had divergences. Two chains' inclusion "
        f"probabilities differed by at most {fits['spread'].max():.2f}.",
        markdown.table(table.reset_index(names="term")),
        markdown.verdicts(criteria),
    ]


if __name__ == "__main__":
    main("examples.selection")
