"""Writes the plain bundle: a program to read, and what it takes to run it on other rows."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from stanbdctm.arguments import probability, seed_of, whole_number
from stanbdctm.design.plain import cells
from stanbdctm.design.plain.wave import wave_legend
from stanbdctm.engines.embedded import as_json
from stanbdctm.export import bundle
from stanbdctm.export.rows import numbered
from stanbdctm.program.plain import PlainOutline
from stanbdctm.program.render import document
from stanbdctm.records import Prepared
from stanbdctm.version import __version__

MOST_OUTCOMES = 200
"""`predict.stan` gives a probability for no more counts than this, unless asked."""


def settings(
    seed: int | None, chains: int, draws: int, warmup: int | None, adapt_delta: float | None
) -> dict[str, Any]:
    """The sampler's settings under CmdStan's names. Any that are not given are Stan's defaults."""
    return {
        "seed": seed_of(seed),
        "num_chains": whole_number(chains, "chains", 1, 1000),
        "num_samples": whole_number(draws, "draws", 1, 10**7),
        "num_warmup": 1000 if warmup is None else whole_number(warmup, "warmup", 0, 10**7),
        "delta": 0.8 if adapt_delta is None else probability(adapt_delta, "adapt_delta"),
    }


def write_bundle(
    folder: Path,
    model: Prepared,
    outline: PlainOutline,
    sampler: dict[str, Any],
    new: Any,
    max_count: int | None,
    overwrite: bool,
) -> None:
    """Write the files, all of them or none. One `data.json` serves both programs."""
    design, plain = model.design, model.plain
    smallest = design.response.smallest
    largest = min(model.problem.rows.largest, smallest + MOST_OUTCOMES)
    last = design.outcomes.last_listed(max_count, largest, smallest)
    predicting = replace(outline, outcomes=last + 1, log_likelihood=False, replicates=True)
    tables = {
        "labels.csv": bundle.labels(model.problem).replace({"stan": plain.renamed()}),
        "columns.csv": wave_legend(plain),
        "table.csv": cells.as_table(plain.cells()),
        "outcomes.csv": numbered(pd.Index(design.outcomes.labels(range(last + 1)))),
    }
    texts = {
        "model.stan": outline.code(),
        "predict.stan": predicting.code(),
        "data.json": as_json(outline.data() | predicting.data()),
        **{name: document(outline, name) for name in ("with_rows.R", "with_rows.py")},
    }
    if new is not None:
        frame = design.read(new)[0]
        rows = {"N": len(frame), **cells.items(plain.covariates(frame))}
        texts["new.json"] = as_json(predicting.data() | rows)
        tables["new_rows.csv"] = numbered(frame.index)
    files = sorted({*texts, *tables, *bundle.ALWAYS})
    record = {"stanbdctm": __version__, "style": "plain", "prior_only": bool(outline.prior_only)}
    record |= {**sampler, "files": files}
    texts["settings.json"] = json.dumps(record, indent=2) + "\n"
    texts["README.md"] = _instructions(outline, texts, record, tables["columns.csv"])
    with bundle.staged(folder, overwrite) as stage:
        bundle.write_files(stage, model, texts, tables)


def _instructions(
    outline: PlainOutline, texts: dict[str, str], record: dict[str, Any], legend: pd.DataFrame
) -> str:
    """The README, with the first curve and the first coefficient as its examples."""
    curves = re.findall(r"vector\[N\] (\w+)_curve", texts["predict.stan"])
    smooths = [name for name in curves if f"vector[N] {name}_x;" in texts["predict.stan"]]
    priors = re.findall(r"^  (beta\[[\d:]+\]) ~", texts["model.stan"], re.MULTILINE)
    priors += re.findall(r"^  (\w+_sd) ~", texts["model.stan"], re.MULTILINE)
    examples = {"smooth": next(iter(smooths), ""), "edited": next(iter(priors), "")}
    learned, grouped = any(legend["learned"]), legend["role"].isin(["group", "time"]).any()
    return document(outline, "bundle.md", s=record, learned=learned, grouped=grouped, **examples)
