"""The order in which a person writes terms and factors: constants first, states last."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from symderiv.notation.names import TIME, natural_key


class Product(NamedTuple):
    """sign * number * above / below, with `number` positive."""

    negative: bool
    number: sp.Expr
    above: list[sp.Expr]
    below: list[sp.Expr]


def is_negative(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def decimal(number: sp.Expr) -> tuple[str, int] | None:
    """Digits and a power of ten, for a positive number that was most likely typed as a decimal."""
    if not number.is_Rational or number == 0:
        return None
    twos, fives = sp.multiplicity(2, number.q), sp.multiplicity(5, number.q)
    if 2**twos * 5**fives != number.q or (number.q > 1 and not fives and number.p < 10):
        return None
    if not fives and twos > 3:
        return None
    places = max(twos, fives)
    digits = str(number.p * 10**places // number.q)
    exponent = len(digits) - 1 - places
    short = digits.rstrip("0")
    if exponent < -4 or (exponent > 5 and len(digits) - len(short) > 3):
        return (short[0] + "." + short[1:]).rstrip("."), exponent
    if not places:
        return None
    digits = digits.rjust(places + 1, "0")
    return f"{digits[:-places]}.{digits[-places:]}", 0


class Ordering:
    join_roots = True

    def __init__(self, states: Sequence[sp.Basic] = ()) -> None:
        self.rank = {state: index for index, state in enumerate((TIME, *states))}
        self._keys: dict[sp.Basic, Any] = {}

    def _measure(self, expression: sp.Basic) -> tuple[float, tuple[Any, ...]]:
        """The degree in the states, and the symbols in reading order."""
        if expression not in self._keys:
            self._keys[expression] = self._measure_anew(expression)
        return self._keys[expression]

    def _measure_anew(self, expression: sp.Basic) -> tuple[float, tuple[Any, ...]]:
        if expression in self.rank:
            return 1, ((0, self.rank[expression]),)
        if not expression.args:
            return 0, () if expression.is_number else ((1, natural_key(expression)),)
        degrees, names = zip(*map(self._measure, expression.args), strict=True)
        degree = sum(degrees) if expression.is_Mul else max(degrees)
        if expression.is_Pow and expression.exp.is_Rational:
            degree *= max(float(expression.exp), 0.01)
        return degree, tuple(sorted({name for group in names for name in group}))

    def by_degree(self, total: sp.Expr) -> list[sp.Expr]:
        return sorted(sp.Add.make_args(total), key=self._measure)

    def terms(self, total: sp.Expr) -> list[sp.Expr]:
        """By rising degree, but n + 1 for 1 + n, and never opening with a minus if avoidable."""
        terms = self.by_degree(total)
        if terms[0].is_Number and all(term.is_Symbol for term in terms[1:]):
            terms = terms[1:] + terms[:1]
        first = next((index for index, term in enumerate(terms) if not is_negative(term)), 0)
        if terms[0].is_Number and first:
            return [terms[first], *terms[1:first], *terms[first + 1 :], terms[0]]
        return [terms[first], *terms[:first], *terms[first + 1 :]]

    def _factor_key(self, factor: sp.Expr) -> tuple[Any, ...]:
        degree, names = self._measure(factor)
        base = factor.base if factor.is_Pow and factor.exp.is_Integer else factor
        if isinstance(base, sp.Derivative | sp.Integral | sp.Sum):
            return (3, False, 0, (), "")
        if isinstance(base, AppliedUndef):
            return (2, base.name == "P", 0, (), base.name)
        simple = base.is_Atom or isinstance(base, sp.Indexed)
        kind = 0 if simple else 1 if base.is_Pow and base.base.is_Atom else 2 if base.is_Add else 3
        return (degree > 0, kind, len(names), names, "")

    def product(self, expression: sp.Expr, join_roots: bool = True) -> Product:
        number, factors = sp.S.One, []
        for factor in sp.Mul.make_args(expression):
            if factor.is_Number:
                number *= factor
            else:
                factors.append(factor)
        roots = [f for f in factors if f.is_Pow and abs(f.exp) == sp.S.Half]
        if join_roots and self.join_roots and len(roots) > 1:
            inside = sp.Mul(*(root.base ** (2 * root.exp) for root in roots))
            factors = [f for f in factors if f not in roots]
            factors.append(sp.Pow(inside, sp.S.Half, evaluate=False))
        above = [f for f in factors if not (f.is_Pow and is_negative(f.exp))]
        below = [
            f.base if f.exp == -1 else sp.Pow(f.base, -f.exp, evaluate=False)
            for f in factors
            if f not in above
        ]
        above.sort(key=self._factor_key)
        below.sort(key=self._factor_key)
        return Product(bool(number.is_negative), abs(number), above, below)

    def fraction(self, expression: sp.Expr) -> tuple[bool, list[sp.Expr], list[sp.Expr]]:
        """The sign, numerator and denominator as they are shown, numbers included."""
        negative, number, above, below = self.product(expression)
        if number.is_Rational and not decimal(number):
            number, below = sp.Integer(number.p), [sp.Integer(number.q)] * (number.q > 1) + below
        return negative, [number] * (number != 1) + above, below
