"""The works: a table, and the model that each contender fits to it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from . import tables


@dataclass(frozen=True)
class Work:
    table: Callable[[Path], pd.DataFrame]
    product: dict
    peers: dict[str, dict] = field(default_factory=dict)
    # A cheaper model of the product's own, which stands in for a peer.
    linear: dict | None = None
    # Peers that fit the product's likelihood, so that their coefficients must agree with its own.
    same_model: tuple[str, ...] = ()
    first_call_only: tuple[str, ...] = ()


def _linear_patent(covariates):
    return {"formula": "ncit ~ " + " + ".join(covariates), "family": "count", "link": "logit"}


def _patent():
    model = _linear_patent(tables.PATENT_CONTINUOUS)
    return Work(
        tables.patent,
        product=model,
        peers={
            "plain": {"response": "ncit", "covariates": tables.PATENT_CONTINUOUS},
            "brms": {"formula": model["formula"], "family": "negbinomial"},
            "bambi": {"formula": model["formula"], "family": "negativebinomial"},
        },
        same_model=("plain",),
    )


def _patent_as(same_model=(), **options):
    """The same terms in another of the product's models."""
    logit = _patent()
    peers = {name: logit.peers[name] for name in ("brms", "bambi")}
    model = {"formula": logit.product["formula"], **options}
    return Work(tables.patent, model, peers, same_model=same_model)


def _cumulative(table, formula):
    theirs = {"formula": formula, "family": "cumulative"}
    return Work(
        table,
        product={"formula": formula, "family": "ordinal"},
        peers={"brms": theirs, "bambi": theirs},
        same_model=("brms", "bambi"),
    )


def _forest():
    relative = "grade ~ s(canopyd) + t2(x, y, k = c(10, 10)) + (1 | id)"
    return Work(
        tables.forest,
        product={"formula": "grade ~ cs(s(canopyd)) + (1 | id) + te(x, y)", "family": "ordinal"},
        peers={"brms": {"formula": relative, "family": "cumulative"}},
        first_call_only=("brms",),
    )


def _hurdle(dummies):
    terms = " + ".join([f"s({name})" for name in tables.PATENT_CONTINUOUS] + dummies)
    return Work(
        tables.patent,
        product={
            "formula": f"ncit ~ {terms}",
            "family": "count",
            "link": "logit",
            "hurdle": f"~ {terms}",
        },
        linear=_linear_patent(tables.PATENT_CONTINUOUS + dummies),
    )


WORKS = {
    "patent": _patent(),
    "patent-default": _patent_as(),
    "patent-negbinomial": _patent_as(("brms", "bambi"), family="negbinomial"),
    "wine": _cumulative(tables.wine, "rating ~ warm + contact + (1 | judge)"),
    "ordinal": _cumulative(tables.simulated, "grade ~ " + " + ".join(tables.SIMULATED_COVARIATES)),
    "forest": _forest(),
    "hurdle": _hurdle([]),
    "hurdle8": _hurdle(tables.PATENT_DUMMIES),
}
