"""Figures of a fit, in matplotlib. `Fit.plot` is the way in."""

from stanbdctm.plots.methods import Plots

__all__ = ["Plots"]
