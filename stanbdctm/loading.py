"""`load`: a saved fit, opened again."""

import os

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
