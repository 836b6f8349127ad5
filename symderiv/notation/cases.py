"""A formula with cases that is safe inside sums.

SymPy's Sum pulls a Piecewise out of the sums within it, condition and all, which leaves their
indices loose and the value wrong.
"""

from typing import Any

import sympy as sp


class Cases(sp.Function):
    """Cases(value, condition, ..., value otherwise), which decides as soon as it can."""

    is_commutative = True

    @classmethod
    def eval(cls, *parts: sp.Basic) -> sp.Expr | None:
        if len(set(parts[::2])) == 1:
            return parts[0]
        for k in range(1, len(parts), 2):
            if parts[k] is sp.true:
                return cls(*parts[:k])
            if parts[k] is sp.false:
                return cls(*parts[: k - 1], *parts[k + 1 :])
        return None

    @property
    def pairs(self) -> list[tuple[sp.Expr, sp.Basic]]:
        return list(zip(self.args[::2], (*self.args[1::2], sp.true), strict=True))

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        return Cases(*(part if k % 2 else part.diff(variable) for k, part in enumerate(self.args)))

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"piecewise({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = printer._print(sp.Piecewise(*self.pairs, evaluate=False))
        return str(text) if exp is None else rf"\left({text}\right)^{{{exp}}}"


def as_cases(expression: sp.Expr) -> sp.Expr:
    """Each Piecewise as Cases. Its last condition is `True`, as in every formula that is read."""
    if not expression.has(sp.Piecewise):
        return expression
    return expression.replace(sp.Piecewise, lambda *pairs: Cases(*sp.flatten(pairs, 1)[:-1]))


def as_piecewise(expression: sp.Expr) -> sp.Expr:
    """The way back, for an expression without sums."""
    return expression.replace(lambda e: isinstance(e, Cases), lambda e: sp.Piecewise(*e.pairs))
