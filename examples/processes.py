"""The five data-generating processes of the paper's simulation (its section 4).

The paper does not give the baseline of its three transformation processes. Ours has a heap of
zeros, few small counts and a second mode near six. It is given on the logit scale, and each
coefficient is carried to the other links through the probability that it stands for.
"""

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.interpolate import BSpline

PROCESSES = ("poisson", "negative binomial", "logit", "probit", "cloglog")
LOGIT_COEFFICIENTS = np.array([-1.9, -1.0, -0.7, -0.4, 1.4, 2.2, 3.2, 7.5])
SPLINE_END = 40
EFFECT = 0.8

_REFERENCES = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


def distribution(process: str, z: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """P(Y <= counts | z), broadcast."""
    mean = np.exp(1.2 + 0.8 * z)
    if process == "poisson":
        return stats.poisson.cdf(counts, mean)
    if process == "negative binomial":
        return stats.nbinom.cdf(counts, 3, 3 / (3 + mean))
    reference = _REFERENCES[process]
    knots = np.log1p(SPLINE_END) / 5 * np.arange(-3, 9)
    spline = BSpline(knots, reference.ppf(special.expit(LOGIT_COEFFICIENTS)), 3)
    h = spline(np.log1p(np.maximum(counts, 0)))
    return np.where(counts < 0, 0, reference.cdf(h - EFFECT * z))


def simulate(process: str, rows: int, random: np.random.Generator) -> pd.DataFrame:
    """Rows of the covariate `z` and the count `y`, with each count's true log probability."""
    z = random.random(rows)
    below = distribution(process, z[:, None], np.arange(400))
    y = np.sum(below < random.random((rows, 1)), axis=1)
    truth = np.log(distribution(process, z, y) - distribution(process, z, y - 1))
    return pd.DataFrame({"y": y, "z": z, "true_log_probability": truth})
