"""Public names, and the modules that hold them."""

NAMES: dict[str, str] = {
    "moments": "derive.moments",
    "Closure": "derive.moment_algebra",
    "linear_noise": "derive.van_kampen",
    "van_kampen": "derive.van_kampen",
}
