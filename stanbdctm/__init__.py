"""Bayesian discrete conditional transformation models, for counts and ordered categories.

Start with `Model`, or let `auto` choose the distribution.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stanbdctm.errors import (
    BdctmError,
    BdctmWarning,
    EngineError,
    FormulaError,
    InputError,
    SamplerWarning,
)
from stanbdctm.version import __version__

if TYPE_CHECKING:
    from stanbdctm.checks.scores import Elpd
    from stanbdctm.comparison import CrossValidation, compare, cross_validate
    from stanbdctm.data.reading import read_table
    from stanbdctm.datasets import load_dataset
    from stanbdctm.fit import Fit
    from stanbdctm.model import Model, load, pool, read_bundle
    from stanbdctm.posterior.predictive import Predictive
    from stanbdctm.search.auto import Search, auto
    from stanbdctm.stan.plain import Program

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
    "Program",
    "SamplerWarning",
    "Search",
    "__version__",
    "auto",
    "compare",
    "cross_validate",
    "load",
    "load_dataset",
    "pool",
    "read_bundle",
    "read_table",
]

# These load on first use, so that the command can answer --help and Ctrl-C before pandas loads.
_MODULES = {
    "Elpd": "checks.scores",
    "CrossValidation": "comparison",
    "compare": "comparison",
    "cross_validate": "comparison",
    "load_dataset": "datasets",
    "read_table": "data.reading",
    "Fit": "fit",
    "Model": "model",
    "Predictive": "posterior.predictive",
    "Program": "stan.plain",
    "load": "model",
    "read_bundle": "model",
    "pool": "model",
    "Search": "search.auto",
    "auto": "search.auto",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
