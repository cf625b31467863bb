"""What a model is given and does not use. Such arguments are refused, and such labels dropped."""

import pandas as pd

from stanbdctm.design.design import Design
from stanbdctm.errors import InputError


def refuse_for_family(design: Design, **stated: object) -> None:
    """`stated` are arguments as the user gave them, with None for those left out."""
    family = design.family
    for name, value in stated.items():
        if value is not None and name not in family.options and value not in family.links:
            shown = f'"{value}"' if isinstance(value, str) else value
            reason = "always has the log link" if name == "link" else "has no spline"
            raise InputError(
                f'{name}={shown} does not go with family="{design.spec.family}", which {reason}. '
                'Leave it out, or use family="count".'
            )


def refuse_for_method(method: str, warmup: int | None, adapt_delta: float | None) -> None:
    """The arguments are those of `Model.fit`."""
    if warmup is not None and method == "laplace":
        raise InputError('warmup= does not go with method="laplace". Leave it out.')
    if adapt_delta is not None and method in ("laplace", "metropolis"):
        raise InputError(f'adapt_delta= does not go with method="{method}". Leave it out.')


def without_unused_labels(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Categories and an index's levels outlive their rows, and may name people who withdrew.

    Those stay that the model has a place for, as the response and `mo()` have for an empty level.
    """
    placed = {name: set(design.response.levels or ()) for name in design.response.columns}
    for covariate in (covariate for term in design.terms for covariate in term.covariates):
        for name in covariate.expression.columns:
            # A comparison such as `grade > "b"` has learned the whole order.
            ranked = covariate.expression.learned and frame[name].dtype == "category"
            levels = frame[name].cat.categories if ranked else getattr(covariate, "levels", ())
            placed.setdefault(name, set()).update(levels)
    frame = frame.copy(deep=False)
    for name, column in list(frame.items()):
        if column.dtype == "category":
            kept = column.cat.categories.isin([*column.unique(), *placed.get(name, ())])
            frame[name] = column.cat.set_categories(column.cat.categories[kept])
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    bare = [one.remove_unused_categories() if one.dtype == "category" else one for one in levels]
    several = isinstance(frame.index, pd.MultiIndex)
    return frame.set_axis(pd.MultiIndex.from_arrays(bare) if several else bare[0])
