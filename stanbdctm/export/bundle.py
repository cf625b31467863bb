"""Writes the bundle: a program, its data, the sampler's settings, labels and instructions."""

import json
import re
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from stanbdctm.design.idle import without_unused_labels
from stanbdctm.design.reported import generated, reported
from stanbdctm.engines.base import MAX_TREEDEPTH, Settings
from stanbdctm.engines.cmdstan_chains import arguments, write_inputs
from stanbdctm.export import folder as folders
from stanbdctm.export.instructions import instructions
from stanbdctm.export.rows import RowQuantities
from stanbdctm.files import write_csv
from stanbdctm.program.render import render
from stanbdctm.records import Prepared
from stanbdctm.sampling.problem import Problem
from stanbdctm.storage.fits import save_model
from stanbdctm.version import __version__

DESIGN = "design.bdctm"
ALWAYS = ("README.md", "model.stan", "data.json", "settings.json", "labels.csv", DESIGN)
SOMETIMES = re.compile(
    r"(init_\d+|metric|new)\.json|(rows|new_rows|outcomes|columns|table)\.csv"
    r"|predict\.stan|with_rows\.(R|py)"
)


def write_bundle(
    folder: Path, problem: Problem, settings: Settings, rows: RowQuantities, overwrite: bool
) -> None:
    """Write the files, all of them or none."""
    outline = replace(rows.outline, threaded=settings.threads > 1)
    code, data = render(outline), problem.data(settings.threads) | rows.data
    tables = {"labels.csv": labels(problem), **rows.tables}
    with staged(folder, overwrite) as stage:
        write_inputs(stage, data, settings)
        files = sorted({*ALWAYS, *tables, *(path.name for path in stage.iterdir())})
        record = {"stanbdctm": __version__, "prior_only": bool(problem.prior_only)}
        record |= {**sampler_record(settings), "files": files}
        texts = {
            "model.stan": code,
            "settings.json": json.dumps(record, indent=2) + "\n",
            "README.md": instructions(outline, settings, record),
        }
        write_files(stage, rows.model, texts, tables)


def staged(folder: Path, overwrite: bool) -> AbstractContextManager[Path]:
    """An empty folder, whose files then take the place of any earlier bundle in `folder`."""
    obsolete = list(filter(SOMETIMES.fullmatch, folders.earlier_files(folder)))
    return folders.staged(folder, overwrite, obsolete)


def write_files(
    stage: Path, model: Prepared, texts: dict[str, str], tables: dict[str, pd.DataFrame]
) -> None:
    """Write the design, and each text and table under its name."""
    frame = without_unused_labels(model.design, model.frame[model.weights > 0])
    save_model(replace(model, frame=frame), stage / DESIGN)
    for name, table in tables.items():
        write_csv(table, stage / name, index=False)
    for name, text in texts.items():
        (stage / name).write_text(text, encoding="utf-8", newline="\n")


def labels(problem: Problem) -> pd.DataFrame:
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
