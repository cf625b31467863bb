"""The `stanbdctm` command."""

from collections.abc import Sequence

from stanbdctm.cli import console
from stanbdctm.cli.commands import COMMANDS
from stanbdctm.cli.parser import build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    >>> main(["code", "anes96", "--formula", "tv_news ~ age", "--show", "model"])
    Model:   count transformation model, logit link
    ...
    0
    """

    def work() -> None:
        options = build_parser().parse_args(argv)
        COMMANDS[options.command](options)

    return console.run(work)
