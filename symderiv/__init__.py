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
    "SDE": "systems.sde",
    "ODE": "systems.ode",
    "load": "formats.load",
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
    # Moments and expansions
    # Stationary densities and dynamic maximum entropy
    # Evolution and random environments
    "frequencies": "derive.frequencies",
    # Quantitative traits
    # Code and numbers
    "lambdify": "codegen.emit",
    "emit": "codegen.emit",
    "simulate": "solve.simulate",
    # Documents
    "latex": "systems.result",
    # Errors
    "SymderivError": "errors",
    "ModelError": "errors",
    "DerivationError": "errors",
    "SimulationError": "errors",
    "SymderivWarning": "errors",
}
for _topic in ["models", "moments", "dme", "evolution", "environments", "traits", "sbml", "report"]:
    _INTERFACE |= import_module(f"symderiv._names_{_topic}").NAMES
__all__ = list(_INTERFACE)


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _INTERFACE:
            raise AttributeError(f"module 'symderiv' has no attribute {name!r}")
        return getattr(import_module(f"symderiv.{_INTERFACE[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the folder symderiv.report must not hide the function sd.report.
        if not (name in _INTERFACE and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*__all__, "__version__"]


sys.modules[__name__].__class__ = _Package
