"""Engines: each takes a program, its data and settings, and returns draws."""
