"""`auto`: a search over the distribution, around the user's terms."""

from stanbdctm.search.run import Search, auto

__all__ = ["Search", "auto"]
