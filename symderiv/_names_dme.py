"""Public names, and the modules that hold them."""

NAMES: dict[str, str] = {
    "stationary": "derive.stationary",
    "dme": "derive.dme",
    "solve_fokker_planck": "solve.fokker_planck",
    "relative_entropy": "solve.relative_entropy",
}
