"""A fit in one file: a zip of JSON and NumPy arrays, from which no code is run."""

from stanbdctm.storage.fits import read, save

__all__ = ["read", "save"]
