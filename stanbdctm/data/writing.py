"""Writes files whole or not at all, and CSV in which a spreadsheet runs no label as a formula."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

import pandas as pd

from stanbdctm.errors import InputError

_NUMBER = re.compile(r"[+-]([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def replace_only(path: str | os.PathLike[str], kind: str, start: bytes) -> None:
    """Refuse to write over a file with content, unless it matches this pattern of its kind."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                content = file.read(2**16)
            if content and not re.match(start, content, re.DOTALL):
                raise InputError(
                    f"Cannot write {path}: that file exists and is not {kind}. Choose another "
                    "name, or delete the file if it is to be replaced."
                )


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file beside `path`, which replaces `path` if the block succeeds.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     with atomic_path(Path(folder, "note.txt")) as temporary:
        ...         _ = temporary.write_text("whole")
        ...     Path(folder, "note.txt").read_text()
        'whole'
    """
    target = Path(os.path.realpath(path))
    # The suffix stays because writers such as NumPy's and matplotlib's go by it.
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{target.suffix}")
    try:
        try:
            if target.exists() and not target.is_file():
                raise InputError(f"Cannot write {path}: it is a folder or a device, not a file.")
            # Unlike mkstemp, this gives the permissions of any other new file.
            temporary.touch(exist_ok=False)
        except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from error
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        # A failed write, as on a full disk, names no file or one that the user never sees.
        if error.errno and (error.filename is None or str(error.filename) == str(temporary)):
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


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
    return pd.Index([_guard(label) for label in labels], dtype=object, tupleize_cols=False)


def _guard_axis(axis: pd.Index) -> pd.Index:
    levels = [_guard_labels(axis.get_level_values(level)) for level in range(axis.nlevels)]
    guarded = pd.MultiIndex.from_arrays(levels) if axis.nlevels > 1 else levels[0]
    return guarded.set_names([_guard(name) for name in axis.names])
