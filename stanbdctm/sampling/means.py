"""A check of a transformation model whose effects are on the mean.

Stan finds each row's shift by interpolation, which a very steep baseline defeats.
"""

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.checks.observations import Observations
from stanbdctm.engines.embedded import Density, as_json
from stanbdctm.posterior.draws import Posterior
from stanbdctm.sampling.problem import Problem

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
