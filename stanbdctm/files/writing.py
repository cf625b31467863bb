"""Write CSV that a spreadsheet opens without running a label as a formula."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, TextIO

from stanbdctm.files.atomic import atomic_path

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[+-]([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def write_csv(
    frame: pd.DataFrame, target: str | os.PathLike[str] | TextIO, index: bool = True
) -> None:
    """Write UTF-8 CSV to a path, atomically, or to a text stream.

    Examples:
        >>> import sys, pandas as pd
        >>> write_csv(pd.DataFrame({"term": ["=1+1"], "mean": [-0.25]}), sys.stdout, index=False)
        term,mean
        '=1+1,-0.25
    """
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, _guard_labels(frame.iloc[:, position]))
    safe.columns = _guard_axis(frame.columns)
    if index:
        safe.index = _guard_axis(frame.index)
    if isinstance(target, str | os.PathLike):
        with atomic_path(target) as temporary:
            safe.to_csv(temporary, index=index, lineterminator="\n", compression=None)
    else:
        safe.to_csv(target, index=index, lineterminator="\n")


def _guard(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    if cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(cell):
        cell = "'" + cell
    # Some Python versions leave a lone CR unquoted, and what follows it would start a row.
    return cell.replace("\r\n", "\n").replace("\r", "\n")


def _guard_labels(labels: pd.Index | pd.Series) -> pd.Index:
    import pandas as pd

    return pd.Index([_guard(label) for label in labels], dtype=object, tupleize_cols=False)


def _guard_axis(axis: pd.Index) -> pd.Index:
    import pandas as pd

    levels = [_guard_labels(axis.get_level_values(level)) for level in range(axis.nlevels)]
    guarded = pd.MultiIndex.from_arrays(levels) if axis.nlevels > 1 else levels[0]
    return guarded.set_names([_guard(name) for name in axis.names])
