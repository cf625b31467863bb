"""Saved fits, and bundles for other interfaces to Stan."""
