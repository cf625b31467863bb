"""Simulation-based calibration: the rank of a prior draw among its posterior's draws is uniform.

Each replication draws parameters from the priors, simulates a response and fits it. Ranks are
taken of the first and last entry of each parameter, and of the log likelihood.
"""

from argparse import ArgumentParser, Namespace

import numpy as np
import pandas as pd
from scipy import stats

from examples import markdown
from examples.calibration.cases import CASES, covariates, design_of, recorded
from examples.calibration.prior import Values, draw_parameters
from examples.calibration.simulator import LARGEST, Simulator
from examples.measures import fitted, health
from examples.runner import Result, Task
from stanbdctm import EngineError, Model
from stanbdctm.design.design import Design
from stanbdctm.records import Prepared, holding, record_of
from stanbdctm.sampling.problem import Problem

REPLICATIONS = 200
CHAINS, DRAWS, KEPT = 2, 250, 99
ALPHA = 0.05
FAULT = (" - eta;", " - 0.8 * eta;")


class _FaultyProblem(Problem):
    def code(self, threads: int = 1) -> str:
        code = super().code(threads)
        if FAULT[0] not in code:
            raise LookupError(f"The program has no {FAULT[0]!r} in which to plant the fault.")
        return code.replace(*FAULT)


def add_options(parser: ArgumentParser) -> None:
    """`--cases` and `--fault`."""
    parser.add_argument("--cases", nargs="+", choices=CASES, help="all, or with --fault count")
    parser.add_argument(
        "--fault", action="store_true", help="shrink the likelihood's shift by 20%%"
    )


def tasks(options: Namespace) -> list[Task]:
    """One for each case and replication."""
    cases = dict.fromkeys(options.cases or (["count"] if options.fault else CASES))
    return [
        Task(f"{case}-{number}", replicate, (case, options.engine, options.fault))
        for number in range(options.replications)
        for case in cases
    ]


def simulate(design: Design, random: np.random.Generator) -> tuple[Values, pd.DataFrame, int]:
    """Parameters, their table, and how many pairs were set aside first.

    A constant response, or an uncensored count past the simulator's range, is set aside together
    with its parameters. A rule that looks only at the data leaves every posterior as it is.
    """
    set_aside = 0
    while True:
        truth = draw_parameters(design, random)
        y = Simulator(design, covariates(), truth).draw(random)
        y = np.minimum(y, design.response.top_code or LARGEST)
        if y.min() < y.max() < LARGEST - 3:
            return truth, recorded(y), set_aside
        set_aside += 1


def replicate(random: np.random.Generator, case: str, engine: str, fault: bool) -> Result:
    """Each quantity's rank, spread evenly over its own part of (0, 1)."""
    design = design_of(case)
    truth, frame, set_aside = simulate(design, random)
    model = holding(Model, Prepared(design, frame))
    if fault:
        vars(record_of(model))["problem"] = _FaultyProblem(design, record_of(model).problem.rows)
    result = {"case": case, "set aside": set_aside}
    try:
        fit = fitted(model, random, engine, chains=CHAINS, draws=DRAWS)
    except EngineError as error:
        return result | {"error": str(error)}
    draws = record_of(fit).thinned(KEPT).draws
    both = {name: np.concatenate([truth[name], draws[name]]) for name in truth}
    ranks = {
        name: (np.sum(values[1:] < values[0]) + random.random()) / (KEPT + 1)
        for name, values in _quantities(design, frame, both).items()
    }
    return result | health(fit) | {"ranks": ranks}


def _quantities(design: Design, frame: pd.DataFrame, values: Values) -> Values:
    low = high = frame["y"].to_numpy()
    if design.response.kind == "interval":
        low, high = frame["low"].to_numpy(), frame["high"].to_numpy()
    elif design.response.top_code:
        high = np.where(low >= design.response.top_code, np.inf, low)
    found = {"log likelihood": Simulator(design, frame, values).log_likelihood(low, high)}
    for name, own in values.items():
        if own.ndim == 1:
            found[name] = own
        elif own.ndim == 2:
            found |= {f"{name}[{i + 1}]": own[:, i] for i in (0, own.shape[1] - 1)}
        else:
            found[f"{name}[2, 1]"] = own[:, 1, 0]
    return found


def assess(ranks: dict[tuple[str, str], np.ndarray]) -> pd.DataFrame:
    """For each case and quantity, a test of uniformity and the coverage of 90% intervals.

    Kolmogorov-Smirnov tests of the ranks and of their distances from the middle find a bias and
    a wrong width. `p` and the binomial band are Bonferroni-adjusted over all quantities.
    """
    rows, tests = [], len(ranks)
    for (case, quantity), own in ranks.items():
        folded = abs(2 * own - 1)
        p = min(stats.kstest(values, "uniform").pvalue for values in (own, folded))
        band = np.array(stats.binom.interval(1 - ALPHA / tests, len(own), 0.9)) / len(own)
        rows.append((case, quantity, min(1.0, 2 * tests * p), np.mean(folded < 0.9), *band))
    return pd.DataFrame(rows, columns=["case", "quantity", "p", "coverage", "least", "most"])


def report(results: list[Result], options: Namespace) -> list[str]:
    """A row for each case, and the verdicts."""
    fits = pd.DataFrame([result for result in results if "ranks" in result])
    ranks = {
        (case, quantity): values.to_numpy()
        for case, own in fits.groupby("case")
        for quantity, values in pd.DataFrame(list(own["ranks"])).items()
    }
    found, rows = assess(ranks), []
    for case, own in fits.groupby("case", sort=False):
        tested = found[found["case"] == case]
        unlisted = ("formula", "levels", "neighbours")
        model = [f"{k}={v!r}" for k, v in CASES[case].items() if k not in unlisted]
        coverage, worst = tested["coverage"], tested.loc[tested["p"].idxmin()]
        rows.append(
            {
                "case": case,
                "model": f"`{', '.join([CASES[case]['formula'], *model])}`",
                "fits": len(own),
                "set aside": own["set aside"].sum(),
                "quantities": len(tested),
                "smallest adjusted p": f"{worst['p']:.2g}"
                + (f" ({worst['quantity']})" if worst["p"] < 1 else ""),
                "90% coverage": f"{coverage.mean():.3f} ({coverage.min():.3f} to "
                f"{coverage.max():.3f})",
                "band": f"{worst['least']:.3f} to {worst['most']:.3f}",
                "fits with divergences": (own["divergences"] > 0).sum(),
                "median least ESS": f"{own['ess'].median():.0f}",
                "CPU-seconds a fit": own["cpu_seconds"].mean(),
            }
        )
    p, inside = found["p"].min(), found["coverage"].between(found["least"], found["most"])
    smallest = f"smallest adjusted p {p:.2g} over {len(found)} quantities"
    criteria = [
        (f"Ranks are uniform at the {ALPHA} level", smallest, p >= ALPHA),
        ("Coverage is within its band", f"{inside.sum()} of {len(inside)}", inside.all()),
        ("Every fit ran", f"{len(fits)} of {len(results)}", len(fits) == len(results)),
    ]
    if options.fault:
        criteria = [("The planted fault fails the test of uniformity", smallest, p < ALPHA)]
    suspects = found[(found["p"] < ALPHA) | ~inside]
    return [
        "# Simulation-based calibration" + (", with a planted fault" if options.fault else ""),
        f"{len(covariates())} rows; {CHAINS} chains of {DRAWS} draws, thinned to {KEPT} in all.",
        markdown.table(pd.DataFrame(rows), 2),
        *([markdown.table(suspects)] if len(suspects) else []),
        markdown.verdicts(criteria),
    ]
