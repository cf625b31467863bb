"""The posteriors of several imputed tables as one, whose draws are theirs one after another.

Each table learned its own knots and scaling, so parameters cannot be pooled. Answers can: a row is
read by every design, and evaluated under every posterior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arguments import probability
from stanbdctm.arrays import Array, factorize
from stanbdctm.data import table
from stanbdctm.design.design import Design, Inputs, take
from stanbdctm.posterior.draws import Distribution, Posterior, as_grid
from stanbdctm.terms.context import Reading


def members(posterior: Posterior) -> tuple[Posterior, ...]:
    """The posterior of each imputed table that has draws, or else this one alone."""
    if isinstance(posterior, PooledPosterior):
        return tuple(own for own in posterior.each if own.size)
    return (posterior,)


def by_rubins_rules(
    values: Array, tables: Sequence[Posterior], level: float, log: bool = False
) -> Array:
    """The draws of some `tables` in turn, on the last axis, stretched to give Rubin's interval.

    With m tables, a variance W within them and B between their means, the total is
    T = W + (1 + 1/m) B. The interval is that of a t distribution with (m - 1) / share^2 degrees of
    freedom, where the share is 1 - W / T. Positive draws that pile up at one end, as an sd does at
    zero, are taken to be at a bound, and stay within it. Ratios are stretched on the `log` scale.
    """
    if len(tables) < 2 or min(table.size for table in tables) < 2:
        return values
    if log and (values > 0).all():
        return np.exp(by_rubins_rules(np.log(values), tables, level))
    within, share = rubins_variances(values, tables)
    with np.errstate(all="ignore"):
        upper = (1 + probability(level, "level")) / 2
        t = special.stdtrit((len(tables) - 1) / share**2, upper) / special.ndtri(upper)
        factor = np.nan_to_num(t * np.sqrt(within / (1 - share) / values.var(axis=-1)), nan=1)
        centre = values.mean(axis=-1, keepdims=True)
        stretched = centre + np.maximum(factor, 1)[..., None] * (values - centre)
        least, low, high, most = np.quantile(values, [0, 0.025, 0.975, 1], axis=-1)
        near = np.sqrt(within) / 3 * (least >= 0)
        floor = np.where(low - least < near, least, -np.inf)
        ceiling = np.where(most - high < near, most, np.inf)
    return np.where(
        np.isfinite(centre), stretched.clip(floor[..., None], ceiling[..., None]), values
    )


def rubins_variances(values: Array, tables: Sequence[Posterior]) -> tuple[Array, Array]:
    """The variance within the tables, and the share of the total that is due to missing values."""
    parts = np.split(values, np.cumsum([table.size for table in tables])[:-1], axis=-1)
    with np.errstate(all="ignore"):
        within = np.mean([part.var(axis=-1) for part in parts], axis=0)
        means = [part.mean(axis=-1) for part in parts]
        between = (1 + 1 / len(parts)) * np.var(means, axis=0, ddof=1)
        return within, between / (between + within)


def joined_inputs(each: Sequence[Inputs]) -> Inputs:
    """Every table's inputs, with its number before each name."""
    return {f"{k} {name}": values for k, own in enumerate(each) for name, values in own.items()}


@dataclass(frozen=True)
class PooledDesign(Design):
    """The first table's design, but that it reads rows for `each` of them."""

    each: tuple[Design, ...] = ()

    def inputs(self, reading: Reading) -> Inputs:
        """An imputed group that only the first table has is a fresh one to the others."""
        lenient = replace(reading, new_groups=reading.new_groups.replace("error", "fresh"))
        first, *others = self.each
        return joined_inputs([first.inputs(reading), *(own.inputs(lenient) for own in others)])


@dataclass(frozen=True)
class PooledPosterior(Posterior):
    """`draws` are only the first table's. Ask `members` for everything but distributions."""

    each: tuple[Posterior, ...]

    @classmethod
    def of(cls, each: Sequence[Posterior]) -> "PooledPosterior":
        """Join posteriors of one model."""
        shared = {field.name: getattr(each[0].design, field.name) for field in fields(Design)}
        design = PooledDesign(**shared, each=tuple(own.design for own in each))
        return cls(design, each[0].draws, tuple(each))

    def __reduce__(self) -> tuple[Any, ...]:
        return PooledPosterior.of, (self.each,)

    @property
    def size(self) -> int:
        return sum(own.size for own in self.each)

    def only(self, kept: Array) -> "PooledPosterior":
        """The draws at these positions, table by table."""
        starts = np.cumsum([0, *(own.size for own in self.each)])
        table_of = np.searchsorted(starts, kept, side="right") - 1
        return self.of(
            [own.only(kept[table_of == k] - starts[k]) for k, own in enumerate(self.each)]
        )

    def blocks(self, inputs: Inputs, rows: int) -> Iterator[tuple[slice, Distribution]]:
        pairs = [
            (own, {term.name: inputs[f"{k} {term.name}"] for term in own.design.terms})
            for k, own in enumerate(self.each)
            if own.size
        ]
        # A block of the table with the most draws is small enough for each of the others.
        largest, own_inputs = max(pairs, key=lambda pair: pair[0].size)
        for place, block in largest.blocks(own_inputs, rows):
            count = block.shape[0]
            parts = [
                block if own is largest else next(own.blocks(take(x, place), count))[1]
                for own, x in pairs
            ]
            yield place, _SideBySide(self.design, (count, self.size), parts)


@dataclass
class _SideBySide(Distribution):
    """The same rows under the draws of each of `parts`."""

    design: Design
    shape: tuple[int, int]
    parts: list[Distribution]

    def _each(self, method: str, *arguments: Any) -> Any:
        found = [getattr(part, method)(*arguments) for part in self.parts]
        return None if found[0] is None else self._joined(found)

    def _at(self, method: str, outcomes: Any) -> Array:
        if (y := as_grid(outcomes)).shape[1] == 1:
            return np.asarray(self._each(method, outcomes))
        pieces = np.hsplit(y, np.cumsum([part.shape[1] for part in self.parts])[:-1])
        return self._joined(
            [getattr(p, method)(y) for p, y in zip(self.parts, pieces, strict=True)]
        )

    def _joined(self, values: list[Array]) -> Array:
        return np.hstack(
            [np.broadcast_to(v, p.shape) for p, v in zip(self.parts, values, strict=True)]
        )

    def above(self, outcomes: Any) -> Array:
        return self._at("above", outcomes)

    def below(self, outcomes: Any) -> Array:
        return self._at("below", outcomes)

    def log_probability(self, low: Array, high: Array) -> Array:
        return np.asarray(self._each("log_probability", low, high))

    def known_mean(self) -> Array | None:
        return self._each("known_mean")

    def chance_at_risk(self) -> Array | None:
        return self._each("chance_at_risk")


def on_one_grid(effects: Sequence[tuple[pd.DataFrame, Array]]) -> tuple[pd.DataFrame, Array]:
    """Every table's draws of an effect, on the first one's grid.

    A grid spans its own table's range, so each column of measurements is interpolated in turn. Of
    labels and counts, those are kept that every table has.
    """
    if len(effects) > 1:
        effects = _shared_points(effects)
    grid, found = effects[0][0], []
    for own, values in effects:
        codes = [factorize(column.array)[0] for _, column in own.items()]
        for i in range(grid.shape[1]):
            if not own.iloc[:, i].equals(grid.iloc[:, i]):
                order = np.lexsort([codes[i], *codes[:i], *codes[i + 1 :]])
                values = _interpolated(values, order, own.iloc[:, i], grid.iloc[:, i])
        found.append(values)
    return grid, np.hstack(found)


def _shared_points(
    effects: Sequence[tuple[pd.DataFrame, Array]],
) -> list[tuple[pd.DataFrame, Array]]:
    def is_measured(i: int) -> bool:
        sizes = {grid.iloc[:, i].nunique() for grid, _ in effects}
        return effects[0][0].dtypes.iloc[i].kind in "fmM" and len(sizes) == 1

    labels = [i for i in range(effects[0][0].shape[1]) if not is_measured(i)]
    keys = []
    for grid, _ in effects:
        columns = [np.zeros(len(grid)), *(grid.iloc[:, i].to_numpy() for i in labels)]
        keys.append(pd.MultiIndex.from_arrays([*columns, grid.groupby(columns).cumcount()]))
    shared = keys[0][np.all([keys[0].isin(key) for key in keys], axis=0)]
    places = [key.get_indexer(shared) for key in keys]
    return [
        (grid.iloc[at].reset_index(drop=True), values[at])
        for (grid, values), at in zip(effects, places, strict=True)
    ]


def _interpolated(values: Array, order: Array, known: pd.Series, wanted: pd.Series) -> Array:
    """`order` sorts the grid's points so that this column varies fastest."""
    from scipy.interpolate import make_interp_spline

    x, at = (np.unique(table.as_numbers(c.array, str(c.name), c.index)) for c in (known, wanted))
    lines = make_interp_spline(x, values[order].reshape(-1, len(x), values.shape[1]), k=1, axis=1)
    moved = np.empty(values.shape)
    moved[order] = lines(at).reshape(values.shape)
    return moved
