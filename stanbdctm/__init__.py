"""Bayesian discrete conditional transformation models, for counts and ordered categories.

Start with `Model`.
"""

from stanbdctm.checks.elpd import Elpd
from stanbdctm.comparison import CrossValidation, compare, cross_validate
from stanbdctm.datasets import load_dataset
from stanbdctm.errors import (
    BdctmError,
    BdctmWarning,
    EngineError,
    FormulaError,
    InputError,
    SamplerWarning,
)
from stanbdctm.files import read_table
from stanbdctm.fit import Fit
from stanbdctm.model import Model
from stanbdctm.posterior.predictive import Predictive
from stanbdctm.storage import load
from stanbdctm.version import __version__

__all__ = [
    "BdctmError",
    "BdctmWarning",
    "CrossValidation",
    "Elpd",
    "EngineError",
    "Fit",
    "FormulaError",
    "InputError",
    "Model",
    "Predictive",
    "SamplerWarning",
    "__version__",
    "compare",
    "cross_validate",
    "load",
    "load_dataset",
    "read_table",
]
