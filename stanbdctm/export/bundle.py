"""Writes the bundle: a program, its data, the sampler's settings, labels and instructions."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from stanbdctm.design.reported import generated, reported
from stanbdctm.engines.base import MAX_TREEDEPTH, Settings
from stanbdctm.engines.cmdstan_chains import arguments, write_inputs
from stanbdctm.export import folder as folders
from stanbdctm.export.instructions import instructions
from stanbdctm.export.rows import RowQuantities
from stanbdctm.files import write_csv
from stanbdctm.program.render import render
from stanbdctm.sampling.problem import Problem
from stanbdctm.version import __version__

ALWAYS = ("README.md", "model.stan", "data.json", "metric.json", "settings.json", "labels.csv")
SOMETIMES = re.compile(r"init_\d+\.json|(rows|new_rows|outcomes)\.csv")


def write_bundle(
    folder: Path, problem: Problem, settings: Settings, rows: RowQuantities, overwrite: bool
) -> None:
    """Write the files, all of them or none."""
    outline = replace(rows.outline, threaded=settings.threads > 1)
    code, data = render(outline), problem.data(settings.threads) | rows.data
    tables = {"labels.csv": _labels(problem), **rows.tables}
    with folders.staged(folder, overwrite, _earlier_files(folder)) as stage:
        write_inputs(stage, data, settings)
        for name, table in tables.items():
            write_csv(table, stage / name, index=False)
        files = sorted({*ALWAYS, *(path.name for path in stage.iterdir())})
        record = {"stanbdctm": __version__, **sampler_record(settings), "files": files}
        texts = {
            "model.stan": code,
            "settings.json": json.dumps(record, indent=2) + "\n",
            "README.md": instructions(outline, settings, record),
        }
        for name, text in texts.items():
            (stage / name).write_text(text, encoding="utf-8", newline="\n")


def _labels(problem: Problem) -> pd.DataFrame:
    """The map from Stan's names. Entries of the kind "summary" are `Fit.summary`'s rows."""
    draw = problem.pilot.space.constrain(problem.pilot.mode[None])
    results = reported(problem.design, draw) + generated(problem.design)
    entries = [(one.stan, one.label, one.kind, one.unit) for one in results]
    return pd.DataFrame(entries, columns=["stan", "label", "kind", "unit"])


def sampler_record(settings: Settings) -> dict[str, Any]:
    """The settings under CmdStan's names."""
    given = dict(argument.split("=") for argument in arguments(settings, 1, "") if "=" in argument)
    optional = ("thin", "init_buffer", "window", "term_buffer")
    return {
        "seed": settings.seed,
        "num_chains": settings.chains,
        "num_threads": settings.threads,
        "num_samples": int(given["num_samples"]),
        "num_warmup": settings.warmup,
        "engaged": settings.warmup > 0,
        "delta": settings.adapt_delta,
        **{name: int(given[name]) for name in optional if name in given},
        "max_depth": MAX_TREEDEPTH,
        "stepsize": float(given["stepsize"]),
        "metric": settings.metric,
        "sig_figs": int(given["sig_figs"]),
    }


def _earlier_files(folder: Path) -> list[str]:
    """The files of an earlier bundle that a new one might not replace."""
    try:
        listed = json.loads((folder / "settings.json").read_bytes())["files"]
        return [name for name in listed if SOMETIMES.fullmatch(name)]
    except (OSError, ValueError, LookupError, TypeError):
        return []
