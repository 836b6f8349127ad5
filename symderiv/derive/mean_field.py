"""The deterministic limit."""

import sympy as sp

from symderiv.derive.checks import require
from symderiv.derive.kinds import for_every_kind
from symderiv.derive.scaling import extensive_part, scaling_fault
from symderiv.errors import DerivationError, warn
from symderiv.notation.algebra import is_zero
from symderiv.notation.printers import formula_text
from symderiv.notation.tidy import tidy
from symderiv.systems.jump import JumpProcess
from symderiv.systems.ode import ODE
from symderiv.systems.result import Step
from symderiv.systems.sde import SDE


@for_every_kind
def mean_field(model: JumpProcess | SDE | ODE) -> ODE:
    """The ODE that a large population follows, in counts.

    With a size K, each rate keeps the part that is proportional to K at fixed densities. Without
    one the rates are taken as they stand. An SDE loses its noise and its noise-induced terms.
    """
    require(model, (JumpProcess, SDE, ODE), "mean_field")
    if isinstance(model, ODE):
        return model
    if isinstance(model, SDE):
        return _without_noise(model)
    flows: dict[sp.Symbol, list[sp.Expr]] = {state: [] for state in model.states}
    notes = []
    for reaction in model.reactions:
        for state in reaction.moved:
            flow = reaction.rate * reaction.jump_moment({state: 1})
            limit = extensive_part(model, flow)
            if limit is None:
                raise DerivationError(scaling_fault(model, reaction))
            flows[state].append(limit)
            if limit != flow and _loses_a_process(flow, limit, model):
                notes.append(
                    f"The rate of {reaction.describe()}, {formula_text(reaction.rate, model.states)}"
                    f", does not scale with the size {model.size} in every term. Terms that grow "
                    f"more slowly than {model.size} vanish from the deterministic limit."
                )
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warn(note)
    assumption = (
        "Fluctuations are neglected and the rates are taken as they stand."
        if model.size is None
        else f"The size {model.size} tends to infinity at fixed densities."
    )
    step = Step("Deterministic limit", model, (assumption,), ("Bhat 2023",))
    return ODE._of(
        **model.handed_down(step) | {"notes": (*model.notes, *notes)},
        rhs=sp.ImmutableMatrix([tidy(sp.Add(*parts), model.states) for parts in flows.values()]),
        events=model.events,
    )


def _loses_a_process(flow: sp.Expr, limit: sp.Expr, model: JumpProcess) -> bool:
    """Whether a parameter, or the whole flow, is gone: more than the -1 of n (n - 1)."""
    lost = flow.free_symbols - limit.free_symbols - {model.size}
    at_zero = (flow - limit).xreplace(dict.fromkeys(model.states, sp.S.Zero))
    influx = at_zero.is_positive and not is_zero(flow - limit)
    return bool(limit == 0 or influx or (lost and not is_zero(flow - limit)))


def _without_noise(sde: SDE) -> ODE:
    source = sde.origin.source if sde.origin else None
    if isinstance(source, JumpProcess) and source.states == sde.states:
        return mean_field(source)
    drift = list(sde.drift)
    kept = [column for key, column in sde.terms.items() if not key.startswith("noise_induced")]
    for i in range(len(kept[0]) if kept else 0):
        drift[i] = sp.Add(*(column[i] for column in kept))
    assumption = "The noise is dropped" + (", with the terms that it induces." if kept else ".")
    step = Step("Deterministic limit", sde, (assumption,))
    return ODE._of(**sde.handed_down(step), rhs=sp.ImmutableMatrix(drift))
