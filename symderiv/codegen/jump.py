"""The module of a jump process, with the kernel that suits it.

The choice depends on the model alone, so a seed gives the same paths however many are asked for.
"""

import math
from typing import Any

import sympy as sp

from symderiv.codegen.context import Context, refuse_options
from symderiv.codegen.guards import guarded, value_on
from symderiv.codegen.jump_tables import event_tables, leap_tables, network_tables
from symderiv.codegen.kernel import read_stop, render_kernel, stop_after_step
from symderiv.codegen.printer import python_code
from symderiv.errors import ModelError, unknown
from symderiv.notation.names import TIME
from symderiv.systems.jump import JumpProcess, Reaction

METHODS = ("exact", "tau-leap")
# Past this, lanes take long to compile, and most of their work is on rates that did not change.
MOST_REACTIONS_IN_LANES = 64


def source(
    system: JumpProcess,
    target: str,
    method: str = "exact",
    stop: Any = None,
    record: bool = False,
    **options: Any,
) -> str:
    refuse_options(options, ("method", "stop"))
    if method not in METHODS:
        raise ModelError(unknown("method for a jump process", method, METHODS))
    stop = read_stop(system, stop)
    context = Context(system, target, [] if stop is None else [stop])
    rates = [guarded(system, reaction.rate) for reaction in system.reactions] or [sp.S.Zero]
    parts = {
        "functions": {"rates": context.column(rates)},
        "reactions": [reaction.describe() for reaction in system.reactions] or ["none"],
        "changes": [
            {system.states.index(state): step for state, step in reaction.change.items()}
            for reaction in system.reactions
        ],
        "counts": [state not in system.real_states for state in system.states],
    }
    timed = any(part.has(TIME) for part in (*rates, *(event.trigger for event in system.events)))
    special = timed or system.events or system.has_bursts or record
    if method == "exact" and not special and len(rates) <= MOST_REACTIONS_IN_LANES:
        step = _lane_step(context, system, rates, stop)
        return render_kernel("jump_lanes.py.j2", context, stop, **parts, **step)
    parts |= network_tables(context, system, rates, timed, leaping=method == "tau-leap")
    if method == "exact":
        parts |= event_tables(context, system)
        return render_kernel("jump_exact.py.j2", context, stop, **parts, record=record)
    if system.events or record:
        what = "honour the model's events" if system.events else "record single events"
        raise ModelError(f"Tau-leaping cannot {what}. Use method='exact'.")
    parts |= leap_tables(context, system, timed)
    return render_kernel("jump_leaps.py.j2", context, stop, **parts, record=False)


def _lane_step(
    context: Context, system: JumpProcess, rates: list[sp.Expr], stop: sp.Basic | None
) -> dict[str, Any]:
    code = python_code(rates, context.names, "lanes")
    at_risk = {s for r in system.reactions for s in r.change if _may_go_negative(r, s)}
    return {
        "loads": context.loads([*rates, *([] if stop is None else [stop])], states=False),
        "names": [context.names[state] for state in system.states],
        "shared": code.lines,
        "rates": code.values,
        "jumps": _jumps(context, system),
        "unsure": [k for k, rate in enumerate(rates) if not _keeps_its_sign(rate, system)],
        "at_risk": [i for i, state in enumerate(system.states) if state in at_risk],
        "halting": stop_after_step(context, stop),
    }


def _jumps(context: Context, system: JumpProcess) -> list[str]:
    """Make the last reaction, then amend it to each earlier one that the target falls within."""
    changes = [reaction.change for reaction in system.reactions] or [{}]
    states = list(enumerate(system.states))
    lines = [
        f"new_{i} = {context.names[s]} + {float(changes[-1].get(s, 0))}".removesuffix(" + 0.0")
        for i, s in states
    ]
    for k in reversed(range(len(changes) - 1)):
        for i, state in states:
            if step := changes[k].get(state, 0) - changes[k + 1].get(state, 0):
                lines.append(
                    f"new_{i} = where(target <= sum_{k}, new_{i} + {float(step)}, new_{i})"
                )
    return [line.replace("+ -", "- ") for line in lines]


def _keeps_its_sign(rate: sp.Expr, system: JumpProcess) -> bool:
    """Whether it is a constant times a product like S I or n (n - 1), at whole counts."""
    _, varying = rate.as_independent(*system.states, as_Add=False)
    roots: dict[sp.Symbol, list[int]] = {}
    for factor in sp.Mul.make_args(varying) if varying.free_symbols else ():
        base, power = factor.as_base_exp()
        shift, state = base.as_coeff_Add()
        plain = state in system.states and state not in system.real_states
        if not (plain and power in (1, 2, 3) and shift.is_Integer and -8 <= shift <= 0):
            return False
        roots.setdefault(state, []).extend([-int(shift)] * int(power))
    return all(math.prod(n - root for root in own) >= 0 for own in roots.values() for n in range(9))


def _may_go_negative(reaction: Reaction, state: sp.Symbol) -> bool:
    """Whether the rate is not plainly zero at every count too low for the step."""
    too_low = range(-reaction.change[state])
    return len(too_low) > 8 or any(
        value_on(reaction.rate, {state: sp.Integer(count)}) != 0 for count in too_low
    )
