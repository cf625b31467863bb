"""Whether intervals cover a population's values: from a clustered survey, and after imputation.

The population has 2,000 villages of 10 to 50 people, which differ in their covariate and in an
effect of their own. Larger villages are less likely to be sampled. The imputed tables lack 30% of
one covariate, more often where the response is high.
"""

from argparse import Namespace
from functools import cache

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.imputation.mice import MICEData

from examples import markdown
from examples.measures import fitted
from examples.runner import Result, Task, main
from stanbdctm import Model, pool

REPLICATIONS = 200
VILLAGES, STRATA, SAMPLED = 2000, 3, 10
ROWS, TABLES, EFFECT = 300, 10, 0.8


def ratings(latent: pd.Series) -> np.ndarray:
    """Four categories."""
    return np.searchsorted([-1, 0.5, 2], latent)


@cache
def population() -> pd.DataFrame:
    """Everyone."""
    random = np.random.default_rng(0)
    sizes = random.integers(10, 51, VILLAGES)
    village = np.repeat(np.arange(VILLAGES), sizes)
    rows = pd.DataFrame({"village": village, "stratum": village % STRATA, "weight": sizes[village]})
    rows["x"] = random.normal(size=VILLAGES)[village] + random.normal(size=len(rows))
    rows["woman"] = random.integers(2, size=len(rows))
    own = random.normal(0, 0.7, VILLAGES)[village] + 0.02 * rows["weight"]
    return rows.assign(
        y=ratings(rows["x"] + 0.5 * rows["woman"] + own + random.logistic(size=len(rows)))
    )


def covers(row: pd.Series, truth: float) -> bool:
    """Whether an estimate's interval holds the truth."""
    return bool(row["lower"] < truth < row["upper"])


def survey(random: np.random.Generator, engine: str) -> Result:
    """Ten villages from each stratum, with a chance in inverse proportion to their size."""
    everyone, chosen = population(), []
    for _, own in everyone.drop_duplicates("village").groupby("stratum"):
        chance = 1 / own["weight"]
        chosen += list(
            random.choice(own["village"], SAMPLED, replace=False, p=chance / chance.sum())
        )
    rows = everyone[everyone["village"].isin(chosen)]
    design = {"survey_weights": "weight", "strata": "stratum", "clusters": "village"}
    fit = fitted(
        Model("y ~ x + woman", rows, "ordinal", **design), random, engine, chains=1, draws=500
    )
    share, women = np.mean(everyone["y"] > 1), everyone.query("woman == 1")["y"].mean()
    return {
        "a population's mean": covers(fit.average().iloc[0], everyone["y"].mean()),
        "a population's share": covers(fit.average(of="exceedance", at=1).iloc[0], share),
        "a domain's mean": covers(fit.average(by="woman").loc[1], women),
        "the mean, with the rows as new=": covers(
            fit.average(new=rows).iloc[0], everyone["y"].mean()
        ),
    }


def imputation(random: np.random.Generator, engine: str) -> Result:
    """Predictive mean matching by statsmodels, which draws from NumPy's global state."""
    z = random.normal(size=ROWS)
    rows = pd.DataFrame({"z": z, "x": 0.5 * z + random.normal(size=ROWS)})
    rows["y"] = ratings(EFFECT * rows["x"] + 0.5 * z + random.logistic(size=ROWS))
    lost = random.random(ROWS) < special.expit(-1.65 + 0.6 * rows["y"])
    np.random.seed(random.integers(2**31))  # noqa: NPY002
    imputer, fits = MICEData(rows.assign(x=rows["x"].mask(lost)), k_pmm=5), []
    for _ in range(TABLES):
        model = Model("y ~ x + z", imputer.next_sample(), "ordinal")
        fits.append(fitted(model, random, engine, chains=1, draws=100))
    return {
        "a pooled coefficient": covers(pool(fits).summary().loc["x"], EFFECT),
        "that coefficient in one imputed table": covers(fits[0].summary().loc["x"], EFFECT),
        "share missing": lost.mean(),
    }


def tasks(options: Namespace) -> list[Task]:
    """Samples of each kind."""
    return [
        Task(f"{kind.__name__}-{n}", kind, (options.engine,))
        for kind in (survey, imputation)
        for n in range(options.replications)
    ]


def report(results: list[Result], options: Namespace) -> list[str]:
    """The coverage of each interval, and the verdicts."""
    found = pd.DataFrame(results).drop(columns="cpu_seconds").astype(float).mean()
    missing = found.pop("share missing")
    judged = [name for name in found.index if name.startswith("a ")]
    return [
        "# Populations",
        f"95% intervals in {options.replications} samples; imputed ones lack {missing:.0%} of x.",
        markdown.table(found.rename_axis("interval").reset_index(name="coverage")),
        markdown.verdicts(
            (f"{n} is covered in 91%", f"{found[n]:.1%}", found[n] >= 0.91) for n in judged
        ),
    ]


if __name__ == "__main__":
    main("examples.populations")
