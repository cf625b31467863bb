"""What happens to draws once they are made: a survey's adjustment, and checks that need Stan."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, Draws
from stanbdctm.design.design import Design, prior_log_density
from stanbdctm.design.learn import learn_design
from stanbdctm.design.rows import row_weights
from stanbdctm.design.survey import Survey
from stanbdctm.errors import some, warn
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.health import Run
from stanbdctm.posterior.observations import Observations
from stanbdctm.priors.book import WIDE, PriorBook
from stanbdctm.sampling import sandwich
from stanbdctm.sampling.curvature import matrix_power
from stanbdctm.sampling.pilot import Pilot
from stanbdctm.sampling.problem import Problem

CLEAR = 2.5
"""Standard errors between the posterior mean and the data's own estimate."""


def finished(
    problem: Problem, frame: pd.DataFrame, draws: dict[str, Array], run: Run
) -> tuple[dict[str, Array], Run]:
    """The draws, adjusted for any survey design, and the run with the notes of those checks."""
    if run.prior_only:
        return draws, run
    design, notes = problem.design, []
    if not run.edited and (labels := _binding_priors(problem, draws)):
        notes.append(
            f"The default prior holds {some(labels)} clearly away from what the data alone say, so "
            "estimates and predictions are shrunk. Nearly collinear columns are the usual cause: "
            f"enter their difference as a term. Or pass priors={dict.fromkeys(labels, 'flat')}."
        )
    if design.family.on_mean and design.family.learns_shape:
        notes += _interpolation_note(problem, Observations.read(design, frame, quiet=True), draws)
    if design.spec.survey_columns():
        survey = Survey.of(design.spec, frame[row_weights(design.spec, frame) > 0])
        rows = Observations.read(design, frame, quiet=True)
        draws = sandwich.adjusted(problem, rows, survey, draws)
    return draws, replace(run, notes=tuple(notes))


def widened(problem: Problem, frame: pd.DataFrame, draws: Draws) -> Design | None:
    """The design with wider priors in place of the defaults that bind, if there are any."""
    spec = problem.design.spec
    given = spec.priors if isinstance(spec.priors, dict) else {"default": spec.priors or "default"}
    book = PriorBook(spec.priors, False)
    labels = [label for label in _binding_priors(problem, draws) if not book.widened(label)]
    if not labels:
        return None
    warn(
        f"The default prior held {some(labels)} clearly away from what the data alone say. So it "
        f"was widened, as by priors={dict.fromkeys(labels, WIDE)}, and the model fitted again."
    )
    spec = replace(spec, priors=given | dict.fromkeys(labels, WIDE))
    weights = row_weights(spec, frame)
    return learn_design(spec, frame, weights, quiet=True, correlate=problem.design.correlates)


def _binding_priors(problem: Problem, draws: Draws) -> list[str]:
    """The labels of the default priors that hold an estimate away from the data's, the worst first.

    At the pilot's mode, the priors' slope and curvature are taken from the posterior's. What is
    left is the likelihood, and one Newton step on it gives the estimates under flat priors, with
    their standard errors. The likelihood is then evaluated along that step, to confirm that it is
    higher. The learned link's priors are left out, since they are there to hold its shape.
    """
    book = PriorBook(problem.design.spec.priors, False)
    parameters = [
        p
        for p in problem.outline.parameters
        if p.prior and p.prior.family in ("normal", "student_t") and p.size <= 600
        if not any(book.replaced(label) or label.startswith("link:") for label in p.labels)
    ]
    if not parameters:
        return []
    pilot = problem.uncoupled_pilot if any(p.coupled for p in parameters) else problem.pilot
    places = pilot.space.coordinates(parameters)

    def values(point: Array) -> list[Array]:
        at_point = pilot.space.constrain(point[None])
        return [at_point[parameter.name].ravel() for parameter in parameters]

    def log_prior(point: Array, h: float = 0) -> Array:
        each = zip(parameters, values(point), strict=True)
        return np.hstack([prior_log_density(p.prior, v + h) for p, v in each if p.prior])

    ahead, here, behind = (log_prior(pilot.mode, h) for h in (1e-3, 0, -1e-3))
    slope, precision = (ahead - behind) / 2e-3, (2 * here - ahead - behind) / 1e-6
    step, error = _flat_prior_step(pilot, places, slope, precision)
    means = np.hstack([draws[parameter.name].mean(axis=0) for parameter in parameters])
    distance = abs(np.hstack(values(pilot.mode)) + step[places] - means) / error
    if not distance.max() > CLEAR:
        return []
    density = problem.pilot_density(**pilot.space.stan_data())
    points = [pilot.mode + share * step for share in (0, 1, 0.5, 0.25, 0.1)]
    likelihood = [density(point)[0] - log_prior(point).sum() for point in points]
    if max(likelihood) - likelihood[0] < CLEAR**2 / 2:
        return []
    labels = np.array([label for parameter in parameters for label in parameter.labels])
    order = np.argsort(-distance)
    return list(dict.fromkeys(labels[order][distance[order] > CLEAR].tolist()))


def _flat_prior_step(
    pilot: Pilot, places: Array, slope: Array, precision: Array
) -> tuple[Array, Array]:
    """Newton's step less the priors' `slope` and `precision` at `places`, and the errors there.

    Scales are held where they are, and other coefficients keep their priors.
    """
    curvature = pilot.curvature
    free = ~np.isin(curvature.dense, pilot.space.scales)
    flat = np.searchsorted(curvature.dense[free], places)
    information = curvature.marginal_precision[np.ix_(free, free)]
    information[flat, flat] -= precision
    gradient = curvature.marginal_gradient(pilot.gradient)[free]
    gradient[flat] -= slope
    covariance, step = matrix_power(information, -1, floor=1e-7), np.zeros(pilot.space.size)
    step[curvature.dense[free]] = covariance @ gradient
    step[curvature.diagonal] = -curvature.regression @ step[curvature.dense]
    return step, np.sqrt(np.diag(covariance)[flat])


def _interpolation_note(problem: Problem, rows: Observations, draws: Draws) -> list[str]:
    """A note if the error in Stan's whole log likelihood has an sd over 1.5, in 20 draws.

    With effects on the mean, Stan interpolates each row's shift, which a steep baseline defeats.
    """
    posterior = Posterior(problem.design, draws).thinned(20)
    whole, prior = problem.density(), problem.density(prior_only=1)

    def in_stan(i: int) -> float:
        point = whole.unconstrain({name: values[i] for name, values in posterior.draws.items()})
        return whole(point)[0] - prior(point)[0]

    rows = rows.collapsed()[0]
    exact: Array = np.sum([rows.weights[at] @ log for at, log in rows.log_likelihood(posterior)], 0)
    error = np.std(exact - [in_stan(i) for i in range(posterior.size)])
    if not error > 1.5:
        return []
    way = 'effects="link", and fit.contrast(..., "mean_ratio") for ratios'
    if problem.design.spec.exposure is not None:
        way = 'family="poisson"'
    return [
        "The counts vary so little about their means that the sampler's interpolation of the mean "
        f"is rough: it changes the log likelihood by about {error:.1f}. Intervals may be off. For "
        f"such counts use {way}."
    ]
