"""Effective draws a second, side by side with another checkout, and the cost of mean effects.

Each checkout fits in a process of its own, after an untimed fit that pays for imports. The two
take turns, and figures are medians over seeds.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from examples import markdown, rates
from stanbdctm import Model
from tests.benchmarks.peers.works import WORKS

ROOT = Path(__file__).parents[2]
SEEDS = {"patent": 5, "wine": 9, "forest": 2}
CALL = """
import json, sys, time, pandas, stanbdctm
options, seeds = json.loads(sys.argv[1]), int(sys.argv[2])
frame = pandas.read_csv(sys.stdin)
def fit(seed, **more):
    model = stanbdctm.Model(data=frame, **options)
    return model.fit(seed, engine="embedded", progress=False, **more)
fit(0, draws=10, warmup=10).summary()
for seed in range(1, seeds + 1):
    start = time.perf_counter()
    found = fit(seed)
    seconds = time.perf_counter() - start
    print(json.dumps([seconds, found.summary()["ess_bulk"].min(), found.divergences]))
"""


def calls(checkout, name, data):
    work = WORKS[name]
    done = subprocess.run(
        [sys.executable, "-c", CALL, json.dumps(work.product), str(SEEDS[name])],
        input=work.table(data).to_csv(index=False),
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        capture_output=True,
        text=True,
        check=True,
    )
    seconds, ess, divergences = np.array(list(map(json.loads, done.stdout.splitlines()))).T
    return np.median(seconds), np.median(ess / seconds), int(divergences.sum())


def beside(other, data):
    for name in SEEDS:
        theirs, ours = calls(other, name, data), calls(ROOT, name, data)
        yield {
            "work": name,
            "other, s": theirs[0],
            "this, s": ours[0],
            "other, ESS a second": theirs[1],
            "this, ESS a second": ours[1],
            "ratio": ours[1] / theirs[1],
            "divergences": f"{theirs[2]}, {ours[2]}",
        }


def cost_of_the_mean():
    def seconds(frame, seed, **options):
        start = time.perf_counter()
        Model("y ~ arm + x", frame, **options).fit(seed, engine="embedded", progress=False)
        return time.perf_counter() - start

    for rows in (200, 1000, 5000):
        random = np.random.default_rng(1)
        frame = rates.simulate(rows, 1, 2, random)
        frame["x"] += random.normal(0, 0.1, rows)  # So that no rows collapse.
        ways = [{}, {"link": "cloglog"}, {"effects": "mean"}]
        plain, same, mean = np.median(
            [[seconds(frame, s, **w) for w in ways] for s in (1, 2, 3)], 0
        )
        yield {
            "rows": rows,
            "mean, s": mean,
            "over default": mean / plain,
            "over cloglog": mean / same,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--other", type=Path, required=True, help="another checkout")
    parser.add_argument("--data", type=Path, required=True, help="the folder of the paper's data")
    options = parser.parse_args()
    for rows in (beside(options.other.absolute(), options.data), cost_of_the_mean()):
        print(markdown.table(pd.DataFrame(rows), 2), end="\n\n", flush=True)
