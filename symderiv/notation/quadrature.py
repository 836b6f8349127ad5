"""An integral that evaluates quickly, also when nested, singular at an end or beyond 1e308.

SymPy evaluates an inner integral afresh at each node of the outer one, which takes minutes. Here
each is tabulated once, as Chebyshev series on panels that crowd towards the ends of the range.
"""

import bisect
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev
from sympy.core.function import AppliedUndef

from symderiv.errors import DerivationError

DIGITS = 80  # so that 1 - x keeps its digits in the last panel
MAX_PIECES = 6000
_WIDTH, _SURE_PANELS, _LAST_PANEL = 3, 9, 45
_NODES = chebyshev.chebpts1(20)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))

Number = Any  # an mpmath number: it neither overflows nor underflows


class Quadrature(sp.Integral):
    """An Integral whose `evalf` gives about eight digits, and infinity where it diverges."""

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        if self.free_symbols or self.has(AppliedUndef):
            return None
        return _value(self)


@lru_cache(maxsize=256)
def _value(integral: Quadrature) -> sp.Expr:
    function, variable, *limits = _parts(integral)
    with mp.workdps(DIGITS):
        start, end = map(_number, limits)
        if start == end:
            return sp.S.Zero
        table = _Table(function, variable, min(start, end), max(start, end), outermost=True)
        total = table.whole() * (1 if start < end else -1)
    return sp.Float(total, 15) if mp.isfinite(total) else sp.oo * int(mp.sign(total))


def _parts(integral: sp.Integral) -> tuple[sp.Expr, sp.Symbol, sp.Expr, sp.Expr]:
    *inner, (variable, start, end) = integral.limits
    function = Quadrature(integral.function, *inner) if inner else integral.function
    return function, variable, start, end


def _number(value: sp.Expr) -> Number:
    if value.is_infinite:
        return mp.inf if value.is_extended_positive else -mp.inf
    number = value.evalf(DIGITS)
    if not number.is_Number or number is sp.nan:
        raise DerivationError(f"An integral's limit is {value}, which is not a real number.")
    return mp.mpf(number._to_mpmath(mp.mp.prec))


class _Piece(NamedTuple):
    """The integral from `left` to a point is `scale` times a Chebyshev series."""

    left: float
    right: float
    scale: Number
    series: list[float]
    total: Number

    def up_to(self, place: float) -> Number:
        x = (2 * place - self.left - self.right) / (self.right - self.left)
        previous = current = 0.0
        for coefficient in self.series[:0:-1]:
            previous, current = current, coefficient + 2 * x * current - previous
        return self.scale * (self.series[0] + x * current - previous)


class _Table:
    """Integrals of one function over parts of (low, high), which is mapped to the whole line."""

    def __init__(
        self, function: sp.Expr, variable: sp.Symbol, low: Number, high: Number, outermost: bool
    ) -> None:
        self.low, self.high, self.outermost = low, high, outermost
        inner = _outermost_integrals(function)
        slots = {integral: sp.Dummy() for integral in inner}
        self.inner = [self._running(integral, variable) for integral in inner]
        self.formula = sp.lambdify(
            [variable, *slots.values()], function.xreplace(slots), "mpmath", dummify=True
        )
        # An integrand that holds integrals is only as smooth as they are exact.
        self.tolerance = 1e-13 * 100.0 ** min(_depth(function), 2)
        self.panels: dict[int, tuple[list[_Piece], list[Number], list[Number]]] = {}
        self.sums: dict[tuple[int, int], Number] = {}
        self.largest, self.pieces = mp.mpf(0), 0

    def _running(self, integral: sp.Integral, variable: sp.Symbol) -> Callable[[Number], Number]:
        """An inner integral as a function of the outer variable, which is one of its limits."""
        if not integral.free_symbols:
            constant = _number(integral.evalf())
            return lambda x: constant
        function, own, start, end = _parts(integral)
        sign, fixed = (1, start) if end == variable else (-1, end)
        if variable not in (start, end) or (function * fixed).has_free(variable):
            raise DerivationError(f"Cannot evaluate the inner integral {integral}.")
        anchor = _number(fixed)
        table = _Table(function, own, min(self.low, anchor), max(self.high, anchor), False)
        if anchor in (table.low, table.high):
            side = -1 if anchor == table.low else 1
            return lambda x: -side * sign * table.from_end(x, side)
        offset = table.from_middle(anchor)
        return lambda x: sign * (table.from_middle(x) - offset)

    def _place(self, x: Number) -> float:
        if mp.isinf(self.low) and mp.isinf(self.high):
            return float(mp.asinh(x))
        above, below = (1 if mp.isinf(gap) else gap for gap in (x - self.low, self.high - x))
        return math.log(above / below)

    def _integrand(self, place: float) -> Number:
        grown = mp.exp(place)
        if mp.isinf(self.low) and mp.isinf(self.high):
            x, slope = mp.sinh(place), mp.cosh(place)
        elif mp.isinf(self.high):
            x, slope = self.low + grown, grown
        elif mp.isinf(self.low):
            x, slope = self.high - 1 / grown, 1 / grown
        else:
            gap = (self.high - self.low) * grown / (1 + grown)
            x, slope = self.low + gap, gap / (1 + grown)
        try:
            value = mp.mpmathify(self.formula(x, *(inner(x) for inner in self.inner)))
        except (ZeroDivisionError, TypeError, OverflowError, MemoryError):
            value = mp.nan
        if not mp.isfinite(value) or abs(value.imag) > 1e-20 * abs(value):
            raise DerivationError(
                f"The integrand is not a finite real number at {mp.nstr(x, 6)}. Check that the "
                "values are in range, and that the variance is positive between the bounds."
            )
        return value.real * slope

    def _fit(self, left: float, right: float) -> list[_Piece]:
        self.pieces += 1
        if self.pieces > MAX_PIECES:
            raise DerivationError(
                "The integrand varies too fast to integrate at these values. Narrow the interval, "
                "or use a smaller population size."
            )
        half, middle = (right - left) / 2, (right + left) / 2
        values = [self._integrand(mp.mpf(middle) + half * float(node)) for node in _NODES]
        scale = max(map(abs, values)) or mp.mpf(1)
        series = _TO_SERIES @ [float(value / scale) for value in values]
        error = float(abs(series[-2:]).max())
        # Only the whole of the outermost integral is wanted, so its small parts may be rough.
        negligible = self.outermost and scale * error < self.tolerance * self.largest
        if error > self.tolerance and half > 1e-10 and not (negligible and _is_tame(values, error)):
            if abs(values[0]) > abs(values[-1]):
                return self._fit(left, middle) + self._fit(middle, right)
            upper = self._fit(middle, right)
            return self._fit(left, middle) + upper
        primitive = chebyshev.chebint(series, lbnd=-1) * half
        total = scale * float(primitive.sum())
        self.largest = max(self.largest, abs(total))
        return [_Piece(left, right, scale, primitive.tolist(), total)]

    def _panel(self, index: int) -> tuple[list[_Piece], list[Number], list[Number]]:
        """A panel's pieces, and the sums of those before and after each cut."""
        if index not in self.panels:
            pieces = self._fit(index * _WIDTH, (index + 1) * _WIDTH)
            before, after = [mp.mpf(0)], [mp.mpf(0)]
            for first, last in zip(pieces, reversed(pieces), strict=True):
                before.append(before[-1] + first.total)
                after.append(after[-1] + last.total)
            self.panels[index] = pieces, before, after[::-1]
        return self.panels[index]

    def _total(self, index: int) -> Number:
        return self._panel(index)[1][-1]

    def _beyond(self, index: int, side: int) -> Number:
        """The sum of the panels from `index` to one end. A power law there is a geometric series."""
        if (index, side) in self.sums:
            return self.sums[index, side]
        if index * side < _SURE_PANELS:
            total = self._total(index)
            self.sums[index, side] = total + self._beyond(index + side, side)
            return self.sums[index, side]
        total, estimate, ratio = self._total(index), mp.nan, mp.nan
        for step in range(index + side, side * _LAST_PANEL, side):
            last, this = self._total(step - side), self._total(step)
            total += this
            ratio = this / last if last else mp.mpf(0)
            earlier, estimate = (
                estimate,
                total + this * ratio / (1 - ratio) if ratio < 0.9999 else mp.nan,
            )
            weight = self.largest if self.outermost else abs(total)
            if abs(this) <= 1e-17 * weight or abs(estimate - earlier) < self.tolerance * weight:
                self.sums[index, side] = total if abs(this) <= 1e-17 * weight else estimate
                return self.sums[index, side]
            if ratio > 1e9:
                break
        if ratio >= 0.9999:
            return mp.inf * mp.sign(total)
        raise DerivationError("The integral converges too slowly at an end to be evaluated.")

    def _in_panel(self, x: Number) -> tuple[int, Number, Number]:
        """The panel that holds x, and the parts of it that lie below and above x."""
        place = self._place(x)
        index = math.floor(place / _WIDTH)
        pieces, before, after = self._panel(index)
        at = max(bisect.bisect_right(pieces, place, key=lambda piece: piece.left) - 1, 0)
        part = pieces[at].up_to(place)
        return index, before[at] + part, pieces[at].total - part + after[at + 1]

    def from_end(self, x: Number, side: int) -> Number:
        index, below, above = self._in_panel(x)
        return (below if side < 0 else above) + self._beyond(index + side, side)

    def from_middle(self, x: Number) -> Number:
        index, below, above = self._in_panel(x)
        if index >= 0:
            return below + mp.fsum(map(self._total, range(index)))
        return -above - mp.fsum(map(self._total, range(index + 1, 0)))

    def whole(self) -> Number:
        return self._beyond(0, 1) + self._beyond(-1, -1)


def _is_tame(values: list[Number], error: float) -> bool:
    """Whether no narrow peak can hide between the nodes."""
    sizes = [abs(value) for value in values]
    return error < 1e-3 or max(sizes) in (sizes[0], sizes[-1])


def _outermost_integrals(expression: sp.Basic) -> list[sp.Integral]:
    if isinstance(expression, sp.Integral):
        return [expression]
    return list(dict.fromkeys(i for part in expression.args for i in _outermost_integrals(part)))


def _depth(expression: sp.Expr) -> int:
    return max((1 + _depth(i.function) for i in _outermost_integrals(expression)), default=0)
