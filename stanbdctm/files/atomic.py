"""Replace a file whole or not at all."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stanbdctm.errors import InputError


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
