"""`load` and `read_bundle`: a fit from files."""

import os
from collections.abc import Iterable
from typing import Any

from stanbdctm.arguments import as_path
from stanbdctm.export.reading import bundled_fit
from stanbdctm.fit import Fit, fit_around
from stanbdctm.model import Model
from stanbdctm.records import holding
from stanbdctm.storage import read


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. This needs no engine, and runs no code from the file.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from stanbdctm import Model, load, load_dataset
        >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
        >>> fit = model.fit(seed=1, engine="embedded", progress=False)
        >>> with TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/party.bdctm")
        ...     load(f"{folder}/party.bdctm").summary().equals(fit.summary())
        True
    """
    fitted = read(path)
    return fit_around(holding(Model, fitted.model), fitted)


def read_bundle(
    folder: str | os.PathLike[str],
    *,
    draws: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None = None,
    table: Any = None,
    edited: bool = False,
) -> Fit:
    """A full fit from a bundle that `Model.export` wrote, and the draws that Stan made from it.

    Nothing in the bundle is run. Draws of another program or table are refused.

    Args:
        draws: CmdStan's CSV files of one run, or their folder. By default, those in the bundle.
        table: The rows that `with_rows` was given, in the same order, if Stan fitted those.
        edited: Accept the draws of a program whose priors you changed. The fit says so.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from stanbdctm import Model, load_dataset, read_bundle
        >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
        >>> with TemporaryDirectory() as folder:
        ...     fit = read_bundle(model.export(folder, style="plain"))  # Stan has not run yet.
        Traceback (most recent call last):
        stanbdctm.errors.InputError: ... holds none of CmdStan's CSV files...
    """
    fitted = bundled_fit(as_path(folder), draws, table, bool(edited))
    fitted.warn()
    return fit_around(holding(Model, fitted.model), fitted)
