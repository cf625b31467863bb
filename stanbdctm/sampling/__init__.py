"""Finds the posterior's rough shape, and from it the sampler's settings or an approximate fit."""
