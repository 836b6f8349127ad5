"""An SDE that shows the change of variables that led to it."""

from dataclasses import dataclass
from typing import Any

import sympy as sp

from symderiv.notation.rows import Line, where
from symderiv.systems.result import Frozen
from symderiv.systems.sde import SDE
from symderiv.systems.system import Rewrite


@dataclass(frozen=True, kw_only=True, repr=False, eq=False, init=False)
class TransformedSDE(SDE):
    """`transform` gives each state in terms of the old ones, and `inverse` the reverse."""

    transform: Frozen[sp.Symbol, sp.Expr]
    inverse: Frozen[sp.Symbol, sp.Expr]

    def _rewritten_dynamics(self, rewrite: Rewrite) -> dict[str, Any]:
        return super()._rewritten_dynamics(rewrite) | {
            key: Frozen({state: rewrite(value) for state, value in getattr(self, key).items()})
            for key in ("transform", "inverse")
        }

    def extra_lines(self) -> list[Line]:
        outputs = {sp.Symbol(name): value for name, value in self.outputs.items()}
        return where(list({**self.transform, **self.inverse, **outputs}.items()))
