"""The kinds of term. `KINDS` lists them, by their tags in a saved fit."""

from stanbdctm.formula.parse import Grammar
from stanbdctm.terms.kinds.base import Term
from stanbdctm.terms.kinds.cyclic import Cyclic
from stanbdctm.terms.kinds.field import Field
from stanbdctm.terms.kinds.group import Group
from stanbdctm.terms.kinds.linear import Linear
from stanbdctm.terms.kinds.monotone import Monotone
from stanbdctm.terms.kinds.offset import Exposure, Offset
from stanbdctm.terms.kinds.series import Series
from stanbdctm.terms.kinds.smooth import Smooth
from stanbdctm.terms.kinds.specific_linear import SpecificLinear
from stanbdctm.terms.kinds.specific_smooth import SpecificSmooth

KINDS: dict[str, type[Term]] = {
    "linear": Linear,
    "smooth": Smooth,
    "group": Group,
    "offset": Offset,
    "specific linear": SpecificLinear,
    "specific smooth": SpecificSmooth,
    "exposure": Exposure,
    "cyclic": Cyclic,
    "monotone": Monotone,
    "field": Field,
    "series": Series,
}

GRAMMAR: Grammar = {
    word: [other.read for other in reversed(KINDS.values()) if word in other.words]
    for kind in KINDS.values()
    for word in kind.words
}
"""Where kinds share a word, the later and more special one reads first."""
