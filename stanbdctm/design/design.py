"""The design: one immutable value, from which the program, its data and predictions follow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arguments import one_of
from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.data import table
from stanbdctm.design.specification import Specification
from stanbdctm.errors import InputError, warn
from stanbdctm.families.family import MAIN, Family, Predictor, Setting
from stanbdctm.families.parts import Part
from stanbdctm.families.response import Outcomes, Response
from stanbdctm.families.transformation import Transformation
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Reported
from stanbdctm.terms.context import GROUPS, NEW_GROUPS, Reading
from stanbdctm.terms.group import Group
from stanbdctm.terms.offset import Offset
from stanbdctm.terms.specific import Specific
from stanbdctm.terms.standardized import Aliased
from stanbdctm.terms.term import Term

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
    trials: tuple[Term, ...] = ()

    @property
    def outcomes(self) -> Outcomes:
        """The values that the response can take."""
        return self.response.outcomes

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        """The main predictor, and each further one that the model has, by name."""
        spec, unit = self.spec, self.family.unit(self.spec.link)
        of_parts = [p for part in spec.parts for p in part.predictors]
        declared = {p.name: p for p in (*self.family.predictors, *of_parts)}
        return {MAIN: Predictor(MAIN, unit, None, spec.formula, self.shift)} | {
            name: replace(declared[name], formula=formula, terms=getattr(self, name))
            for name, formula in spec.further_formulas().items()
        }

    @cached_property
    def setting(self) -> Setting:
        """What the family and the parts are told of the model."""
        link, lowest, given = self.spec.link, self.spec.lowest, self.spec.given
        return Setting(self.response, link, self.predictors, self.shape, self.priors, lowest, given)

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """What wraps the family, from the innermost outwards."""
        parts = (part(self.family, self.setting) for part in self.spec.parts)
        return tuple(part for part in parts if not part.unused)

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
        further = [self.setting.terms(predictor.name) for predictor in self.family.predictors]
        return not self.shape and not any(further)

    @property
    def zeros(self) -> str:
        """The name of the formula that models the zeros, or nothing."""
        return next((name for name, p in self.predictors.items() if p.of_zeros), "")

    def facts(self) -> dict[str, str]:
        """What a reader should know of the model, but for its main formula."""
        spec, family = self.spec, self.family
        facts = {
            "Model": family.title + (f", {spec.link} link" if len(family.links) > 1 else ""),
            **{name.capitalize(): formula for name, formula in spec.further_formulas().items()},
            "Effects": "on the log of the mean" if family.on_mean else _EFFECTS.get(spec.link),
            "Exposure": spec.exposure,
            "Trials": spec.trials and str(spec.trials),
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
            ratio = next(p.ratio for p in self.predictors.values() if p.prefix == prefix)
            return None if ratio is None else (ratio, 1)
        if (of_family := self.family.ratio(self.setting)) is None:
            return None
        name = of_family[0] if self.spec.exposure_column is None else "rate ratio"
        return name + ",".join(filter(None, [part.caveat for part in self.parts])), of_family[1]

    @property
    def terms_by_prefix(self) -> dict[str, tuple[Term, ...]]:
        """The terms, by the prefix of their labels. The `cs()` terms are among the main ones."""
        terms = {p.prefix: p.terms for p in self.predictors.values()}
        return terms | {"": self.shift + self.shape}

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
    def correlates(self) -> bool:
        """Whether the effects of some grouping are correlated across formulas."""
        return any(isinstance(term, Group) and term.joint for term in self.terms)

    @property
    def group_columns(self) -> set[str]:
        """The columns that name groups."""
        return {name for term in self.terms for g in term.groupings for name in g.columns}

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

    def distribution_parameters(self) -> list[Parameter]:
        """Stan's parameters for the family and the parts."""
        of_parts = [parameter for part in self.parts for parameter in part.parameters()]
        return self.family.parameters(self.setting) + of_parts

    def parameters(self) -> list[Parameter]:
        """Stan's parameters, in the program's order."""
        parameters = self.distribution_parameters()
        prefixes = {
            term.name: prefix for prefix, terms in self.terms_by_prefix.items() for term in terms
        }
        for term in self.declared:
            for parameter in term.parameters():
                labels = tuple(prefixes[term.name] + label for label in parameter.labels)
                parameters.append(replace(parameter, labels=labels))
        return parameters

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
        wanted = [*(self.response.columns if response else ()), *self.spec.covariate_columns()]
        columns = [name for name in dict.fromkeys(wanted) if name not in absent]
        frame = table.new_rows(data, columns, self.spec.missing_values)
        reading = Reading(frame, new_groups, seed, groups=groups)
        inputs = self.inputs(reading)
        if self.setting.lowest and not response:
            self._refuse_a_unit_exposure(reading.frame)
        for note in [] if quiet else reading.notes.values():
            warn(note)
        return reading.frame, inputs

    def _refuse_a_unit_exposure(self, frame: pd.DataFrame) -> None:
        """An exposure of 1 is a usual way to ask for a rate, which a two-part model lacks."""
        if (name := self.spec.exposure_column) is None:
            return
        for offset in (term for term in self.shift if isinstance(term, Offset)):
            if (unit := offset.far_out(frame) & (frame[name] == 1)).any():
                raise InputError(
                    f"An exposure of 1 is far outside the training range of {name}. With zero=, "
                    "the mean is not proportional to the exposure, so this would be no rate "
                    f'({table.rows(frame.index, unit.to_numpy())}). Ask average(of="rate"), or '
                    "use inflation= in place of zero=, which holds at any exposure."
                )


def take(inputs: Inputs, rows: Array | slice) -> Inputs:
    """The inputs of some rows."""
    return {name: values[rows] for name, values in inputs.items()}


def reported(design: Design, draws: Draws) -> list[Reported]:
    """The summary's rows: each predictor's, and then the family's and the parts' own.

    It is the one list of a model's results, and labels Stan's output too.
    """
    main, *further = design.predictors.values()
    rows = {row.label: row for row in _rows(main.terms, draws, main.unit)}
    of_distribution = design.family.reported(design.setting, draws, rows)
    intercepts = design.family.intercepts(design.setting, draws)
    for part in design.parts:
        of_distribution += part.reported(draws)
        intercepts |= part.intercepts(draws)
    of_predictors = list(rows.values())
    for predictor in further:
        if predictor.name in intercepts:
            of_predictors.append(intercepts[predictor.name])
        of_predictors += _prefixed(predictor.prefix, _rows(predictor.terms, draws, predictor.unit))
    return of_predictors + of_distribution


def generated(design: Design) -> list[Reported]:
    """The labels of the other results in Stan's output."""
    return [
        quantity
        for predictor in design.predictors.values()
        for term in design.terms_by_prefix[predictor.prefix]
        for quantity in _prefixed(predictor.prefix, term.generated(predictor.unit))
    ]


def _rows(terms: tuple[Term, ...], draws: Draws, unit: str) -> list[Reported]:
    """One predictor's rows. Priors split linear terms into blocks, which the order ignores."""
    order = {label: place for term in terms for label, place in term.summary_order().items()}
    rows = [row for term in terms for row in term.reported(draws, unit)]
    return sorted(rows, key=lambda row: order.get(row.label, np.inf))


def _prefixed(prefix: str, quantities: list[Reported]) -> list[Reported]:
    return [replace(quantity, label=prefix + quantity.label) for quantity in quantities]


def log_priors(design: Design, draws: Draws) -> dict[str, Array]:
    """For each label of `design.priors`, the log density at each draw, summed over its entries.

    ArviZ's analysis of prior sensitivity scales these. Each is the density of the quantity that the
    prior is on, up to a constant and with no Jacobian. Flat priors are left out. So are priors that
    depend on other parameters, as those of spline weights and group effects do: scaling them would
    change the model, and not only its prior.
    """
    logs: dict[str, Array] = {}
    for label, values in _under_priors(design, draws):
        prior = design.priors.get(label)
        if prior and prior.family != "flat" and values.size:
            log = prior_log_density(prior, values).reshape(len(values), -1).sum(axis=1)
            logs[label] = logs.get(label, 0) + log
    return {label: logs[label] for label in design.priors if label in logs}


def _under_priors(design: Design, draws: Draws) -> Iterator[tuple[str, Array]]:
    """Labels, and the draws of what each one's prior is on."""
    for parameter in design.distribution_parameters():
        if parameter.labels:
            yield parameter.labels[0], draws[parameter.name]
    of_terms = set()
    for prefix, terms in design.terms_by_prefix.items():
        for term in terms:
            for label, values in term.under_priors(draws).items():
                of_terms.add(prefix + label)
                yield prefix + label, values
    rows = {row.label: row for row in reported(design, draws)}
    for row in rows.values():
        if row.label == "intercept":
            yield "log rate", row.draws
        elif row.coefficient:
            # At a threshold, the column's name stands in for a row that has no prior of its own.
            label = row.label if row.label in design.priors else row.label.rpartition("[")[0]
            if label not in of_terms and rows.get(label, row) is row:
                yield label, row.draws


def prior_log_density(prior: Prior, x: Array) -> Array:
    """The log density at each x, with the arguments as Stan has them."""
    if prior.family in ("normal", "student_t"):  # Every fit asks for these.
        *degrees, centre, scale = prior.arguments
        squares = np.ascontiguousarray((x - centre) / scale) ** 2
        if not degrees:
            return np.asarray(-squares / 2 - np.log(np.sqrt(2 * np.pi)) - np.log(scale))
        (nu,) = degrees
        constant = np.log(special.poch(nu / 2, 0.5)) - (np.log(nu) + np.log(np.pi)) / 2
        return np.asarray(constant - (nu + 1) / 2 * np.log1p(squares / nu) - np.log(scale))
    from scipy import stats  # It is slow to import, and nothing else here needs it.

    known: dict[str, Any] = {
        "cauchy": stats.cauchy.logpdf,
        "logistic": stats.logistic.logpdf,
        "double_exponential": stats.laplace.logpdf,
        "exponential": lambda x, rate: stats.expon.logpdf(x, scale=1 / rate),
        "gamma": lambda x, shape, rate: stats.gamma.logpdf(x, shape, scale=1 / rate),
        "inv_gamma": lambda x, shape, scale: stats.invgamma.logpdf(x, shape, scale=scale),
        "lognormal": lambda x, mean, sd: stats.lognorm.logpdf(x, sd, scale=np.exp(mean)),
        "variance_inv_gamma": lambda x, a, b: known["inv_gamma"](x**2, a, b) + np.log(2 * x),
        "spike_and_slab": lambda x, *sds: np.logaddexp(*(stats.norm.logpdf(x, 0, s) for s in sds)),
        "lkj": lambda correlations, eta: (eta - 1) * np.linalg.slogdet(correlations)[1],
    }
    return np.asarray(known[prior.family](x, *prior.arguments))
