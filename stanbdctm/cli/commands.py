"""What each subcommand does."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import stanbdctm
from stanbdctm.cli import console, outputs
from stanbdctm.cli.imputations import imputed_fit
from stanbdctm.cli.inputs import flag, given, model_arguments, read_model, read_new_rows
from stanbdctm.cli.settings import read_at, read_setting, read_settings
from stanbdctm.errors import InputError, warn
from stanbdctm.export import bundle
from stanbdctm.fit import Fit
from stanbdctm.model import Model
from stanbdctm.posterior.predictive import Predictive
from stanbdctm.records import record_of


def fit(options: Namespace) -> None:
    """Sample, or load draws made elsewhere, then write the results and print the summary."""
    sampler = given(options, Model.fit)
    if "from_csv" in options and (idle := [name for name in sampler if name != "progress"]):
        raise InputError(f"{flag(idle[0])} has no effect with --from-csv, which does not sample.")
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
    folder = None if options.out is None else outputs.path(options.out)
    if folder:
        outputs.check_folder(folder, outputs.RESULTS, options.force)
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
            outputs.write_results(result, folder)
            console.say(f"Wrote {', '.join(outputs.RESULTS)} in {folder}.")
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
    target = outputs.checked_file(options.out, options.force)
    result, new = _load(options)
    rows = result.predict(new, **given(options, Fit.predict))
    if options.of:
        answer = rows.estimate(**_arguments(options, result, Predictive.estimate))
    else:
        answer = _answer(rows, options)
    outputs.write_table(answer, target, "row", "summary" in options)


def estimate(options: Namespace) -> None:
    """Write one table of averages, slopes, contrasts or pairs."""
    if options.command == "contrast" and not (options.before or options.after):
        raise InputError("Say what to compare, as in --before arm=a --after arm=b.")
    target = outputs.checked_file(options.out, options.force)
    result, new = _load(options)
    method, model = getattr(result, options.command), record_of(result).model
    arguments = _arguments(options, result, method)
    if "set" in options:
        arguments["settings"] = read_settings(options.set, "--set", model)
    if options.command == "pairs" and "=" in options.column and options.column not in model.frame:
        arguments["column"] = read_settings([options.column], "--column", model)
    for name in ("before", "after") if "before" in options else ():
        arguments[name] = read_setting(arguments[name], flag(name), model)
    outputs.write_table(method(new=new, **arguments), target, options.command, "summary" in options)


def ratios(options: Namespace) -> None:
    """Write the table of ratios."""
    target = outputs.checked_file(options.out, options.force)
    outputs.write_table(_load(options)[0].ratios(options.level), target, "term", draws=False)


def check(options: Namespace) -> None:
    """Write the table of comparisons, or of frequencies."""
    if "frequencies" in options and "time" in options:
        raise InputError("--time does not go with --frequencies.")
    target = outputs.checked_file(options.out, options.force)
    result, new = _load(options)
    method = result.frequencies if "frequencies" in options else result.check
    outputs.write_table(method(new, **given(options, method)), target, "row", draws=False)


def _load(options: Namespace) -> tuple[Fit, pd.DataFrame | None]:
    saved = Path(options.fit).expanduser()
    result = stanbdctm.load(saved / outputs.SAVED_FIT if saved.is_dir() else saved)
    new = None if options.table is None else read_new_rows(options.table, options, result.model)
    return result, new


def _arguments(options: Namespace, result: Fit, method: Any) -> dict[str, Any]:
    arguments = given(options, method)
    if "at" in arguments:
        arguments["at"] = read_at(options.at, arguments.get("of", ""), record_of(result).design)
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
    target = outputs.checked_file(options.out, options.force)
    model = read_model(options)
    if options.show == "data":
        text = json.dumps(model.program(options.style).data) + "\n"
    else:
        text = model.program(options.style).code if options.show == "program" else f"{model}\n"
    if target:
        outputs.write_text(text, target)
    else:
        sys.stdout.write(text)


def export(options: Namespace) -> None:
    """Write the bundle."""
    folder = outputs.path(options.out)
    outputs.check_folder(folder, bundle.ALWAYS, options.force)
    model, arguments = read_model(options), given(options, Model.export)
    if "new" in arguments:
        arguments["new"] = read_new_rows(options.new, options, model)
    model.export(folder, overwrite=options.force, **arguments)
    console.say(f"Wrote the bundle in {folder}. Its README.md says how to run it.")


COMMANDS = {"fit": fit, "predict": predict, "check": check, "code": code, "export": export}
COMMANDS |= dict.fromkeys(("average", "slope", "contrast", "pairs"), estimate) | {"ratios": ratios}
