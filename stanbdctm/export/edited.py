"""Whether draws are of a model's table, when an edited prior has changed their log density."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stanbdctm.design.design import Design
from stanbdctm.design.plain.design import Plain
from stanbdctm.design.reported import reported
from stanbdctm.errors import InputError, warn
from stanbdctm.export.chains import Chain
from stanbdctm.export.verification import CHECKED_DRAWS, with_unit_rows
from stanbdctm.program.plain import PlainOutline
from stanbdctm.sampling.problem import Problem

_LINK = re.compile(r"where F is (.+) and$", re.MULTILINE)


def check_edited(chains: Sequence[Chain], problem: Problem, plain: Plain | None) -> None:
    """Refuse draws that differ from this problem's in more than their priors."""
    _check_results(chains, problem.design, plain.renamed() if plain else {})
    beside = chains[0].path.absolute().parent
    for folder in (beside, beside.parent):
        if data := _stored_data(folder):
            own = PlainOutline.of(plain).data() if plain else problem.unhinted_data()
            _check_bundle(folder, data, own, problem)
            return
    warn(
        f"The bundle's data.json is not beside {chains[0].path}, so nothing confirms that the "
        "draws are of this table's responses. Keep data.json and model.stan with the draws."
    )


def _check_results(chains: Sequence[Chain], design: Design, renamed: dict[str, str]) -> None:
    """Refuse draws whose thresholds and coefficients are not what this design makes of them.

    An edited prior leaves that map as it is. Other centres or units of covariates do not.
    """
    for chain in chains:
        draws = {name: values[:CHECKED_DRAWS] for name, values in chain.draws.items()}
        for row in reported(design, with_unit_rows(draws, design.parameters())):
            stated = chain.results.get(
                re.sub(r"[\[,]", ".", renamed.get(row.stan, row.stan)).rstrip("]")
            )
            if stated is None or row.stan.endswith("_omega"):  # Omega is a random draw.
                continue
            if not np.allclose(stated[:CHECKED_DRAWS], row.draws, 1e-3, 0.01 * stated.std()):
                raise InputError(
                    f"{chain.path} is from other data or another formula: its {row.stan} is not "
                    f"this model's {row.label} at its draws. Build the model as it was at export."
                )


def _stored_data(folder: Path) -> dict[str, Any]:
    """The bundle's data, if they hold the responses. The first release's do not."""
    try:
        data = json.loads((folder / "data.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) and "y" in data else {}


def _check_bundle(
    folder: Path, data: dict[str, Any], own: dict[str, Any], problem: Problem
) -> None:
    """The responses and the link leave no trace in the results, so the files must show them."""
    # An earlier release's program has the same responses and columns, but may lack other data.
    different = [n for n in own if n in data and n != "prior_only" and not _same(data[n], own[n])]
    try:
        stated = _LINK.findall((folder / "model.stan").read_text("utf-8", "replace"))
    except OSError:
        stated = []
    if stated and stated != _LINK.findall(problem.code()):
        different.append("the link")
    if different:
        raise InputError(
            f"The bundle in {folder} is of other data or another model: it differs from this one "
            f"in {different[0]}. Build the model as it was at export."
        )


def _same(stored: Any, own: Any) -> bool:
    try:
        stored, own = np.array(stored, float).ravel(), np.ravel(own)
    except (ValueError, TypeError):
        return False
    return len(stored) == len(own) and np.allclose(stored, own, 1e-6, 1e-6)
