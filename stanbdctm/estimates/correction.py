"""Checks an answer against the rows, and corrects it where they contradict the model.

An answer T is a weighted sum of m(x), a row's mean or its probability of an event. The correction
is the one-step posterior of Yiu, Fong, Holmes and Rousseau (arXiv 2306.06059). In each draw,

    corrected = T + sum of a_i (y_i - m_i) + sum of (W_i - 1) a_i e_i,

where W is a Bayesian bootstrap's weight, and e is what is left of the residual y - m after a
regression on the model's unpenalized columns B. With the rows' weights w, and with the variance
function v of a Poisson or binomial regression,

    a_i = w_i B_i (B' diag(w v(m)) B)^-1 b,    b = the answer's weighted sum of v(m) B.

So it takes one Newton step of such a regression from the model's own fit. Columns with a stated
prior, and penalized ones, are not in B, so neither a prior nor the pooling of groups is undone.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, cached_property, summing
from stanbdctm.design.design import Design, Inputs
from stanbdctm.design.survey import Survey
from stanbdctm.errors import InputError, some
from stanbdctm.estimates.population import Population, Quantity, replicate_factors
from stanbdctm.posterior.draws import Distribution, Posterior, as_grid
from stanbdctm.posterior.measures import Measure
from stanbdctm.posterior.observations import Observations
from stanbdctm.posterior.pooled import stretched
from stanbdctm.priors.book import PriorBook
from stanbdctm.records import Fitted

WITH_RESIDUALS = ("mean", "positive mean", "probability", "exceedance")
"""The measures that are the expectation of something that each row shows."""

FEWEST_DRAWS = 48
"""With fewer in the fit, Monte Carlo error would swamp the check."""

_LEAST_Z, _FALSE_ALARMS = 2.5, 0.03
_Z_OF_A_MISFIT = 1.0
"""Once the fit's check has shown the model wrong along a column, an answer needs less evidence."""

_LEAST_MISS = 0.5
"""In posterior sds of the answer. A smaller miss hardly changes an interval's coverage."""

_MOST_TESTED = 20


@dataclass
class Observed(Distribution):
    """Each row's own response, as a distribution. What censoring hides is NaN."""

    design: Design
    low: Array
    high: Array

    def __post_init__(self) -> None:
        self.shape = (len(self.low), 1)
        self.low = as_grid(self.low)
        self.high = as_grid(np.minimum(self.high, self.design.outcomes.highest))

    def _within(self, low: Any, high: Any) -> Array:
        inside = (as_grid(low) <= self.low) & (self.high <= as_grid(high))
        outside = (self.high < as_grid(low)) | (as_grid(high) < self.low)
        return np.select([inside, outside], [1.0, 0.0], np.nan)

    def above(self, outcomes: Any) -> Array:
        return self._within(as_grid(outcomes) + 1, np.inf)

    def below(self, outcomes: Any) -> Array:
        return self._within(0, outcomes)

    def log_probability(self, low: Array, high: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._within(low, high))

    def known_mean(self) -> Array:
        return np.where(self.low == self.high, self.design.outcomes.values(self.low), np.nan)

    def values(self, measure: Measure) -> Array:
        """The measure's observed values: rows by outcomes."""
        return np.hstack(list(measure.values(self)))


@dataclass(frozen=True)
class Support:
    """The range of a measure's observed values, and the smallest `step` between two of them."""

    low: float = 0.0
    high: float = 1.0
    step: float = 1.0

    @classmethod
    def of(cls, design: Design, quantity: Quantity) -> Self:
        """That of the response for a mean, and 0 to 1 for an event."""
        outcomes = design.outcomes
        if not quantity.measure.endswith("mean"):
            return cls()
        if not outcomes.bounded:
            return cls(high=np.inf)
        values = np.unique(outcomes.values(np.arange(outcomes.highest + 1)))
        return cls(values[0], values[-1], np.diff(values).min())

    def variance(self, means: Array) -> Array:
        """The Poisson's variance function, or the binomial's if the range has a top."""
        above_low = np.maximum(means - self.low, 0)
        return np.asarray(above_low * np.maximum(1 - above_low / (self.high - self.low), 0))

    def pseudo_square(self, usual: Array | float) -> Array:
        """The squared residual of an imagined row, which each estimated mean gets beside its own.

        Few rows, or rows with no event, show too little of their error. With this, no event in n
        rows gives an upper limit near 3 / n.
        """
        return np.asarray(usual + 2 * self.step**2)

    def confine(self, corrected: Array, modelled: Array) -> Array:
        """Corrected averages, kept a little inside the range so that their ratios are finite."""
        high = np.inf if self.high == np.inf else self.high - (self.high - modelled) / 1000
        return np.clip(corrected, self.low + (modelled - self.low) / 1000, high)


@dataclass(frozen=True)
class Projection:
    """The regression of the residuals y - m on v(m) B, for one outcome of the measure.

    `inverse` is (B' diag(w v) B)^-1, and `remainders` are the e_i. Each of `pseudo_squares` is a
    row's share, by its leverage, of the imagined rows of `Support.pseudo_square`.
    """

    inverse: Array
    remainders: Array
    pseudo_squares: Array

    @classmethod
    def of(
        cls, columns: Array, rows: Observations, observed: Array, means: Array, support: Support
    ) -> Self:
        """Regress these rows' residuals."""
        variance, residuals = support.variance(means), observed - means
        information = columns.T @ ((rows.weights * variance)[:, None] * columns)
        inverse = np.linalg.pinv(information, 1e-10, hermitian=True)
        slopes = inverse @ (columns.T @ (rows.weights * residuals))
        remainders = residuals - variance * (columns @ slopes)
        leverage = rows.weights / rows.units * variance * np.sum(columns @ inverse * columns, 1)
        dispersion = rows.weights @ remainders**2 / max(rows.weights @ variance, 1e-300)
        return cls(inverse, remainders, leverage * support.pseudo_square(dispersion * variance))


@dataclass(frozen=True)
class Correction:
    """The check and the correction of one fit's answers about one measure.

    Answers are settings by groups by outcomes by draws. Their `directions` have the vector b in
    place of the draws.
    """

    fitted: Fitted
    quantity: Quantity
    measure: Measure

    @cached_property
    def support(self) -> Support:
        """The range of what the rows show."""
        return Support.of(self.fitted.design, self.quantity)

    @property
    def _rows_differ_in_range(self) -> bool:
        """A mean of counts out of each row's own trials has no one `Support` to be kept within."""
        by_row = isinstance(self.fitted.design.response.trials, str)
        return by_row and self.quantity.measure.endswith("mean")

    def has_residuals(self) -> bool:
        """Whether every row shows the measure's value, as a censored count shows no mean."""
        if self.quantity.measure not in WITH_RESIDUALS or self.fitted.run.prior_only:
            return False
        if self._rows_differ_in_range:
            return False
        model = self.fitted.model
        low, high = model.design.response.ranges(model.frame[model.weights > 0])
        ranges = np.unique(np.column_stack([low, high])[low < high], axis=0)
        return not np.isnan(Observed(self.fitted.design, *ranges.T).values(self.measure)).any()

    @cached_property
    def _stated(self) -> set[str]:
        """The labels that have the user's own priors."""
        return set(PriorBook(self.fitted.design.spec.priors, False).stated) - {"default"}

    def columns(self, inputs: Inputs, rows: int) -> Array:
        """B. With stated priors it has only the main formula's, as others might span those."""
        design = self.fitted.design
        has_intercept = "intercept" in self.fitted.posterior.draws
        has_prior = any(label.startswith(("intercept", "log rate")) for label in self._stated)
        blocks = [np.ones((rows, int(has_intercept and not has_prior)))]
        for term in design.shift if self._stated else design.terms:
            if f"{term.label} linear" not in self._stated:
                blocks.append(term.unpenalized(inputs[term.name]))
        return np.hstack(blocks)

    @cached_property
    def width(self) -> int:
        """How many columns B has."""
        one_row = self.fitted.training_evidence.rows.only(np.arange(1))
        return self.columns(one_row.inputs, 1).shape[1]

    def _residual_totals(
        self, posterior: Posterior, rows: Observations
    ) -> tuple[Array, Array, Array, Array]:
        """B; y and the posterior mean of m, as rows by outcomes; and B' w (y - m) in each draw."""
        (distinct, number), size = rows.collapsed(), len(self.measure)
        columns = self.columns(distinct.inputs, len(distinct))
        observed = Observed(posterior.design, distinct.low, distinct.high).values(self.measure)
        weighted = (distinct.weights[:, None] * columns).T
        means, totals = np.empty(observed.shape), np.zeros((size, self.width, posterior.size))
        for at, block in posterior.blocks(distinct.inputs, len(distinct)):
            for k, values in enumerate(self.measure.values(block)):
                means[at, k] = values.mean(axis=1)
                totals[k] += weighted[:, at] @ (observed[at, k, None] - values)
        return columns[number], observed[number], means[number], totals

    def is_contradicted(self, answers: Array, directions: Array) -> bool:
        """Whether the rows miss one of these answers by a margin that is both clear and large.

        The miss is the sum of a_i (y_i - m_i). It is large beside the answer's posterior sd, and
        clear beside its own sampling error, with Bonferroni's correction.
        """
        evidence = self.fitted.answers_evidence
        rows, tests = evidence.rows, answers[..., 0].size
        columns, observed, means, totals = self._residual_totals(evidence.posterior, rows)
        least_z = max(_LEAST_Z, -special.ndtri(_FALSE_ALARMS / 2 / tests))
        if any(miss.along_a_column for miss in self.fitted.checked.remedies):
            least_z = _Z_OF_A_MISFIT
        for k, total in enumerate(totals):
            projection = Projection.of(columns, rows, observed[:, k], means[:, k], self.support)
            coefficients = np.vstack(list(directions[:, :, k])) @ projection.inverse
            with np.errstate(all="ignore"):
                sizes = abs(coefficients @ total.mean(axis=1)) / answers[:, :, k].std(-1).ravel()
            largest = np.argsort(-sizes)[:_MOST_TESTED]
            coefficients = coefficients[largest[sizes[largest] > _LEAST_MISS]]
            if not len(coefficients):
                continue
            shares, misses = rows.weights[:, None] * columns @ coefficients.T, coefficients @ total
            terms = shares * (observed[:, k] - means[:, k])[:, None]
            variance = evidence.variance_of_misses(terms, -misses)
            variance += (projection.pseudo_squares / rows.units) @ shares**2
            if np.any(misses.mean(axis=1) ** 2 > least_z**2 * variance):
                return True
        return False

    def corrected(self, posterior: Posterior, answers: Array, directions: Array) -> Array:
        """The answers' draws after the correction. A survey's never become narrower."""
        model, rows = self.fitted.model, self.fitted.observed()
        columns, observed, means, totals = self._residual_totals(posterior, rows)
        survey = Survey.of(model.design.spec, model.frame[model.weights > 0])
        factors = replicate_factors(self.fitted, survey)[:, : posterior.size]
        factors -= factors.mean(axis=1, keepdims=True)
        replicate, corrected = np.arange(posterior.size) % factors.shape[1], answers.copy()
        for k, total in enumerate(totals):
            projection = Projection.of(columns, rows, observed[:, k], means[:, k], self.support)
            e = projection.remainders
            errors = np.copysign(np.sqrt(e**2 + projection.pseudo_squares), e)
            noise = ((columns.T * rows.weights * errors) @ factors)[:, replicate]
            corrected[:, :, k] += directions[:, :, k] @ projection.inverse @ (total + noise)
        if not model.design.spec.survey_columns():
            return corrected
        # Replicates of few clusters show too little error, for which the adjusted draws allow.
        return stretched(corrected, answers.std(axis=-1) / (corrected.std(axis=-1) + 1e-300))

    def group_averages(self, population: Population, shares: Array, draws: int) -> Array | None:
        """Each group's own weighted average, by the bootstrap: groups by outcomes by draws.

        This is the correction with the groups' indicators for B, in which the model's part cancels.
        `shares` are rows by replicates. It is None if some row does not show the measure.
        """
        design, group, adding = self.fitted.design, population.group, summing(population.group)
        frame = design.read(population.frame, "zero", quiet=True, response=True, groups="zero")[0]
        observed = Observed(design, *design.response.ranges(frame)).values(self.measure)
        if np.isnan(observed).any() or self._rows_differ_in_range:
            return None
        usual = shares.mean(axis=1)
        averages = np.stack([adding @ (shares * y[:, None]) for y in observed.T], axis=1)
        averages = averages[..., np.arange(draws) % shares.shape[1]]
        squares = self.support.pseudo_square(observed.var(axis=0))
        one_unit = (adding @ (usual**2 / population.units)) / (adding @ usual)
        normal = np.random.default_rng([self.fitted.run.seed, 5]).standard_normal(averages.shape)
        normal -= normal.mean(axis=-1, keepdims=True)
        averages += np.outer(one_unit, np.sqrt(squares))[..., None] * normal
        if design.spec.clusters not in population.frame:
            return averages
        cluster = Survey.of(design.spec, population.frame).cluster
        clusters = np.bincount(np.unique(np.column_stack([group, cluster]), axis=0)[:, 0])
        if population.labels is not None and (clusters == 1).any():
            raise InputError(
                f"{some(population.labels[clusters == 1])} of by= lies in one cluster, so its own "
                f"rows cannot show its error. Add {population.outside} to the formula, merge such "
                "groups, or pass correct=False for the model's answer from the covariates alone."
            )
        # Student's t for the clusters, whose bootstrap has (k - 1) / (k + 1) of the variance.
        t = special.stdtrit(clusters - 1, 0.975) / special.ndtri(0.975)
        return stretched(averages, (t * np.sqrt((clusters + 1) / (clusters - 1)))[:, None])
