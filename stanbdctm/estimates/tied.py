"""Finds stored columns that are tied to others, as `age2` is to `age`, or one dummy to the next.

The model takes such columns as unrelated. A slope or a setting that moves one and holds the other
then asks about rows that cannot exist.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design.rows import frequencies
from stanbdctm.errors import InputError, some
from stanbdctm.estimates.population import Population
from stanbdctm.formula.syntax import quoted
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


def refuse_tied_settings(
    model: Prepared, settings: Sequence[Mapping[str, object]], population: Population
) -> None:
    """Refuse a setting that moves one of several tied columns, and holds another."""
    for moved in dict.fromkeys(map(frozenset, settings)):
        refuse_broken_relations(model, moved)
        for dummy, others in _exclusive_dummies(model, moved).items():
            for rows in (population.rows(s) for s in settings if s.keys() == moved):
                ones = rows[[dummy, *others]].apply(pd.to_numeric, errors="coerce") == 1
                if (ones[dummy] & ones[others].any(axis=1)).any():
                    raise InputError(
                        f"No training row has {dummy} = 1 together with a 1 in {some(others)}, as "
                        f"if they were the dummies of one factor. This sets {dummy} and leaves "
                        "those as they are, which gives rows that cannot exist. Set them to 0 too, "
                        f"or fit the factor itself. {_holding(others)}"
                    )


def refuse_broken_relations(model: Prepared, moved: Collection[str]) -> None:
    """Refuse to move a column and hold one that is a function of it, or the other way round."""
    for relation in broken_relations(model, set(moved)):
        tied = [relation.stored, *relation.sources]
        moving = " and ".join(name for name in tied if name in moved)
        others = [name for name in tied if name not in moved]
        held = " and ".join(others)
        raise InputError(
            f"In the training rows {relation.stored} is a function of "
            f"{' and '.join(relation.sources)}, but this moves {moving} and holds {held} still, "
            f"which gives rows that cannot exist. Write {relation.term} in the formula in place of "
            f"{relation.stored}, and they will move together. Or use contrast or average, and "
            f"set {held} too. {_holding(others)}"
        )


def _holding(names: list[str]) -> str:
    own = ", ".join(f"{name!r}: data[{name!r}]" for name in names[:5])
    return f"If such rows are meant, give contrast before={{{own}}} as well, and after= likewise."


def _exclusive_dummies(model: Prepared, moved: Collection[str]) -> dict[str, list[str]]:
    """For each moved dummy, the held ones that are never 1 with it, and not by chance."""
    frame = model.frame[model.weights > 0]
    units = frequencies(model.design.spec, frame)
    ones = {n: frame[n].to_numpy() == 1 for n in _numeric(model) if frame[n].isin([0, 1]).all()}

    def exclusive(first: Array, second: Array) -> bool:
        if (first & second).any():
            return False
        from scipy import stats  # It takes longer to import than a small fit takes to run.

        chance = stats.hypergeom.pmf(0, units.sum(), units[first].sum(), units[second].sum())
        return bool(chance < 0.01 / len(ones))

    held = [name for name in ones if name not in moved]
    tied = {a: [b for b in held if exclusive(ones[a], ones[b])] for a in ones if a in moved}
    return {dummy: others for dummy, others in tied.items() if others}


def broken_relations(model: Prepared, moved: set[str]) -> list[Relation]:
    """The relations that break when some columns move: the likeliest for each set of columns."""
    if not moved:
        return []
    rows = np.flatnonzero(model.weights > 0)
    if len(rows) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
    numbers = {name: model.frame[name].iloc[rows].to_numpy(float) for name in _numeric(model)}
    if not moved & numbers.keys():
        return []
    with np.errstate(all="ignore"):
        relations = [*_curves(numbers, moved), *_products(numbers, moved)]
    exposure = model.design.spec.exposure_column  # No term can take its place.
    relations = sorted((r for r in relations if r.stored != exposure), key=lambda r: r.error)
    closest = _first_of_each(relations, lambda r: (r.stored, r.sources))
    # A square is the inverse of a root. The names tell which came first, or else it is the square.
    closest.sort(key=lambda r: (r.sources[0] not in r.stored, r.term.startswith("sqrt(")))
    return _first_of_each(closest, lambda r: frozenset([r.stored, *r.sources]))


def _first_of_each(relations: list[Relation], key: Callable[[Relation], object]) -> list[Relation]:
    first: dict[object, Relation] = {}
    for relation in relations:
        first.setdefault(key(relation), relation)
    return list(first.values())


def _numeric(model: Prepared) -> list[str]:
    names = [n for n in model.design.spec.covariate_columns() if n not in model.design.only_groups]
    return [name for name in names if pd.api.types.is_numeric_dtype(model.frame[name])]


def _curves(numbers: dict[str, Array], moved: set[str]) -> Iterator[Relation]:
    """Curves between one column that moves and one that does not."""
    sides = [[n for n in numbers if (n in moved) == moves] for moves in (True, False)]
    for sources, stored in (sides, sides[::-1]):
        if not stored:
            continue
        columns = np.column_stack([numbers[name] for name in stored])
        for source in sources:
            for term, errors in _curve_errors(numbers[source], columns):
                for i in np.flatnonzero(errors < ROUNDING):
                    yield Relation(stored[i], (source,), term.format(quoted(source)), errors[i])


def _curve_errors(x: Array, columns: Array) -> Iterator[tuple[str, Array]]:
    """For each curve of x, each column's absolute error, as a share of its nonlinear part.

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
    bends = _nonlinear_part(x, columns)
    for term, curve in _CURVES.items():
        if not np.isfinite(values := curve(x)[:, None]).all():
            continue
        bend = _nonlinear_part(x, values)
        if not bend.any():
            continue
        if len(distinct) < 6:
            rest = columns - values
        else:
            rest = bends - bend @ (bend.T @ bends) / np.sum(bend**2)
        yield term, abs(rest).sum(axis=0) / abs(bends).sum(axis=0)


def _nonlinear_part(x: Array, columns: Array) -> Array:
    """Each column's residuals from least squares on x, or zeros if they are only rounding."""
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
                term = f"{quoted(names[i])}:{quoted(names[j])}"
                yield Relation(stored, (names[i], names[j]), term)
