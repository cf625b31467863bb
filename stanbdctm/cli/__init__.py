"""The `stanbdctm` command."""

import sys
from collections.abc import Sequence

from stanbdctm.cli import console

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Examples:
        >>> main(["code", "anes96", "--formula", "tv_news ~ age", "--show", "model"])
        Model:   count transformation model, logit link
        ...
        0
    """

    def work() -> None:
        # These take seconds to load, so they load where Ctrl-C is handled.
        with console.interrupts_deferred():
            from stanbdctm.cli.commands import COMMANDS
            from stanbdctm.cli.inputs import warn_of_idle_file_flags
            from stanbdctm.cli.parser import build_parser

        words = sys.argv[1:] if argv is None else argv
        options = build_parser().parse_args(words or ["--help"])
        warn_of_idle_file_flags(options)
        COMMANDS[options.command](options)

    return console.run(work)
