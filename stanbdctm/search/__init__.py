"""`auto`: a search over the distribution."""
