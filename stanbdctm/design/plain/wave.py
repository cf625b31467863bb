"""A wave: other rows, to be fitted with the knots, scales and priors of a first table."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design.plain import cells
from stanbdctm.design.plain.design import Plain
from stanbdctm.distributions.families.count import Count
from stanbdctm.tables import table
from stanbdctm.terms.autoregression import Waves
from stanbdctm.terms.bases.base import Basis
from stanbdctm.terms.bases.spline import SplineBasis
from stanbdctm.terms.context import Reading
from stanbdctm.terms.covariates import Numeric
from stanbdctm.terms.kinds.group import Group
from stanbdctm.terms.kinds.series import Series

BEYOND_KNOTS = 0.1
"""A value is far outside the knots once it is beyond them by this share of their span."""


def wave_legend(plain: Plain) -> pd.DataFrame:
    """`columns.csv`, which tells `with_rows` the groups, the times, and how far knots reach."""
    roles: dict[str, str] = {}
    reach: dict[str, Array] = {}
    every = plain.cells()
    for term in plain.design.terms:
        if isinstance(term, Group | Series):
            roles |= {f"{term.name}_at": "group", f"{term.name}_by": "group"}
            roles[f"{term.name}_x"] = "time"
        basis = getattr(term, "basis", getattr(term, "along", None))
        if type(basis) is SplineBasis:  # A cyclic one has no outside.
            margins = plain.supplies[term.name].cells[: len(basis.margins)]
            reach |= {cell.item: _widened(cell.values) for cell in margins}
    if isinstance(plain.design.family, Count) and plain.design.response.top_code is None:
        reach["y"] = np.round(np.expm1(_widened(np.log1p(every[0].values)))) + [-1, 1]
    legend = cells.as_legend([replace(c, role=roles.get(c.item, c.role)) for c in every])
    return legend.join(pd.DataFrame(reach, ["lowest", "highest"]).T, on="item")


def _widened(values: Array) -> Array:
    margin = BEYOND_KNOTS * np.ptp(values)
    return np.array([values.min() - margin, values.max() + margin])


def for_wave(record: Any, wave: pd.DataFrame, new_groups: bool) -> Any:
    """A design, or a piece of one, with the wave's ranges. A basis keeps its own."""
    if isinstance(record, tuple):
        return tuple(for_wave(item, wave, new_groups) for item in record)
    if isinstance(record, Numeric):
        values = record.expression.numbers(wave)
        return replace(record, low=values.min(axis=0), high=values.max(axis=0))
    if isinstance(record, Basis) or not is_dataclass(record) or isinstance(record, type):
        return record
    pieces = {f.name: for_wave(getattr(record, f.name), wave, new_groups) for f in fields(record)}
    record = replace(record, **pieces)
    if new_groups and isinstance(record, Series):
        return _with_times_of(wave, record)
    return _with_groups_of(wave, record) if new_groups and isinstance(record, Group) else record


def _with_groups_of(wave: pd.DataFrame, term: Group) -> Group:
    """As `with_rows` numbers them: known groups in their order, then new ones as they come."""
    known = term.inputs(Reading(wave, "zero"))[:, 0]
    rows = wave.iloc[np.argsort(np.where(known < 0, np.inf, known), kind="stable")]
    labels = [np.asarray(factor.labels(rows), dtype=object) for factor in term.factors]
    codes, levels = zip(*map(pd.factorize, labels), strict=True)
    groups = pd.DataFrame(np.column_stack(codes)).drop_duplicates().to_numpy()
    return replace(term, levels=tuple(tuple(map(table.label, of)) for of in levels), groups=groups)


def _with_times_of(wave: pd.DataFrame, term: Series) -> Series:
    """The autoregression at the wave's times. Its step stays, and so its memory's meaning."""
    owners, times = np.unique(term.inputs(Reading(wave)), axis=0).T
    gaps = np.where(np.diff(owners, prepend=np.nan) == 0, np.diff(times, prepend=0), np.inf)
    steps = np.round(gaps / term.period) if term.period else gaps / term.step
    return replace(term, owners=owners, times=times, waves=Waves.over(steps))
