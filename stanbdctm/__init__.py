"""Bayesian discrete conditional transformation models."""
