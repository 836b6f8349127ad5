"""Public names, and the modules that hold them."""

NAMES: dict[str, str] = {
    "trait_model": "systems.trait_builder",
    "functional_derivative": "derive.traits.statistics",
    "reaction_diffusion": "derive.traits.small_steps",
    "adaptive_dynamics": "derive.traits.adaptive",
    "gradient_dynamics": "derive.traits.adaptive",
    "spectrum": "derive.traits.spectrum",
    "discretize": "derive.traits.cells",
}
