"""Priors by label, and the parameters that they are on."""
