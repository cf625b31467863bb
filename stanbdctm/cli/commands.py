"""What each subcommand does, and where its results go.

Each place for results is checked before the work that would fill it.
"""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import stanbdctm
from stanbdctm.cli import console
from stanbdctm.cli.console import flag
from stanbdctm.cli.inputs import (
    given,
    imputed_fit,
    model_arguments,
    read_at,
    read_model,
    read_new_rows,
    read_setting,
    read_settings,
    read_times,
)
from stanbdctm.data.reading import read_table
from stanbdctm.data.writing import atomic_path, write_csv
from stanbdctm.errors import InputError, warn
from stanbdctm.fit import Fit
from stanbdctm.model import Model
from stanbdctm.posterior.predictive import Predictive
from stanbdctm.records import record_of
from stanbdctm.storage import bundle

SAVED_FIT = "fit.bdctm"
RESULTS = ("summary.csv", SAVED_FIT, "model.stan", "report.html")


def out_path(out: str) -> Path:
    """The value of --out. An empty one is likelier an unset variable than the current folder."""
    if not out:
        raise InputError("--out is empty. Give a path.")
    return Path(os.path.expanduser(out))


def _refuse_overwriting_inputs(options: Namespace) -> None:
    """Refuse an --out that would replace a file which the command reads, under any name."""
    flags = vars(options)
    if not options.force or options.out in (None, "-"):
        return
    out = out_path(options.out)
    targets = [out / name for name in RESULTS] if options.command == "fit" else [out]
    if options.command == "export":
        names = [file.name for file in out.glob("*")]
        targets = [out / n for n in names if n in bundle.ALWAYS or bundle.SOMETIMES.fullmatch(n)]
    inputs = [flags.get(name) for name in ("table", "new", "fit")]
    inputs += [*flags.get("more", ()), *flags.get("from_csv", ())]
    inputs += flags.get("neighbours", {}).values()
    if "fit" in flags:
        inputs.append(os.path.join(options.fit, SAVED_FIT))
    for name, target in product(filter(None, inputs), targets):
        with suppress(OSError):
            source = os.stat(sys.stdin.fileno() if name == "-" else os.path.expanduser(name))
            if os.path.samestat(source, target.stat()):
                raise InputError(f"{target} is an input of this command. Choose another --out.")


def checked_file(out: str | None, force: bool) -> Path | None:
    """The file to write, or None for standard output."""
    if out is None or out == "-":
        return None
    target = out_path(out)
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
    check_folder(target.parent, [target.name], force)
    return target


def check_folder(folder: Path, names: Iterable[str], force: bool) -> None:
    """Refuse a folder in which these files could not, or should not, be written."""
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"Cannot write in {folder}: {nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {folder}: permission denied.")
    for target in (folder / name for name in names):
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {target}: it is a folder or a device, not a file.")
        if os.path.lexists(target) and not force:
            raise InputError(f"{target} exists. Choose another --out, or pass --force.")


def write_text(text: str, target: Path) -> None:
    """Replace a text file whole."""
    with atomic_path(target) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_table(answer: pd.DataFrame, target: Path | None, unnamed: str, draws: bool) -> None:
    """Write CSV with one header line, in which a column of draws is named as in `arm=a, y=3`."""
    labels = answer.columns if draws else answer.index
    names = [name or unnamed for name in labels.names]
    if draws:
        rows = zip(*map(labels.get_level_values, range(len(names))), strict=True)
        headers = [", ".join(map("{}={}".format, names, row)) for row in rows]
        answer = answer.set_axis(headers, axis=1)
    else:
        # A response or a covariate may be called "mean" or "sd", as the columns are.
        if "lower" in answer.columns:
            names = [f"{name} (label)" if name in answer.columns else name for name in names]
        answer = answer.rename_axis(index=names)
    write_csv(answer, target or sys.stdout)


def write_results(fit: Fit, folder: Path) -> None:
    """Write the results so that a failure never leaves two fits' files side by side."""
    folder.mkdir(parents=True, exist_ok=True)
    *essential, report = (folder / name for name in RESULTS)
    with ExitStack() as stack:
        summary, saved, program = (stack.enter_context(atomic_path(file)) for file in essential)
        fit.save(saved)
        write_csv(fit.summary().rename_axis("term"), summary)
        write_text(fit.model.stan_code, program)
        report.unlink(missing_ok=True)
    # The report is slow, so the fit is safe before it starts.
    fit.report(report)


# The subcommands


def fit(options: Namespace) -> None:
    """Sample, or load draws made elsewhere, then write the results and print the summary."""
    sampler = given(options, Model.fit)
    if "from_csv" in options and (unused := [name for name in sampler if name != "progress"]):
        raise InputError(f"{flag(unused[0])} has no effect with --from-csv, which does not sample.")
    if "edited" in options and "from_csv" not in options:
        raise InputError("--edited is for --from-csv.")
    if "budget" in options and "auto" not in options:
        raise InputError("--budget is for --auto.")
    for name in ("from_csv", "method", "prior_only") if "auto" in options else ():
        if name in options:
            raise InputError(
                f"{flag(name)} does not go with --auto, which samples its choice by NUTS."
            )
    imputed = options.more or "imputations" in options
    for name in ("auto", "from_csv") if imputed else ():
        if name in options:
            raise InputError(f"{flag(name)} is for one table, and does not go with imputed ones.")
    folder = None if options.out is None else out_path(options.out)
    if folder:
        check_folder(folder, RESULTS, options.force)
    if imputed:
        result = imputed_fit(options, sampler)
    elif "auto" in options:
        budget = {"budget": options.budget} if "budget" in options else {}
        result = stanbdctm.auto(**model_arguments(options), **sampler, **budget).best
    elif "from_csv" in options:
        result = read_model(options).read_draws(options.from_csv, edited="edited" in options)
    else:
        result = read_model(options).fit(**sampler)
    try:
        if folder:
            write_results(result, folder)
            console.say(f"Wrote {', '.join(RESULTS)} in {folder}.")
    finally:
        # A full disk must not cost the summary, nor a closed pipe the files.
        print(result)


def predict(options: Namespace) -> None:
    """Write one table of predictions."""
    other = options.mean or options.quantiles or options.samples or options.of
    if "max_count" in options and other:
        raise InputError("--max-count is for --pmf and --cdf.")
    if not options.of and any(name in options for name in ("at", "level", "summary")):
        raise InputError("--at, --level and --no-summary go with --of, as in --of mean.")
    if "seed" in options and not options.samples and vars(options).get("new_groups") != "fresh":
        warn("--seed has no effect without --samples or --new-groups fresh.")
    target = checked_file(options.out, options.force)
    result, new = _load(options)
    rows = result.predict(new, **given(options, Fit.predict))
    if options.of:
        answer = rows.estimate(**_arguments(options, result, Predictive.estimate))
    else:
        answer = _answer(rows, options)
    write_table(answer, target, "row", "summary" in options)


def estimate(options: Namespace) -> None:
    """Write one table of averages, slopes, contrasts, pairs or occupancies."""
    if options.command == "contrast" and not (options.before or options.after):
        raise InputError("Say what to compare, as in --before arm=a --after arm=b.")
    target = checked_file(options.out, options.force)
    result, new = _load(options)
    method, model = getattr(result, options.command), record_of(result).model
    arguments = _arguments(options, result, method)
    if "set" in options:
        arguments["settings"] = read_settings(options.set, "--set", model)
    if options.command == "pairs" and "=" in options.column and options.column not in model.frame:
        arguments["column"] = read_settings([options.column], "--column", model)
    for name in ("before", "after") if "before" in options else ():
        arguments[name] = read_setting(arguments[name], flag(name), model, new)
    write_table(method(new=new, **arguments), target, options.command, "summary" in options)


def ratios(options: Namespace) -> None:
    """Write the table of ratios."""
    target = checked_file(options.out, options.force)
    write_table(_load(options)[0].ratios(options.level), target, "term", draws=False)


def check(options: Namespace) -> None:
    """Write the table of comparisons, or of frequencies."""
    if "frequencies" in options and "time" in options:
        raise InputError("--time does not go with --frequencies.")
    target = checked_file(options.out, options.force)
    result, new = _load(options)
    method = result.frequencies if "frequencies" in options else result.check
    write_table(method(new, **given(options, method)), target, "row", draws=False)


def _load(options: Namespace) -> tuple[Fit, pd.DataFrame | None]:
    saved = Path(options.fit).expanduser()
    result = stanbdctm.load(saved / SAVED_FIT if saved.is_dir() else saved)
    new = None if options.table is None else read_new_rows(options.table, options, result.model)
    return result, new


def _arguments(options: Namespace, result: Fit, method: Any) -> dict[str, Any]:
    arguments = given(options, method)
    if "at" in arguments:
        arguments["at"] = read_at(options.at, arguments.get("of", ""), record_of(result).design)
    if "absorbing" in arguments:
        arguments["absorbing"] = read_at(options.absorbing, "", record_of(result).design)
    if "times" in arguments:
        arguments["times"] = read_times(options.times, record_of(result).model)
    return arguments


def _answer(rows: Predictive, options: Namespace) -> pd.DataFrame:
    if options.mean:
        return rows.mean().to_frame()
    if options.quantiles:
        return pd.DataFrame({f"q{q}": rows.quantile(q) for q in options.quantiles})
    if options.samples is not None:
        samples = rows.sample(options.samples)
        return samples.rename(columns=lambda number: f"sample{number + 1}")
    return (rows.cdf if options.cdf else rows.pmf)(**given(options, Predictive.pmf))


def code(options: Namespace) -> None:
    """Show the model without sampling it."""
    target = checked_file(options.out, options.force)
    model = read_model(options)
    if options.show == "data":
        text = json.dumps(model.program(options.style).data) + "\n"
    else:
        text = model.program(options.style).code if options.show == "program" else f"{model}\n"
    if target:
        write_text(text, target)
    else:
        sys.stdout.write(text)


def export(options: Namespace) -> None:
    """Write the bundle."""
    folder = out_path(options.out)
    check_folder(folder, bundle.ALWAYS, options.force)
    model, arguments = read_model(options), given(options, Model.export)
    if "new" in arguments:
        arguments["new"] = read_new_rows(options.new, options, model)
    model.export(folder, overwrite=options.force, **arguments)
    console.say(f"Wrote the bundle in {folder}. Its README.md says how to run it.")


def run_command(options: Namespace) -> None:
    """Run the subcommand. Those without a function of their own name are all estimates."""
    if options.table is None and (reading := given(options, read_table)):
        raise InputError(f"{flag(next(iter(reading)))} is for a TABLE, and none is given to read.")
    _refuse_overwriting_inputs(options)
    others = {run.__name__: run for run in (fit, predict, ratios, check, code, export)}
    others.get(options.command, estimate)(options)
