"""Whether draws are of a model's table, when their log density cannot be recomputed."""

import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from stanbdctm.design.design import Design
from stanbdctm.design.plain.design import Plain
from stanbdctm.design.reported import reported
from stanbdctm.engines.cmdstan_chains import Chain
from stanbdctm.errors import InputError, some, warn
from stanbdctm.export.folder import stored_json
from stanbdctm.export.verification import CHECKED_DRAWS, with_unit_rows
from stanbdctm.program.plain import PlainOutline
from stanbdctm.sampling.problem import Problem

_LINK = re.compile(r"where F is (.+) and$", re.MULTILINE)
_IN_USERS_UNITS = re.compile(r"(threshold|\w*beta|\w+_beta_sd)\[\d+\]|log_rate|zero_log_odds")


def check_edited(
    chains: Sequence[Chain], problem: Problem, plain: Plain | None, folder: Path
) -> None:
    """Refuse draws that differ from this problem's in more than their priors."""
    _check_results(chains, problem.design, plain.renamed() if plain else {})
    code, data = problem.code(), problem.unhinted_data()
    if plain:
        code, data = PlainOutline.of(plain).code(), PlainOutline.of(plain).data()
    # The responses and the link leave no trace in the results, so the files must show them.
    for name in {PureWindowsPath(c.settings.get("file", "data.json")).name for c in chains}:
        if not (stored := stored_json(chains[0].path.parent / name) or stored_json(folder / name)):
            warn(
                f"Stan's data file {name} is neither in the bundle nor beside the draws, so "
                "nothing confirms that the draws are of this table's responses."
            )
        for item in sorted(data.keys() & stored.keys() - {"prior_only"}):
            if not _same(stored[item], data[item]):
                raise InputError(f"The draws are of other data: {name} has another {item}.")
    if (program := folder / "model.stan").is_file():
        stated = _LINK.findall(program.read_text("utf-8", "replace"))
        if stated and stated != _LINK.findall(code):
            raise InputError(f"The draws are of other data or another model: see {program}'s link.")
    words = {
        *re.findall(r"\w+", re.sub("//.*", "", code)),
        *(p.name for p in problem.outline.parameters),
    }
    if added := [name for name in chains[0].draws if name not in words]:
        warn(
            f"The fit leaves out {some(added)}, which the exported program does not have. Its "
            "predictions follow the exported likelihood."
        )


def _check_results(chains: Sequence[Chain], design: Design, renamed: dict[str, str]) -> None:
    """Refuse draws whose thresholds and coefficients are not what this design makes of them.

    An edited prior leaves that map as it is. Other centres or units of covariates do not.
    """
    parameters = design.parameters()
    for chain in chains:
        draws = {p.name: chain.draws[p.name][:CHECKED_DRAWS] for p in parameters}
        for row in reported(design, with_unit_rows(draws, parameters)):
            name, _, place = (stan := renamed.get(row.stan, row.stan)).rstrip("]").partition("[")
            if name not in chain.draws or not _IN_USERS_UNITS.fullmatch(stan):
                continue
            stated = (
                chain.draws[name].reshape(len(chain), -1).take(int(place or 1) - 1, 1, mode="clip")
            )
            if not np.allclose(stated[:CHECKED_DRAWS], row.draws, 1e-3, 0.01 * stated.std()):
                raise InputError(
                    f"{chain.path} is from other data or another formula: its {row.stan} is not "
                    f"this model's {row.label} at its draws."
                )


def _same(stored: Any, expected: Any) -> bool:
    try:
        stored, expected = np.array(stored, float).ravel(), np.ravel(expected)
    except (ValueError, TypeError):
        return False
    return len(stored) == len(expected) and np.allclose(stored, expected, 1e-6, 1e-6)
