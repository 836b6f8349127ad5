"""Check what a user hands to a constructor: states, defaults, starting values and domains."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import sympy as sp

from symderiv.errors import ModelError, unknown
from symderiv.notation.names import TIME, match_name, name_of, symbol
from symderiv.notation.parser import parse
from symderiv.systems.result import Frozen
from symderiv.systems.system import Bounds, System

MAX_STATES = 10_000
S = TypeVar("S", bound=System)


def mapping(value: object, what: str, example: str) -> Mapping[Any, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ModelError(f"{what} must be a dict such as {example}, but is {value!r:.80}.")
    return value


def read_states(keys: Iterable[object]) -> tuple[sp.Symbol, ...]:
    states = tuple(symbol(key, "state") for key in keys)
    if not 0 < len(states) <= MAX_STATES:
        raise ModelError(f"A model has 1 to {MAX_STATES:,} states, but this has {len(states):,}.")
    if len(set(states)) < len(states):
        twice = next(state for state in states if states.count(state) > 1)
        raise ModelError(f"The state {twice} is given twice.")
    return states


def by_state(values: object, states: Iterable[sp.Symbol], what: str) -> dict[sp.Symbol, Any]:
    names = [state.name for state in states]
    result = {}
    for key, value in mapping(values, what, f"{{{names[0]!r}: ...}}").items():
        name = match_name(key, names)
        if name is None:
            raise ModelError(f"In {what}: {unknown('state', key, names)}")
        result[sp.Symbol(name)] = value
    return result


def read_size(size: object, states: Iterable[sp.Symbol]) -> sp.Symbol | None:
    if size is None:
        return None
    name = symbol(size, "name for the size")
    if name in states:
        raise ModelError(f"The size {name} is also a state. The size must be a parameter.")
    return name


def read_domain(domain: object, states: tuple[sp.Symbol, ...]) -> Frozen[sp.Symbol, Bounds]:
    result = {}
    for state, pair in by_state(domain, states, "domain").items():
        where = f"the domain of {state}"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ModelError(f"In {where}: expected (lower, upper), with None for no bound.")
        lower, upper = _bound(pair[0], -sp.oo, where), _bound(pair[1], sp.oo, where)
        if (upper - lower).is_nonpositive:
            raise ModelError(f"In {where}: the lower bound {lower} is not below {upper}.")
        if sp.Tuple(lower, upper).has(TIME, *states):
            raise ModelError(f"In {where}: a bound may hold parameters, but no state or time.")
        result[state] = (lower, upper)
    return Frozen(result)


def _bound(value: object, missing: sp.Expr, where: str) -> sp.Expr:
    if value is None:
        return missing
    if value in (sp.oo, -sp.oo) or (isinstance(value, float) and math.isinf(value)):
        return sp.S(value)
    return parse(value, where)


def declare(system: S, parameters: object, initial: object, positive: object, name: object) -> S:
    """The system with its default values, checked against its own names."""
    if not isinstance(name, str):
        raise ModelError(f"The model's name must be text, but is {name!r:.80}.")
    starts = {
        state.name: system.read(value, f"the initial value of {state}")
        for state, value in by_state(initial, system.states, "initial").items()
    }
    given = {
        name_of(key): system.read(value, f"the value of {key}")
        for key, value in mapping(parameters, "parameters", "{'K': 1000}").items()
    }
    for key, value in (*given.items(), *starts.items()):
        if value.has(*system.states):
            raise ModelError(f"The value of {key} holds a state. Write it into the rates instead.")
    used = {s.name for value in (*given.values(), *starts.values()) for s in value.free_symbols}
    known = [*system.parameter_names, *sorted(used - {TIME.name, *system.parameter_names})]

    def parameter(key: object, what: str) -> str:
        if (found := match_name(key, known)) is None:
            hint = " It is a state." if sp.Symbol(name_of(key)) in system.states else ""
            raise ModelError(f"In {what}: {unknown('parameter', key, known)}{hint}")
        return found

    if not isinstance(positive, Iterable):
        raise ModelError(f"positive must be a list of names, but is {positive!r:.80}.")
    listed = [positive] if isinstance(positive, str) else positive
    return system._with(
        name=name,
        defaults=Frozen({parameter(key, "parameters"): value for key, value in given.items()}),
        initial=Frozen(starts),
        positive=frozenset(parameter(key, "positive") for key in listed),
    )
