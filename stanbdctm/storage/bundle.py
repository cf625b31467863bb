"""Writes a bundle, which any interface to Stan runs.

It holds a program, its data, the sampler's settings, labels and instructions. A fast bundle replays
a fit. A plain one has a program to read, and what it takes to run that on other rows. The files
reach their folder together or not at all.
"""

import json
import os
import re
import secrets
import shutil
import textwrap
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import TABLE_CELLS, one_of, probability, seed_of, whole_number
from stanbdctm.data.writing import write_csv
from stanbdctm.design.design import generated, reported
from stanbdctm.design.learn import without_unused_labels
from stanbdctm.engines.cmdstan import arguments, write_inputs
from stanbdctm.engines.embedded import as_json
from stanbdctm.engines.engine import MAX_TREEDEPTH, Settings
from stanbdctm.errors import InputError, some
from stanbdctm.records import Prepared
from stanbdctm.sampling.problem import Problem
from stanbdctm.stan import plain_data
from stanbdctm.stan.fast import Outline, document, render, response_data
from stanbdctm.stan.plain import PlainOutline, wave_legend
from stanbdctm.storage.fits import save_model
from stanbdctm.terms.context import Reading
from stanbdctm.version import __version__

DESIGN = "design.bdctm"
ALWAYS = ("README.md", "model.stan", "data.json", "settings.json", "labels.csv", DESIGN)
SOMETIMES = re.compile(
    r"(init_\d+|metric|new)\.json|(rows|new_rows|outcomes|columns|table)\.csv"
    r"|predict\.stan|with_rows\.(R|py)"
)

MOST_OUTCOMES = 200
"""`predict.stan` gives a probability for no more counts than this, unless asked."""


def stored_json(path: Path) -> dict[str, Any]:
    """The object in a JSON file, or an empty one if the file is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def earlier_files(folder: Path) -> list[str]:
    """The names of the files of any bundle that is in the folder."""
    listed = stored_json(folder / "settings.json").get("files")
    return list(map(str, listed)) if isinstance(listed, list) else []


def check_room(folder: Path, names: Collection[str], overwrite: bool) -> None:
    """Refuse a folder in which these files would replace a user's own, or a bundle's unasked."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"Cannot export to {folder}: it is a file, not a folder.")
    taken = sorted(name for name in names if os.path.lexists(folder / name))
    if foreign := sorted({*taken} - {*earlier_files(folder)}):
        raise InputError(
            f"{folder} already has {some(foreign)}, which no earlier bundle wrote. Choose another "
            "folder, or move that away."
        )
    if taken and not overwrite:
        raise InputError(
            f"{folder} already has {some(taken)}. Choose another folder, or pass overwrite=True."
        )
    if folders := [name for name in taken if (folder / name).is_dir()]:
        raise InputError(f"Cannot export to {folder}: {some(folders)} in it is a folder.")


@contextmanager
def staged(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder, whose files move into `folder` if the block succeeds.

    The files of an earlier bundle are then removed. Any others in `folder` stay.
    """
    obsolete = list(filter(SOMETIMES.fullmatch, earlier_files(folder)))
    stage = (folder if folder.is_dir() else folder.parent) / f".partial-{secrets.token_hex(8)}"
    try:
        stage.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Cannot export to {folder}: {error.strerror}.") from None
    try:
        yield stage
        names = [path.name for path in stage.iterdir()]
        check_room(folder, names, overwrite)
        if folder.is_dir():
            _swap(stage, folder, names, obsolete)
        else:
            stage.rename(folder)
    except OSError as error:
        error.filename = str(folder)  # A full disk names no file, or one that the user never sees.
        raise
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _swap(stage: Path, folder: Path, names: list[str], obsolete: Collection[str]) -> None:
    """All old files leave before any new one arrives, so the two sets are never mixed."""
    aside = stage / "replaced"
    aside.mkdir()
    old = [name for name in {*names, *obsolete} if (folder / name).is_file()]
    moves = [(folder / name, aside / name) for name in old]
    moves += [(stage / name, folder / name) for name in names]
    done = 0
    try:
        for source, target in moves:
            done += 1
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(moves[:done]):
            if not os.path.lexists(source):
                os.replace(target, source)
        raise


@dataclass
class RowQuantities:
    """A bundle's optional quantities for each row: their outline, data and tables of labels."""

    model: Prepared
    outline: Outline
    data: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add_training(self, log_likelihood: bool, replicates: bool) -> None:
        """The log likelihood and a replicate, as asked, for each row of positive weight."""
        design, weights = self.model.design, self.model.weights
        self.outline = replace(self.outline, log_likelihood=log_likelihood, replicates=replicates)
        frame, weights = self.model.frame[weights > 0], weights[weights > 0]
        self.data["R"] = len(frame)
        self.tables["rows.csv"] = numbered(frame.index).assign(weight=weights)
        inputs = design.inputs(Reading(frame))
        per_row = [term.row_data(inputs[term.name]) for term in design.terms]
        if log_likelihood:
            per_row.append(response_data(self.outline, *design.response.ranges(frame)))
        self._add_rows("row_", per_row)
        if replicates and design.outcomes.ordinal:
            self._list_outcomes(int(design.outcomes.highest))

    def add_new(self, new: Any, max_count: int | None, new_groups: str) -> None:
        """The probability of each outcome in each row of `new`."""
        one_of(new_groups, ("error", "zero", "fresh"), "In a bundle, new_groups")
        design = self.model.design
        frame, inputs = design.read(new, new_groups)
        largest = design.response.largest(frame, self.model.problem.rows.largest)
        last = design.outcomes.last_listed(max_count, largest, design.response.smallest)
        TABLE_CELLS.check((last + 1) * len(frame), "new_prob", "Pass a smaller max_count.")
        self.outline = replace(self.outline, new_groups=new_groups)
        self.data |= {"new_N": len(frame), "new_J": last + 1}
        self.tables["new_rows.csv"] = numbered(frame.index)
        self._list_outcomes(last)
        self._add_rows("new_", [term.new_row_data(inputs[term.name]) for term in design.terms])

    def _list_outcomes(self, last: int) -> None:
        labels = self.model.design.outcomes.labels(range(last + 1))
        self.tables["outcomes.csv"] = numbered(pd.Index(labels))

    def _add_rows(self, prefix: str, terms: list[dict[str, Any]]) -> None:
        design = self.model.design
        self.data |= {prefix + name: values for term in terms for name, values in term.items()}
        self.data["smallest"] = design.response.smallest + self.outline.first_number
        self.data |= design.family.prediction_data()


def numbered(index: pd.Index) -> pd.DataFrame:
    """The labels behind Stan's indices."""
    labels = [f"label {level + 1}" for level in range(index.nlevels)]
    table = index.to_frame(index=False, name=labels if index.nlevels > 1 else "label")
    table.insert(0, "number", np.arange(1, len(index) + 1))
    return table


def write_fast_bundle(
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
            "README.md": _fast_readme(outline, settings, record),
        }
        write_files(stage, rows.model, texts, tables)


def _fast_readme(outline: Outline, settings: Settings, record: dict[str, Any]) -> str:
    """The README, with the lines that run the bundle. It holds none of the user's text."""
    # The shell and Julia both put the chain's number in place of $chain.
    command = " ".join(arguments(settings, 1, "chain_$chain.csv"))
    command = command.replace(" id=1 ", " id=$chain ").replace("init_1.", "init_$chain.")
    lines = textwrap.wrap(f"./model {command}", 84, break_on_hyphens=False)
    return document(outline, "bundle.md", command=lines, s=record)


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


def plain_settings(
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


def write_plain_bundle(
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
    largest = design.response.largest(plain.frame, model.problem.rows.largest)
    last = design.outcomes.last_listed(max_count, min(largest, smallest + MOST_OUTCOMES), smallest)
    predicting = replace(outline, outcomes=last + 1, log_likelihood=False, replicates=True)
    tables = {
        "labels.csv": labels(model.problem).replace({"stan": plain.renamed()}),
        "columns.csv": wave_legend(plain),
        "table.csv": plain_data.as_table(plain.cells()),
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
        rows = {"N": len(frame), **plain_data.items(plain.covariates(frame))}
        texts["new.json"] = as_json(predicting.data() | rows)
        tables["new_rows.csv"] = numbered(frame.index)
    files = sorted({*texts, *tables, *ALWAYS})
    record = {"stanbdctm": __version__, "style": "plain", "prior_only": bool(outline.prior_only)}
    record |= {**sampler, "files": files}
    texts["settings.json"] = json.dumps(record, indent=2) + "\n"
    texts["README.md"] = _plain_readme(outline, texts, record, tables["columns.csv"])
    with staged(folder, overwrite) as stage:
        write_files(stage, model, texts, tables)


def _plain_readme(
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
