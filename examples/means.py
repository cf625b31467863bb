"""Whether the defaults give right ratios of means and of rates, with intervals that cover.

Two arms and a covariate x give counts with the mean 3 * 3^arm * exp(0.5 x), in distributions that
the default model does and does not hold. For rates, that mean is for each unit of a time which is
twice as long in the second arm. Last, tables are drawn from a fitted model, to count how often an
answer is corrected without need.
"""

import warnings
from argparse import Namespace
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from examples import markdown
from examples.measures import fitted
from examples.runner import Result, Task, main
from stanbdctm import Model

REPLICATIONS = 200
ARMS, RATIO = ({"arm": 0}, {"arm": 1}), 3
SHARES = {200: 0.25, 600: 1, 5000: 0.25}
"""For each number of rows, its share of the replications."""

Generator, Array = np.random.Generator, np.ndarray


def _gamma(random: Generator, size: Array) -> Array:
    return random.gamma(size, 1 / size)


def _at_risk(random: Generator, share: Array) -> Array:
    return (random.random(len(share)) < share) / share


FRAILTIES: dict[str, Callable[[Generator, Array], Array]] = {
    "Poisson": lambda random, arm: np.ones(len(arm)),
    "negative binomial": lambda random, arm: _gamma(random, np.full(len(arm), 0.7)),
    "30% extra zeros": lambda random, arm: _at_risk(random, np.full(len(arm), 0.7)),
    "those in one arm": lambda random, arm: _at_risk(random, 1 - 0.3 * arm),
    "more spread in the higher arm": lambda random, arm: _gamma(random, np.where(arm, 0.7, 5)),
    "more spread in the lower arm": lambda random, arm: _gamma(random, np.where(arm, 5, 0.7)),
    "lognormal mixture": lambda random, arm: random.lognormal(-0.5, 1, len(arm)),
}
"""Factors with a mean of one, by which each row's Poisson mean is multiplied."""

FURTHER = ("confounded", "groups", "ordinal")
CUTS = np.array([-1.5, 0, 1, 2.5])


def simulate(process: str, rows: int, rate: bool, random: Generator) -> tuple[pd.DataFrame, float]:
    """A table, and the true ratio of the arms' means over its rows."""
    x, group = np.round(2 * random.normal(size=rows)) / 2, np.arange(rows) % 40
    arm = 1 * (random.random(rows) < special.expit(x)) if process == "confounded" else group % 2
    table = pd.DataFrame({"arm": arm, "x": x, "group": group})
    if process == "ordinal":  # The second arm's latent spread is twice the first's.
        above = [special.expit((a + x[:, None] / 2 - CUTS) / (1 + a)) for a in (0, 1)]
        y = 1 + np.sum(random.random((rows, 1)) < np.where(arm[:, None], above[1], above[0]), 1)
        before, after = (1 + chances.sum(axis=1).mean() for chances in above)
        return table.assign(y=y), after / before
    table["time"] = random.integers(1, 4, rows) / 4 * (1 + arm) if rate else 1
    if process == "groups":
        frailty = random.lognormal(0, 0.5, group.max() + 1)[group] * _gamma(random, 0 * x + 2)
    else:
        frailty = FRAILTIES["those in one arm" if process == "confounded" else process](random, arm)
    mean = 3 * RATIO**arm * np.exp(0.5 * x) * table["time"]
    return table.assign(y=random.poisson(mean * frailty)), RATIO


def model_of(process: str, rate: bool, table: pd.DataFrame) -> Model:
    """The defaults, as an analyst would state them. The counts hold no codes."""
    formula = "y ~ arm + x" + (" + (1 | group)" if process == "groups" else "")
    family, exposure = "ordinal" if process == "ordinal" else None, "time" if rate else None
    return Model(formula, table, family, exposure=exposure, missing_values={"y": []})


def tasks(options: Namespace) -> list[Task]:
    """Each design and size in turn within a replication, so that a part of the run is balanced."""
    designs = [*product([*FRAILTIES, *FURTHER], [False]), *product(FRAILTIES, [True])]
    listed = []
    for n in range(options.replications):
        for (i, (process, rate)), rows in product(enumerate(designs), SHARES):
            if n < SHARES[rows] * options.replications:
                arguments = (process, rows, rate, options.engine)
                listed.append(Task(f"{i}-{rows}-{n}", ratio, arguments))
        process = ("negative binomial", "ordinal", "groups", "Poisson")[n % 4]
        if n < options.replications / 2:
            listed.append(Task(f"own-{n}", needless, (process, options.engine)))
    return listed


def _noticed(question: Callable[[], pd.DataFrame]) -> tuple[pd.DataFrame, bool]:
    """The answer, and whether it was corrected."""
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        answer = question()
    return answer, any("was corrected" in str(notice.message) for notice in notices)


def ratio(random: Generator, process: str, rows: int, rate: bool, engine: str) -> Result:
    """The answer's error and coverage. A rate's are also taken from its coefficient."""
    table, truth = simulate(process, rows, rate, random)
    fit = fitted(model_of(process, rate, table), random, engine, chains=1, draws=600)
    answer, corrected = _noticed(lambda: fit.contrast(*ARMS, "mean_ratio"))
    answers = {"rate ratio" if rate else "ratio of means": answer.loc["ratio"]}
    if rate:
        answers["its coefficient"] = fit.ratios().loc["arm"].rename({"ratio": "median"})
    else:
        answers["uncorrected"] = fit.contrast(*ARMS, "mean_ratio", correct=False).loc["ratio"]
    return {
        "rows": [
            {"answer": name, "process": process, "rows": rows, "bias": row["median"] / truth - 1}
            | {"coverage": bool(row["lower"] < truth < row["upper"]), "corrected": corrected}
            for name, row in answers.items()
        ]
    }


def needless(random: Generator, process: str, engine: str) -> Result:
    """Which of five answers are corrected, on a table that one draw of a fit has made."""
    table = simulate(process, 600, False, random)[0]
    source = fitted(model_of(process, False, table), random, engine, chains=1, draws=200)
    table["y"] = np.ravel(source.predict(draws=1).sample(1)).astype(int)
    fit = fitted(model_of(process, False, table), random, engine, chains=1, draws=600)
    questions = [
        lambda: fit.contrast(*ARMS, "mean_ratio"),
        lambda: fit.contrast(*ARMS, "exceedance", at=3),
        lambda: fit.average({"x": [-1, 0, 1]}, "probability", at=[1, 2, 3]),
        lambda: fit.average(of="total"),
        lambda: fit.slope("x"),
    ]
    return {"needless": [_noticed(question)[1] for question in questions]}


def report(results: list[Result], options: Namespace) -> list[str]:
    """Each answer's bias and coverage, and the verdicts from 600 rows on."""
    rows = pd.DataFrame([row for result in results for row in result.get("rows", ())])
    cells = rows.groupby(["answer", "process", "rows"], sort=False).mean()
    paragraphs, criteria = ["# Ratios of means and of rates"], []
    for answer, own in cells.groupby("answer", sort=False):
        shown = own.droplevel("answer").apply(
            lambda cell: f"{cell['bias']:+.1%}, {cell['coverage']:.2f}, {cell['corrected']:.2f}", 1
        )
        paragraphs += [
            f"{str(answer).capitalize()}, by rows: bias, coverage, and the share of tables in "
            "which the contrast was corrected.",
            markdown.table(shown.unstack().loc[shown.index.unique(0), list(SHARES)].reset_index()),
        ]
        if answer in ("ratio of means", "rate ratio"):
            large = own.query("rows >= 600")
            bias, least = large["bias"].abs().max(), large["coverage"].min()
            overall = rows.query("rows >= 600 and answer == @answer")["coverage"].mean()
            criteria += [
                (f"The {answer} is biased by at most 5%", f"at worst {bias:.1%}", bias <= 0.05),
                ("Its intervals cover 85% in each", f"at least {least:.1%}", least >= 0.85),
                ("and 90% overall", f"{overall:.1%}", overall >= 0.9),
            ]
    share = np.mean([result["needless"] for result in results if "needless" in result])
    criteria.append(("At most 3% of right answers are corrected", f"{share:.1%}", share <= 0.03))
    return [*paragraphs, markdown.verdicts(criteria)]


if __name__ == "__main__":
    main("examples.means")
