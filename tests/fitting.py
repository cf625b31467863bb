"""Small fits, and skips that an environment switch turns into failures."""

import os
import warnings

import pytest

from stanbdctm import SamplerWarning


def quick(model, **options):
    """A short fit on the embedded engine, too short for its diagnostics to mean much."""
    defaults = {"seed": 1, "chains": 2, "draws": 150, "engine": "embedded", "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplerWarning)
        return model.fit(**defaults | options)


def absent(what, reason):
    """Skip for want of `what`, or fail if STANBDCTM_REQUIRE lists it."""
    required = what in os.environ.get("STANBDCTM_REQUIRE", "").split(",")
    (pytest.fail if required else pytest.skip)(reason)
