"""What the `cs()` terms have in common: they change the baseline's gaps."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

from stanbdctm.arrays import Array, Draws
from stanbdctm.formula.parse import Special
from stanbdctm.priors.parameters import Quantity
from stanbdctm.terms.context import Training
from stanbdctm.terms.kinds.base import Term
from stanbdctm.terms.standardized import Standardized


class Baseline(Protocol):
    """What these terms need to know of a baseline.

    It has a gap for each entry of `spacing`. If it is `continuous`, neighbouring gaps are alike,
    and it has `row_shares` too: the share of the rows that each gap affects.
    """

    continuous: ClassVar[bool]
    row_shares: Any

    @property
    def spacing(self) -> Array: ...


@dataclass(frozen=True)
class Thresholds:
    """The summary's thresholds: their labels, the summed basis at them, and the gaps' draws."""

    labels: list[str]
    summed: Array
    gaps: Array


@dataclass(frozen=True)
class Specific(Term):
    """`cs(term)`: on top of the plain term's shift, a change in the shape of h."""

    words: ClassVar[tuple[str, ...]] = ("cs",)
    known_as: ClassVar[str] = "cs()"

    @classmethod
    @abstractmethod
    def learn_all(
        cls,
        specs: Sequence[Special],
        linear: dict[str, Standardized],
        baseline: Baseline,
        training: Training,
    ) -> list[Self]:
        """Learn all the terms of this kind, given the blocks of linear terms in the shift."""

    @property
    def plain_label(self) -> str:
        """The label of the plain term."""
        return self.label[3:-1]

    @abstractmethod
    def narrowing(self, effect: Array, gaps: Array) -> Array:
        """By how much values of `effect` narrow each gap, before any floor."""

    def amend(self, rows: dict[str, Quantity], draws: Draws, at: Thresholds) -> Array | float:
        """Change the plain term's rows of the summary, and return the thresholds' change."""
        return 0.0
