"""The models that are calibrated, and the one table of covariates that they share."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import Model
from stanbdctm.design.design import Design
from stanbdctm.records import record_of

ROWS = 80
LEVELS = [0, 1, 2, 3]
MAP = {0: [1, 2], 1: [2, 3], 3: [8], 4: [5], 5: [6], 7: []}
"""For `c`: two connected parts, the island 7, and region 8, which has no rows."""

CASES: dict[str, dict[str, Any]] = {
    "count": {"formula": "y ~ x + s(z, k=6)"},
    "hurdle": {"formula": "y ~ x + (1 | a)", "hurdle": "~ z", "link": "probit"},
    "ordinal": {"formula": "y ~ te(x, z, k=4)", "family": "ordinal", "levels": LEVELS},
    "specific": {"formula": "y ~ cs(x) + cs(s(z, k=5))", "family": "ordinal", "levels": LEVELS},
    "named-thresholds": {
        "formula": "y ~ cs(x, at=[1]) + cs(z, at=[2])",
        "family": "ordinal",
        "levels": LEVELS,
    },
    "count-specific": {"formula": "y ~ cs(x) + cs(s(z, k=4))", "baseline_k": 5},
    "scale-censored": {
        "formula": "censored(y, 10) ~ x",
        "scale": "~ z",
        "truncate": 1,
        "link": "cloglog",
    },
    "slopes": {
        "formula": "y ~ (1 + x | c) + (1 | a/b)",
        "family": "ordinal",
        "levels": LEVELS,
        "link": "loglog",
    },
    "selection-link": {
        "formula": "interval(low, high) ~ x + s(z, k=5)",
        "select": True,
        "link": "aranda-ordaz",
    },
    # A real fit's grid of means spans its own counts. Here it stays the pilot's, so the priors
    # keep the means near those.
    "rate": {
        "formula": "y ~ x + s(z, cyclic=(0, 10), k=5)",
        "exposure": "t",
        "heaps": [5],
        "priors": dict.fromkeys(["centred intercept", "x", "s(z)"], "normal(0, 0.3)"),
    },
    "two-part": {
        "formula": "y ~ mo(a) + s(x, monotone='decreasing', k=5)",
        "zero": "~ x + z + x:z",
        "heaps": [3, 5],
    },
    "one-trait": {"formula": "y ~ x + (1 | c)", "family": "poisson", "zero": "~ (1 | c)"},
    "ranks-map": {
        "formula": "y ~ x + mrf(c)",
        "family": "ordinal",
        "levels": list(range(10)),
        "neighbours": {"c": MAP},
    },
    "learned-count": {"formula": "y ~ x + s(z, k=5)", "link": "learned"},
    "learned-ordinal": {
        "formula": "y ~ x + (1 | a)",
        "family": "ordinal",
        "levels": LEVELS,
        "link": "learned",
    },
    "series": {"formula": "y ~ x + ar(z, by=b)"},
    "learned-series": {"formula": "y ~ x + ar(z, by=b)", "link": "learned"},
    "panel": {"formula": "y ~ x + (1 | b) + ar(z, by=b)", "family": "negbinomial"},
    "poisson": {"formula": "y ~ x", "family": "poisson", "exposure": "t"},
    "negbinomial": {"formula": "y ~ x + (1 | a)", "family": "negbinomial"},
    "poisson-inflated": {
        "formula": "interval(low, high) ~ x",
        "family": "poisson",
        "exposure": "t",
        "inflation": "~ z",
    },
    "poisson-two-part": {"formula": "y ~ x", "family": "poisson", "zero": "~ z", "heaps": [3]},
    "poisson-truncated": {"formula": "censored(y, 10) ~ x", "family": "poisson", "truncate": 2},
    "negbinomial-inflated": {
        "formula": "censored(y, 10) ~ x",
        "family": "negbinomial",
        "inflation": "~ z",
        "heaps": [3, 5],
    },
    "negbinomial-two-part": {
        "formula": "y ~ x",
        "family": "negbinomial",
        "exposure": "t",
        "zero": "~ z",
        "scale": "~ z",
    },
    "negbinomial-truncated": {"formula": "y ~ x", "family": "negbinomial", "truncate": 1},
    "inflated": {"formula": "y ~ x", "inflation": "~ z"},
    "rate-inflated": {
        "formula": "y ~ x",
        "exposure": "t",
        "inflation": "~ z",
        "priors": dict.fromkeys(["centred intercept", "x"], "normal(0, 0.3)"),
    },
    "ceiling": {"formula": "y ~ x", "trials": 8},
    "binomial": {"formula": "y ~ x + (1 | a)", "family": "binomial", "trials": "n"},
    "betabinomial": {
        "formula": "interval(low, high) ~ x",
        "family": "betabinomial",
        "trials": "n",
        "scale": "~ z",
        "inflation": "~ z",
    },
    "sequential": {
        "formula": "y ~ cs(x) + cs(s(z, k=4))",
        "family": "sequential",
        "levels": LEVELS,
        "link": "cloglog",
    },
}
for options in CASES.values():  # The learned link has cases of its own.
    if "family" not in options:
        options.setdefault("link", "cloglog" if "exposure" in options else "logit")


def covariates() -> pd.DataFrame:
    """Two numbers, an exposure, trials, groups `b` nested in `a`, and `c` that cross them."""
    random, row = np.random.default_rng(0), np.arange(ROWS)
    numbers = {"x": random.uniform(-1, 1, ROWS), "z": random.uniform(0, 10, ROWS)}
    numbers["t"] = random.uniform(0.3, 2, ROWS)
    numbers["n"] = 8 + row % 13
    return pd.DataFrame(numbers | {"a": row % 5, "b": row // 5 % 2, "c": row // 10})


def recorded(y: np.ndarray) -> pd.DataFrame:
    """The table with a response. In `low` and `high`, every third row gives only a bracket."""
    width = np.where(np.arange(ROWS) % 3, 1, 3)
    low = y // width * width
    return covariates().assign(y=y, low=low, high=low + width - 1)


@cache
def design_of(case: str) -> Design:
    """The design, learned on a pilot table.

    Knots and the anchor follow the response, and the prior follows them. Calibration needs one
    prior for all replications, so they keep this design.
    """
    options, random = CASES[case], np.random.default_rng(1)
    if "levels" in options:
        y = random.choice(options["levels"], ROWS)
    else:
        y = random.negative_binomial(2, 0.35, ROWS) + options.get("truncate", 0)
        y = np.minimum(y, 8) if "trials" in options else y
    return record_of(Model(data=recorded(y), **options)).design
