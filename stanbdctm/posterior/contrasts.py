"""Average contrasts between two covariate settings, on the outcome's own scale."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of, probability
from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.design.design import Design, take
from stanbdctm.errors import InputError, suggest
from stanbdctm.posterior.distribution import Distribution
from stanbdctm.posterior.predictive import mean_of
from stanbdctm.posterior.summation import Summation
from stanbdctm.posterior.transformation import Posterior

QUANTITIES = ("mean", "quantile", "probability", "exceedance", "odds_ratio", "hazard_ratio")
_RATIO_LINKS = {"odds_ratio": ("logit",), "hazard_ratio": ("cloglog", "loglog")}


def contrast_draws(
    posterior: Posterior,
    frame: pd.DataFrame,
    weights: Array,
    settings: tuple[Mapping[str, Any], Mapping[str, Any]],
    quantity: str,
    at: Any,
    new_groups: str,
) -> dict[str, Array]:
    """Draws of the quantity's average over the rows under each setting, and of their contrast."""
    one_of(quantity, QUANTITIES, "of")
    design = posterior.design
    measure = _measure(posterior, quantity, at)
    columns, averages = design.spec.covariate_columns(), []
    for setting in settings:
        changed = _with_setting(frame, setting, columns)
        inputs = design.read(changed, new_groups)[1]
        first, number = distinct_rows(np.zeros(len(frame)), *inputs.values())
        share = np.bincount(number, weights) / weights.sum()
        blocks = posterior.blocks(take(inputs, first), len(first))
        averages.append(np.sum([share[place] @ measure(block) for place, block in blocks], axis=0))
    before, after = averages
    if quantity in _RATIO_LINKS:
        # cloglog's hazard is of stopping at a low outcome, so it falls as outcomes grow.
        sign = 1 if design.spec.link == "cloglog" else -1
        return {quantity: np.exp(sign * (after - before))}
    return {"before": before, "after": after, "difference": after - before}


def _with_setting(
    frame: pd.DataFrame, setting: Mapping[str, Any], columns: list[str]
) -> pd.DataFrame:
    if not isinstance(setting, Mapping):
        raise InputError('A setting is a dict from columns to values, such as {"x": 1}.')
    changed = frame.copy()
    for name, value in setting.items():
        if name not in columns:
            raise InputError(f"The model does not use {name!r}.{suggest(name, columns)}")
        if isinstance(value, pd.Series) and not value.index.equals(frame.index):
            if not (value.index.is_unique and frame.index.isin(value.index).all()):
                raise InputError(
                    f"The index of the values for {name} does not match the rows. "
                    "Pass a list to go by position."
                )
            value = value.reindex(frame.index)
        if np.ndim(value) and len(value) != len(frame):
            raise InputError(f"{name} needs one value, or one for each of the {len(frame)} rows.")
        changed[name] = np.asarray(value) if np.ndim(value) else value
    return changed


def _measure(posterior: Posterior, quantity: str, at: Any) -> Callable[[Distribution], Array]:
    design = posterior.design
    if quantity == "mean":
        if at is not None:
            raise InputError('at= has no meaning with of="mean".')
        summation = Summation.of(posterior)
        return lambda block: mean_of(block, summation)
    if quantity == "quantile":
        level = np.array(probability(at, "at"))
        return lambda block: design.outcomes.values(block.quantiles(level))
    if quantity in _RATIO_LINKS:
        return _log_ratio(design, quantity, at)
    outcome = _outcome(design, quantity, at)
    is_last = outcome >= design.outcomes.highest
    if quantity == "exceedance":
        return lambda block: block.above(outcome) * (not is_last)
    if outcome < design.response.smallest:
        return lambda block: np.zeros(block.shape)
    ends = (outcome, np.inf if is_last else outcome)
    return lambda block: np.exp(block.log_probability(*(np.full(block.shape[0], e) for e in ends)))


def _log_ratio(design: Design, quantity: str, at: Any) -> Callable[[Distribution], Array]:
    if design.spec.link not in _RATIO_LINKS[quantity]:
        links = " or ".join(_RATIO_LINKS[quantity])
        raise InputError(f"The {quantity} needs the {links} link, not {design.spec.link}.")
    if design.response.smallest:
        raise InputError(
            f"With truncate=, the link gives no {quantity} for the counts that can occur. "
            'Use of="exceedance".'
        )
    if at is None and (design.shape or design.hurdle or design.scale):
        raise InputError(f"In this model the {quantity} differs by threshold. Choose one with at=.")
    cut = design.baseline.anchor if at is None else _outcome(design, quantity, at)
    if cut >= design.outcomes.highest:
        raise InputError(f"Nothing exceeds {at!r}, the last category. Choose a lower one.")

    def h(block: Distribution) -> Array:
        if (found := block.h(cut)) is None:
            raise InputError(f'The link gives no {quantity} here. Use of="exceedance".')
        return found

    return h


def _outcome(design: Design, quantity: str, at: Any) -> float:
    if at is None:
        raise InputError(f'of="{quantity}" needs an outcome: pass at=.')
    return design.outcomes.number(at, "at")
