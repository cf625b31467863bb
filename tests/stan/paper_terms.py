"""The plain model's columns and bases, one row at a time."""

import ast
import re
from functools import reduce

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from stanbdctm.records import record_of


def kind(term):
    return type(term).__name__


def row_weights(model):
    spec, data = record_of(model).design.spec, model.data
    if spec.survey_weights:
        return (data[spec.survey_weights] / data[spec.survey_weights].mean()).to_numpy()
    return data[spec.weights].to_numpy(float) if spec.weights else np.ones(len(data))


def b_splines(knots, x, degree=3):
    """The Cox-de Boor recursion, with a row for each x."""
    x, t = np.atleast_1d(x)[:, None], knots
    if degree == 0:
        return 1.0 * ((t[:-1] <= x) & (x < t[1:]))
    lower = b_splines(t, x[:, 0], degree - 1)
    rising = (x - t[: -degree - 1]) / (t[degree:-1] - t[: -degree - 1])
    falling = (t[degree + 1 :] - x) / (t[degree + 1 :] - t[1:-degree])
    return rising * lower[:, :-1] + falling * lower[:, 1:]


def straight_steps(t):
    """The increments of the B-spline coefficients of a line that rises by one."""
    return np.diff([t[i + 1 : i + 4].mean() for i in range(len(t) - 4)]) / (t[-4] - t[3])


def column(name, row, data=None):
    """A design column from its patsy name, such as `x:f[T.b]`."""
    value = 1.0
    for factor in name.split(":"):
        if level := re.fullmatch(r"(\w+)\[(?:T\.)?(.+)\]", factor):
            value *= str(row[level[1]]) == level[2]
        elif power := re.fullmatch(r"I\((\w+) ?\*\* ?(\d)\)", factor):
            value *= row[power[1]] ** int(power[2])
        elif centred := re.fullmatch(r"I\(center\((\w+)\)\)", factor):
            value *= row[centred[1]] - data[centred[1]].mean()
        elif logged := re.fullmatch(r"np\.log\((\w+)\)", factor):
            value *= np.log(row[logged[1]])
        else:
            value *= row[factor]
    return value


def standardized(design, row, data=None):
    centred = np.array([column(name, row, data) for name in design.columns.names]) - design.centre
    return (centred if design.mixing is None else centred @ design.mixing) / design.unit


def growth_at_named(term, theta, formula, levels):
    """The steps of an effect that departs from the shared one above the categories in at=."""
    named = re.search(rf"cs\([^)]*\b{term.design.owners[0][0]}\b[^)]*at=(\[.*?\])", formula)[1]
    named = sorted(map(levels.index, ast.literal_eval(named)))
    departures = np.zeros((len(levels) - 1, len(term.design.unit)))
    departures[named] = theta[f"{term.name}_coef"].reshape(len(named), -1)
    return departures[1:] - departures[:-1]


def spline_row(basis, row):
    """b(x), with x held at the edge of its training range unless it is cyclic."""
    if kind(basis) == "RegionBasis":
        return 1.0 * (np.array(basis.region.levels) == row[basis.region.expression.source])
    parts = []
    for margin, knots in zip(basis.margins, basis.knots, strict=True):
        low, high, x = margin.low[0], margin.high[0], row[margin.expression.source]
        if kind(basis) == "CyclicBasis":
            parts.append(_around((x - low) / (high - low), len(knots) - 7))
        else:
            parts.append(b_splines(low + (high - low) * knots, np.clip(x, low, high))[0])
    if basis.by is not None:
        by = row[basis.by.expression.source]
        levels = isinstance(by, str) and [by == level for level in basis.by.levels]
        parts.insert(0, levels or [by - basis.by_origin])
    return reduce(np.kron, parts)


def _around(turns, size):
    """One B-spline, turned around a circle in `size` equal steps."""
    return b_splines(np.arange(5.0), (turns * size + 3 - np.arange(size)) % size)[:, 0]


def monotone_shares(term, theta):
    """Each step's share of the whole change, and the shares on a straight line."""
    if kind(term.along) == "Factor":
        line = np.full(len(term.along.levels) - 1, 1 / (len(term.along.levels) - 1))
    else:
        line = straight_steps(term.along.knots[0])
    return special.softmax(np.log(line) + term.walk @ theta[f"{term.name}_shape"]), line


def monotone(term, theta, rows):
    """The effect at some rows, from zero at the lowest value."""
    change = theta[f"{term.name}_size"] * (-1 if term.direction < 0 else 1)
    heights = change * np.cumsum(np.append(0, monotone_shares(term, theta)[0]))
    if kind(term.along) == "Factor":
        levels = sorted(term.along.levels)
        return heights[[levels.index(row[term.along.expression.source]) for row in rows]]
    (margin,) = term.along.margins
    x = [row[margin.expression.source] for row in rows]
    place = np.interp(x, [margin.low[0], margin.high[0]], [0, 1])
    return BSpline(term.along.knots[0], heights, 3)(place)


def series_cell(term, row):
    """A row's series and time."""
    return row[term.by.factors[0].source] if term.by else "", row[term.time.expression.source]


def course(term, theta, rows):
    """An autoregression's value in each cell. The map from Stan's parameters is a rotation."""
    rotation = term.waves.matrix().toarray()
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(len(rotation)), atol=1e-9)
    cells = sorted({series_cell(term, row) for row in rows})
    return dict(zip(cells, rotation @ theta[f"{term.name}_coef"], strict=True))
