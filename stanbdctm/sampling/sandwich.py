"""Gives a survey's draws the sandwich covariance (Williams and Savitsky, 2021).

Weights that sum to the number of rows make the posterior centre right, but its covariance is the
inverse of A, the curvature. Under repeated sampling it should be A^-1 (J + P) A^-1, where J is the
design's covariance of the sum of the rows' weighted scores, and P is the prior's curvature. A
linear map takes the draws there. The scales of penalties and the link's parameters keep their
draws, because the others depend on them along curves, which a linear map would leave.

Below `adjusted`, everything is in units in which A is the identity.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, summing
from stanbdctm.checks.residuals import quantiles
from stanbdctm.design.survey import Survey
from stanbdctm.engines.embedded import Density
from stanbdctm.families.links import BEND, LINKS
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.measures import Summation, mean_of
from stanbdctm.posterior.observations import Observations
from stanbdctm.posterior.predictive import simulate
from stanbdctm.sampling.curvature import matrix_power
from stanbdctm.sampling.problem import Problem

_STEP = 1e-4
_OF_LINKS = {BEND.name, *(p.name for link in LINKS.values() for p in link.parameters)}
_power = partial(matrix_power, floor=1e-3)  # A heavy-tailed prior can curve the wrong way.


def adjusted(
    problem: Problem, rows: Observations, survey: Survey, draws: dict[str, Array]
) -> dict[str, Array]:
    """The draws, with their residuals multiplied by A^-1/2 (A^-1/2 (J + P) A^-1/2)^1/2 A^1/2."""
    space = problem.pilot.space
    scales = {p.name for p in space.parameters if p.hyper}
    held = {n: np.full_like(v, v.mean()) if n in scales else v for n, v in draws.items()}
    points = space.unconstrain(held)
    link = space.coordinates(p for p in space.parameters if p.name in _OF_LINKS)
    free = np.setdiff1d(np.arange(space.size), [*space.scales, *link])
    centre, axes = points.mean(axis=0), np.eye(space.size)[free]
    centre[free], residuals = _about_the_ridge(points[:, free], points[:, link])
    whole = _curvature(problem.density(), centre, axes)
    prior = _curvature(problem.density(prior_only=1), centre, axes)
    root = _power(whole, -0.5)
    prior = root @ prior @ root

    def posterior_at(points: Array) -> Posterior:
        return Posterior(problem.design, space.constrain(points))

    moved = posterior_at(np.vstack([centre + _STEP * axes, centre - _STEP * axes]))
    simulated = _simulated(posterior_at(centre[None]), rows)
    scores, expected = _scores(moved, rows) @ root, _scores(moved, simulated) @ root
    meat = _score_covariance(survey, rows, scores, expected, np.eye(len(free)) - prior) + prior
    linear_map = root @ _power(meat, 0.5) @ _power(whole, 0.5)
    moves = residuals @ (linear_map.T - np.eye(len(free))) @ axes
    points += moves + _recentring(posterior_at, rows, points, moves) @ axes.T @ axes
    return space.constrain(points) | {name: draws[name] for name in scales}


def _about_the_ridge(points: Array, link: Array) -> tuple[Array, Array]:
    """Regress the draws on a polynomial in the link's: its value at their mean, and the residuals.

    The polynomial is up to cubic, as far as twenty draws for each coefficient allow.
    """
    link, count = link - link.mean(axis=0), link.shape[1]
    degrees = [d for d in (1, 2, 3) if 20 * comb(count + d, d) <= len(link)]
    terms = [term for d in degrees for term in combinations_with_replacement(link.T, d)]
    powers = np.column_stack([np.ones(len(link)), *(np.prod(term, axis=0) for term in terms)])
    coefficients = np.linalg.lstsq(powers, points, rcond=None)[0]
    return coefficients[0], points - powers @ coefficients


def _curvature(density: Density, centre: Array, axes: Array) -> Array:
    """Minus the Hessian of the log density along some axes, by central differences."""
    differences = [density(centre - s)[1] - density(centre + s)[1] for s in _STEP * axes]
    changes = axes @ np.array(differences).T
    return np.asarray((changes + changes.T) / (4 * _STEP))


def _simulated(centre: Posterior, rows: Observations) -> Observations:
    """The rows up to 30 times over, to about 10,000, with responses that the model draws."""
    times = np.clip(10_000 // len(rows), 1, 30)
    rows = rows.only(np.tile(np.arange(len(rows)), times))
    low = simulate(centre, rows.inputs, len(rows), np.random.default_rng(0))[:, 0].astype(float)
    return replace(rows, low=low, high=np.where(low == centre.design.outcomes.highest, np.inf, low))


def _scores(moved: Posterior, rows: Observations) -> Array:
    """The gradient of one unit's log likelihood, from a step to either side along each axis."""
    scores = np.empty((len(rows), moved.size // 2))
    for place, log in rows.log_likelihood(moved):
        scores[place] = np.subtract(*np.hsplit(log, 2)) / (2 * _STEP)
    return scores


def _score_covariance(
    survey: Survey, rows: Observations, scores: Array, simulated: Array, information: Array
) -> Array:
    """J, where `information` is A - P, and so what J would be in a simple sample.

    The clusters' totals cannot show J in more directions than they have degrees of freedom. Nor
    can they where the rows' scores vanish, as in a group with no events. There J is never below
    the information.
    """
    deviations = survey.deviations(rows.weights[:, None] * scores)
    observed = deviations.T @ deviations
    weighted = np.sqrt(rows.weights)[:, None] * scores
    squares = weighted.T @ weighted
    simulated = simulated.reshape(-1, *scores.shape) * np.sqrt(rows.weights)[:, None]
    dispersion = np.trace(squares) * len(simulated) / np.sum(simulated**2)
    # The observed scores join in, so that no direction in which they lie is missed by chance.
    samples = np.concatenate([simulated, [weighted / np.sqrt(max(dispersion, 1))]])
    covariance = _for_few_clusters(observed, survey, rows, samples / np.sqrt(len(samples)))

    null_space = np.linalg.eigh(observed)[1][:, : max(len(observed) - survey.degrees_of_freedom, 0)]
    lack, directions = np.linalg.eigh(min(dispersion, 1) / 4 * information - squares)
    covariance = _at_least(covariance, information, null_space)
    return _at_least(covariance, _kish_effect(rows) * information, directions[:, lack > 0])


def _for_few_clusters(observed: Array, survey: Survey, rows: Observations, samples: Array) -> Array:
    """The clusters' covariance, allowing for leverage and for its own error in each direction.

    `samples` are scores, simulations by rows by parameters, whose squares sum to the information.
    Where the fit absorbs a share q of the clusters' variance, J is divided by 1 - q, after Bell
    and McCaffrey (2002). It is then widened so that a 95% interval is that of a t distribution.
    A direction that rests on one cluster has no degrees of freedom. It borrows the largest design
    effect among the directions that have some.
    """
    information = np.einsum("sip,siq->pq", samples, samples, optimize=True)
    whitening = _power(information, -0.5)
    absorbed, directions = np.linalg.eigh(_absorbed(survey, samples @ whitening))
    into, back = whitening @ directions, _power(information, 0.5) @ directions
    squares, copies = (samples @ into) ** 2, survey.copies[survey.cluster]
    # Single scores have some leverage by the chance of the simulation alone.
    absorbed -= np.einsum("si,sip->p", squares.sum(axis=2) / copies, squares)
    variances = squares * (rows.weights / rows.units)[:, None]
    unabsorbed = np.clip(1 - absorbed, 0, 1)
    freedom = unabsorbed * _satterthwaite(survey, variances)

    enough = np.clip(freedom.max(), 1, 2)
    widening = special.stdtrit(np.maximum(freedom, enough), 0.975) / special.ndtri(0.975)
    into = into * widening / np.sqrt(np.maximum(unabsorbed, 1 / 3))
    observed, lenders = into.T @ observed @ into, back * (freedom >= enough)
    design_effect = np.linalg.eigvalsh(lenders @ observed @ lenders.T)[-1] / _kish_effect(rows)
    borrowed = np.maximum(design_effect * np.clip(2 - freedom, 0, 1), 1)
    least = np.diag(np.maximum(variances.sum(axis=(0, 1)) * borrowed, 1))
    return np.asarray(
        back @ _at_least(observed, least, np.eye(len(observed))[:, freedom < 3]) @ back.T
    )


def _absorbed(survey: Survey, samples: Array) -> Array:
    """Q, such that the clusters' deviations have I - Q of the covariance that they should.

    With H_c a cluster's share of the information, Q sums n / (n - 1) (H_c - mean H)^2 over each
    stratum of n clusters. A cluster of little leverage adds next to nothing, and is skipped.
    """

    def squared_shares(numbers: Array, factors: Array) -> Array:
        total, members = np.zeros(2 * samples.shape[2:]), summing(numbers)
        leverage = factors * (members @ np.sum(samples**2, axis=(0, 2)))
        for k in np.flatnonzero(leverage > 1e-3):
            scores = samples[:, members.indices[members.indptr[k] : members.indptr[k + 1]]]
            scores = scores.reshape(-1, len(total))
            total += factors[k] * np.linalg.multi_dot([scores.T, scores, scores.T, scores])
        return total

    sizes, strata = survey.sizes, survey.stratum
    correction = sizes / np.maximum(sizes - 1, 1)
    of_clusters = squared_shares(survey.cluster, correction[strata] / survey.copies)
    return np.asarray(of_clusters - squared_shares(strata[survey.cluster], correction / sizes))


def _satterthwaite(survey: Survey, variances: Array) -> Array:
    """The degrees of freedom of each direction's variance, from its parts in the scores.

    With a_c a cluster's share, one over them sums, over each stratum of n clusters,
    (n (n - 2) sum(a_c^2) + sum(a_c)^2) / (n - 1)^2.
    """
    shares = variances / np.maximum(variances.sum(axis=(0, 1)), 1e-300)
    clusters, n = summing(survey.cluster) @ shares.sum(axis=0), np.maximum(survey.sizes, 2)[:, None]
    strata, copies = summing(survey.stratum), survey.copies[:, None]
    parts = n * (n - 2) * (strata @ (clusters**2 / copies)) + (strata @ clusters) ** 2
    by_chance = np.sum(shares**2 / copies[survey.cluster], axis=(0, 1))
    inverse = np.sum(parts / (n - 1) ** 2, axis=0) - by_chance
    return np.asarray(1 / np.maximum(inverse, 1 / max(survey.degrees_of_freedom, 1)))


def _kish_effect(rows: Observations) -> float:
    """Kish's design effect, sum(w^2) / sum(w) over the units, whose weights average one."""
    return float(np.sum(rows.weights**2 / rows.units) / rows.weights.sum())


def _at_least(covariance: Array, least: Array, directions: Array) -> Array:
    """The covariance, raised to `least` within the span of some orthonormal directions."""
    lack, axes = np.linalg.eigh(directions.T @ (least - covariance) @ directions)
    axes = directions @ axes
    return np.asarray(covariance + (axes * np.maximum(lack, 0)) @ axes.T)


def _recentring(
    posterior_at: Callable[[Array], Posterior], rows: Observations, points: Array, moves: Array
) -> Array:
    """The shift after which the moved draws come nearer their former averages over the rows.

    Wider draws raise the mean of anything convex, such as an exponential, and over many
    coefficients that adds up. T holds the mean and P(Y <= y) at a few y. The shift minimizes the
    squares of their misses and its own square, all in sds, with the mean's counted five times. As
    in an ensemble Kalman filter, it is Cov(draws, T) (Cov(T) + 1 / counts)^-1 times the misses.
    It uses at most 200 draws and 1000 rows.
    """
    draws = _spaced(len(points), 200)
    rows = rows.only(_spaced(len(rows), 1000))
    outcomes = np.unique(quantiles(rows.low, rows.weights, [0.1, 0.3, 0.5, 0.7, 0.9]))

    def averages(points: Array) -> Array:
        posterior = posterior_at(points)
        summation, totals = Summation.of(posterior), np.zeros((1 + len(outcomes), len(points)))
        for place, block in posterior.blocks(rows.inputs, len(rows)):
            totals += rows.weights[place] @ [mean_of(block, summation), *map(block.below, outcomes)]
        return totals

    moved = points[draws] + moves[draws] - moves[draws].mean(axis=0)
    before, after = averages(points[draws]).mean(axis=1), averages(moved)
    centre, sd = after.mean(axis=1), after.std(axis=1) + 1e-9 * rows.weights.sum()
    standard = (after - centre[:, None]) / sd[:, None]
    covariance = standard @ standard.T / len(draws) + np.diag([1 / 5, *[1] * len(outcomes)])
    gains = np.linalg.solve(covariance, (before - centre) / sd)
    return np.asarray(gains @ standard @ moved / len(draws))


def _spaced(count: int, most: int) -> Array:
    return np.unique(np.arange(most) * count // most)
