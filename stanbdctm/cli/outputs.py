"""Where results go. Each place is checked before the work that would fill it."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path

import pandas as pd

from stanbdctm.errors import InputError
from stanbdctm.export import bundle
from stanbdctm.files import atomic_path, write_csv
from stanbdctm.fit import Fit

SAVED_FIT = "fit.bdctm"
RESULTS = ("summary.csv", SAVED_FIT, "model.stan", "report.html")


def path(out: str) -> Path:
    """The value of --out. An empty one is likelier an unset variable than the current folder."""
    if not out:
        raise InputError("--out is empty. Give a path.")
    return Path(os.path.expanduser(out))


def spare_inputs(options: Namespace) -> None:
    """Refuse an --out that would replace a file which the command reads, under any name."""
    flags = vars(options)
    if not options.force or options.out in (None, "-"):
        return
    out = path(options.out)
    targets = [out / name for name in RESULTS] if options.command == "fit" else [out]
    if options.command == "export":
        targets = [
            file
            for file in out.glob("*")
            if file.name in bundle.ALWAYS or bundle.SOMETIMES.fullmatch(file.name)
        ]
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
    if out in (None, "-"):
        return None
    target = path(out or "")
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
