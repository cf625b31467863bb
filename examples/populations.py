"""Whether intervals cover a population's values: in surveys, panels, series and imputations.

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

REPLICATIONS = 100
VILLAGES, STRATA, SAMPLED = 2000, 3, 10
ROWS, TABLES, EFFECT = 300, 3, 0.8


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
    }


def domains(random: np.random.Generator, engine: str) -> Result:
    """Four regions of 2, 5, 20 and 13 clusters of 20 rows. Their log means have an sd of 0.3."""
    cluster, sizes = np.repeat(np.arange(40), 20), np.array([2, 5, 20, 13])
    rows = pd.DataFrame({"p": cluster, "s": cluster % 8, "region": sizes.repeat(sizes)[cluster]})
    rows["w"] = random.uniform(50, 150, len(rows))
    rows["y"] = random.poisson(3 * np.exp(random.normal(-(0.3**2) / 2, 0.3, 40))[cluster])
    model = Model("y ~ C(region)", rows, "poisson", survey_weights="w", strata="s", clusters="p")
    means = fitted(model, random, engine, chains=1, draws=500).average(by="region")
    return {f"a domain in {size} clusters": covers(means.loc[size], 3) for size in sizes[:3]}


def treated(random: np.random.Generator, engine: str) -> Result:
    """A law with no effect, in some of 30 states that each change in their own way over 8 years."""
    state, post, held = np.repeat(np.arange(30), 8), np.tile(np.arange(8) // 4, 30), {}
    for count in (1, 3, 15):
        shift = random.normal(0, 0.1, 30)[state] + random.normal(0, 0.15, 30)[state] * post
        rows = {"state": state, "post": post, "treated": 1 * (state < count)}
        rows["y"] = random.poisson(20 * np.exp(shift))
        model = Model("y ~ treated * post", rows, "poisson", clusters="state")
        effect = fitted(model, random, engine, chains=1, draws=500).summary().loc["treated:post"]
        held[f"a law in {count} of 30 states"] = covers(effect, 0)
    return held


def trial(random: np.random.Generator, engine: str) -> Result:
    """The default model of overdispersed counts, in two arms of 12 clusters of 15 rows."""
    cluster = np.repeat(np.arange(24), 15)
    mean = 3 * 1.5 ** (cluster % 2) * np.exp(random.normal(0, 0.3, 24))[cluster]
    rows = {"p": cluster, "arm": cluster % 2, "y": random.poisson(random.gamma(3, mean / 3))}
    fit = fitted(Model("y ~ arm", rows, clusters="p"), random, engine, chains=1, draws=500)
    ratio = fit.contrast({"arm": 0}, {"arm": 1}, "mean_ratio").loc["ratio"]
    return {"a ratio of means under the learned link": covers(ratio, 1.5)}


def bursts(random: np.random.Generator, engine: str) -> Result:
    """No trend in 30 trips 90 days apart, of four hauls 20 minutes apart. Memory is 500 days."""
    t = np.repeat(np.arange(30) * 90, 4) + np.tile(np.arange(4), 30) / 72
    drift = np.linalg.cholesky(np.exp(-abs(t - t[:, None]) / 500)) @ random.normal(0, 0.5, len(t))
    rows = {"t": t, "years": t / 365, "y": random.poisson(20 * np.exp(drift))}
    fit = fitted(Model("y ~ years + ar(t)", rows, "poisson"), random, engine, chains=1, draws=400)
    return {"a trend under ar(), with visits in bursts": covers(fit.summary().loc["years"], 0)}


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
        "a coefficient from three imputed tables": covers(pool(fits).summary().loc["x"], EFFECT),
        "that coefficient in one imputed table": covers(fits[0].summary().loc["x"], EFFECT),
        "share missing": lost.mean(),
    }


def tasks(options: Namespace) -> list[Task]:
    """Samples of each kind. Series get more, since their intervals vary most."""
    return [
        Task(f"{kind.__name__}-{n}", kind, (options.engine,))
        for kind in (survey, domains, treated, trial, bursts, imputation)
        for n in range(options.replications * (3 if kind is bursts else 1))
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
            (f"{n} is covered in 90%", f"{found[n]:.1%}", found[n] >= 0.9) for n in judged
        ),
    ]


if __name__ == "__main__":
    main("examples.populations")
