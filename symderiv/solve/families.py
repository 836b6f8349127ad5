"""Run a family of types: write it out for its number of types, and run that."""

from collections.abc import Mapping
from functools import lru_cache

import sympy as sp
import xarray as xr

from symderiv.errors import ModelError
from symderiv.solve.inputs import InputError
from symderiv.solve.request import Request
from symderiv.solve.simulate import solver_for
from symderiv.systems.family import Family
from symderiv.systems.system import System


def run(family: Family, request: Request) -> xr.Dataset:
    """The number of types is the value of its parameter, or else the length of an array."""
    initial = request.initial if isinstance(request.initial, Mapping) else {}
    given = frozenset(map(family.known_name, [*request.parameters, *initial]))
    try:
        counts = family.counts(request.parameters, initial)
        system = _written_out(family, tuple(counts.items()), given)
    except ModelError as error:
        raise InputError(str(error)) from None
    parameters = {k: v for k, v in request.parameters.items() if sp.Symbol(str(k)) not in counts}
    result = solver_for(system).run(system, request.replace(parameters=parameters))
    return result.assign_attrs({count.name: int(n) for count, n in counts.items()} | result.attrs)


@lru_cache(maxsize=8)
def _written_out(
    family: Family, counts: tuple[tuple[sp.Symbol, sp.Expr], ...], given: frozenset[str | None]
) -> System:
    """Cached, since a sweep runs one family many times."""
    return family.written_out(dict(counts), given)
