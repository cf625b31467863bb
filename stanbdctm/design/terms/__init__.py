"""The kinds of term. `KINDS` lists them, by their tags in a saved fit."""

from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.group import Group
from stanbdctm.design.terms.linear import Linear
from stanbdctm.design.terms.offset import Offset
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
}

GRAMMAR: Grammar = {
    word: [other.read for other in KINDS.values() if word in other.words]
    for kind in KINDS.values()
    for word in kind.words
}
