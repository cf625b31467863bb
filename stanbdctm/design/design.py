"""The design: one immutable value from which the program, its data and predictions follow."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array
from stanbdctm.caching import cached_property
from stanbdctm.design.specification import Specification
from stanbdctm.distributions.base import MAIN, Predictor, Setting
from stanbdctm.distributions.families.base import Family
from stanbdctm.distributions.families.transformation import Transformation
from stanbdctm.distributions.outcomes import Outcomes
from stanbdctm.distributions.parts import Part
from stanbdctm.distributions.response import Response
from stanbdctm.errors import InputError, warn
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter
from stanbdctm.tables import intake, table
from stanbdctm.terms.context import GROUPS, NEW_GROUPS, Reading
from stanbdctm.terms.kinds.base import Term
from stanbdctm.terms.kinds.offset import Offset
from stanbdctm.terms.kinds.specific import Specific
from stanbdctm.terms.standardized import Aliased

Inputs = dict[str, Array]
"""Each term's inputs for some rows, by the term's name."""

_EFFECTS = {"learned": "on the learned link's scale, so coefficients are no odds ratios"}


@dataclass(frozen=True)
class Design:
    """What was learned from the training rows: the response, the family, the terms and the priors.

    `shift` has the terms that add up to the main predictor, and `shape` the `cs()` terms. Each
    further formula's terms are in the field of its name.
    """

    spec: Specification
    response: Response
    family: Family
    shift: tuple[Term, ...]
    shape: tuple[Specific, ...]
    hurdle: tuple[Term, ...]
    scale: tuple[Term, ...]
    priors: dict[str, Prior]
    aliased: tuple[Aliased, ...] = ()
    zero: tuple[Term, ...] = ()
    inflation: tuple[Term, ...] = ()

    @property
    def outcomes(self) -> Outcomes:
        """The values that the response can take."""
        return self.response.outcomes

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        """The main predictor, and each further one that the model has, by name."""
        spec, unit = self.spec, "log mean" if self.family.on_mean else "h"
        of_parts = [own for part in spec.parts for own in part.predictors]
        declared = {own.name: own for own in (*self.family.predictors, *of_parts)}
        return {MAIN: Predictor(MAIN, unit, None, spec.formula, self.shift)} | {
            name: replace(declared[name], formula=formula, terms=getattr(self, name))
            for name, formula in spec.further_formulas().items()
        }

    @cached_property
    def setting(self) -> Setting:
        """What the family and the parts are told of the model."""
        spec = self.spec
        return Setting(
            self.response,
            spec.link,
            self.predictors,
            self.shape,
            self.priors,
            spec.lowest,
            spec.given,
        )

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """What wraps the family, from the innermost outwards."""
        found = (part(self.family, self.setting) for part in self.spec.parts)
        return tuple(part for part in found if not part.idle)

    @property
    def transformation(self) -> Transformation | None:
        """The family, if it has a baseline to show."""
        return self.family if isinstance(self.family, Transformation) else None

    @property
    def gaps_by_row(self) -> int:
        """How many gaps each row has of its own, which says how costly a row is."""
        return self.family.gaps_by_row(self.setting)

    @property
    def only_shifts(self) -> bool:
        """Whether the terms move the family's h alike at every outcome."""
        own = [self.setting.terms(predictor.name) for predictor in self.family.predictors]
        return not self.shape and not any(own)

    @property
    def zeros(self) -> str:
        """The name of the formula that models the zeros, or nothing."""
        return next((name for name, own in self.predictors.items() if own.of_zeros), "")

    def facts(self) -> dict[str, str]:
        """What a reader should know of the model, but for its main formula."""
        spec, family = self.spec, self.family
        facts = {
            "Model": family.title + (f", {spec.link} link" if len(family.links) > 1 else ""),
            **{name.capitalize(): formula for name, formula in spec.further_formulas().items()},
            "Effects": "on the log of the mean" if family.on_mean else _EFFECTS.get(spec.link),
            "Exposure": spec.exposure,
            "Heaps": spec.heaps and (", ".join(map(str, family.heaps)) or "none were found"),
            **{name: fact for part in self.parts for name, fact in part.facts().items()},
            "Survey weights": spec.survey_weights,
            "Strata": spec.strata,
            "Clusters": spec.clusters,
            "Subset": spec.subset,
        }
        return {name: text for name, text in facts.items() if isinstance(text, str)}

    def ratio_name(self, prefix: str = "") -> tuple[str, int] | None:
        """What exp(sign * coefficient) is in the predictor with this prefix, and that sign."""
        if prefix:
            ratio = next(own.ratio for own in self.predictors.values() if own.prefix == prefix)
            return None if ratio is None else (ratio, 1)
        if (found := self.family.ratio(self.setting)) is None:
            return None
        name = found[0] if self.spec.exposure_column is None else "rate ratio"
        return name + ",".join(filter(None, [part.caveat for part in self.parts])), found[1]

    @property
    def terms_by_prefix(self) -> dict[str, tuple[Term, ...]]:
        """The terms, by the prefix of their labels. The `cs()` terms are among the main ones."""
        found = {own.prefix: own.terms for own in self.predictors.values()}
        return found | {"": self.shift + self.shape}

    @property
    def terms(self) -> tuple[Term, ...]:
        """Every term, predictor by predictor."""
        return tuple(term for terms in self.terms_by_prefix.values() for term in terms)

    @property
    def declared(self) -> list[Term]:
        """The terms in the order of their parameters: groups last, from coarse to fine."""
        return sorted(
            self.terms,
            key=lambda term: max((p.size for p in term.parameters() if p.by_group), default=0),
        )

    @property
    def group_columns(self) -> set[str]:
        """The columns that name groups."""
        return {name for term in self.terms for own in term.groupings for name in own.columns}

    @property
    def only_groups(self) -> set[str]:
        """The columns that name groups and do nothing else."""
        covariates = [covariate for term in self.terms for covariate in term.covariates]
        return self.group_columns - {name for c in covariates for name in c.expression.columns}

    @property
    def estimated_columns(self) -> list[str]:
        """The columns whose effects are estimated: not offsets, nor those that only name groups."""
        used = {
            name
            for term in self.terms
            if any(term.view(label).style != "known" for label in term.effect_labels())
            for covariate in term.covariates
            for name in covariate.expression.columns
        }
        return [name for name in self.spec.covariate_columns() if name in used]

    def parameters(self) -> list[Parameter]:
        """Stan's parameters, in the program's order."""
        found = self.family.parameters(self.setting)
        found += [parameter for part in self.parts for parameter in part.parameters()]
        prefixes = {
            term.name: prefix for prefix, terms in self.terms_by_prefix.items() for term in terms
        }
        for term in self.declared:
            for parameter in term.parameters():
                labels = tuple(prefixes[term.name] + label for label in parameter.labels)
                found.append(replace(parameter, labels=labels))
        return found

    def inputs(self, reading: Reading) -> Inputs:
        """Every term's inputs."""
        for aliased in self.aliased:
            aliased.check(reading)
        return {term.name: term.inputs(reading) for term in self.terms}

    def read(
        self,
        data: Any,
        new_groups: str = "error",
        seed: int = 0,
        quiet: bool = False,
        response: bool = False,
        groups: str = "own",
    ) -> tuple[pd.DataFrame, Inputs]:
        """A user's table, cleaned, and its terms' inputs. `quiet` leaves out the warnings."""
        one_of(new_groups, NEW_GROUPS, "new_groups")
        one_of(groups, GROUPS, "groups")
        data, absent = table.as_frame(data), set()
        if groups != "own":
            absent = self.only_groups
        elif new_groups != "error":
            absent = self.only_groups - set(map(str, data.columns))
        wanted = [*self.response.columns * response, *self.spec.covariate_columns()]
        columns = [name for name in dict.fromkeys(wanted) if name not in absent]
        frame = intake.new_rows(data, columns, self.spec.missing_values)
        reading = Reading(frame, new_groups, seed, groups=groups)
        inputs = self.inputs(reading)
        if self.setting.lowest and not response:
            self._refuse_a_unit_exposure(reading.frame)
        for note in [] if quiet else reading.notes.values():
            warn(note)
        return reading.frame, inputs

    def _refuse_a_unit_exposure(self, frame: pd.DataFrame) -> None:
        """An exposure of 1 is a usual way to ask for a rate, which a two-part model lacks."""
        name = self.spec.exposure_column
        for term in self.shift if name is not None else ():
            if (
                isinstance(term, Offset)
                and (unit := term.far_out(frame) & (frame[name] == 1)).any()
            ):
                raise InputError(
                    f"An exposure of 1 is far outside the training range of {name}. With zero=, "
                    "the mean is not proportional to the exposure, so this would be no rate "
                    f'({table.rows(frame.index, unit.to_numpy())}). Ask average(of="rate"), or '
                    "use inflation= in place of zero=, which holds at any exposure."
                )


def take(inputs: Inputs, rows: Array | slice) -> Inputs:
    """The inputs of some rows."""
    return {name: values[rows] for name, values in inputs.items()}
