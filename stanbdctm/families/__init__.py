"""The response's distribution: a family gives the base, and parts wrap it."""
