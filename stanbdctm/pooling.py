"""`pool`: one fit for each imputed table, joined."""

from collections.abc import Iterable, Mapping

from stanbdctm.errors import InputError
from stanbdctm.fit import Fit, fit_around
from stanbdctm.imputed import Pooled
from stanbdctm.records import record_of


def pool(fits: Iterable[Fit]) -> Fit:
    """Join fits of one model to several imputed tables, so that intervals carry the missing data.

    The result has the draws of all, and answers as any fit does. Its summary judges convergence
    within each table, and `missing_share` is the share of each row's variance that is due to the
    missing values. Intervals follow Rubin's rules. Its `model` is that of the first table.

    Examples:
        >>> from stanbdctm import Model, load_dataset
        >>> votes = load_dataset("anes96")
        >>> tables = [votes.assign(age=votes["age"].mask(votes.index < 9, age)) for age in (40, 50)]
        >>> models = [Model("party ~ age", table, family="ordinal") for table in tables]
        >>> pooled = pool(model.fit(1, engine="embedded", progress=False) for model in models)
        >>> len(pooled.draws()), pooled.summary().columns[-1]
        (8000, 'missing_share')
    """
    given = (
        list(fits.values() if isinstance(fits, Mapping) else fits)
        if isinstance(fits, Iterable)
        else []
    )
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise InputError("pool takes a list of two or more fits, one for each imputed table.")
    record = Pooled.joining([member for fit in given for member in record_of(fit).members])
    record.warn()
    return fit_around(given[0].model, record)
