"""Public names, and the modules that hold them."""

NAMES: dict[str, str] = {
    "slow_manifold": "derive.slow_manifold",
    "fixation": "derive.fixation",
    "absorption_time": "derive.fixation",
    "branching": "derive.branching",
    "environmental_noise": "derive.environmental_noise",
    "transition_law": "derive.transition",
    "lamperti": "derive.lamperti",
    "DiscreteGompertz": "systems.discrete_gompertz",
    "discrete_gompertz": "derive.gompertz",
    "ornstein_uhlenbeck": "derive.gompertz",
    "gompertz": "derive.gompertz",
    "stability": "derive.stability",
    "palacios_minin": "derive.palacios_minin",
    "offspring_chain": "derive.offspring",
    "sample_offspring": "solve.offspring",
}
