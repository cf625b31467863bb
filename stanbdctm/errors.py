"""The package's errors and warnings, and the phrases that their messages share."""

import difflib
import os
import warnings
from collections.abc import Iterable
from inspect import currentframe
from itertools import islice


class BdctmError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(BdctmError, ValueError):
    """An argument, a table or a file cannot be used as it is."""


class FormulaError(InputError):
    """A formula cannot be understood, or calls something that is not allowed."""


class EngineError(BdctmError, RuntimeError):
    """Stan is missing, or failed to compile or to sample."""


class BdctmWarning(UserWarning):
    """Something about the data or the model that changes how results should be read."""


class SamplerWarning(BdctmWarning):
    """The draws may not represent the posterior."""


def warn(message: str, category: type[Warning] = BdctmWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence, with a leading space, that offers the nearest choice or lists some."""
    options = [str(choice) for choice in choices]
    folded = {option.casefold(): option for option in options}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f" Did you mean {folded[nearest[0]]!r}?"
    return f" The choices are {some(options, 12)}." if options else ""


def some(values: Iterable[object], most: int = 5) -> str:
    """The first few values, for a message."""
    first = [getattr(value, "item", lambda v=value: v)() for value in islice(values, most + 1)]
    return ", ".join(repr(value) for value in first[:most]) + (", ..." if len(first) > most else "")
