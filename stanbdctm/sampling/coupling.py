"""Finds how vectors move with earlier parameters, and how a series widens the others.

A vector's **coupling** times (1, the earlier values) is added to the t m of its hint. The products
of a learned link's parameters are among those values. A vector's **blur** (keep, loadings) divides
t and t m by keep + 1 / (loadings' precisions), which is one at the pilot's point. `stan/fast.py`
says which vectors have them. Like a hint, neither changes the posterior.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from stanbdctm.arrays import Array, Draws, summing
from stanbdctm.priors.parameters import Hints, Parameter, Path
from stanbdctm.sampling.curvature import (
    Curvature,
    LogDensity,
    climbed,
    conjugate_gradients,
    precision_times,
)
from stanbdctm.sampling.space import Space, coupled_values, link_terms, prior_precision


@dataclass(frozen=True)
class Coupler:
    """The density and its curvature at a `point` of an uncoupled `space`, with its one `draws`."""

    density: LogDensity
    space: Space
    point: Array
    draws: Draws
    curvature: Curvature
    placing: dict[str, Array] = field(default_factory=dict)

    def placed(self, hinted: Space) -> Space:
        """`hinted`, with couplings and blurs."""
        space, hints = self.space, dict(hinted.hints)
        slopes = {p.name: self._around(p, p.path, hints) for p in space.parameters if p.path}
        hinted = Space(space.parameters, hints)
        for vector in (p for p in space.parameters if p.coupled):
            given = others = space.coordinates(vector.coupled_to)
            if not vector.hyper:  # The scales are held fixed.
                given = np.append(others, np.setdiff1d(space.scales, others))
            if not vector.path:
                slopes[vector.name] = self.curvature.slopes(space.coordinates([vector]), given)
            self._couple(vector, slopes[vector.name][:, : len(others)], hinted)
        if any(p.link for p in space.parameters):
            self._along_the_link(Space(space.parameters, hints, self.placing))
        return Space(space.parameters, hints, {n: rounded(v) for n, v in self.placing.items()})

    def _along_the_link(self, placed: Space) -> None:
        """Add to each coupling the regression, along the link's ridge, of what it leaves."""
        draws = self.space.constrain(self._ridge())
        points = placed.unconstrain(draws)
        for vector in (p for p in placed.parameters if p.link):
            terms, left = link_terms(vector, draws), points[:, placed.slices[vector.name]]
            slopes = np.linalg.lstsq((terms - terms[0])[:, 1:], left - left[0], None)[0].T
            added = np.column_stack([-slopes @ terms[0, 1:], slopes])
            added /= placed.jacobian(vector, draws)[:, None]
            self.placing[f"{vector.name}_coupling"][:, : terms.shape[1]] += added

    def _ridge(self) -> Array:
        """The modes given the scales and the link: as it is, and then two sds to all sides."""
        space, curvature = self.space, self.curvature
        link = space.coordinates(p for p in space.parameters if p.of_link)
        held = np.append(link, space.scales)
        slopes = curvature.slopes(np.arange(space.size), held).T
        root = curvature.root[np.searchsorted(curvature.dense, link)]
        one_sd = np.linalg.cholesky(root @ root.T).T @ slopes[: len(link)]

        def newton_step(gradient: Array) -> Array:
            step = curvature.newton_step(gradient)
            return np.asarray(step - step[held] @ slopes)

        ways = [way for way in product([0, -1, 1], repeat=len(link)) if np.count_nonzero(way) < 3]
        starts = [self.point + 2 * (way @ one_sd) / max(np.linalg.norm(way), 1) for way in ways]
        return np.array([climbed(self.density, start, newton_step) for start in starts])

    def _couple(self, vector: Parameter, slopes: Array, hinted: Space) -> None:
        """The slopes by the chain rule, times the precision, after a constant that cancels them."""
        space, draws, values = self.space, self.draws, coupled_values(vector, self.draws)[0, 1:]
        steps = 1e-6 * (space.coordinates(vector.coupled_to)[:, None] == np.arange(space.size))
        changes = coupled_values(vector, space.constrain(self.point + steps))[:, 1:] - values
        own = self.point[space.slices[vector.name]]
        factor = space.jacobian(vector, draws) / hinted.jacobian(vector, draws) ** 2
        slopes = rounded(factor[:, None] * slopes @ np.linalg.pinv(changes / 1e-6).T)
        constant = (0 if vector.prior_sd else own) - slopes @ values
        if vector.nested_in and vector.path:
            name = f"{vector.name}_nesting"
            nesting = self.placing[name] = rounded(factor * self.placing[name])
            constant -= nesting * draws[vector.nested_in.name][0, vector.path.owners]
        self.placing[f"{vector.name}_coupling"] = np.column_stack([constant, slopes])

    def _around(self, series: Parameter, path: Path, hints: Hints) -> Array:
        """The series' slopes on what it is coupled to. Sets the blurs, and the hints of groups.

        When a coefficient moves and the series follows with the slopes s, the data give it the
        precision t. Of that, s'Qs is from the series' prior Q, and so changes with sd and memory.
        """
        space, draws, own = self.space, self.draws, self.space.coordinates([series])
        times, unit = precision_times(self.density, self.point), space.jacobian(series, draws)

        def follow(places: Array, move: Array, owners: Array) -> tuple[Array, Array, Array]:
            """s, and for each moved entry the curvature and the loadings of s'Qs."""
            pull, members = times(places, move)[own, None], summing(owners)
            s = -conjugate_gradients(lambda v: times(own, v)[own], np.ones(len(own)), pull)[:, 0]
            left = times(np.append(places, own), np.append(move, s))
            loadings = members @ (((s * unit) ** 2 + 1e-12)[:, None] * path.loadings)
            return s, left[places] * move + members @ (left[own] * s), loadings

        slopes = [np.empty((0, series.size))]
        for other in filter(None, [*series.coupled_to, series.nested_in]):
            places, scale = space.coordinates([other]), space.jacobian(other, draws)
            if other is series.nested_in:  # Each group has a series to itself, so all move at once.
                nesting, curvature, loadings = follow(places, 1 / scale, path.owners)
                self.placing[f"{series.name}_nesting"], scale = nesting, np.ones(other.size)
            else:
                each = [follow(place[None], np.ones(1), 0 * path.owners) for place in places]
                rows, curvature, loadings = map(np.vstack, zip(*each, strict=True))
                slopes.append(rows)
            if other.blurred_by is path.precisions:
                prior, of_path = (
                    prior_precision(other, draws)[0],
                    loadings @ path.precisions(draws)[0],
                )
                t = np.maximum(curvature.ravel() - prior * scale**2, of_path)
                self._blur(other, of_path / t, loadings / of_path[:, None])
                if other.by_group:
                    t_m = draws[other.name][0] * (t / scale**2 + prior)
                    hints[other.name] = rounded(np.array([t / scale**2, t_m]))
        if series.blurred_by:  # Twice the dispersion gives four times its part of the variance.
            doubled = self.point.copy()
            doubled[space.slices["dispersion"]] += np.log(2)
            both = self.curvature, Curvature.at(self.density, doubled, space)
            t = np.array([curvature.conditional_precisions()[own] for curvature in both]) / unit**2
            t = np.maximum(t - prior_precision(series, draws), 1e-8)
            self._blur(series, (t[0] / t[1] - 1) / 3, 1 / series.blurred_by(draws))
        return np.vstack(slopes).T

    def _blur(self, vector: Parameter, share: Array, loadings: Array) -> None:
        """A `share` of the variance 1 / t goes with 1 / (loadings' precisions)."""
        share = np.clip(share, 1e-4, 0.999)[:, None]
        self.placing[f"{vector.name}_blur"] = np.hstack([1 - share, loadings / share])


def rounded(values: Array) -> Array:
    """Four digits, so that the data file is short and the same on most machines."""
    return np.array([float(f"{value:.4g}") for value in values.ravel()]).reshape(values.shape)
