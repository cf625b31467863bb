"""How often the check flags a right model, and how often it finds a planted fault.

A right model is fitted to responses that were simulated from a fit of that same model. A fault
counts as found if the fit's warning names the remedy that belongs to it.
"""

from argparse import Namespace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from examples import markdown
from examples.measures import fitted
from examples.runner import Result, Task, main
from stanbdctm import Model
from stanbdctm.records import record_of

REPLICATIONS = 40
SIZES = {50: 5, 200: 5, 2000: 10, 20_000: 20}
"""For each number of rows, the right models get one table for so many replications."""

FAULTY_ROWS = 2000
TERMS = "x + arm + region"
ORDINAL = {"family": "ordinal", "levels": range(5)}
MODELS: dict[str, dict[str, Any]] = {
    "count": {"formula": f"y ~ {TERMS} + s(z)"},
    "cloglog, groups": {"formula": f"y ~ {TERMS} + (1 | g)", "link": "cloglog"},
    "hurdle": {"formula": f"y ~ {TERMS}", "hurdle": "~ arm"},
    "zero part, scale": {"formula": f"y ~ {TERMS}", "zero": "~ x", "scale": "~ arm"},
    "truncated": {"formula": f"y ~ {TERMS}", "truncate": 1, "link": "probit"},
    "censored": {"formula": f"censored(y, 8) ~ {TERMS}"},
    "rate": {"formula": f"y ~ {TERMS}", "exposure": "t"},
    "poisson": {"formula": f"y ~ {TERMS}", "family": "poisson", "exposure": "t"},
    "negative binomial": {"formula": f"y ~ {TERMS} + (1 | g)", "family": "negbinomial"},
    "inflated, with a scale": {
        "formula": f"y ~ {TERMS}",
        "family": "negbinomial",
        "inflation": "~ arm",
        "scale": "~ x",
    },
    "sequential": {"formula": f"y ~ {TERMS}", **ORDINAL, "family": "sequential"},
    "ordinal": {"formula": f"y ~ {TERMS} + s(z) + (1 | g)", **ORDINAL},
    "ordinal, cs()": {"formula": "y ~ x + cs(arm) + region", **ORDINAL},
    "ordinal survey": {"formula": f"y ~ {TERMS}", "survey_weights": "w", **ORDINAL},
}


def covariates(rows: int, random: np.random.Generator) -> pd.DataFrame:
    """Two numbers, two factors, 20 groups, an exposure and uneven weights."""
    row = np.arange(rows)
    return pd.DataFrame(
        {
            "x": random.normal(size=rows),
            "z": random.uniform(size=rows),
            "arm": row % 2,
            "region": np.array(list("abcd"))[random.permutation(row % 4)],
            "g": random.permutation(row % 20),
            "t": random.uniform(0.5, 2, rows),
            "w": random.lognormal(0, 0.7, rows),
        }
    )


def overdispersed(mean: Any, size: Any, random: np.random.Generator) -> np.ndarray:
    """Negative binomial counts."""
    return random.negative_binomial(size, size / (size + mean))


def ratings(latent: Any) -> np.ndarray:
    """Five categories."""
    return np.searchsorted([-2, -0.7, 0.7, 2], latent)


def false_alarm(random: np.random.Generator, case: str, rows: int, engine: str) -> Result:
    """Whether a fit is flagged, when an earlier fit of its model made the responses."""
    options, first = MODELS[case], covariates(500, random)
    shift = 0.5 * first["x"] + 0.6 * first["arm"] + random.normal(0, 0.4, 20)[first["g"]]
    if "levels" in options:
        first["y"] = ratings(shift + random.logistic(size=500))
    else:
        first["y"] = overdispersed(2 * np.exp(shift), 1.5, random) + options.get("truncate", 0)
    source = fitted(Model(data=first, **options), random, engine, chains=1, draws=20)
    frame = covariates(rows, random)
    frame["y"] = source.predict(frame).sample(seed=int(random.integers(2**31)))[0]
    fit = fitted(Model(data=frame, **options), random, engine, chains=1, draws=100)
    return {"model": case, "rows": rows, "said": " ".join(record_of(fit).misfits)}


def with_fault(fault: str, rows: int, random: np.random.Generator) -> Model:
    """The default model of a table that it does not suit."""
    frame = covariates(rows, random)
    x, arm, noise = frame["x"], frame["arm"], random.logistic(size=rows)
    if fault == "ratio of means":
        y = overdispersed(3 * 3.0**arm * np.exp(0.5 * x), 0.7, random)
    elif fault == "zeros in one arm":
        at_risk = 1 - 0.3 * arm
        y = random.poisson(6 * frame["t"] / at_risk) * (random.random(rows) < at_risk)
        return Model("y ~ arm", frame.assign(y=y), exposure="t")
    elif fault == "ceiling":
        y = random.binomial(32, 1 / (1 + np.exp(-1.5 - 0.7 * x - 0.5 * noise)))
        return Model("y ~ arm + x", frame.assign(y=y), "count")
    elif fault == "missing curve":
        y = overdispersed(np.exp(1 + 0.3 * arm + 0.2 * x**2), 5, random)
    elif fault == "unequal spread":
        y = overdispersed(8 * np.exp(0.2 * x), np.where(arm, 2, 10), random)
    else:
        y = ratings(0.5 * x + 0.5 * arm + noise * (1 + 0.8 * arm))
        return Model("y ~ arm + x", frame.assign(y=y), "ordinal")
    return Model(
        "y ~ arm + x", frame.assign(y=y), link="logit" if fault == "ratio of means" else None
    )


FAULTS = {
    "ratio of means": 'link="learned"',
    "zeros in one arm": 'inflation="~ arm',
    "ceiling": "trials=32",
    "missing curve": "s(x)",
    "unequal spread": 'scale="~ arm',
    "unequal odds": "cs(arm",
}
"""What the warning must name."""


def detection(random: np.random.Generator, fault: str, engine: str) -> Result:
    """What the warning says of a planted fault."""
    fit = fitted(with_fault(fault, FAULTY_ROWS, random), random, engine, chains=1, draws=100)
    return {"fault": fault, "said": " ".join(record_of(fit).misfits)}


def tasks(options: Namespace) -> list[Task]:
    """The right models at each size, and the faults."""
    right = [
        Task(f"right-{i}-{rows}-{n}", false_alarm, (case, rows, options.engine))
        for (i, case), (rows, share) in product(enumerate(MODELS), SIZES.items())
        for n in range(options.replications // share)
    ]
    return right + [
        Task(f"fault-{i}-{n}", detection, (fault, options.engine))
        for (i, fault), n in product(enumerate(FAULTS), range(options.replications))
    ]


def report(results: list[Result], options: Namespace) -> list[str]:
    """The share of fits that are flagged, and the verdicts."""
    right = pd.DataFrame([r | {"flagged": bool(r["said"])} for r in results if "model" in r])
    faults = pd.DataFrame(
        [
            {
                "fault": r["fault"],
                "flagged": bool(r["said"]),
                "found": FAULTS[r["fault"]] in r["said"],
            }
            for r in results
            if "fault" in r
        ]
    )
    found, alarms = faults.groupby("fault", sort=False).mean(), right["flagged"].mean()
    counts = [
        right.groupby(name, sort=False)["flagged"].agg(fits="size", flagged="sum").reset_index()
        for name in ("model", "rows")
    ]
    least = found["found"].min()
    criteria = [
        ("At most 3% of right models are flagged", f"{alarms:.1%} of {len(right)}", alarms <= 0.03),
        ("Each fault is found in 90% of tables", f"at least {least:.0%}", least >= 0.9),
    ]
    return [
        "# The check",
        "Right models that were flagged.",
        *map(markdown.table, counts),
        f"Faults in {options.replications} tables of {FAULTY_ROWS:,} rows each.",
        markdown.table(found.reset_index(), 2),
        markdown.verdicts(criteria),
    ]


if __name__ == "__main__":
    main("examples.checks")
