"""Public names, and the modules that hold them."""

NAMES: dict[str, str] = {
    "slow_manifold": "derive.slow_manifold",
    "fixation": "derive.fixation",
    "absorption_time": "derive.fixation",
}
