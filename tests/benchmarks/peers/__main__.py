"""Time the product and its peers side by side, and print the ratios against their targets.

Each contender runs alone in a new process with empty compile caches: a first call, timed from
the process's start to the summary, then one compiled call for each seed. The product runs on
the embedded engine, and on CmdStan too when $CMDSTAN is set. brms needs Rscript with brms and
jsonlite; bambi needs a Python with bambi and nutpie.
"""

import argparse
import json
import os
import shutil
import sys
from datetime import UTC, datetime
from pathlib import Path

from . import hardware, process, report, tables
from .lineup import PEERS, lineup
from .works import WORKS

CHAINS = 4
FULL_DRAWS = 1000
# The default of Stan, brms and bambi alike.
PEER_WARMUP = 1000


def parse_arguments():
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="a folder with " + ", ".join(tables.FILES))
    add("--work", nargs="+", action="extend", choices=WORKS, help="default: all")
    add("--peer", nargs="*", action="extend", choices=PEERS, help="default: all; no name: none")
    add("--seeds", type=int, default=3, help="compiled calls for each contender")
    add("--draws", type=int, default=FULL_DRAWS, help="fewer also shorten the peers' warm-up")
    add("--bambi-python", default=sys.executable, help="a Python with bambi and nutpie")
    add("--out", type=Path, help="a JSON list, to which each call is added as it ends")
    arguments = parser.parse_args()
    if missing := [name for name in tables.FILES if not (arguments.data / name).is_file()]:
        parser.error(f"{arguments.data} lacks {', '.join(missing)}")
    if arguments.seeds < 1 or arguments.draws < 1:
        parser.error("--seeds and --draws must be positive")
    if not (bambi_python := shutil.which(arguments.bambi_python)):
        parser.error(f"{arguments.bambi_python} is not a program")
    # Resolving the link would leave the virtual environment.
    arguments.bambi_python = os.path.abspath(bambi_python)
    arguments.work = list(dict.fromkeys(arguments.work or WORKS))
    if arguments.peer is None:
        arguments.peer = PEERS
    if arguments.out:
        try:
            append(arguments.out, [])
        except (OSError, ValueError, TypeError) as error:
            parser.error(f"cannot add to {arguments.out}: {error}")
    return arguments


def append(path, calls):
    earlier = json.loads(path.read_text()) if path.exists() else []
    # An interruption in mid-write must not cost the earlier results.
    draft = path.with_name(path.name + ".partial")
    draft.write_text(json.dumps(earlier + calls, indent=1))
    draft.replace(path)


def run_contender(arguments, name, contender):
    work = WORKS[name]
    repeats = 0 if contender.name in work.first_call_only else arguments.seeds
    settings = {
        "model": contender.model,
        "chains": CHAINS,
        "cores": min(CHAINS, hardware.cores()),
        "draws": arguments.draws,
    }
    job = {
        **settings,
        "warmup": min(PEER_WARMUP, arguments.draws),
        "seeds": [1, *range(1 + (contender.name == "plain"), repeats + 1)],
    }
    for call in process.run(contender.command, job, work.table(arguments.data)):
        yield {
            "work": name,
            "contender": contender.name,
            "ended": datetime.now(UTC).isoformat(timespec="seconds"),
            "hardware": hardware.describe(),
            **settings,
            **call,
        }


def main():
    arguments = parse_arguments()
    calls, failures = [], []
    for name in arguments.work:
        for contender in lineup(WORKS[name], arguments.peer, arguments.bambi_python):
            try:
                for call in run_contender(arguments, name, contender):
                    calls.append(call)
                    if arguments.out:
                        append(arguments.out, [call])
                    print(report.call_line(call), flush=True)
            except process.ContenderError as error:
                failures.append(f"{name}, {contender.name}")
                print(f"{failures[-1]} failed: {error}", file=sys.stderr, flush=True)
    print(f"\n{report.markdown(calls, arguments.work)}\n")
    print(f"{CHAINS} chains of {arguments.draws:,} draws on {hardware.describe()}.")
    if arguments.draws != FULL_DRAWS:
        print(f"The targets are set for {FULL_DRAWS:,} draws.")
    if failures:
        sys.exit("Failed: " + "; ".join(failures))


if __name__ == "__main__":
    main()
