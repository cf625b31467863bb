"""Stan's unconstrained space for a design, and the maps between it and the parameters.

A positive parameter is exp(z). A shrunk vector is offset + multiplier * z, which is the partial
non-centring that `pilot.py` explains and tunes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.priors.parameters import Hints, Parameter
from stanbdctm.stan.fast import is_dense


@dataclass(frozen=True)
class Space:
    """The parameters in the program's order, with the hints of the shrunk ones.

    A vector that is coupled to others also has a coupling: the matrix by which they add to its
    precision-weighted mean.
    """

    parameters: list[Parameter]
    hints: Hints
    couplings: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each parameter lies in an unconstrained vector."""
        ends = np.cumsum([parameter.size for parameter in self.parameters]).tolist()
        return {p.name: slice(e - p.size, e) for p, e in zip(self.parameters, ends, strict=True)}

    @property
    def size(self) -> int:
        """The dimension."""
        return sum(parameter.size for parameter in self.parameters)

    @property
    def dense(self) -> bool:
        """Whether the metric is dense."""
        return is_dense(self.parameters)

    def coordinates(self, parameters: Iterable[Parameter]) -> Array:
        """The places of some parameters in an unconstrained vector."""
        places = [np.arange(self.size)[self.slices[p.name]] for p in parameters]
        return np.concatenate([np.empty(0, dtype=int), *places])

    @property
    def scales(self) -> Array:
        """The places of the parameters that set the others' priors."""
        return self.coordinates(parameter for parameter in self.parameters if parameter.hyper)

    def stan_data(self) -> dict[str, Array]:
        """The hints and couplings, by their names in Stan."""
        data = {f"{name}_hint": hint for name, hint in self.hints.items()}
        for parameter in self.parameters:
            if parameter.coupled_to:
                count = 1 + sum(other.size for other in parameter.coupled_to)
                none = np.zeros((parameter.size, count), dtype=int)
                data[f"{parameter.name}_coupling"] = self.couplings.get(parameter.name, none)
                data[f"{parameter.name}_L"] = np.array(count)
        return data

    def offset_and_multiplier(self, parameter: Parameter, draws: Draws) -> tuple[Array, Array]:
        """A shrunk vector's approximate conditional mean and sd: `likely_mean` and `likely_sd`.

        From the data's precision t and precision-weighted mean t m, and the prior's sd s, they are
        t m / (t + 1 / s^2) and (t + 1 / s^2)^(-1/2).
        """
        joint = parameter.joint_evidence
        t, t_m = joint(self.hints, draws) if joint else self.hints[parameter.name]
        if parameter.name in self.couplings:
            t_m = t_m + coupled_values(parameter, draws) @ self.couplings[parameter.name].T
        precision = t + prior_precision(parameter, draws)
        return t_m / precision, precision**-0.5

    def jacobian(self, parameter: Parameter, draws: Draws) -> Array:
        """The derivative of each entry by its unconstrained value, at the first draw."""
        if parameter.kind == "shrunk":
            return np.asarray(self.offset_and_multiplier(parameter, draws)[1][0])
        if parameter.kind == "positive":
            return draws[parameter.name][0].reshape(-1)
        return np.ones(parameter.size)

    def constrain(self, points: Array) -> dict[str, Array]:
        """The parameters at each row of `points`."""
        draws: dict[str, Array] = {}
        for parameter in self.parameters:
            values = points[:, self.slices[parameter.name]]
            if parameter.kind == "positive":
                values = np.exp(values)
            elif parameter.kind == "correlation":
                values = _correlation_factor(values, parameter.shape[0])
            elif parameter.kind == "shrunk":
                offset, multiplier = self.offset_and_multiplier(parameter, draws)
                values = offset + multiplier * values
            draws[parameter.name] = values.reshape(len(points), *parameter.shape)
        return draws

    def unconstrain(self, draws: Draws) -> Array:
        """The point of each draw."""
        columns = []
        for parameter in self.parameters:
            if parameter.kind == "correlation":
                columns.append(_unconstrained_correlations(draws[parameter.name]))
                continue
            values = draws[parameter.name].reshape(-1, parameter.size)
            if parameter.kind == "shrunk":
                offset, multiplier = self.offset_and_multiplier(parameter, draws)
                values = (values - offset) / multiplier
            columns.append(np.log(values) if parameter.kind == "positive" else values)
        return np.hstack(columns)

    def point_from(self, source: "Space", point: Array) -> Array:
        """The point here that has the same parameters as `point` in `source`."""
        draws, moved = source.constrain(point[None]), point.copy()
        for parameter in self.parameters:
            if parameter.kind == "shrunk":
                offset, multiplier = self.offset_and_multiplier(parameter, draws)
                values = draws[parameter.name]
                moved[self.slices[parameter.name]] = ((values - offset) / multiplier)[0]
        return moved


def coupled_values(parameter: Parameter, draws: Draws) -> Array:
    """A column of ones, and the values of the parameters to which a vector is coupled."""
    values = [draws[other.name].reshape(-1, other.size) for other in parameter.coupled_to]
    return np.hstack([np.ones((len(values[0]), 1)), *values])


def prior_precision(parameter: Parameter, draws: Draws) -> Array:
    """A shrunk vector's prior precision at each draw."""
    if parameter.prior_sd is None:
        raise TypeError(f"{parameter.name} is not shrunk")
    return parameter.prior_sd(draws) ** -2.0


def _correlation_factor(values: Array, size: int) -> Array:
    """Stan's transform to a Cholesky factor. The values' tanh are the partial correlations."""
    partial = iter(np.tanh(values).T)
    factor = np.zeros((len(values), size, size))
    for row in range(size):
        left = np.ones(len(values))
        for column in range(row):
            correlation = next(partial)
            factor[:, row, column] = correlation * np.sqrt(left)
            left = left * (1 - correlation**2)
        factor[:, row, row] = np.sqrt(left)
    return factor


def _unconstrained_correlations(factor: Array) -> Array:
    """The inverse of Stan's transform for a Cholesky factor of a correlation matrix."""
    left = 1 - (np.cumsum(factor**2, axis=2) - factor**2)
    rows, columns = np.tril_indices(factor.shape[1], -1)
    return np.asarray(np.arctanh(factor[:, rows, columns] / np.sqrt(left[:, rows, columns])))
