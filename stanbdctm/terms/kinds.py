"""The kinds of term. `KINDS` lists them, by their tags in a saved fit."""

from stanbdctm.formula.parse import Grammar
from stanbdctm.terms.field import Field, SparseField
from stanbdctm.terms.group import Group
from stanbdctm.terms.linear import Linear
from stanbdctm.terms.monotone import Monotone
from stanbdctm.terms.offset import Exposure, Offset
from stanbdctm.terms.series import Series
from stanbdctm.terms.smooth import Cyclic, Smooth
from stanbdctm.terms.specific import SpecificLinear, SpecificSmooth
from stanbdctm.terms.term import Term
from stanbdctm.terms.trials import Trials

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
    "sparse field": SparseField,
    "series": Series,
    "trials": Trials,
}

GRAMMAR: Grammar = {
    word: [other.read for other in reversed(KINDS.values()) if word in other.words]
    for kind in KINDS.values()
    for word in kind.words
}
"""Where kinds share a word, the later and more special one reads first."""
