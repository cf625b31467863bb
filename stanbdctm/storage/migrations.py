"""What earlier releases wrote, and how it is brought up to date. No other file knows of it."""

from typing import Any

FORMAT_VERSION = 4

_DROPPED = {"specification": ["edition"], "region basis": ["by_cholesky"], "exposure": ["leeway"]}
"""Fields of formats 1 to 3 that only chose among the rules of past releases, by record."""

_RENAMED = {
    "design": {"baseline": "family"},
    "count baseline": {"informed": "row_shares"},
    "count_mean baseline": {"informed": "row_shares"},
}

_IMPLIED = {"count_mean baseline": {"guess": "logit", "tail_power": 1.0}}
"""What the model was where a file of those formats lacks the field."""

OLD_BUNDLE_ADVICE = {
    **dict.fromkeys(
        ("0.1.0", "0.2.0"),
        "The bundle is from an older release. Read its draws with stanbdctm 0.3.0, and save "
        "the fit, which this one opens.",
    ),
    "0.3.0": "The bundle is from stanbdctm 0.3.0. Pass its draws to read_draws of the model as it "
    'was then, where counts had link="logit", and an exposure family="count", link="cloglog". '
    "A grouping in several formulas was independent, as (1 || g) or (1 + x | I(g)) makes it. "
    'A term ar(t) had priors={"memory(ar(t))": "lognormal(1, 1.5)"}.',
}
"""By release, what to do with a bundle that holds no design."""


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """A saved fit's JSON in today's format. Formats 2 and 3 only added to format 1."""
    if document["version"] == FORMAT_VERSION:
        return document
    members = [document, *document.get("pooled_with", ())]
    first, *others = (member | {"design": _from_format_3(member["design"])} for member in members)
    return first | {"pooled_with": others}


def _from_format_3(node: Any) -> Any:
    """A value's JSON, in which an object's one key is the tag of a record."""
    if isinstance(node, list):
        return [_from_format_3(item) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if not isinstance(content, dict):
        return {tag: _from_format_3(content)}
    fields = {
        _RENAMED.get(tag, {}).get(name, name): _from_format_3(value)
        for name, value in content.items()
        if name not in _DROPPED.get(tag, ())
    }
    return {tag: _IMPLIED.get(tag, {}) | fields}
