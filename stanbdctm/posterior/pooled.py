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
        return tuple(member for member in posterior.each if member.size)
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
        wider = stretched(values, factor)
        finite = np.isfinite(values.mean(axis=-1, keepdims=True))
        least, low, high, most = np.quantile(values, [0, 0.025, 0.975, 1], axis=-1)
        near = np.sqrt(within) / 3 * (least >= 0)
        floor = np.where(low - least < near, least, -np.inf)
        ceiling = np.where(most - high < near, most, np.inf)
    return np.where(finite, wider.clip(floor[..., None], ceiling[..., None]), values)


def stretched(draws: Array, factors: Array) -> Array:
    """The draws, spread about their means by these factors where they are above one."""
    centres = draws.mean(axis=-1, keepdims=True)
    return np.asarray(centres + np.maximum(factors, 1)[..., None] * (draws - centres))


def rubins_variances(values: Array, tables: Sequence[Posterior]) -> tuple[Array, Array]:
    """W, and the share of the total variance that is due to missing values, (1 + 1/m) B / T."""
    by_table = np.split(values, np.cumsum([table.size for table in tables])[:-1], axis=-1)
    with np.errstate(all="ignore"):
        within = np.mean([draws.var(axis=-1) for draws in by_table], axis=0)
        means = [draws.mean(axis=-1) for draws in by_table]
        between = (1 + 1 / len(by_table)) * np.var(means, axis=0, ddof=1)
        return within, between / (between + within)


def joined_inputs(each: Sequence[Inputs]) -> Inputs:
    """Every table's inputs, with its number before each name."""
    return {f"{k} {name}": x for k, inputs in enumerate(each) for name, x in inputs.items()}


@dataclass(frozen=True)
class PooledDesign(Design):
    """The first table's design, but that it reads rows for `each` of them."""

    each: tuple[Design, ...] = ()

    def inputs(self, reading: Reading) -> Inputs:
        """An imputed group that only the first table has is a fresh one to the others."""
        lenient = replace(reading, new_groups=reading.new_groups.replace("error", "fresh"))
        first, *others = self.each
        return joined_inputs([first.inputs(reading), *(other.inputs(lenient) for other in others)])


@dataclass(frozen=True)
class PooledPosterior(Posterior):
    """`draws` are only the first table's. Ask `members` for everything but distributions."""

    each: tuple[Posterior, ...]

    @classmethod
    def of(cls, each: Sequence[Posterior]) -> "PooledPosterior":
        """Join posteriors of one model."""
        shared = {field.name: getattr(each[0].design, field.name) for field in fields(Design)}
        design = PooledDesign(**shared, each=tuple(member.design for member in each))
        return cls(design, each[0].draws, tuple(each))

    def __reduce__(self) -> tuple[Any, ...]:
        return PooledPosterior.of, (self.each,)

    @property
    def size(self) -> int:
        return sum(member.size for member in self.each)

    def only(self, kept: Array) -> "PooledPosterior":
        """The draws at these positions, table by table."""
        starts = np.cumsum([0, *(member.size for member in self.each)])
        table_of = np.searchsorted(starts, kept, side="right") - 1
        return self.of(
            [one.only(kept[table_of == k] - starts[k]) for k, one in enumerate(self.each)]
        )

    def blocks(self, inputs: Inputs, rows: int) -> Iterator[tuple[slice, Distribution]]:
        pairs = [
            (member, {term.name: inputs[f"{k} {term.name}"] for term in member.design.terms})
            for k, member in enumerate(self.each)
            if member.size
        ]
        # A block of the table with the most draws is small enough for each of the others.
        largest, its_inputs = max(pairs, key=lambda pair: pair[0].size)
        for place, block in largest.blocks(its_inputs, rows):
            count = block.shape[0]
            blocks = [
                block if member is largest else next(member.blocks(take(x, place), count))[1]
                for member, x in pairs
            ]
            yield place, _SideBySide(self.design, (count, self.size), blocks)


@dataclass
class _SideBySide(Distribution):
    """The same rows under each table's draws, joined along the draws."""

    design: Design
    shape: tuple[int, int]
    blocks: list[Distribution]

    def _each(self, method: str, *arguments: Any) -> Any:
        results = [getattr(block, method)(*arguments) for block in self.blocks]
        return None if results[0] is None else self._joined(results)

    def _at(self, method: str, outcomes: Any) -> Array:
        """The same for outcomes that may differ by draw."""
        if (y := as_grid(outcomes)).shape[1] == 1:
            return self._each(method, outcomes)
        pieces = np.hsplit(y, np.cumsum([block.shape[1] for block in self.blocks])[:-1])
        pairs = zip(self.blocks, pieces, strict=True)
        return self._joined([getattr(block, method)(piece) for block, piece in pairs])

    def _joined(self, results: list[Array]) -> Array:
        pairs = zip(self.blocks, results, strict=True)
        return np.hstack([np.broadcast_to(values, block.shape) for block, values in pairs])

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


Effect = tuple[pd.DataFrame, Array]
"""A term's effect on the scale of h: a grid, and its points by draws."""


def on_one_grid(effects: Sequence[Effect]) -> Effect:
    """Every table's draws of an effect, on the first one's grid.

    A grid spans its own table's range, so each column of measurements is interpolated in turn. Of
    labels and counts, those are kept that every table has.
    """
    if len(effects) > 1:
        effects = _shared_points(effects)
    grid, draws = effects[0][0], []
    for points, values in effects:
        codes = [factorize(column.array)[0] for _, column in points.items()]
        for i in range(grid.shape[1]):
            if not points.iloc[:, i].equals(grid.iloc[:, i]):
                order = np.lexsort([codes[i], *codes[:i], *codes[i + 1 :]])
                values = _interpolated(values, order, points.iloc[:, i], grid.iloc[:, i])
        draws.append(values)
    return grid, np.hstack(draws)


def _shared_points(effects: Sequence[Effect]) -> list[Effect]:
    """Each effect at the labels and counts that all the grids have."""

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
    """Linearly along one column. `order` sorts the grid's points so that it varies fastest."""
    from scipy.interpolate import make_interp_spline

    x, at = (np.unique(table.as_numbers(c.array, str(c.name), c.index)) for c in (known, wanted))
    lines = make_interp_spline(x, values[order].reshape(-1, len(x), values.shape[1]), k=1, axis=1)
    moved = np.empty(values.shape)
    moved[order] = lines(at).reshape(values.shape)
    return moved
