"""Averages, slopes and contrasts on the outcome's scale, from a fit's plain record."""

from stanbdctm.estimates.questions import average, contrast, slope

__all__ = ["average", "contrast", "slope"]
