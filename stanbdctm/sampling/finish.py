"""What happens to draws once they are made: a survey's adjustment, and checks that need Stan."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.design import Design
from stanbdctm.design.learn import learn_design
from stanbdctm.design.rows import row_weights
from stanbdctm.design.survey import Survey
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.errors import some, warn
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.health import Run
from stanbdctm.posterior.observations import Observations
from stanbdctm.priors.book import WIDE, Prior, PriorBook
from stanbdctm.priors.parameters import Parameter
from stanbdctm.sampling import sandwich
from stanbdctm.sampling.problem import Problem

# Finds default priors that hold an estimate clearly away from what the data alone say.
#
# At the pilot's mode, the priors' known slope and curvature are taken from the posterior's. What is
# left is the likelihood, and one Newton step on it gives the estimates under flat priors, with
# their standard errors. The likelihood is then evaluated along that step, to confirm that it is
# higher.


CLEAR = 2.5
"""Standard errors between the posterior mean and the data's own estimate."""

_MOST_ENTRIES = 600
_STEP = 1e-3


def prior_conflicts(problem: Problem, draws: Draws) -> list[str]:
    """A note that names the terms and the remedy, for draws that `Model.fit` did not make."""
    if not (labels := binding_priors(problem, draws)):
        return []
    return [
        f"The default prior holds {some(labels)} clearly away from what the data alone say, so "
        "estimates and predictions are shrunk. Nearly collinear columns are the usual cause: enter "
        f"their difference as a term. Or pass priors={dict.fromkeys(labels, 'flat')}."
    ]


def widened(problem: Problem, frame: pd.DataFrame, draws: Draws) -> Design | None:
    """The design with wider priors in place of the defaults that bind, if there are any."""
    spec = problem.design.spec
    given = spec.priors if isinstance(spec.priors, dict) else {"default": spec.priors or "default"}
    book = PriorBook(spec.priors, False)
    labels = [label for label in binding_priors(problem, draws) if not book.widened(label)]
    if not labels:
        return None
    warn(
        f"The default prior held {some(labels)} clearly away from what the data alone say. So it "
        f"was widened, as by priors={dict.fromkeys(labels, WIDE)}, and the model fitted again."
    )
    spec = replace(spec, priors=given | dict.fromkeys(labels, WIDE))
    return learn_design(spec, frame, row_weights(spec, frame), quiet=True)


def binding_priors(problem: Problem, draws: Draws) -> list[str]:
    """The labels of the default priors that bind, the worst first."""
    checked = _with_default_priors(problem)
    if not checked:
        return []
    parameters = [parameter for parameter, _ in checked]
    places, pilot = problem.pilot.space.coordinates(parameters), problem.pilot

    def log_prior(values: Array) -> Array:
        pieces = np.split(values, np.cumsum([parameter.size for parameter in parameters]))
        return np.hstack([_log_density(p, x) for (_, p), x in zip(checked, pieces, strict=False)])

    step, error = _flat_prior_step(problem, places, *_derivatives(log_prior, pilot.mode[places]))
    means = np.hstack([draws[parameter.name].mean(axis=0) for parameter in parameters])
    distance = abs(pilot.mode[places] + step[places] - means) / error
    if not distance.max() > CLEAR:
        return []
    density = problem.pilot_density()
    points = [pilot.mode + share * step for share in (0, 1, 0.5, 0.25, 0.1)]
    likelihood = [density(point)[0] - log_prior(point[places]).sum() for point in points]
    if max(likelihood) - likelihood[0] < CLEAR**2 / 2:
        return []
    labels = np.array([label for parameter in parameters for label in parameter.labels])
    order = np.argsort(-distance)
    return list(dict.fromkeys(labels[order][distance[order] > CLEAR].tolist()))


def _with_default_priors(problem: Problem) -> list[tuple[Parameter, Prior]]:
    """The learned link's priors are left out, since they are there to hold its shape."""
    book = PriorBook(problem.design.spec.priors, False)
    return [
        (parameter, prior)
        for parameter in problem.outline.parameters
        if (prior := parameter.prior) is not None
        and prior.family in ("normal", "student_t")
        and parameter.size <= _MOST_ENTRIES
        and not any(book.replaced(label) or label.startswith("link:") for label in parameter.labels)
    ]


def _log_density(prior: Prior, x: Array) -> Array:
    """Up to a constant."""
    *degrees, mean, sd = prior.arguments
    squares = ((x - mean) / sd) ** 2
    return -(degrees[0] + 1) / 2 * np.log1p(squares / degrees[0]) if degrees else -squares / 2


def _derivatives(log_prior: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Each entry's slope, and its precision."""
    ahead, here, behind = log_prior(x + _STEP), log_prior(x), log_prior(x - _STEP)
    return (ahead - behind) / (2 * _STEP), (2 * here - ahead - behind) / _STEP**2


def _flat_prior_step(
    problem: Problem, places: Array, slope: Array, precision: Array
) -> tuple[Array, Array]:
    """Newton's step without the priors at `places`, and the standard errors there.

    Scales are held where they are, and other coefficients keep their priors.
    """
    pilot, curvature = problem.pilot, problem.pilot.curvature
    free = ~np.isin(curvature.core, pilot.space.scales)
    own = np.searchsorted(curvature.core[free], places)
    information = curvature.core_precision()[np.ix_(free, free)]
    information[own, own] -= precision
    gradient = (
        pilot.gradient[curvature.core] - curvature.regression.T @ pilot.gradient[curvature.wide]
    )
    gradient = gradient[free]
    gradient[own] -= slope
    values, vectors = np.linalg.eigh(information)
    covariance = vectors / np.maximum(abs(values), 1e-7) @ vectors.T
    step = np.zeros(pilot.space.size)
    step[curvature.core[free]] = covariance @ gradient
    step[curvature.wide] = -curvature.regression @ step[curvature.core]
    return step, np.sqrt(np.diag(covariance)[own])


# A check of a transformation model whose effects are on the mean.
#
# Stan finds each row's shift by interpolation, which a very steep baseline defeats.


_DRAWS = 20
_LARGEST_ERROR = 1.5
"""The sd, over draws, of the error in the whole log likelihood."""


def rough_interpolation(problem: Problem, rows: Observations, draws: Draws) -> list[str]:
    """A note if Stan's likelihood is noticeably off the exact one."""
    posterior = Posterior(problem.design, draws).thinned(_DRAWS)
    whole, prior = (
        Density(problem.code(), as_json(problem.data() | {"prior_only": i})) for i in (0, 1)
    )

    def in_stan(i: int) -> float:
        point = whole.unconstrain({name: values[i] for name, values in posterior.draws.items()})
        return whole(point)[0] - prior(point)[0]

    rows = rows.collapsed()[0]
    exact: Array = np.sum([rows.weights[at] @ log for at, log in rows.log_likelihood(posterior)], 0)
    error = np.std(exact - [in_stan(i) for i in range(posterior.size)])
    if not error > _LARGEST_ERROR:
        return []
    way = 'effects="link", and fit.contrast(..., "mean_ratio") for ratios'
    if problem.design.spec.exposure is not None:
        way = 'family="poisson"'
    return [
        "The counts vary so little about their means that the sampler's interpolation of the mean "
        f"is rough: it changes the log likelihood by about {error:.1f}. Intervals may be off. For "
        f"such counts use {way}."
    ]


# What happens to draws once they are made, whichever way that was.


def finished(
    problem: Problem, frame: pd.DataFrame, draws: dict[str, Array], run: Run
) -> tuple[dict[str, Array], Run]:
    """The draws, adjusted for any survey design, and the notes whose checks need Stan."""
    if run.prior_only:
        return draws, run
    design = problem.design
    notes = [] if run.edited else prior_conflicts(problem, draws)
    if design.family.on_mean and design.family.learns_shape:
        notes += rough_interpolation(problem, Observations.read(design, frame, quiet=True), draws)
    if design.spec.survey_columns():
        survey = Survey.of(design.spec, frame[row_weights(design.spec, frame) > 0])
        rows = Observations.read(design, frame, quiet=True)
        draws = sandwich.adjusted(problem, rows, survey, draws)
    return draws, replace(run, notes=tuple(notes))
