"""The kinds of term. `KINDS` lists them, by their tags in a saved fit."""

from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.cyclic import Cyclic
from stanbdctm.design.terms.field import Field
from stanbdctm.design.terms.group import Group
from stanbdctm.design.terms.linear import Linear
from stanbdctm.design.terms.monotone import Monotone
from stanbdctm.design.terms.offset import Exposure, Offset
from stanbdctm.design.terms.smooth import Smooth
from stanbdctm.design.terms.specific_linear import SpecificLinear
from stanbdctm.design.terms.specific_smooth import SpecificSmooth
from stanbdctm.formula.parse import Grammar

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
}

GRAMMAR: Grammar = {
    word: [other.read for other in reversed(KINDS.values()) if word in other.words]
    for kind in KINDS.values()
    for word in kind.words
}
"""Where kinds share a word, the later and more special one reads first."""
