"""Warnings of what a formula's terms were given and cannot use."""

import re
from collections.abc import Iterator

import patsy

from stanbdctm.formula.expression import Coded
from stanbdctm.formula.parse import Special
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Training

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_BRACKET_OR_KEYWORD = re.compile(r"[()]|(\w+)\s*=(?!=)")


def repeated_arguments(formula: str) -> Iterator[str]:
    """A warning for each argument that one call has twice."""
    open_calls: list[set[str]] = [set()]
    for match in _BRACKET_OR_KEYWORD.finditer(_QUOTED.sub('""', formula)):
        if match[0] == "(":
            open_calls.append(set())
        elif match[0] == ")":
            open_calls.pop()
        elif match[1] in open_calls[-1]:
            yield f"A call in {formula!r} has {match[1]}= twice, and only the last has an effect."
        else:
            open_calls[-1].add(match[1])


def _coded(source: str, training: Training) -> Coded:
    """What `C()` was given in this expression, if anything."""
    if training.quiet or "C(" not in source.replace(" ", ""):
        return Coded(None)
    result = training.expression(source).evaluate(training.frame)
    return result if isinstance(result, Coded) else Coded(None)


def check_group(spec: Special, effects: int, training: Training) -> None:
    """Groups are neither contrasted nor listed in advance, and `||` parts only whole terms."""
    for source in spec.expressions:
        coded = _coded(source, training)
        if coded.contrast is not None or coded.levels is not None:
            training.warn(
                f"In {source}, a contrast and levels= have no effect: each group that has rows "
                "gets an effect of its own. After the bar, write the column alone."
            )
    if spec.independent and effects > 1:
        training.warn(
            f"|| parts terms, not their columns, so the {effects} effects of {spec.label} are "
            "still correlated. For independent ones, write each column as a term. For a factor f "
            "in groups g, (1 | g) + (1 | g:f) does that too."
        )


def check_by(source: str, training: Training) -> None:
    """The curves of `by=` are not contrasted."""
    if _coded(source, training).contrast is not None:
        training.warn(
            f"In by={source}, the contrast has no effect: each level gets a curve of its own. "
            "Write the column alone there."
        )


def check_references(columns: Columns, training: Training) -> None:
    """A factor that has a column for every level has no reference level."""
    for covariate in columns.covariates:
        source = covariate.expression.source
        contrast = _coded(source, training).contrast
        if not isinstance(contrast, patsy.Treatment) or contrast.reference is None:
            continue
        matrices = [p.contrasts[source] for p in columns.products if source in p.contrasts]
        if all(len(matrix) == matrix.shape[1] for matrix in matrices):
            training.warn(
                f"In {source}, the reference level has no effect, because each level gets a "
                "coefficient of its own. For differences from it, write * in place of :, or in a "
                "group term keep the intercept."
            )
