"""Dynamic maximum entropy."""
