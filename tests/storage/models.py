"""Small models that between them have every kind of term, response and prior."""

import numpy as np
import pandas as pd

from stanbdctm import Model


def table(rows=90, seed=7):
    """Covariates far from standard units, so that a lost centre or scale shows."""
    random = np.random.default_rng(seed)
    x, z, u = random.normal(size=(3, rows))
    group, kind = np.arange(rows) % 6, random.integers(3, size=rows)
    eta = 0.6 * x + 0.4 * np.sin(2 * z) + 0.3 * kind + np.linspace(-0.5, 0.5, 6)[group]
    count = random.negative_binomial(3, 3 / (3 + np.exp(0.9 + 0.7 * eta)))
    grade = np.digitize(eta + random.logistic(size=rows), [-0.8, 0.4, 1.6])
    grades = ["poor", "fair", "good", "best"]
    return pd.DataFrame(
        {
            "count": count,
            "positive": count + 2,
            "at_least": count > 6,
            "grade": pd.Categorical.from_codes(grade, grades, ordered=True),
            "low": np.minimum(grade, 2),
            "high": np.maximum(grade, 2 * (u > 0.8)),
            "passed": (grade > 1).astype(int),
            "x": 50 + 10 * x,
            "z": z,
            "u": 3 + u / 5,
            "kind": np.array(["a", "b", "c"])[kind],
            "site": [f"site {number}" for number in group],
            "batch": random.integers(4, size=rows),
            "exposure": random.uniform(1, 3, rows),
            "n": random.integers(4, size=rows),
        },
        index=pd.Index([f"row {number}" for number in range(rows)], name="case"),
    )


ARGUMENTS = {
    "count": {
        "formula": "count ~ kind + cs(x) + te(z, u, k=4) + (1 | site) + offset(np.log(exposure))",
        "weights": "n",
        "baseline_k": 6,
        "effects": "link",
    },
    "hurdle": {
        "formula": "censored(count, 9) ~ x + bs(u, df=3) + cs(s(z, k=4))",
        "hurdle": "~ x + s(z, k=5) + (1 | batch) + offset(np.log(exposure))",
        "link": "probit",
        "priors": {"x": "normal(0, 0.5)"},
        "baseline_k": 5,
    },
    "truncated": {
        "formula": "censored(positive, at_least) ~ standardize(x) + kind + s(z, by=kind, k=4)",
        "truncate": 2,
        "scale": "~ u",
        "link": "aranda-ordaz",
        "baseline_scale": "identity",
        "select": ["kind"],
    },
    "ordinal": {
        "formula": "grade ~ u + cs(kind) + cs(x) + cs(s(z, k=4)) + (1 + x | site)",
        "family": "ordinal",
        "scale": "~ kind + (1 | batch)",
        "link": "cloglog",
    },
    "interval": {
        "formula": "interval(low, high) ~ C(kind, Sum) * x + s(z, k=5) + (u || site)",
        "family": "ordinal",
        "link": "loglog",
        "levels": [0, 1, 2, 3],
        "select": True,
    },
    "binary": {"formula": "passed ~ x + (1 | site/batch)", "family": "ordinal"},
    "rate": {
        "formula": "count ~ kind * x + s(z, cyclic=(-3, 3), k=4) + mo(batch)",
        "family": "count",
        "exposure": "exposure",
        "heaps": [5],
    },
    "two-part": {
        "formula": "count ~ s(z, k=4) + x + z:x + s(u, monotone='increasing', k=4)",
        "zero": "~ mrf(site)",
        "neighbours": {"site": [(f"site {i}", f"site {i + 1}") for i in range(6)]},
        "missing_values": {"count": [999]},
    },
    "large-map": {
        "formula": "count ~ x + mrf(batch)",
        "family": "poisson",
        "neighbours": {"batch": [(i // 3, i) for i in range(1, 1001)]},
    },
    "one-trait": {
        "formula": "count ~ x + (1 + x | site)",
        "family": "poisson",
        "zero": "~ (1 | site)",
    },
    "series": {"formula": "count ~ x + ar(batch, by=site)", "family": "poisson"},
    "poisson": {"formula": "count ~ I(batch > 1) * I(batch < 1) + x", "family": "poisson"},
    "negbinomial": {"formula": "count ~ poly(x, 2)", "family": "negbinomial"},
    "inflated": {
        "formula": "censored(count, 9) ~ x",
        "family": "negbinomial",
        "inflation": "~ z",
        "scale": "~ u",
        "exposure": "exposure",
        "heaps": [5],
    },
    "sequential": {"formula": "grade ~ cs(x) + cs(kind, at=['good'])", "family": "sequential"},
    "ceiling": {"formula": "np.minimum(count, 6) ~ x", "trials": 6},
    "binomial": {"formula": "passed ~ x", "family": "binomial", "trials": 1, "link": "probit"},
    "betabinomial": {"formula": "np.minimum(batch, n) ~ x", "trials": "n", "scale": "~ u"},
    "survey": {
        "formula": "np.minimum(count, 9) ~ x",
        "family": "ordinal",
        "survey_weights": "exposure",
    },
}


def build(name, data=None, **changes):
    return Model(data=table() if data is None else data, **ARGUMENTS[name] | changes)
