"""The parameters that a design declares, and the priors with a learned scale.

A vector with the prior N(0, sd^2) is sampled with partial non-centring. If the data alone would
give an entry the precision p and the precision-weighted mean m, Stan samples the z in
m / q + z / sqrt(q), where q = p + 1 / sd^2. That changes the geometry, and not the posterior.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from stanbdctm.arrays import Array, Draws
from stanbdctm.priors.book import Prior

OMEGA_GRID = np.linspace(0.05, 0.95, 11)
_OMEGA_LOGITS = np.log(OMEGA_GRID / (1 - OMEGA_GRID))

Hints = dict[str, Array]
"""For each shrunk vector, the two rows p and m of its partial non-centring."""


Derived = Callable[[Draws], Array]
"""A vector that is a function of earlier parameters: draws by entries."""


@dataclass(frozen=True)
class Path:
    """What the sampler knows of a latent series' coefficients.

    Their prior precisions are `loadings` times a few `precisions`. `owners` number each one's
    series, as a term for the same grouping numbers its groups.
    """

    precisions: Derived
    loadings: Array
    owners: Array


@dataclass(frozen=True)
class Parameter:
    """One declaration in Stan's parameters block.

    Attributes:
        kind: "shrunk" is a vector that is a priori normal with `prior_sd`, which is a function of
            earlier parameters. Those are marked `hyper`.
        by_group: Whether its entries touch disjoint rows.
        two_penalties: Whether its prior mixes two penalties by omega.
        joint_evidence: For one of several correlated effects, the precision and the
            precision-weighted mean that the data on all of them give it.
        adds: Whether a real vector's entries are added to a predictor, times a column each.
        centre: What a real scalar is measured from.
        grouping: For the effects or the series of groups, the groups' factors.
        path: For the coefficients of a series.
        coupled_to: The earlier parameters with which a vector moves: a learned link's, and others
            in a large model or beside a series.
        nested_in: For a series in each group, those groups' effects, with which it moves too.
        blurred_by: The precisions of some noise that lies between a vector and the rows.
        trades_with: The name of a parameter to couple to, which no general rule would pick.
        gaps: What a baseline's parameters stand for. Other vectors are coupled to these, and not to
            this one and the one that it trades with.
        prior: That of a real parameter. `labels` name each entry for `priors=`.
        start: Where the pilot sets out from, on the unconstrained scale.
        of_link: Whether it is one of the learned link's.
        apart: A colour for each entry of a `by_group` vector in which some do overlap. Entries of
            one colour touch disjoint rows, so one gradient difference gives all their second
            derivatives.
    """

    name: str
    shape: tuple[int, ...] = ()
    kind: Literal["real", "positive", "correlation", "shrunk"] = "real"
    hyper: bool = False
    prior_sd: Derived | None = None
    by_group: bool = False
    two_penalties: bool = False
    joint_evidence: Callable[[Hints, Draws], tuple[Array, Array]] | None = None
    adds: bool = False
    centre: Derived | None = None
    grouping: str | None = None
    path: Path | None = field(default=None, compare=False)
    coupled_to: tuple["Parameter", ...] = ()
    nested_in: "Parameter | None" = None
    blurred_by: Derived | None = None
    trades_with: str | None = None
    gaps: Derived | None = None
    prior: Prior | None = None
    labels: tuple[str, ...] = ()
    start: float = 0.0
    of_link: bool = False
    apart: Array | None = field(default=None, compare=False)

    @classmethod
    def real(
        cls, name: str, prior: Prior | None, label: str, *shape: int, start: float = 0.0
    ) -> "Parameter":
        """An unbounded parameter whose entries share one prior and its label."""
        return cls(name, shape, prior=prior, labels=(label,) * math.prod(shape), start=start)

    @classmethod
    def positive(cls, name: str, label: str, *shape: int, start: float = 0.0) -> "Parameter":
        """A positive parameter whose entries share the prior with this label."""
        return cls(name, shape, "positive", labels=(label,) * math.prod(shape), start=start)

    @classmethod
    def scale(cls, name: str, *shape: int) -> "Parameter":
        """The learned sd of other parameters' prior."""
        return cls(name, shape, "positive", hyper=True, start=-1.0)

    def disjoint_sets(self) -> list[Array]:
        """The positions of a `by_group` vector's entries, colour by colour."""
        if self.apart is None:
            return [np.arange(self.size)]
        return [np.flatnonzero(self.apart == colour) for colour in np.unique(self.apart)]

    @property
    def placed(self) -> bool:
        """Whether Stan declares it with an offset and a multiplier."""
        return self.kind == "shrunk" or self.coupled or self.centre is not None

    @property
    def coupled(self) -> bool:
        """Whether it has a coupling, if only for the constant."""
        return bool(self.coupled_to or self.blurred_by)

    @property
    def link(self) -> list["Parameter"]:
        """Those of `coupled_to` that are the link's. They and their products lead the coupling."""
        return [other for other in self.coupled_to if other.of_link]

    @property
    def followed(self) -> list["Parameter"]:
        """Those of `coupled_to` that give the coupling its further columns."""
        within_gaps = {other.trades_with for other in self.coupled_to if other.gaps}
        return [p for p in self.coupled_to if not p.of_link and p.name not in within_gaps]

    @property
    def size(self) -> int:
        """Its dimension on the unconstrained scale."""
        if self.kind == "correlation":
            return self.shape[0] * (self.shape[0] - 1) // 2
        return int(np.prod(self.shape, dtype=int))


@dataclass(frozen=True)
class Reported:
    """A result in the user's units: its label, its name in Stan, its unit and its draws.

    Those of the kind "summary" are the summary's rows. The others only label Stan's output.
    A `coefficient` is a change in its part's predictor.
    """

    label: str
    stan: str
    unit: str
    draws: Any = None
    kind: str = "summary"
    coefficient: bool = False


@dataclass(frozen=True)
class Penalty:
    """A Gaussian prior with a learned scale, on coefficients whitened against the penalty.

    With two penalties, the matrix `share` is the first one's part in the precision, which is
    2 (omega share + (1 - omega) (I - share)) / sd^2. Omega is summed out. A continuous guide,
    normal around logit(omega), tells the sampler how wide each coefficient currently is; it
    integrates to one, so it leaves the posterior of everything else as it was.
    """

    name: str
    size: int
    prior: Prior
    share: Array | None = None

    def parameters(self) -> list[Parameter]:
        """The scale, the guide of two penalties, and the coefficients."""
        name, two = self.name, self.share is not None
        guide = [Parameter(f"{name}_guide", hyper=True)] if two else []
        coef = Parameter(f"{name}_coef", (self.size,), "shrunk", False, self._sd, two_penalties=two)
        return [Parameter.scale(f"{name}_sd"), *guide, coef]

    def _sd(self, draws: Draws) -> Array:
        """Each coefficient's prior sd given the others, at the omega that the guide stands for."""
        sd = draws[f"{self.name}_sd"][:, None]
        if self.share is None:
            return sd
        omega = 0.03 + 0.94 / (1 + np.exp(-draws[f"{self.name}_guide"]))
        return sd / np.sqrt(_precision(omega, np.diag(self.share)))

    def _log_determinants(self) -> Array:
        shares = np.linalg.eigvalsh(np.asarray(self.share))
        return np.log(_precision(OMEGA_GRID, shares)).sum(axis=1)

    def stan_data(self) -> dict[str, Any]:
        """The size, and for two penalties the shares and log determinants."""
        data: dict[str, Any] = {f"{self.name}_K": self.size}
        if self.share is not None:
            data[f"{self.name}_share"] = self.share
            data[f"{self.name}_log_det"] = self._log_determinants()
            data["omega"] = OMEGA_GRID
        return data

    def omega_probabilities(self, draws: Draws, guided: bool = True) -> Array:
        """For each draw, the probability of each omega on the grid, given the coefficients b.

        With the precision Q, it is proportional to sqrt(det Q) exp(-b'Qb / 2), and if `guided`,
        also to N(guide | logit(omega), 0.5^2).
        """
        standard = draws[f"{self.name}_coef"] / draws[f"{self.name}_sd"][:, None]
        first = np.sum(standard @ np.asarray(self.share) * standard, axis=1, keepdims=True)
        second = np.sum(standard**2, axis=1, keepdims=True) - first
        away = draws[f"{self.name}_guide"][:, None] - _OMEGA_LOGITS if guided else 0
        log = self._log_determinants() - 2 * (OMEGA_GRID * first + (1 - OMEGA_GRID) * second)
        log = 0.5 * log - 2 * away**2  # The guide's sd is one half, here and in the template.
        odds = np.exp(log - log.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def guides(self, draws: Draws, random: np.random.Generator) -> Array:
        """Draws of the guide, to go with those of a program that has none."""
        points = _categorical(self.omega_probabilities(draws, guided=False), random)
        return np.asarray(random.normal(_OMEGA_LOGITS[points], 0.5))

    def reported(self, draws: Draws, label: str, unit: str) -> list[Reported]:
        """The scale, and omega."""
        rows = [Reported(f"sd({label})", f"{self.name}_sd", unit, draws[f"{self.name}_sd"])]
        if self.share is not None:
            # A fixed stream turns the conditional probabilities into draws, the same each time.
            points = _categorical(self.omega_probabilities(draws), np.random.default_rng(0))
            omega = OMEGA_GRID[points]
            rows.append(Reported(f"omega({label})", f"{self.name}_omega", "none", omega))
        return rows


def _categorical(probabilities: Array, random: np.random.Generator) -> Array:
    """A column's number for each row of probabilities, drawn by inverting their cumulative sum."""
    below = probabilities.cumsum(axis=1)[:, :-1]
    return np.asarray((below < random.random((len(below), 1))).sum(axis=1))


def _precision(omega: Array, share: Array) -> Array:
    return 2 * (np.outer(omega, share) + np.outer(1 - omega, 1 - share))


def slab_probability(prior: Prior, sd: Array) -> Array:
    """For each draw of the sd, N(sd | 0, slab^2) / (N(sd | 0, slab^2) + N(sd | 0, spike^2))."""
    spike, slab = prior.arguments
    return 1 / (1 + slab / spike * np.exp(-0.5 * sd**2 * (spike**-2 - slab**-2)))
