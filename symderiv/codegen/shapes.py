"""Group the formulas of a large network by shape, so that code grows with the shapes alone.

k1*A*B and k2*C*D share one line of code, and tables say where each finds its operands.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy as sp

from symderiv.codegen.context import Context
from symderiv.codegen.names import UNTIL
from symderiv.codegen.printer import STEPS, python_code
from symderiv.notation.names import TIME


class Shapes(NamedTuple):
    bodies: list[list[str]]  # for each shape, lines that set `value`
    shape: list[int]  # for each formula
    first_slot: list[int]  # for each formula
    slots: list[int]  # indices into x, p or `numbers`
    numbers: list[float]


class _Outline(NamedTuple):
    key: str
    leaves: list[sp.Basic]
    build: Any  # an iterator of operands to the expression


def by_shape(context: Context, expressions: Sequence[sp.Basic], table: str) -> Shapes:
    """`table` is the prefix under which the template stores the tables."""
    homes = {s: ("x", i) for i, s in enumerate(context.states)}
    homes |= {s: ("p", i) for i, s in enumerate(context.parameters)}
    result = Shapes([], [], [], [], [0.0])
    shapes: dict[str, int] = {}
    for expression in expressions:
        outline = _outline(sp.S(expression), homes, lift_numbers=True)
        if outline.key not in shapes:
            shapes[outline.key] = len(shapes)
            arrays = [homes.get(leaf, (f"{table}_NUMBERS",))[0] for leaf in outline.leaves]
            result.bodies.append(_body(outline, arrays, table))
        result.shape.append(shapes[outline.key])
        result.first_slot.append(len(result.slots))
        for leaf in outline.leaves:
            result.slots.append(homes[leaf][1] if leaf in homes else len(result.numbers))
            if leaf not in homes:
                result.numbers.append(float(leaf))
    return result


def _body(outline: _Outline, arrays: list[str], table: str) -> list[str]:
    operands = [sp.Symbol(f"a{i}") for i in range(len(arrays))]
    names = {TIME: "t", UNTIL: "until", **{operand: operand.name for operand in operands}}
    code = python_code([outline.build(iter(operands))], names, "lanes")
    loads = [f"a{i} = {array}[{table}_SLOTS[slot + {i}]]" for i, array in enumerate(arrays)]
    return [*loads, *code.lines, f"value = {code.values[0]}"]


def _outline(e: sp.Basic, homes: dict[sp.Symbol, Any], lift_numbers: bool) -> _Outline:
    if e in homes or (e.is_Number and e.is_finite and lift_numbers):
        return _Outline(homes[e][0] if e in homes else "#", [e], next)
    if not e.args:
        return _Outline(str(e), [], lambda _: e)
    lift_numbers = lift_numbers and not isinstance(e, STEPS)
    parts = [
        _outline(part, homes, lift_numbers and not (e.is_Pow and i == 1 and part.is_Number))
        for i, part in enumerate(e.args)
    ]
    if e.is_Add or e.is_Mul:
        parts.sort(key=lambda part: part.key)
    return _Outline(
        f"{type(e).__name__}({','.join(part.key for part in parts)})",
        [leaf for part in parts for leaf in part.leaves],
        lambda operands: e.func(*[part.build(operands) for part in parts]),
    )
