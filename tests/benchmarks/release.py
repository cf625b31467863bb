"""Effective draws a second, side by side with another checkout, and the cost of mean effects.

Each checkout fits in a process of its own, after an untimed fit that pays for imports. The two
take turns at each seed, since a machine's speed drifts. Figures are medians over seeds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from examples import markdown, rates
from stanbdctm import Model
from tests.benchmarks.peers.works import WORKS

ROOT = Path(__file__).parents[2]
SEEDS = {"patent": 9, "wine": 15, "forest": 7}
WORKER = """
import json, sys, time, pandas, stanbdctm
options, frame = json.loads(sys.argv[1]), pandas.read_csv(sys.argv[2])
def fit(seed, **more):
    model = stanbdctm.Model(data=frame, **options)
    return model.fit(seed, engine="embedded", progress=False, **more)
fit(0, draws=10, warmup=10).summary()
print("null", flush=True)
for seed in sys.stdin:
    start = time.perf_counter()
    found = fit(int(seed))
    seconds = time.perf_counter() - start
    print(json.dumps([seconds, found.summary()["ess_bulk"].min(), found.divergences]), flush=True)
"""


def worker(checkout, options, table):
    process = subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", WORKER, json.dumps(options), table],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    json.loads(process.stdout.readline())
    return process


def call(process, seed):
    print(seed, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def in_turns(other, options, frame, seeds):
    """Seconds, ESS and divergences, each as checkouts by seeds. The other checkout is first."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(table := Path(folder, "table.csv"), index=False)
        with worker(other, options, table) as theirs, worker(ROOT, options, table) as ours:
            return np.transpose([[call(theirs, s), call(ours, s)] for s in range(1, seeds + 1)])


def beside(other, data):
    for name, seeds in SEEDS.items():
        work = WORKS[name]
        seconds, ess, divergences = in_turns(other, work.product, work.table(data), seeds)
        rate = ess / seconds
        yield {
            "work": name,
            "other, s": np.median(seconds[0]),
            "this, s": np.median(seconds[1]),
            "other, ESS a second": np.median(rate[0]),
            "this, ESS a second": np.median(rate[1]),
            "ratio": np.median(rate[1] / rate[0]),
            "divergences": "{:.0f}, {:.0f}".format(*divergences.sum(axis=1)),
        }


def cost_of_the_mean():
    def seconds(frame, seed, **options):
        start = time.perf_counter()
        Model("y ~ arm + x", frame, **options).fit(seed, engine="embedded", progress=False)
        return time.perf_counter() - start

    for rows in (200, 1000):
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
