"""Compiles programs through cmdstanpy, and keeps the executables."""

import atexit
import hashlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from stanbdctm.engines.base import WITHOUT_CMDSTAN
from stanbdctm.errors import EngineError

_COMPILE = """
import logging, sys, cmdstanpy
logging.disable()
try:
    options = {"STAN_THREADS": True} if sys.argv[2] == "True" else {}
    cmdstanpy.compile_stan_file(sys.argv[1], stanc_options={"O1": True}, cpp_options=options)
except (ValueError, RuntimeError, OSError) as error:
    sys.exit(str(error))
"""


def executable(installation: Path, version: str, code: str, threaded: bool, announce: bool) -> Path:
    """The program's executable. It enters the cache whole or not at all."""
    from filelock import FileLock
    from tqdm import tqdm

    try:
        local_file = installation / "make" / "local"
        local = local_file.read_text(errors="replace") if local_file.exists() else ""
        # Comments stay out of the key, since they carry the user's own labels.
        key = (re.sub("//.*", "", code), threaded, str(installation), version, local)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        name = f"model-{digest}{'.exe' if os.name == 'nt' else ''}"
        if os.path.exists(kept := cache_folder() / name):
            return kept
        folder = _writable_cache()
        target = folder / name
        # One lock for all programs: two builds at once would race on CmdStan's own objects.
        with FileLock(folder / "compile.lock"), tempfile.TemporaryDirectory(dir=folder) as work:
            if not target.exists():
                if announce:
                    tqdm.write(f"\nCompiling with {version}, once.", file=sys.stderr)
                source = Path(work) / "model.stan"
                source.write_text(code, encoding="ascii")
                _compile(installation, source, threaded)
                os.replace(source.with_suffix(target.suffix), target)
    except OSError as error:
        raise EngineError(
            f"CmdStan could not compile the model: {error}\n{WITHOUT_CMDSTAN}"
        ) from None
    return target


def cache_folder() -> Path:
    """Where compiled programs are kept: STANBDCTM_CACHE, or the user's cache folder."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("STANBDCTM_CACHE") or user_cache_path("stanbdctm")).absolute()


def _writable_cache() -> Path:
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        if os.environ.get("STANBDCTM_CACHE"):
            raise
        return _passing_cache()
    return folder


@cache
def _passing_cache() -> Path:
    """A folder for this process alone. Under a fixed name, another user could plant programs."""
    folder = tempfile.mkdtemp(prefix="stanbdctm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _compile(installation: Path, source: Path, threaded: bool) -> None:
    """In a process of its own, since cmdstanpy changes the working directory of every thread."""
    with subprocess.Popen(
        [sys.executable, "-P", "-c", _COMPILE, source, str(threaded)],
        env=os.environ | {"CMDSTAN": str(installation)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        try:
            said = process.communicate()[0]
        except BaseException:
            _stop(process)
            raise
    if process.returncode:
        raise EngineError(f"CmdStan could not compile the model: {_gist(said)}\n{WITHOUT_CMDSTAN}")


def _stop(process: subprocess.Popen[str]) -> None:
    """End make and the compiler too, gently enough that they remove their half-written files."""
    if sys.platform == "win32":
        process.terminate()  # The console has sent Ctrl-C to the others.
    else:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
    process.wait()


def _gist(said: str) -> str:
    """The lines that name an error. A C++ compiler buries them in pages of templates."""
    lines = [line[:300] for line in said.splitlines() if line.strip()]
    named = [line for line in lines if re.search(r"\berror\b|\*\*\*", line, re.IGNORECASE)]
    return "\n".join(named[:8] if named and len(lines) > 20 else lines[-20:])
