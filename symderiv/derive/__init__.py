"""Mathematics: pure functions from a system to a system."""
