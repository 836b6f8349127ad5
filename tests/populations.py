"""Itô's formula by brute force, and other independent checks for the tests of evolution."""

import random
from itertools import product

import sympy as sp

T = sp.Symbol("t")
LOTKA_VOLTERRA = {
    "n[i]": (
        "(lambda + sum(beta[i,j]*n[j], j)/K)*n[i]",
        "(mu + sum(delta[i,j]*n[j], j)/K)*n[i]",
    )
}


def point_for(*expressions):
    """A generic positive value for each name, the same in every call."""
    names = set().union(*(sp.S(e).free_symbols for e in expressions))
    return {s: sp.Float(random.Random(s.name).uniform(0.3, 3), 40) for s in names}


def same(left, right):
    left, right = sp.S(left), sp.S(right)
    point = point_for(left, right)
    a, b = (side.xreplace(point).evalf(40) for side in (left, right))
    return bool(abs(a - b) < 1e-25 * (1 + abs(a)))


def all_same(left, right):
    return all(same(a, b) for a, b in zip(left, right, strict=True))


def mean(counts, values):
    return sum(n * v for n, v in zip(counts, values, strict=True)) / sum(counts)


def cov(counts, left, right):
    products = [a * b for a, b in zip(left, right, strict=True)]
    return mean(counts, products) - mean(counts, left) * mean(counts, right)


def ito_drift(model, function):
    """The generator of the jumps, Taylor-expanded to second order."""
    drift, step = function.diff(T), sp.Dummy()
    for reaction in model.reactions:
        slope = function.xreplace({s: s + step * k for s, k in reaction.change.items()}).diff(step)
        drift += reaction.rate * (slope + slope.diff(step) / 2).xreplace({step: 0})
    return drift


def written(expression, **numbers):
    """A family's expression at given indices and numbers of types, in names such as beta_1_2."""
    if isinstance(expression, sp.Indexed):
        indices = [written(index, **numbers) for index in expression.indices]
        return sp.Symbol(("_" * (len(indices) > 1)).join(map(str, [expression.base, *indices])))
    if isinstance(expression, sp.Sum):
        names = [index.name for index, _, _ in expression.limits]
        spans = [range(1, written(last, **numbers) + 1) for _, _, last in expression.limits]
        choices = (numbers | dict(zip(names, values, strict=True)) for values in product(*spans))
        return sp.Add(*(written(expression.function, **choice) for choice in choices))
    if not expression.args:
        return sp.S(numbers[str(expression)]) if str(expression) in numbers else expression
    return expression.func(*(written(part, **numbers) for part in expression.args))
