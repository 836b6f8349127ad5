"""Public names, and the modules that hold them."""

NAMES: dict[str, str] = {
    "moments": "derive.moments",
    "Closure": "derive.moment_algebra",
    "linear_noise": "derive.van_kampen",
    "van_kampen": "derive.van_kampen",
    "fixed_points": "solve.fixed_points",
    "stationary_covariance": "solve.stationary_noise",
    "power_spectrum": "solve.stationary_noise",
    "solve_master": "solve.master",
    "stationary_distribution": "solve.long_run",
    "quasi_stationary": "solve.long_run",
    "extinction": "solve.long_run",
}
