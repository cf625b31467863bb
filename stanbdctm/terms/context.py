"""What terms are given when they learn from training rows, and when they read new ones."""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.errors import InputError, warn
from stanbdctm.formula.expression import Expression
from stanbdctm.formula.parse import Predictor
from stanbdctm.priors.book import IN_THE_SCALE, Prior, PriorBook
from stanbdctm.tables.intake import MissingValues
from stanbdctm.tables.table import Label

Pairs = tuple[tuple[Label, Label], ...]
"""A map: the regions that touch."""

NEW_GROUPS = ("error", "zero", "fresh", "average")
GROUPS = ("own", "zero", "average")


@dataclass(frozen=True)
class Training:
    """The training rows, while the `predictor` with this `name` is being learned.

    In a cross-validation fold the held-out rows have weight zero. They contribute their factor
    levels and nothing else, and a column that the fold happens to leave constant is tolerated.
    `quiet` is for a model that was accepted before, and leaves out warnings and refusals of what
    is in doubt. `thresholds` are the labels of an ordinal model's, and `anchor` numbers the
    threshold or the count at which a plain term acts. `intercept` is false after `0 +` in a fixed
    family.
    """

    frame: pd.DataFrame
    weights: Array
    priors: PriorBook
    fold: bool = False
    quiet: bool = False
    name: str = ""
    predictor: Predictor = field(default_factory=Predictor)
    neighbours: dict[str, Pairs] = field(default_factory=dict)
    missing_values: MissingValues = None
    names: set[str] = field(default_factory=set)
    thresholds: tuple[str, ...] = ()
    anchor: int = 0
    intercept: bool = True

    def warn(self, message: str) -> None:
        """Warn, unless the user has had the warning already."""
        if not self.quiet:
            warn(message)

    def refuse(self, message: str) -> None:
        """Refuse what can be fitted but is probably not meant, unless it was accepted before."""
        if not self.quiet:
            raise InputError(message)

    def refuse_prior_off_its_row(self, label: str, on: str, cure: str = "") -> None:
        """An intercept's prior is on another quantity than the summary's row of that name."""
        if self.priors.given_as_a_row(label):
            self.refuse(
                f"The prior for {label!r} would be on {on}, and the summary's row of that name is "
                f"another quantity. {cure}If the prior is meant for the former, call it "
                f"{label.replace('intercept', 'centred intercept')!r}."
            )

    def expression(self, source: str) -> Expression:
        """An expression that has learned from these rows."""
        return Expression.learn(source, self.frame, self.weights)

    def mean(self, values: Array) -> Array:
        """The weighted mean over rows."""
        return np.asarray(self.weights @ values / self.weights.sum())

    def label(self, text: str) -> str:
        """A label that says which predictor it belongs to."""
        return f"{self.name}: {text}" if self.name else text

    def prior(self, text: str, role: str, selected: bool = False, on: str = "") -> Prior:
        """The prior of a term of this predictor. `on` tells the user what it is a prior on."""
        role = IN_THE_SCALE.get(role, role) if self.name == "scale" else role
        return self.priors.get(self.label(text), role, selected, on)

    def selected(self, text: str, row_priors: bool = False) -> bool:
        """Whether a term of this predictor gets the spike-and-slab prior."""
        return self.name != "scale" and self.priors.selected(self.label(text), row_priors)

    def replaced(self, text: str) -> bool:
        """Whether the user gave a term of this predictor a prior."""
        return self.priors.replaced(self.label(text))

    def withdraw(self, text: str, reason: str) -> None:
        """Mark the prior of a term of this predictor as having nothing to act on."""
        self.priors.withdraw(self.label(text), reason)

    def identifier(self, kind: str, *words: str) -> str:
        """An unused stem for Stan names.

        Words lose their underscores and each kind has a fixed number of them, so that no stem
        followed by a suffix can equal another.
        """
        plain = [re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", w))[:20] for w in words]
        stem = "_".join(filter(None, [self.name, kind, *(word or "x" for word in plain)]))
        name, number = stem, 1
        while name in self.names:
            number += 1
            name = f"{stem}{number}"
        self.names.add(name)
        return name


@dataclass(frozen=True)
class Reading:
    """Rows to be evaluated, what to do about new groups or all, and what to tell the user."""

    frame: pd.DataFrame
    new_groups: str = "error"
    seed: int = 0
    notes: dict[str, str] = field(default_factory=dict)
    groups: str = "own"
