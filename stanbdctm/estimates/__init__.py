"""Averages, slopes and contrasts on the outcome's scale, from a fit's plain record."""

from stanbdctm.estimates.coefficients import ratios
from stanbdctm.estimates.questions import average, contrast, pairs, slope

__all__ = ["average", "contrast", "pairs", "ratios", "slope"]
