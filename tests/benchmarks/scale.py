"""How time and memory grow with rows, groups and threads, as ratios within one run.

Each measurement has a process of its own. Times cover `Model` and `fit`, after an untimed fit
that pays for imports and compilation. The sizes take turns, and figures are medians over seeds.
"""

import argparse
import multiprocessing
import sys
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from examples import markdown
from stanbdctm import Model
from stanbdctm.records import record_of
from tests.fitting import quick

FORMULA = "y ~ x1 + x2 + x3"
DRAWS = 1000
SEEDS = (1, 2, 3)
ROWS_IN_GROUP = 5


def counts(rows, group_sd=0.0, columns=3):
    """Negative binomial counts. The covariates are continuous, so no rows collapse."""
    random = np.random.default_rng(1)
    x, group = random.normal(size=(rows, columns)), np.arange(rows) // ROWS_IN_GROUP
    slopes = [0.3, -0.2, 0.1, 0.15, 0][:columns]
    mean = np.exp(0.5 + x @ slopes + random.normal(0, group_sd, rows)[group])
    y = random.negative_binomial(3, 3 / (3 + mean))
    return pd.DataFrame(x, columns=[f"x{i + 1}" for i in range(columns)]).assign(g=group, y=y)


def sample(rows, engine, seed, grouped=False, chains=2, threads=1):
    formula, sd = (f"{FORMULA} + (1 | g)", 0.5) if grouped else (FORMULA, 0.0)
    options = {"engine": engine, "seed": seed, "chains": chains, "threads": threads}
    # Enough groups for the program of a large model.
    quick(Model(formula, counts(min(rows, 2500), sd), link="logit"), draws=10, warmup=10, **options)
    frame, start = counts(rows, sd), time.perf_counter()
    fit = quick(Model(formula, frame, link="logit"), draws=DRAWS, **options)
    return {
        "seconds": time.perf_counter() - start,
        "leapfrogs a draw": float(record_of(fit).run.statistics["n_leapfrog"].mean()),
        "least ESS": float(fit.summary()["ess_bulk"].min()),
        "divergences": fit.divergences,
    }


def approximate_and_predict(rows):
    frame, start = counts(rows), time.perf_counter()
    fit = quick(Model(FORMULA, frame, link="logit"), method="laplace", chains=4, draws=1000)
    fitted = time.perf_counter()
    mean = fit.predict(draws=100).mean()
    return {
        "seconds to fit": fitted - start,
        "seconds to predict the mean": time.perf_counter() - fitted,
        "Pareto k": record_of(fit).run.pareto_k,
        "mean predicted / observed": float(mean.mean(skipna=False) / frame["y"].mean()),
    }


def gradient_and_floor(path):
    model = Model("ncit ~ ncountry + year + nclaims", pd.read_csv(path), link="logit")
    problem = record_of(model).problem
    density, point, rows = problem.density(), problem.pilot.mode, len(problem.rows.low)
    values, out = np.random.default_rng(1).normal(size=rows), np.empty(rows)

    def microseconds(call):
        return min(timeit.repeat(call, number=200, repeat=15)) / 200 * 1e6

    return {
        "distinct rows": rows,
        "gradient, µs": microseconds(lambda: density(point)),
        "exp and log, µs": microseconds(lambda: np.log(np.exp(values, out=out), out=out)),
    }


def with_peak(function, *arguments, **options):
    """Adds the peak resident memory: this process's plus its largest child's."""
    import resource  # Windows has none, and the tests import this module's tables.

    found = function(*arguments, **options)
    peaks = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    # Only CmdStan works in children, and any other fork would count this process twice.
    used = peaks if "cmdstan" in arguments else peaks[:1]
    unit = 1 if sys.platform == "darwin" else 1024
    return found | {"peak MB": sum(peak.ru_maxrss for peak in used) * unit / 1e6}


def measure(function, *arguments, **options):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(with_peak, function, *arguments, **options).result()


def in_turns(engine, *settings):
    """For each setting, the medians over the seeds, and all their divergences."""
    runs = [
        [measure(sample, own["rows"], engine, seed, **own.get("with", {})) for own in settings]
        for seed in SEEDS
    ]
    return [
        table.median().to_dict() | {"divergences": table["divergences"].sum()}
        for table in map(pd.DataFrame, zip(*runs, strict=True))
    ]


def growth(what, small, large, most=12):
    """The criterion on time. It also gives the growth for each leapfrog and effective draw."""
    slower, longer, richer = (
        large[key] / small[key] for key in ("seconds", "leapfrogs a draw", "least ESS")
    )
    measured = f"{slower:.1f}; {slower / longer:.1f} a leapfrog; {slower / richer:.1f} an ESS"
    return (f"Ten times the {what}: at most {most} times the time", measured, slower <= most)


def rows(options):
    sizes = [{"rows": size // options.shrink} for size in (10_000, 100_000)]
    small, large = found = in_turns(options.engine, *sizes)
    larger = large["peak MB"] / small["peak MB"]
    return [size | own for size, own in zip(sizes, found, strict=True)], [
        growth("rows", small, large),
        ("Ten times the rows: at most 10 times the memory", f"{larger:.1f}", larger <= 10),
    ]


def groups(options):
    sizes = [size // options.shrink for size in (1000, 10_000)]
    settings = [{"rows": n * ROWS_IN_GROUP, "with": {"grouped": True}} for n in sizes]
    found = in_turns(options.engine, *settings)
    table = [{"groups": n} | own for n, own in zip(sizes, found, strict=True)]
    return table, [growth("groups", *found, most=13)]


def threads(options):
    size = 100_000 // options.shrink
    settings = [{"rows": size, "with": {"chains": 1, "threads": n}} for n in (1, 2)]
    one, two = in_turns(options.engine, *settings)
    gain = one["seconds"] / two["seconds"]
    table = [{"threads": 1} | one, {"threads": 2} | two]
    return table, [("One chain is faster on two threads", f"{gain:.2f} times", gain > 1)]


def million(options):
    size = 1_000_000 // options.shrink
    found = {"rows": size} | measure(approximate_and_predict, size)
    peak = found["peak MB"] / 1000
    return [found], [(f"{size:,} rows fit and predict in under 4 GB", f"{peak:.2f}", peak < 4)]


def gradient(options):
    found = measure(gradient_and_floor, options.data)
    return [found | {"ratio": found["gradient, µs"] / found["exp and log, µs"]}], []


BENCHMARKS = {run.__name__: run for run in (rows, groups, threads, million, gradient)}


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.scale", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--engine", choices=("embedded", "cmdstan"), default="embedded")
    parser.add_argument("--data", type=Path, help="patent.csv, for gradient")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by 1 to 100")
    options = parser.parse_args()
    names = options.names or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"{unknown[0]} is none of {', '.join(BENCHMARKS)}")
    if "gradient" in names and not (options.data and options.data.is_file()):
        parser.error("gradient needs --data with the path of patent.csv")
    if not 1 <= options.shrink <= 100:
        parser.error("--shrink must be from 1 to 100")
    print(
        f"NUTS on the {options.engine} engine: two chains (one in threads) of {DRAWS} draws after "
        "the default warm-up. million and gradient always use the embedded engine."
    )
    for name in names:
        found, criteria = BENCHMARKS[name](options)
        print(f"\n## {name}\n\n{markdown.table(pd.DataFrame(found), 2)}", flush=True)
        if criteria:
            print(f"\n{markdown.verdicts(criteria)}", flush=True)


if __name__ == "__main__":
    main()
