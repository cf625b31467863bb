"""Two checks of a transformation model whose effects are on the mean.

A wrong shape can buy likelihood with wrong means, which a Poisson regression never does. And Stan
finds each row's shift by interpolation, which a very steep baseline defeats.
"""

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.checks.observations import Observations
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.posterior.transformation import Posterior
from stanbdctm.sampling.problem import Problem

_DRAWS = 20
_CLEAR, _NOTICEABLE = 4, 0.05
"""A miss of the total in standard errors, and relative to its size."""

_LARGEST_ERROR = 1.5
"""The sd, over draws, of the error in the whole log likelihood."""


def mean_notes(problem: Problem, rows: Observations, draws: Draws) -> list[str]:
    """What the checks find."""
    posterior = Posterior(problem.design, draws).thinned(_DRAWS)
    return _missed_totals(posterior, rows) + _rough_interpolation(problem, posterior, rows)


def _missed_totals(posterior: Posterior, rows: Observations) -> list[str]:
    """Compare the counts' total with the means', in all rows and in thirds of them by the mean."""
    if (rows.low != rows.high).any():
        return []
    blocks = posterior.blocks(rows.inputs, len(rows))
    means = np.concatenate([np.asarray(block.known_mean()).mean(axis=1) for _, block in blocks])
    low, high = np.quantile(means, [1 / 3, 2 / 3])
    parts = {
        "all rows": means > 0,
        "the third of the rows with the smallest means": means <= low,
        "the third of the rows with the largest means": means >= high,
    }
    residuals, each = rows.low - means, rows.weights / rows.units
    for name, part in parts.items():
        observed, expected = rows.weights @ (rows.low * part), rows.weights @ (means * part)
        # No less than a Poisson's variance, since a few small counts understate it.
        error = np.sqrt((rows.weights * each * part) @ np.maximum(residuals**2, means))
        if abs(observed - expected) > max(_CLEAR * error, _NOTICEABLE * expected):
            return [
                f"The means miss the counts: in {name} they add up to {expected:,.0f}, and the "
                f"counts to {observed:,.0f}. Ratios of means may be off. If the counts are not "
                "proportional to the exposure, add its log as a covariate. Otherwise compare "
                'another link, or family="negbinomial".'
            ]
    return []


def _rough_interpolation(problem: Problem, posterior: Posterior, rows: Observations) -> list[str]:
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
    return [
        "The counts vary so little about their means that the sampler's interpolation of the mean "
        f"is rough: it changes the log likelihood by about {error:.1f}. Intervals may be off. For "
        'such counts use effects="link", and fit.contrast(..., "mean_ratio") for ratios.'
    ]
