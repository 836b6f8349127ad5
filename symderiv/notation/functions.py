"""The functions that a formula may call, and the guards that keep numbers a sane size."""

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

MAX_EXPONENT = 1000
MAX_NUMBER_BITS = 4096


class FormulaFunction(NamedTuple):
    """How to build a call. `build` raises ValueError, with the reason, to refuse it."""

    build: Callable[..., sp.Basic]
    fewest: int = 1
    most: int = 1
    takes_conditions: bool = False


def is_condition(value: sp.Basic) -> bool:
    return isinstance(value, Boolean) and not isinstance(value, sp.Symbol)


def _bits(number: sp.Rational) -> int:
    return int(max(number.p.bit_length(), number.q.bit_length()))


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base^exponent, refused before SymPy would start on a number like 9^9^9."""
    largest = max((abs(number) for number in exponent.atoms(sp.Rational)), default=0)
    if exponent.is_number:
        largest = abs(exponent.evalf())
    bits = max(map(_bits, base.atoms(sp.Rational)), default=1)
    if exponent.is_number and (largest > MAX_EXPONENT or bits * largest > MAX_NUMBER_BITS):
        raise ValueError(f"this power is too large (exponents go up to {MAX_EXPONENT}).")
    if exponent.is_Rational and not exponent.is_Integer and bits > 256:
        raise ValueError("this number has too many digits to take its root.")
    return base**exponent


def _exp(argument: sp.Expr) -> sp.Expr:
    for term in sp.Add.make_args(argument):  # SymPy turns exp(k*log(a)) into a^k
        coefficient, rest = term.as_coeff_Mul()
        if isinstance(rest, sp.log):
            power(rest.args[0], coefficient)
    return sp.exp(argument)


def checked(value: sp.Basic) -> sp.Basic:
    """`value`, unless it is or holds a constant that is not a finite real double."""
    if not isinstance(value, sp.Expr):
        return value
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        raise ValueError("this divides by zero or is not finite.")
    number = value if value.is_number else value.as_coeff_Mul()[0]
    if number.is_Rational and _bits(number) > MAX_NUMBER_BITS:
        raise ValueError("this number has too many digits.")
    size = number.evalf()
    if value.has(sp.I) or not size.is_real:
        raise ValueError("this is not a real number.")
    if abs(size) > 1.7e308 or 0 < abs(size) < sp.Float("1e-323"):
        raise ValueError("this number is too large or too small for double precision.")
    return value


def _piecewise(*arguments: sp.Basic) -> sp.Expr:
    flat = [part for a in arguments for part in (a if isinstance(a, sp.Tuple) else [a])]
    if len(flat) % 2:
        flat.append(sp.true)
    values, conditions = flat[::2], flat[1::2]
    if conditions[-1] == sp.Symbol("True"):
        conditions[-1] = sp.true
    well_formed = all(map(is_condition, conditions)) and not any(map(is_condition, values))
    if not well_formed or conditions[-1] is not sp.true:
        raise ValueError("write piecewise(value, condition, ..., value otherwise).")
    return sp.Piecewise(*zip(values, conditions, strict=True))


_UNARY = "sin cos tan asin acos atan sinh cosh tanh floor sign"
FUNCTIONS: dict[str, FormulaFunction] = {
    "exp": FormulaFunction(_exp),
    "log": FormulaFunction(sp.log, 1, 2),
    "ln": FormulaFunction(sp.log),
    "log10": FormulaFunction(lambda x: sp.log(x, 10)),
    "log2": FormulaFunction(lambda x: sp.log(x, 2)),
    "sqrt": FormulaFunction(lambda x: power(x, sp.S.Half)),
    "pow": FormulaFunction(power, 2, 2),
    "abs": FormulaFunction(lambda x: sp.Abs(x, evaluate=x.is_number)),
    "min": FormulaFunction(sp.Min, 2, 50),
    "max": FormulaFunction(sp.Max, 2, 50),
    "ceil": FormulaFunction(sp.ceiling),
    "mod": FormulaFunction(lambda a, b: sp.Mod(a, b, evaluate=(a + b).is_number), 2, 2),
    "piecewise": FormulaFunction(_piecewise, 2, 401, takes_conditions=True),
    **{name: FormulaFunction(getattr(sp, name)) for name in _UNARY.split()},
}
