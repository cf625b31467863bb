"""Stan's unconstrained space for a design, and the maps between it and the parameters.

A positive parameter is exp(z). A shrunk vector is offset + multiplier * z, which is the partial
non-centring that `pilot.py` explains and tunes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np

from stanbdctm.arrays import Array, Draws, cached_property
from stanbdctm.priors.parameters import Hints, Parameter
from stanbdctm.stan.fast import is_dense


@dataclass(frozen=True)
class Space:
    """The parameters in the program's order, with the hints of the shrunk ones.

    `placing` has the matrices that `coupling.py` finds, by their names in Stan. One that is absent
    has no effect.
    """

    parameters: list[Parameter]
    hints: Hints
    placing: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each parameter lies in an unconstrained vector."""
        ends = np.cumsum([parameter.size for parameter in self.parameters]).tolist()
        return {p.name: slice(e - p.size, e) for p, e in zip(self.parameters, ends, strict=True)}

    @property
    def uncoupled(self) -> "Space":
        """The same with hints alone."""
        return Space(self.parameters, self.hints)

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
        """The hints and the placing, by their names in Stan."""
        data = {f"{name}_hint": hint for name, hint in self.hints.items()}
        anywhere = {p.name: np.ones((1, *p.shape)) for p in self.parameters}
        for p in self.parameters:
            if p.coupled:
                data[f"{p.name}_L"] = np.array(count := coupled_values(p, anywhere).shape[1])
                data[f"{p.name}_coupling"] = np.zeros((p.size, count), dtype=int)
            if p.nested_in:
                data[f"{p.name}_nesting"] = np.zeros(p.size, dtype=int)
            if p.blurred_by:
                data[f"{p.name}_blur"] = np.zeros((p.size, 1 + p.blurred_by(anywhere).shape[1]))
                data[f"{p.name}_blur"][:, [0, -1]] = 1, 1e30
        return data | self.placing

    def offset_and_multiplier(self, parameter: Parameter, draws: Draws) -> tuple[Array, Array]:
        """A placed vector's approximate conditional mean and sd. A real vector has t = 1."""
        name, joint, placing = parameter.name, parameter.joint_evidence, self.placing.get
        t, t_m = joint(self.hints, draws) if joint else self.hints.get(name, np.eye(2, 1))
        if (coupling := placing(f"{name}_coupling")) is not None:
            t_m = t_m + coupled_values(parameter, draws) @ coupling.T
        if parameter.nested_in and parameter.path:
            effects = draws[parameter.nested_in.name][:, parameter.path.owners]
            t_m = t_m + placing(f"{name}_nesting", 0) * effects
        if parameter.blurred_by and (blur := placing(f"{name}_blur")) is not None:
            factor = blur[:, 0] + 1 / (parameter.blurred_by(draws) @ blur[:, 1:].T)
            t, t_m = t / factor, t_m / factor
        precision, centre = t + prior_precision(parameter, draws), parameter.centre
        return t_m / precision + (centre(draws) if centre else 0), precision**-0.5

    def jacobian(self, parameter: Parameter, draws: Draws) -> Array:
        """The derivative of each entry by its unconstrained value, at the first draw."""
        if parameter.placed:
            return np.ones(parameter.size) * self.offset_and_multiplier(parameter, draws)[1][0]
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
            elif parameter.placed:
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
            if parameter.placed:
                offset, multiplier = self.offset_and_multiplier(parameter, draws)
                values = (values - offset) / multiplier
            columns.append(np.log(values) if parameter.kind == "positive" else values)
        return np.hstack(columns)

    def point_from(self, source: "Space", point: Array) -> Array:
        """The point here that has the same parameters as `point` in `source`."""
        return np.asarray(self.unconstrain(source.constrain(point[None]))[0])


def link_terms(parameter: Parameter, draws: Draws) -> Array:
    """A column of ones, the link's parameters to which a vector is coupled, and their products."""
    link = [np.ones(len(next(iter(draws.values())))), *(draws[p.name] for p in parameter.link)]
    return np.column_stack([a * b for a, b in combinations_with_replacement(link, 2)])


def coupled_values(parameter: Parameter, draws: Draws) -> Array:
    """Those, and the values of the other parameters to which it is coupled."""
    values = [link_terms(parameter, draws)]
    for other in parameter.followed:
        value = other.gaps(draws) if other.gaps else draws[other.name].reshape(-1, other.size)
        values.append(np.log(value) if other.hyper and other.kind == "positive" else value)
    return np.hstack(values)


def prior_precision(parameter: Parameter, draws: Draws) -> Array:
    """A shrunk vector's prior precision at each draw, and zero for any other."""
    return parameter.prior_sd(draws) ** -2.0 if parameter.prior_sd else np.zeros((1, 1))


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
