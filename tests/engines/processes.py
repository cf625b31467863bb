"""A new Python, for what only a fresh process shows."""

import os
import subprocess
import sys

PARTY = 'Model("party ~ age", load_dataset("anes96"), family="ordinal")'
# A test run started in the background hands down an ignored SIGINT.
PRELUDE = """import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from stanbdctm import *"""


def python(code, **environment):
    """A variable given as None is unset."""
    return subprocess.Popen(
        [sys.executable, "-c", f"{PRELUDE}\n{code}"],
        env={name: v for name, v in (os.environ | environment).items() if v is not None},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def printed_by(code, **environment):
    child = python(code, **environment)
    try:
        out, err = child.communicate(timeout=900)
    finally:
        child.kill()
    assert child.returncode == 0, err
    return out


def homeless(folder):
    """Variables for a home that nobody can write to. A mere permission would not stop root."""
    (folder / "file").touch()
    unset = ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR", "STANBDCTM_CACHE")
    return {"HOME": str(folder / "file" / "home"), **dict.fromkeys(unset)}
