"""A design as the plain program states it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.design import Design
from stanbdctm.design.plain import cells
from stanbdctm.design.plain.coefficients import Coefficients
from stanbdctm.design.plain.supplies import Supply, supply
from stanbdctm.distributions.families.count import Count
from stanbdctm.priors.parameters import Parameter
from stanbdctm.terms.context import Reading
from stanbdctm.terms.kinds.linear import Linear


@dataclass(frozen=True, eq=False)
class Plain:
    """A design with each formula's linear terms joined, its rows, and what its terms supply."""

    design: Design
    frame: pd.DataFrame
    supplies: dict[str, Supply]

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame) -> Self:
        """For some rows of positive weight."""
        for name, formula in design.spec.predictors().items():
            terms = design.predictors[name].terms
            if blocks := [term for term in terms if isinstance(term, Linear)]:
                order = [":".join(term) for term in formula.linear]
                joined = Coefficients.of(name and f"{name}_", blocks, order)
                others = [term for term in terms if not isinstance(term, Linear)]
                changes: dict[str, Any] = {name or "shift": (joined, *others)}
                design = replace(design, **changes)
        return cls(design, frame, _supplies(design, frame))

    def covariates(self, frame: pd.DataFrame | None = None) -> list[cells.Cell]:
        """The terms' items for each row, by default of the training rows."""
        supplies = self.supplies if frame is None else _supplies(self.design, frame)
        return [cell for own in supplies.values() for cell in own.cells]

    def cells(self) -> list[cells.Cell]:
        """All the items for each row."""
        return cells.of_response(self.design, self.frame) + self.covariates()

    def data(self) -> dict[str, Any]:
        """All that the program can ask for. It declares only some of these."""
        design, response = self.design, self.design.response
        (low, high), first = response.ranges(self.frame), int(design.outcomes.ordinal)
        data = design.family.stan_data(design.setting, low, high) | design.family.prediction_data()
        if isinstance(design.family, Count):
            data |= _baseline(design.family)
        for part in design.parts:
            data |= part.stan_data(low, high, np.ones(len(low)))
        for term in design.terms:
            data |= term.stan_data() | self.supplies[term.name].data
        if np.isfinite(response.top):
            data["top"] = int(response.top) + first
        data |= {"N": len(low), "smallest": response.smallest + first}
        return data | cells.items(self.cells())

    def parameters(self) -> list[Parameter]:
        """The program's parameters. It has no guides."""
        design = self.design
        found = design.family.parameters(design.setting)
        found += [parameter for part in design.parts for parameter in part.parameters()]
        for term in design.terms:
            found += self.supplies[term.name].parameters or term.parameters()
        return [parameter for parameter in found if not parameter.name.endswith("_guide")]

    def renamed(self) -> dict[str, str]:
        """The names of results that differ from the fast program's, by those."""
        joined = [term for term in self.design.terms if isinstance(term, Coefficients)]
        return {fast: own for term in joined for fast, own in term.renamed().items()}

    def to_fast(self, draws: Draws, random: np.random.Generator) -> dict[str, Array]:
        """The draws, with those of the fast program's parameters among them."""
        found = dict(draws)
        for term in self.design.terms:
            if convert := self.supplies[term.name].to_fast:
                found |= convert(draws)
            if (penalty := getattr(term, "penalty", None)) and penalty.share is not None:
                found[f"{term.name}_guide"] = penalty.guides(draws, random)
        return found


def _supplies(design: Design, frame: pd.DataFrame) -> dict[str, Supply]:
    reading = Reading(frame)
    return {term.name: supply(term, term.inputs(reading)) for term in design.terms}


def _baseline(family: Count) -> dict[str, Array]:
    """What a(y) is made from, and the size of each step of the log gaps' walk."""
    sums = np.vstack([family.first_slope, family.tail_step])
    return {
        "knots": family.knots,
        "slopes": -np.diff(sums, axis=1, prepend=0, append=0),
        "walk_step": np.linalg.norm(np.diff(family.walk, axis=0), axis=1),
    }
