"""Numbers: run generated code, solve ODEs and distributions, return xarray."""
