"""Saves a fit or a model, and opens one."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from stanbdctm.arguments import as_path
from stanbdctm.errors import InputError
from stanbdctm.files import atomic_path, replace_only
from stanbdctm.imputed import Pooled
from stanbdctm.records import Fitted, Prepared
from stanbdctm.storage import archive, validation, values
from stanbdctm.storage.migrations import FORMAT_VERSION, migrated
from stanbdctm.version import __version__

FORMAT = "stanbdctm fit"

_CONTENT = ("design", "frame", "dropped", "draws", "run")

T = TypeVar("T")


def save(fit: Fitted, path: str | os.PathLike[str]) -> None:
    """Write the fit, replacing an earlier one at `path` only once the new one is whole."""
    replace_only(as_path(path), "a saved fit", archive.START)
    encoder = values.Encoder()
    first, *others = (_content(member, encoder) for member in fit.members)
    document = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__} | first
    if others:
        document["pooled_with"] = others
    with atomic_path(as_path(path)) as temporary:
        archive.write(temporary, document, encoder.arrays)


def save_model(model: Prepared, path: Path) -> None:
    """Write a fit's format without its draws and its run, as a bundle holds it."""
    encoder = values.Encoder()
    content = map(encoder.encode, (model.design, model.frame, model.dropped))
    document = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__}
    archive.write(path, document | dict(zip(_CONTENT, content, strict=False)), encoder.arrays)


def _content(fit: Fitted, encoder: values.Encoder) -> dict[str, Any]:
    model = fit.model
    parts = (model.design, model.frame, model.dropped, dict(fit.posterior.draws), fit.run)
    return {name: encoder.encode(value) for name, value in zip(_CONTENT, parts, strict=True)}


def read(path: str | os.PathLike[str]) -> Fitted:
    """Open a saved fit."""
    return _opened(as_path(path), _fit)


def read_model(path: Path) -> Prepared:
    """Open what `save_model` wrote."""
    return _opened(path, _model)


def _opened(path: Path, content: Callable[[dict[str, Any], values.Decoder], T]) -> T:
    try:
        file = path.open("rb")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    try:
        with file:
            reader = archive.Reader(file)
            return content(_current(reader.document()), values.Decoder(reader.array))
    except InputError as error:
        raise type(error)(f"Cannot load {path}: {error}") from None
    except MemoryError:
        raise InputError(f"Cannot load {path}: it needs more memory than there is.") from None
    except Exception as error:  # Damage surfaces in zipfile, zlib, json, NumPy or pandas.
        raise InputError(
            f"Cannot load {path}: it is damaged ({type(error).__name__}: {str(error)[:200]}). "
            "Copy it again, or save the fit again."
        ) from error


def _model(document: dict[str, Any], decoder: values.Decoder) -> Prepared:
    model = Prepared(*(decoder.decode(document[name]) for name in _CONTENT[:3]))
    validation.check_model(model.design, model.frame, model.dropped)
    model.problem.unhinted_data()  # Parts that do not fit each other fail here, and not in use.
    return model


def _fit(document: dict[str, Any], decoder: values.Decoder) -> Fitted:
    if "run" not in document:
        raise InputError("it is a bundle's design. Give its folder to stanbdctm.read_bundle.")
    fits = [_member(own, decoder) for own in (document, *document.get("pooled_with", ()))]
    return Pooled.joining(fits) if len(fits) > 1 else fits[0]


def _member(content: dict[str, Any], decoder: values.Decoder) -> Fitted:
    design, frame, dropped, draws, run = (decoder.decode(content[name]) for name in _CONTENT)
    validation.check(design, frame, dropped, draws, run)
    return Fitted.of(Prepared(design, frame, dropped), draws, run)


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
    return migrated(document)
