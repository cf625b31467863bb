"""A model's link beside the four fixed ones."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stanbdctm.arguments import probability
from stanbdctm.arrays import Array
from stanbdctm.distributions.links import LINKS, Link
from stanbdctm.errors import InputError
from stanbdctm.plots import canvas
from stanbdctm.posterior import summary
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.pooled import members

FIXED = {"logit": "-", "probit": "--", "cloglog": "-.", "loglog": ":"}
"""With the style of each one's line."""

_REACH = 7
"""The log odds that are shown: probabilities from 0.001 to 0.999."""


def numbers(posterior: Posterior, level: float) -> pd.DataFrame:
    """Along z, the log odds under the model's link with their interval, and under the others."""
    name = posterior.design.spec.link
    if len(posterior.design.family.links) < 2:
        raise InputError(f"A {posterior.design.family.title} always has the log link.")
    z = np.linspace(-_REACH, _REACH, 141)
    odds = [_matched(LINKS[name].of(t.draws), z) + np.zeros(t.size) for t in members(posterior)]
    found = pd.DataFrame({"z": z, **summary.describe(np.hstack(odds), probability(level, "level"))})
    found = found.assign(**{other: _matched(LINKS[other](), z)[:, 0] for other in FIXED})
    found.attrs = {"link": name}
    return found


def _matched(link: Link, z: Array) -> Array:
    """The log odds, z by draws, with F moved and scaled to have logit's median and slope there.

    The baseline and the coefficients absorb a link's location and scale, so only its shape counts.
    """

    def log_odds(z: Array) -> Array:
        return link.log_below(z) - link.log_above(z)

    def slope(z: Array) -> Array:
        return (log_odds(z + 1e-5) - log_odds(z - 1e-5)) / 2e-5

    median = np.zeros((1, 1))
    for _ in range(20):
        median = median - log_odds(median) / slope(median)
    return log_odds(median + z[:, None] / slope(median))


def draw(ax: Axes, found: pd.DataFrame) -> Axes:
    """The model's link over its band, and the fixed ones as thin lines."""
    handles = [canvas.curve(ax, found["z"], found, canvas.BLUE)]
    for name, style in FIXED.items():
        handles += ax.plot(found["z"], found[name], style, color="black", lw=0.8)
    canvas.legend(ax, handles, [f"this fit ({found.attrs['link']})", *FIXED])
    ax.set(xlim=(-_REACH, _REACH), ylim=(-_REACH, _REACH))
    canvas.name_axes(ax, "h, scaled to match logit at the median", "Log odds of Y ≤ y")
    return ax
