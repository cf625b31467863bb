"""Small fits, and their distributions summed outcome by outcome from the plain model."""

from functools import cache

import numpy as np

from stanbdctm.records import record_of
from tests.fitting import quick
from tests.stan.cases import case
from tests.stan.paper import each_draw


@cache
def small_fit(name):
    return quick(case(name), chains=1, draws=6, warmup=40)


def papers(fit):
    return each_draw(fit.model, record_of(fit).posterior.draws)


def survivals(fit, row):
    """P(Y > y), draws by outcomes from 0, until next to nothing is left."""
    levels, size = record_of(fit.model).design.response.levels, 2048
    while True:
        outcomes = np.arange(len(levels) if levels else size)
        above = np.array([paper.survival(row, outcomes) for paper in papers(fit)])
        if above[:, -1].max() < 1e-11:
            return above
        size *= 4


def masses(fit, row):
    """P(Y = y), draws by outcomes from 0."""
    return -np.diff(survivals(fit, row), prepend=1)


def predictive(fit, frame):
    return [masses(fit, row).mean(axis=0) for row in frame.to_dict("records")]


def scores(pmf, low, high, top=np.inf):
    """From the definitions. The range low to high is one outcome, and so is top or more."""
    if top < len(pmf):
        pmf = np.append(pmf[:top], pmf[top:].sum())
    y = np.arange(len(pmf))
    inside = (low <= y) & (y <= high)
    seen = pmf[inside].sum()
    squares = seen**2 + np.sum(pmf[~inside] ** 2)
    ranked = np.sum((pmf.cumsum() - (y >= high))[(y < low) | (y >= high)] ** 2)
    return np.array([np.log(seen), 2 * seen - squares - 1, seen / np.sqrt(squares), -ranked])
