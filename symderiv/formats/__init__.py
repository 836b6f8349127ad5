"""Model files to systems, and back."""
