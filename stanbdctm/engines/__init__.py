"""Engines: each takes a program, its data and settings, and returns draws."""

from stanbdctm.design.specification import one_of
from stanbdctm.engines import cmdstan, embedded
from stanbdctm.engines.base import Engine
from stanbdctm.errors import EngineError

ENGINES = ("auto", "cmdstan", "embedded")


def choose_engine(name: str) -> Engine:
    """The named engine. "auto" is CmdStan where a usable one is installed."""
    one_of(name, ENGINES, "engine")
    if name != "embedded":
        try:
            return cmdstan.CmdStan.find()
        except EngineError:
            if name == "cmdstan":
                raise
    return embedded.Embedded()
