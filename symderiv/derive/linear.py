"""Recognise an SDE that is linear in its states or their logarithms."""

from typing import NamedTuple, NoReturn

import sympy as sp

from symderiv.derive.rational import has_kink, shortest
from symderiv.errors import DerivationError
from symderiv.notation.algebra import derivative, is_zero
from symderiv.systems.sde import SDE

MAX_STATES = 200


class Linear(NamedTuple):
    """dX = (a X + c) dt + noise of covariance q, where X are the `coordinates`."""

    coordinates: sp.ImmutableMatrix
    a: sp.ImmutableMatrix
    c: sp.ImmutableMatrix
    q: sp.ImmutableMatrix


def linear_form(sde: SDE, derivation: str) -> Linear:
    """The coefficients, in the logarithm of each state whose noise or drift calls for that."""
    if len(sde.states) > MAX_STATES:
        raise DerivationError(f"{derivation} takes up to {MAX_STATES} states.")
    inside_logs = sp.Tuple(*sde.ito_drift.atoms(sp.log)).free_symbols
    stand_ins = [sp.Dummy(real=True) for _ in sde.states]
    coordinates, swap = [], {}
    for i, (state, new) in enumerate(zip(sde.states, stand_ins, strict=True)):
        variance, floor = sde.covariance[i, i], sde.bounds(state)[0]
        if floor.is_infinite or not is_zero(variance.subs(state, floor)):
            floor = sp.S.Zero
        per_head = variance == 0 and derivative(sde.ito_drift[i], state).has(*sde.states)
        is_log = state in inside_logs or variance.has(state) or per_head
        coordinates.append(sp.log(state - floor) if is_log else state)
        swap[state] = floor + sp.exp(new) if is_log else new
    zero = dict.fromkeys(stand_ins, sp.S.Zero)

    def refuse(fault: str) -> NoReturn:
        raise DerivationError(
            f"{derivation} needs a drift that is linear and a noise that is constant, in the "
            f"states or in their logarithms, but {fault} is not. sd.lamperti makes noise constant, "
            "and sd.moments and sd.solve_fokker_planck take any SDE."
        )

    def constant(entry: sp.Expr, fault: str) -> sp.Expr:
        if not all(is_zero(derivative(entry, new)) for new in entry.free_symbols & zero.keys()):
            refuse(fault)
        return shortest(entry.xreplace(zero))

    def converted(entry: sp.Expr, fault: str) -> sp.Expr:
        entry = entry.xreplace(swap).replace(
            lambda part: isinstance(part, sp.log) and part.has(*stand_ins),
            lambda call: sp.expand_log(sp.log(sp.factor(call.args[0])), force=True),
        )
        return refuse(fault) if has_kink(entry, stand_ins) else entry

    slopes = [derivative(own, state) for own, state in zip(coordinates, sde.states, strict=True)]
    a, c, q = [], [], []
    for i, state in enumerate(sde.states):
        fault = f"the noise of {state}"
        row = (slopes[i] * slope * sde.covariance[i, j] for j, slope in enumerate(slopes))
        q.append([constant(converted(entry, fault), fault) for entry in row])
    for state, own in zip(sde.states, coordinates, strict=True):
        fault = f"the drift of {state}"
        drift = converted(sde.generator(own), fault)
        a.append([constant(derivative(drift, new), fault) for new in stand_ins])
        c.append(shortest(drift.xreplace(zero)))
    return Linear(*map(sp.ImmutableMatrix, (coordinates, a, c, q)))
