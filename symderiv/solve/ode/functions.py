"""The right-hand side of an ODE and its Jacobian, as functions of (t, x)."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from symderiv.codegen.emit import module_of
from symderiv.codegen.printer import python_code
from symderiv.notation.algebra import is_longer
from symderiv.notation.names import TIME
from symderiv.solve.ode.steps import Field, shifts
from symderiv.systems.ode import ODE

MAX_SYMBOLIC = 4000  # parts of the equations, past which deriving a Jacobian takes seconds


def functions(system: ODE, p: np.ndarray) -> tuple[Field, Field | None]:
    """Those of the emitted module. A large system has its Jacobian by differences instead."""
    if not is_longer(system.rhs, MAX_SYMBOLIC):
        module = module_of(system, "numpy")
        exact = module.jacobian and (lambda t, x: module.jacobian(t, x, p))
        return lambda t, x: module.rhs(t, x, p), exact
    rhs, values = _rhs_alone(system), tuple(p)

    def differences(t: float, x: np.ndarray) -> np.ndarray:
        steps = shifts(x)
        moved = rhs(t, x[:, None] + np.diag(steps), values)  # all columns in one call
        return np.asarray((moved - rhs(t, x, values)[:, None]) / steps)

    return lambda t, x: rhs(t, x, values), differences


@lru_cache(maxsize=16)
def _rhs_alone(system: ODE) -> Any:
    names = {state: f"x{i}" for i, state in enumerate(system.states)}
    loads = [f"[{', '.join(names.values())}] = x", "t, out = np.float64(t), np.empty(x.shape)"]
    names |= {parameter: f"p[{i}]" for i, parameter in enumerate(system.parameters)}
    code = python_code(system.rhs, names | {TIME: "t"}, "arrays")
    stores = [f"out[{i}] = {value}" for i, value in enumerate(code.values)]
    scope: dict[str, Any] = {"np": np, "math": math}
    exec("\n    ".join(["def rhs(t, x, p):", *loads, *code.lines, *stores, "return out"]), scope)
    return scope["rhs"]
