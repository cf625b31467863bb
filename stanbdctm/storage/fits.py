"""Saves a fit, and opens one."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from stanbdctm.errors import InputError
from stanbdctm.files import atomic_path
from stanbdctm.storage import archive, validation, values
from stanbdctm.version import __version__

if TYPE_CHECKING:
    from stanbdctm.fit import Fit

FORMAT = "stanbdctm fit"
FORMAT_VERSION = 1

MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
"""For each older format version, a function from its JSON to the next version's."""


def save(fit: "Fit", path: str | os.PathLike[str]) -> None:
    """Write the fit, replacing any file at `path` only once the new one is whole."""
    model, encoder = fit.model, values.Encoder()
    content = {
        "design": model._design,
        "frame": model._frame,
        "dropped": model._dropped,
        "draws": dict(fit._posterior.draws),
        "run": fit._run,
    }
    document = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__}
    document |= {name: encoder.encode(value) for name, value in content.items()}
    with atomic_path(archive.as_path(path)) as temporary:
        archive.write(temporary, document, encoder.arrays)


def load(path: str | os.PathLike[str]) -> "Fit":
    """Open a file that `Fit.save` wrote. This needs no engine, and runs no code from the file.

    >>> from tempfile import TemporaryDirectory
    >>> from stanbdctm import Model, load, load_dataset
    >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
    >>> fit = model.fit(seed=1, engine="embedded", progress=False)
    >>> with TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/party.bdctm")
    ...     load(f"{folder}/party.bdctm").summary().equals(fit.summary())
    True
    """
    path = archive.as_path(path)
    try:
        file = path.open("rb")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    try:
        with file:
            return _fit(archive.Reader(file))
    except InputError as error:
        raise type(error)(f"Cannot load {path}: {error}") from None
    except MemoryError:
        raise InputError(f"Cannot load {path}: it needs more memory than there is.") from None
    except Exception as error:  # Damage surfaces in zipfile, zlib, json, NumPy or pandas.
        raise InputError(
            f"Cannot load {path}: it is damaged ({type(error).__name__}: {str(error)[:200]}). "
            "Copy it again, or save the fit again."
        ) from error


def _fit(reader: archive.Reader) -> "Fit":
    from stanbdctm.fit import Fit
    from stanbdctm.model import Model

    document, decoder = _current(reader.document()), values.Decoder(reader.array)
    design, frame, dropped, draws, run = (
        decoder.decode(document[name]) for name in ("design", "frame", "dropped", "draws", "run")
    )
    validation.check(design, frame, dropped, draws, run)
    return Fit(Model._restore(design, frame, dropped), draws, run)


def _current(document: Any) -> dict[str, Any]:
    """The document in today's format."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(archive.NOT_A_FIT)
    version = document["version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"it has format version {version}, from stanbdctm "
            f"{str(document.get('written_by'))[:40]!r}, and stanbdctm {__version__} reads up to "
            f"version {FORMAT_VERSION}. Upgrade stanbdctm."
        )
    for older in range(version, FORMAT_VERSION):
        document = MIGRATIONS[older](document)
    return document
