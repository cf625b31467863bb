"""The plain program: the same posterior as the fast one, written for a reader.

Its templates are in `stan_templates/plain/`. One that is not there is the fast program's.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from stanbdctm.caching import cached_property
from stanbdctm.design.plain.design import Plain
from stanbdctm.design.plain.supplies import Supply
from stanbdctm.program.data import plain
from stanbdctm.program.outline import Outline
from stanbdctm.program.render import render

STYLES = ("plain", "fast")
_DATA_BLOCK = re.compile(r"^data \{$.*?^\}$", re.MULTILINE | re.DOTALL)


class Program:
    """A Stan program, from `Model.program`."""

    def __init__(self, code: str, data: Callable[[], dict[str, Any]]) -> None:
        self._code, self._data = code, data

    def __repr__(self) -> str:
        return self._code

    @property
    def code(self) -> str:
        """Its text."""
        return self._code

    @cached_property
    def data(self) -> dict[str, Any]:
        """Its data, ready for JSON."""
        return plain(self._data())


@dataclass(frozen=True)
class PlainOutline(Outline):
    """With a number of `outcomes`, it is the program that gives their probabilities at any rows."""

    style: ClassVar[str] = "plain"
    plain: Plain = field(kw_only=True)
    prior_only: bool = False
    outcomes: int = 0

    @classmethod
    def of(cls, plain: Plain, **options: Any) -> Self:
        """The outline of a design's plain program."""
        return cls(plain.design, (), len(plain.frame), plain=plain, **options)

    @property
    def supplies(self) -> dict[str, Supply]:
        """What each term supplies, by its name."""
        return self.plain.supplies

    @property
    def predicting(self) -> bool:
        """Whether it is that program."""
        return self.outcomes > 0

    @property
    def has_row_form(self) -> bool:
        """Its likelihood is the row form."""
        return True

    def code(self) -> str:
        """The Stan program."""
        return render(self)

    def data(self) -> dict[str, Any]:
        """The data that the program declares, in its order."""
        block = re.sub("//.*", "", _DATA_BLOCK.findall(self.code())[0])
        offered = self.plain.data() | {"n_outcomes": self.outcomes}
        return {name: offered[name] for name in re.findall(r"(\w+);", block)}
