"""Puts a set of files into a folder, all of them or none."""

import json
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stanbdctm.errors import InputError, some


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
def staged(folder: Path, overwrite: bool, obsolete: Collection[str]) -> Iterator[Path]:
    """Yield an empty folder, whose files move into `folder` if the block succeeds.

    The files named in `obsolete` are then removed. Any others in `folder` stay.
    """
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
