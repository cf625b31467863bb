"""Priors that name one row of the summary, such as `arm[T.b]` or `arm[T.b][2|3]`.

A row is linear in the parameters, and its prior takes the place of one parameter's. No two rows
take the same one, and the map is triangular. So no Jacobian is needed, and each row has exactly the
prior that was asked for, whatever the priors of the rest.
"""

from dataclasses import dataclass

from stanbdctm.caching import cached_property
from stanbdctm.priors.book import Prior
from stanbdctm.terms.context import Training


@dataclass(frozen=True)
class RowPriors:
    """The priors that the user gave the rows of one linear term.

    Under an ordinal `cs()` a column has a row at each threshold. The column's own name then stands
    for all of them, unless it is the term's label too.
    """

    term: str
    columns: list[str]
    training: Training

    def __post_init__(self) -> None:
        names = (name for column in self.columns for name in self._all_names(column))
        self.training.priors.offer(map(self.training.label, names))

    @cached_property
    def specific(self) -> bool:
        """Whether the term is in `cs()`."""
        return any(s.label == f"cs({self.term})" for s in self.training.predictor.special)

    @property
    def by_threshold(self) -> bool:
        """Whether the summary has a row at each threshold."""
        return self.specific and bool(self.training.thresholds)

    def labels(self, column: str) -> list[str]:
        """The labels of a column's rows in the summary."""
        if self.by_threshold:
            return [f"{column}[{threshold}]" for threshold in self.training.thresholds]
        return [column]

    def _all_names(self, column: str) -> list[str]:
        return [name for name in [*self.labels(column), column] if name != self.term]

    @cached_property
    def fixed(self) -> list[str]:
        """The columns of which some row has a prior."""
        return [c for c in self.columns if any(map(self.training.replaced, self._all_names(c)))]

    def of(self, column: str) -> dict[int, Prior]:
        """The priors of a column's rows, by their numbers among `labels`."""
        found, training = {}, self.training
        for row, label in enumerate(self.labels(column)):
            if label != self.term and training.replaced(label):
                found[row] = training.prior(label, "coefficient", on="this row of the summary")
            elif column != self.term and training.replaced(column):
                found[row] = training.prior(column, "coefficient", on="its row at each threshold")
        return found

    def root(self, column: str) -> int:
        """The row that the plain term's prior is on, or whose own prior takes the place of that.

        Other thresholds are tied to it gap by gap. Where the user has not asked for the anchor,
        which is chosen from the outcomes, the prior does not depend on it.
        """
        anchor = self.training.anchor if self.by_threshold else 0
        if self.training.replaced(self.term):
            return anchor
        return min(self.of(column), default=anchor)

    def withdraw(self, column: str, reason: str) -> None:
        """Mark the priors of a column without a coefficient as having nothing to act on."""
        for name in self._all_names(column):
            self.training.withdraw(name, reason)
