"""Refuses arguments that cannot go together. Families and parts say which, and why."""

from collections.abc import Collection, Sequence

from stanbdctm.distributions.families import Family
from stanbdctm.distributions.parts import Part
from stanbdctm.errors import InputError

_NOT_WITH_A_SURVEY = {
    "group terms": "the design's adjustment does not apply to group effects. Leave the group terms "
    "out and pass the grouping as clusters=, or keep them and leave the design out",
    "ar()": "the design's adjustment does not apply to a series' effects. Leave one of them out",
}

_REFUSED = {
    "heaps=": {"cs()": "a heap has no neighbours among the gaps. Use scale= for varying spread"},
    **dict.fromkeys(["survey_weights=", "strata=", "clusters="], _NOT_WITH_A_SURVEY),
}


def refuse_combinations(
    used: Collection[str], family: type[Family], parts: Sequence[type[Part]]
) -> None:
    """Raise an error for the first pair among the arguments and kinds of term that are `used`."""
    rules = [(f"{part.argument}=", part.refused) for part in parts]
    rules += [(first, refused) for first, refused in _REFUSED.items() if first in used]
    for first, refused in [*rules, (family.asked_as, family.refused)]:
        for second, reason in refused.items():
            if second in used:
                raise InputError(f"{first} does not go with {second}: {reason}.")
