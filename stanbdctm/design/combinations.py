"""Arguments that cannot go together, each with the reason and what to write instead."""

from collections.abc import Collection

from stanbdctm.errors import InputError

_ONE_MEAN = "the mean would not be one function of the shift"
_LOG_COVARIATE = "or leave effects on the link, with the exposure's log as a covariate"

_REFUSED = [
    ("hurdle=", "truncate=", "a hurdle models the zeros, which truncate= rules out. Keep one"),
    ("zero=", "truncate=", "zero= models the zeros, which truncate= rules out. Keep one"),
    ("zero=", "hurdle=", "both model the zeros. Keep zero=, unless you want the paper's model"),
    ("heaps=", "cs()", "a heap has no neighbours among the gaps. Use scale= for varying spread"),
    *(
        (
            design,
            "group terms",
            "the design's adjustment does not apply to group effects. Leave the group terms out "
            "and pass the grouping as clusters=, or keep them and leave the design out",
        )
        for design in ("survey_weights=", "strata=", "clusters=")
    ),
    *(
        ('effects="mean"', other, f"{_ONE_MEAN}. Leave {other} out, {_LOG_COVARIATE}")
        for other in ("cs()", "scale=", "hurdle=")
    ),
    (
        'effects="mean"',
        "zero=",
        "a mean that is at least one cannot be proportional to anything. The baseline already "
        f"learns the share of zeros, so leave zero= out, {_LOG_COVARIATE} in both parts",
    ),
    (
        'effects="mean"',
        "truncate=",
        f"the mean would rest on counts that cannot be seen. Leave truncate= out, {_LOG_COVARIATE}",
    ),
]


def refuse_combinations(used: Collection[str]) -> None:
    """Raise an error for the first pair that is among those `used`."""
    for first, second, reason in _REFUSED:
        if first in used and second in used:
            implied = ", which exposure= implies," * (
                first.startswith("effects") and "exposure=" in used
            )
            raise InputError(f"{first}{implied} does not go with {second}: {reason}.")
