"""Immutable data: models, and the results derived from them."""
