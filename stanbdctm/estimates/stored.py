"""Finds stored columns that are functions of others, as `age2` may be of `age`.

The model takes such columns as unrelated. A slope or a setting that moves one and holds the other
then asks about rows that cannot exist.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from keyword import iskeyword

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.errors import warn
from stanbdctm.records import Prepared

MOST_ROWS = 1000
"""A relation holds in every row, so a sample of this many shows it."""

MOST_FACTORS = 60
"""Products are looked for in models of up to this many columns of numbers."""

ROUNDING = 0.02
"""How much of a curve's bend may be left unexplained, since stored values are often rounded."""

_CURVES: dict[str, Callable[[Array], Array]] = {
    "I({}**2)": np.square,
    "I({}**3)": lambda x: x**3,
    "log({})": np.log,
    "log1p({})": np.log1p,
    "sqrt({})": np.sqrt,
    "I(1 / {})": np.reciprocal,
}


@dataclass(frozen=True)
class Relation:
    """A `stored` column, the `sources` of which it is a function, and the `term` that says so."""

    stored: str
    sources: tuple[str, ...]
    term: str
    error: float = 0.0


def warn_of_stored_columns(model: Prepared, moved: Iterable[object]) -> None:
    """Warn if the columns that a question moves are tied to one that it holds."""
    names = {str(name) for name in moved}
    for relation in broken_relations(model, names):
        tied = [relation.stored, *relation.sources]
        moving = " and ".join(name for name in tied if name in names)
        held = " and ".join(name for name in tied if name not in names)
        warn(
            f"In the training rows {relation.stored} is a function of "
            f"{' and '.join(relation.sources)}, but this moves {moving} and holds {held} still, so "
            f"the answer is for rows that cannot exist. Write {relation.term} in the formula in "
            f"place of {relation.stored}, and they will move together."
        )


def broken_relations(model: Prepared, moved: set[str]) -> list[Relation]:
    """The relations that break when some columns move: the likeliest for each set of columns."""
    numbers = _numbers(model) if moved else {}
    if not moved & numbers.keys():
        return []
    with np.errstate(all="ignore"):
        found = [*_curves(numbers, moved), *_products(numbers, moved)]
    exposure = model.design.spec.exposure  # No term can take its place.
    found = sorted((r for r in found if r.stored != exposure), key=lambda r: r.error)
    closest = _first_of_each(found, lambda r: (r.stored, r.sources))
    # A square is the inverse of a root. The names tell which came first, or else it is the square.
    closest.sort(key=lambda r: (r.sources[0] not in r.stored, r.term.startswith("sqrt(")))
    return _first_of_each(closest, lambda r: frozenset([r.stored, *r.sources]))


def _first_of_each(found: list[Relation], key: Callable[[Relation], object]) -> list[Relation]:
    first: dict[object, Relation] = {}
    for relation in found:
        first.setdefault(key(relation), relation)
    return list(first.values())


def _numbers(model: Prepared) -> dict[str, Array]:
    """A sample of each covariate that holds numbers."""
    rows = np.flatnonzero(model.weights > 0)
    if len(rows) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
    design, frame = model.design, model.frame.iloc[rows]
    groups = design.only_groups
    return {
        name: frame[name].to_numpy(float)
        for name in design.spec.covariate_columns()
        if name not in groups and pd.api.types.is_numeric_dtype(frame[name])
    }


def _curves(numbers: dict[str, Array], moved: set[str]) -> Iterator[Relation]:
    """Curves between one column that moves and one that does not."""
    sides = [[n for n in numbers if (n in moved) == moves] for moves in (True, False)]
    for sources, stored in (sides, sides[::-1]):
        if not stored:
            continue
        columns = np.column_stack([numbers[name] for name in stored])
        for source in sources:
            for term, errors in _misfits(numbers[source], columns):
                for i in np.flatnonzero(errors < ROUNDING):
                    yield Relation(stored[i], (source,), term.format(_quoted(source)), errors[i])


def _misfits(x: Array, columns: Array) -> Iterator[tuple[str, Array]]:
    """For each curve of x, how far each column is from it.

    A column may add any straight line to the curve, as a centred square does. But over few
    distinct values that would fit anything, so there it must be the curve itself.
    """
    distinct = np.unique(x)
    if len(distinct) < 3:
        return
    # Any curve can fit one far row, which would then hide the others.
    far = len(distinct) // 20
    inner = (distinct[far] <= x) & (x <= distinct[-1 - far])
    x, columns = x[inner], columns[inner]
    bends = _bends(x, columns)
    for term, curve in _CURVES.items():
        if not np.isfinite(values := curve(x)[:, None]).all():
            continue
        bend = _bends(x, values)
        if not bend.any():
            continue
        if len(distinct) < 6:
            rest = columns - values
        else:
            rest = bends - bend @ (bend.T @ bends) / np.sum(bend**2)
        yield term, abs(rest).sum(axis=0) / abs(bends).sum(axis=0)


def _bends(x: Array, columns: Array) -> Array:
    """What a straight line in x leaves of each column, or zeros if that is only rounding."""
    line, centred = (x - x.mean())[:, None] / x.std(), columns - columns.mean(axis=0)
    rest = centred - line @ (line.T @ centred) / len(x)
    return np.asarray(rest * (rest.std(axis=0) > 1e-12 * abs(columns).max(axis=0)))


def _products(numbers: dict[str, Array], moved: set[str]) -> Iterator[Relation]:
    """Columns that are the product of two others, where some of the three move and some do not."""
    if len(numbers) > MOST_FACTORS:
        return
    names, columns = list(numbers), np.column_stack(list(numbers.values()))
    # Few pairs get past the totals, so few are compared row by row.
    totals, product_totals = columns.sum(axis=0), columns.T @ columns
    for k, stored in enumerate(names):
        if np.count_nonzero(columns[:, k]) < 10:
            continue
        near = abs(product_totals - totals[k]) <= 1e-4 * abs(columns[:, k]).sum()
        for i, j in np.argwhere(np.triu(near, 1)):
            tied = {stored, names[i], names[j]}
            breaks = (stored in moved) != bool(moved & {names[i], names[j]})
            product = columns[:, i] * columns[:, j]
            if len(tied) == 3 and breaks and np.allclose(product, columns[:, k], 1e-4, 0):
                term = f"{_quoted(names[i])}:{_quoted(names[j])}"
                yield Relation(stored, (names[i], names[j]), term)


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not iskeyword(name) else f"Q({name!r})"
