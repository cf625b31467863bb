"""Which engine a fit runs on, and the notice when an installed CmdStan is passed over."""

import sys

from stanbdctm.arguments import one_of
from stanbdctm.engines import cmdstan, embedded
from stanbdctm.engines.engine import Engine

ENGINES = ("auto", "cmdstan", "embedded")

_said: set[str] = set()


def choose_engine(name: str, progress: bool = False) -> Engine:
    """The named engine, or for "auto" the one that finishes sooner.

    That is the embedded one in nearly every run measured. So the choice, and with it a seed's
    draws, depends on neither what is installed nor what is cached.
    """
    one_of(name, ENGINES, "engine")
    if name == "cmdstan":
        return cmdstan.CmdStan.find()
    if name == "auto" and cmdstan.located():
        _explain(progress)
    return embedded.Embedded()


def _explain(progress: bool) -> None:
    """Tell someone who has CmdStan why it is passed over. Quiet fits name only a fault, once."""
    try:
        flaw = cmdstan.CmdStan.find().flaw()
    except cmdstan.Unusable as error:
        flaw = error.reason
    if progress or (flaw and flaw not in _said):
        reason = flaw or 'It finishes sooner than CmdStan, which engine="cmdstan" selects.'
        _said.add(reason)
        print(f"Using the embedded engine. {reason}", file=sys.stderr)
