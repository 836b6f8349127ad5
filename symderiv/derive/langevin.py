"""The diffusion approximation of a jump process."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy as sp

from symderiv.derive.checks import new_states, require
from symderiv.derive.kinds import for_every_kind
from symderiv.derive.scaling import extensive_part, scaling_fault
from symderiv.errors import DerivationError, warn
from symderiv.notation.algebra import assuming
from symderiv.notation.tidy import length, tidy
from symderiv.systems.declarations import by_state
from symderiv.systems.jump import JumpProcess, Reaction
from symderiv.systems.result import Frozen, Step
from symderiv.systems.sde import SDE
from symderiv.systems.system import NON_NEGATIVE

Direction = tuple[tuple[sp.Symbol, sp.Expr], ...]
Densities = Sequence[Any] | Mapping[Any, Any] | None


@for_every_kind
def langevin(model: JumpProcess, densities: Densities = None) -> SDE:
    """The Itô SDE with the drift and covariance of the jumps, in counts or in densities.

    `densities` names n/size for each state. Jumps along one direction, such as the births and
    deaths of a type, share a Wiener process.
    """
    require(model, (JumpProcess,), "langevin")
    model.refuse_events("The Langevin equation")
    faults = (
        [r for r in model.reactions if extensive_part(model, r.rate) is None]
        if model.size is not None and model.size.is_Symbol
        else []
    )
    notes = tuple(scaling_fault(model, reaction) for reaction in faults)
    for note in notes:
        warn(note)
    assumptions = [
        "Jumps are small beside the counts, so their third and higher moments are dropped."
    ]
    scale, swap = density_swap(model, densities)
    states = model.states if densities is None else tuple(value / scale for value in swap.values())
    if densities is not None:
        pairs = zip(states, model.states, strict=True)
        assumptions.append(f"Densities: {', '.join(f'{x} = {n}/{scale}' for x, n in pairs)}.")
    step = Step("Langevin equation", model, tuple(assumptions), ("Bhat 2023",))
    fields = model.handed_down(step)
    if densities is not None:
        fields = model.handed_down_as(
            step, {x: n / scale for x, n in zip(states, model.states, strict=True)}
        )
        fields["domain"] = Frozen(dict.fromkeys(states, NON_NEGATIVE))
        fields["outputs"] = Frozen({k: v.xreplace(swap) for k, v in model.outputs.items()})
        fields["constant"] = model.constant | {s.name for s in scale.free_symbols}

    def convert(expression: sp.Expr, power: int) -> sp.Expr:
        return in_densities(expression, power, scale, swap, states)

    flows = mean_flows(model.reactions)
    columns = [
        {state: convert(step, 0) * root for state, step in direction}
        for direction, variance in noise_directions(model.reactions, model.states).items()
        if (root := sp.sqrt(convert(variance, 2))) != 0
    ] or [{}]
    return SDE._of(
        **fields | {"notes": model.notes + notes},
        drift=sp.ImmutableMatrix([convert(flows[state], 1) for state in model.states]),
        noise=sp.ImmutableMatrix([[c.get(s, 0) for c in columns] for s in model.states]),
    )


def as_sde(system: JumpProcess | SDE, derivation: str) -> SDE:
    """An SDE as it is, and a jump process as its Langevin equation."""
    require(system, (JumpProcess, SDE), derivation)
    return langevin(system) if isinstance(system, JumpProcess) else system


def density_swap(model: JumpProcess, densities: Densities) -> tuple[sp.Expr, dict[Any, sp.Expr]]:
    """The size, and each count as size times its density. Without densities, 1 and nothing."""
    if densities is None:
        return sp.S.One, {}
    if model.size is None:
        raise DerivationError("Densities need a size. Declare one, as in size='K'.")
    if isinstance(densities, Mapping):
        named = by_state(densities, model.states, "densities")
        densities = [named[state] for state in model.states if state in named]
    names = [densities] if isinstance(densities, str | sp.Symbol) else list(densities)
    if len(names) != len(model.states):
        raise DerivationError(
            f"Got {len(names)} density name(s) for the states {model.states}. Give one for each."
        )
    symbols = new_states(model, names, "Choose another name for the density.")
    return model.size, {n: model.size * x for n, x in zip(model.states, symbols, strict=True)}


def in_densities(
    expression: sp.Expr, power: int, size: sp.Expr, swap: dict[Any, Any], states: Sequence[Any]
) -> sp.Expr:
    """expression/size^power, in densities and tidied."""
    if not swap:
        return tidy(expression, states)
    plain = expression.xreplace(swap) / size**power
    forms = [plain]
    if plain.has(sp.log) or any(not p.exp.is_Integer for p in plain.atoms(sp.Pow)):
        positive = {size, *states}
        forms.append(assuming(plain, positive, lambda e: sp.expand_log(sp.expand_power_base(e))))
    return min((tidy(form, states) for form in forms), key=length)


def mean_flows(reactions: Iterable[Reaction]) -> dict[sp.Symbol, sp.Expr]:
    """Each state's expected change per unit of time; 0 for a state that nothing moves."""
    parts = defaultdict(list)
    for reaction in reactions:
        for state in reaction.moved:
            parts[state].append(reaction.rate * reaction.jump_moment({state: 1}))
    return defaultdict(lambda: sp.S.Zero, {s: sp.Add(*terms) for s, terms in parts.items()})


def noise_directions(
    reactions: Iterable[Reaction], states: Sequence[sp.Symbol]
) -> dict[Direction, sp.Expr]:
    """Directions v with weights a, such that the covariance of the jumps is the sum of a v v'."""
    rank = {state: index for index, state in enumerate(states)}
    weights = defaultdict(list)
    for reaction in reactions:
        moved = sorted(reaction.moved, key=rank.__getitem__)
        if len(moved) == 1:
            weights[((moved[0], sp.S.One),)].append(
                reaction.rate * reaction.jump_moment({moved[0]: 2})
            )
        elif moved:
            means = [reaction.jump_moment({state: 1}) for state in moved]
            unit = 1 if reaction.bursts else math.gcd(*map(int, means))
            direction = tuple((s, mean / unit) for s, mean in zip(moved, means, strict=True))
            opposite = tuple((state, -step) for state, step in direction)
            weights[opposite if opposite in weights else direction].append(reaction.rate * unit**2)
            for state, law in reaction.bursts.items():
                weights[((state, sp.S.One),)].append(reaction.rate * (law.moment(2) - law.mean**2))
    return {direction: sp.Add(*parts) for direction, parts in weights.items()}
