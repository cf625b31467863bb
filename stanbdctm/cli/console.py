"""How the command speaks and ends: plain messages on standard error, and no traceback.

The library's messages name Python's arguments. Here they are rewritten for the command,
`family="ordinal"` as `--family ordinal`.
"""

import ast
import errno
import io
import os
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

from stanbdctm.errors import BdctmError, BdctmWarning, InputError

FAILED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141


def say(message: str) -> None:
    """Write to standard error. If that is full or closed, there is nobody left to tell."""
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)


def run(work: Callable[[], None], reword: Callable[[str], str]) -> int:
    """Do the work, and turn each foreseeable way that it can end into an exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        with _plain_warnings(reword), _termination_as_interrupt():
            try:
                work()
            finally:
                sys.stdout.flush()
    except SystemExit as stop:  # argparse's way to end after --help or a bad flag.
        return int(stop.code or 0)
    except KeyboardInterrupt:
        say("Interrupted.")
        return INTERRUPTED
    except BdctmError as error:
        say(f"error: {reword(str(error))}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except OSError as error:
        _drop_unwritable_output()
        closed_on_windows = os.name == "nt" and error.errno == errno.EINVAL and not error.filename
        if isinstance(error, BrokenPipeError) or closed_on_windows:
            return BROKEN_PIPE
        say(f"error: {error.strerror or error}{f': {error.filename}' if error.filename else ''}.")
        return FAILED
    except MemoryError:
        say("error: Out of memory. Try fewer --draws, or fewer rows at a time.")
        return FAILED
    return 0


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C until the block ends.

    A compiled library that is interrupted as it loads may report an ImportError, or nothing.
    """
    main = threading.current_thread() is threading.main_thread()
    if not main or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return
    pressed = threading.Event()
    earlier = signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)
    if pressed.is_set():
        raise KeyboardInterrupt


@contextmanager
def _plain_warnings(reword: Callable[[str], str]) -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say("warning: " + " ".join(reword(str(message)).splitlines()))

    with warnings.catch_warnings():
        warnings.simplefilter("default", BdctmWarning)
        # Other libraries' notices to programmers are nothing that a command's user can act on.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """A scheduler's SIGTERM then stops the chains and removes partial files, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(number: int, frame: FrameType | None) -> None:
        # While it samples, the embedded engine has its own handler, and would swallow an error.
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(number, frame)

    earlier = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _drop_unwritable_output() -> None:
    """Python flushes once more at exit, and would print a second failure."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


# Arguments as flags


_IRREGULAR = {
    "progress": "--no-progress",
    "summary": "--no-summary",
    "overwrite": "--force",
    "text_columns": "--text-column",
    "code_columns": "--code-column",
}
# A formula's call and a user's quoted text are matched first, so that they stay as they are.
_ARGUMENT = re.compile(
    r"""\w\((?:[^()]|\([^()]*\))*\) | (?<!\w)'[^']*'(?!\w)
    | (?:read_table's\ )? \b(?P<name>[a-z_]+)=
      (?P<value> "(?:[^"\\]|\\.)*" | '[^']*' | \[[^]]*\] | \{[^}]*\} | -?\d+(?:\.\d+)?
      | True | False | (?![\w(]) )""",
    re.VERBOSE,
)


def flag(name: str) -> str:
    """The flag for an argument of the library."""
    return _IRREGULAR.get(name, "--" + name.replace("_", "-"))


def with_flags(message: str, flags: Collection[str]) -> str:
    """The message, with each argument that has one of these flags as a shell would take it."""

    def reword(match: re.Match[str]) -> str:
        if not match["name"] or (word := flag(match["name"])) not in flags:
            return match[0]
        try:
            value = ast.literal_eval(re.sub(r"data\[('[^']*')\]", r"\1", match["value"]))
        except (SyntaxError, ValueError):
            return word
        if value is False and (negated := f"--no-{word[2:]}") in flags:
            return negated
        if isinstance(value, bool) or value == [...]:
            return match[0] if value is False and not word.startswith("--no-") else word
        if isinstance(value, dict):
            cells = (",".join(map(str, v)) if isinstance(v, list) else v for v in value.values())
            value = list(map("{}={}".format, value, cells))
            word = "--prior" if word == "--priors" else word
        return shlex.join([word, *map(str, value if isinstance(value, list) else [value])])

    return _ARGUMENT.sub(reword, message)
