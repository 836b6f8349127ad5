"""A system to Python source, and the compile cache."""
