"""symderiv: from birth and death rates to equations, LaTeX and fast simulation code.

This file names the whole public interface. Everything else may change between releases.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

__version__ = "0.1.0"

# Each public name, and the module that holds it. A module loads on first use, so that deriving
# equations never waits for Numba, xarray or Matplotlib.
_INTERFACE = {
    # Models
    "birth_death": "systems.builders",
    "reactions": "systems.builders",
    "JumpProcess": "systems.jump",
    "Family": "systems.family",
    "SDE": "systems.sde",
    "ODE": "systems.ode",
    "load": "formats.load",
    "save": "formats.load",
    # Equations
    "master_equation": "derive.master",
    "kramers_moyal": "derive.master",
    "fokker_planck": "derive.master",
    "langevin": "derive.langevin",
    "mean_field": "derive.mean_field",
    "differential": "derive.differential",
    "ito": "derive.ito",
    "to_ito": "derive.ito",
    "to_stratonovich": "derive.ito",
    # Moments, expansions and the master equation's solution
    "moments": "derive.moments",
    "Closure": "derive.moment_algebra",
    "linear_noise": "derive.van_kampen",
    "van_kampen": "derive.van_kampen",
    "fixed_points": "solve.fixed_points",
    "stationary_covariance": "solve.stationary_noise",
    "power_spectrum": "solve.stationary_noise",
    "solve_master": "solve.master.solver",
    "stationary_distribution": "solve.master.long_run",
    "quasi_stationary": "solve.master.long_run",
    "extinction": "solve.master.long_run",
    # Stationary densities and dynamic maximum entropy
    "stationary": "derive.stationary",
    "dme": "derive.dme.equations",
    "solve_fokker_planck": "solve.fokker_planck.solver",
    "relative_entropy": "solve.relative_entropy",
    # Evolution
    "frequencies": "derive.frequencies",
    "price": "derive.price.derivation",
    "slow_manifold": "derive.slow_manifold",
    "fixation": "derive.fixation",
    "absorption_time": "derive.fixation",
    # Random environments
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
    # Quantitative traits
    "trait_model": "systems.trait_builder",
    "functional_derivative": "derive.traits.statistics",
    "reaction_diffusion": "derive.traits.small_steps",
    "adaptive_dynamics": "derive.traits.adaptive",
    "gradient_dynamics": "derive.traits.adaptive",
    "spectrum": "derive.traits.spectrum",
    "discretize": "derive.traits.cells",
    # Code and numbers
    "lambdify": "codegen.emit",
    "emit": "codegen.emit",
    "simulate": "solve.simulate",
    # Comparisons, figures and documents
    "latex": "systems.result",
    "compare": "report.compare",
    "plot": "report.plot",
    "report": "report.document",
    # Errors
    "SymderivError": "errors",
    "ModelError": "errors",
    "DerivationError": "errors",
    "SimulationError": "errors",
    "SymderivWarning": "errors",
}
__all__ = list(_INTERFACE)


def __getattr__(name: str) -> Any:
    if name not in _INTERFACE:
        raise AttributeError(f"module 'symderiv' has no attribute {name!r}")
    return getattr(import_module(f"symderiv.{_INTERFACE[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the folder symderiv.report must not hide the function sd.report.
        if not (name in _INTERFACE and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
