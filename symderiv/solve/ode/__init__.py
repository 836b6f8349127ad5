"""ODEs through SciPy, with their switches and events."""
