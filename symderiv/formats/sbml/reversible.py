"""Split the net rate of a reversible reaction into its two directions."""

from collections.abc import Collection, Iterator

import sympy as sp

from symderiv.notation.algebra import generic_values, value_at


def directions(
    law: sp.Expr, consumed: Collection[sp.Symbol], produced: Collection[sp.Symbol]
) -> tuple[sp.Expr, sp.Expr] | None:
    """(forward, backward), if the law is their difference.

    Each direction must stop when a species that it uses up is gone. That tells the difference of
    the two directions from a factor such as 1 - f or A - 1.
    """
    for forward, backward in _differences(law, {*consumed, *produced}):
        if _stops(forward, consumed) and _stops(backward, produced):
            return forward, backward
    return None


def _differences(law: sp.Expr, species: set[sp.Symbol]) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Ways to write the law as a - b. Only sums are taken apart: k A (A - 1) stays whole."""
    if law.is_Add:
        plus = sp.Add(*(term for term in law.args if not term.as_coeff_Mul()[0].is_negative))
        if plus not in (0, law):
            yield plus, plus - law
        pairs = [pair for term in law.args if (pair := next(_differences(term, species), None))]
        if len(pairs) == len(law.args):  # parallel routes, each a difference
            yield sp.Add(*(a for a, _ in pairs)), sp.Add(*(b for _, b in pairs))
    elif law.is_Mul:
        for index, factor in enumerate(law.args):
            if not factor.is_Add or not factor.has(*species) or _counts_pairs(factor, law):
                continue
            rest = sp.Mul(*law.args[:index], *law.args[index + 1 :])
            for a, b in _differences(factor, species):
                negative = rest.as_coeff_Mul()[0].is_negative
                yield (-rest * b, -rest * a) if negative else (rest * a, rest * b)


def _counts_pairs(factor: sp.Expr, law: sp.Expr) -> bool:
    """Whether this is the A - 1 of A (A - 1)."""
    number, rest = factor.as_coeff_Add()
    return bool(number.is_Integer and number < 0 and rest.is_Symbol and rest in law.args)


def _stops(rate: sp.Expr, needed: Collection[sp.Symbol]) -> bool:
    point = generic_values(rate.free_symbols, 0)
    return all(value_at(rate, point | {species: sp.S.Zero}) == 0 for species in needed)
