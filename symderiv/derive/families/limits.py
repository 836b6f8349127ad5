"""How a family's rates behave when the size grows at fixed densities."""

import sympy as sp

from symderiv.derive.scaling import extensive_part
from symderiv.notation.cases import as_cases, as_piecewise
from symderiv.notation.indices import label_of
from symderiv.notation.sums import opened, outermost, rebuilt, summed
from symderiv.systems.family import Family
from symderiv.systems.jump import JumpProcess

# The powers of the size that a summand may grow with, the usual ones first.
_ORDERS = (1, 0, 2, -1, 3, -2, 4, sp.S.Half)


def extensive_rate(family: Family, rate: sp.Expr) -> sp.Expr | None:
    """`scaling.extensive_part`, for a rate with entries and sums. The number of types is fixed."""
    if family.size is None or rate == 0:
        return rate
    rate, size = rebuilt(rate), family.size
    masks, meanings = {}, {}
    scaled = [state for state in family.states if state.is_Symbol]
    for k, part in enumerate(outermost(rate)):
        letter = masks[part] = sp.Symbol(f"part {k}")
        meanings[letter] = part
        if isinstance(part, sp.Indexed):
            scaled += [letter] * (label_of(part) in family.labels)
        elif part.has(size, *family.labels):
            # A sum is as its leading part: a power of the size, times what stays fixed.
            body, index, count = opened(part)
            limits = ((n, extensive_rate(family, body * size ** (1 - n))) for n in _ORDERS)
            order, limit = next((pair for pair in limits if pair[1]), (0, None))
            if limit is None:
                return None
            masks[part] = letter * size**order
            meanings[letter] = summed(rebuilt(limit), index, count) / size
    frame = JumpProcess(states=tuple(scaled), reactions=(), size=size)
    limit = extensive_part(frame, as_piecewise(rate.xreplace(masks)))
    return None if limit is None else rebuilt(as_cases(limit).xreplace(meanings))
