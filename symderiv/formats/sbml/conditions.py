"""Conditions that compare piecewise formulas.

SymPy multiplies such a condition out, branch by branch, which never ends for a schedule of some
dozen steps. Past a few branches the inner formulas are therefore written as arithmetic.
"""

import math

import sympy as sp

MAX_BRANCHES = 16


def without_long_folds(condition: sp.Basic) -> sp.Basic:
    """An equal condition that is safe to put into a Piecewise."""
    branches = math.prod(len(inner.args) for inner in condition.atoms(sp.Piecewise))
    if branches <= MAX_BRANCHES:
        return condition
    return condition.replace(lambda part: isinstance(part, sp.Piecewise), _as_arithmetic)


def _as_arithmetic(choice: sp.Piecewise) -> sp.Expr:
    terms, open_still = [], sp.S.One
    for value, condition in choice.args:
        holds = _indicator(condition)
        terms.append(open_still * holds * value)
        open_still *= 1 - holds
    return sp.Add(*terms)


def _indicator(condition: sp.Basic) -> sp.Expr:
    """1 where the condition holds, else 0."""
    if condition in (sp.true, sp.false):
        return sp.Integer(int(bool(condition)))
    if not condition.is_Relational:
        condition = condition.to_nnf(simplify=False)
    if isinstance(condition, sp.And):
        return sp.Mul(*map(_indicator, condition.args))
    if isinstance(condition, sp.Or):
        return 1 - sp.Mul(*(1 - _indicator(part) for part in condition.args))
    if condition.rel_op in ("==", "!="):
        differs = sp.sign(condition.lhs - condition.rhs) ** 2
        return differs if condition.rel_op == "!=" else 1 - differs
    rounded = sp.ceiling if "=" in condition.rel_op else sp.floor
    return rounded((1 + sp.sign(condition.gts - condition.lts)) / 2)
