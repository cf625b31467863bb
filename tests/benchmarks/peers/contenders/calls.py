"""The contenders' side of the exchange: read the job, time each call, print its result."""

import json
import sys
import time
from pathlib import Path

# Samplers print too, so a result is marked.
MARK = "BENCHMARK "
# One seed will do for a contender that takes longer than this.
SLOW_SECONDS = 300


def read_job():
    return json.loads(Path(sys.argv[1]).read_text())


def report_calls(job, call, versions):
    """Time `call(seed)`, which returns a summary table and a number of divergences."""
    for seed in job["seeds"]:
        start = time.perf_counter()
        summary, divergences = call(seed)
        seconds = time.perf_counter() - start
        columns = summary[["mean", "sd", "ess_bulk", "r_hat"]]
        result = {
            "seed": seed,
            "seconds": seconds,
            "divergences": int(divergences),
            "parameters": columns.rename_axis("name").reset_index().to_dict("records"),
            "versions": versions,
        }
        print(f"\n{MARK}{json.dumps(result)}", flush=True)
        if seconds > SLOW_SECONDS:
            break
