"""Simulate Poisson offspring in a gamma environment."""

import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from symderiv.codegen.numeric import numpy_function
from symderiv.errors import SimulationError
from symderiv.notation.names import TIME
from symderiv.solve.generations import run_steps
from symderiv.solve.inputs import Bound, InputError, bind
from symderiv.solve.memory import check_fits
from symderiv.solve.request import Request, whole_number
from symderiv.systems.offspring import OffspringChain

MAX_COUNT = 1e15


def run(system: OffspringChain, request: Request) -> xr.Dataset:
    bound = bind(system, request.parameters, request.initial)
    start = bound.start(request.initial, request.times[0])
    if not (0 <= start[0] <= MAX_COUNT and start[0].is_integer()):
        raise InputError(
            f"{system.states[0]} must start at a whole number from 0 to 1e15, not {start[0]:g}."
        )

    def advance(state: np.ndarray, time: float, random: np.random.Generator) -> np.ndarray:
        alive = state > 0
        after = np.zeros_like(state)
        parents = state[alive]
        after[alive] = random.poisson(parents * _per_parent(bound, parents, time, random))
        return after

    return run_steps(bound, request, start.astype(np.int64), 1.0, advance)


def sample_offspring(
    chain: OffspringChain,
    parents: int,
    parameters: Mapping[Any, Any] | None = None,
    *,
    paths: int = 1,
    seed: int | None = None,
) -> xr.Dataset:
    """Draws from the joint law at t = 0: `offspring`, with the dimensions (path, parent)."""
    if not isinstance(chain, OffspringChain):
        raise SimulationError(
            f"sample_offspring takes the result of sd.offspring_chain, not {type(chain).__name__}."
        )
    count, paths = whole_number(parents, "parents", 1), whole_number(paths, "paths", 1)
    check_fits(16.0 * count * paths, "This sample", "Ask for fewer parents or paths.")
    seed = secrets.randbits(63) if seed is None else whole_number(seed, "seed", 0)
    bound, random = bind(chain, parameters), np.random.default_rng(seed)
    means = _per_parent(bound, np.full(paths, count), 0.0, random)
    offspring = random.poisson(means[:, None], (paths, count))
    return xr.Dataset(
        {"offspring": (("path", "parent"), offspring)},
        {"path": np.arange(paths), "parent": np.arange(1, count + 1)},
        bound.attrs | {"seed": seed, "method": "exact", "paths": paths},
    )


def _per_parent(
    bound: Bound[OffspringChain], parents: np.ndarray, time: float, random: np.random.Generator
) -> np.ndarray:
    """Each path's mean number of surviving offspring, in an environment of its own."""
    chain = bound.system
    (count,) = chain.states
    formulas = numpy_function((TIME, count, *chain.parameters), chain.dynamics())
    survival, shape, rate = values = formulas(time, parents, *bound.p)
    for name, value, valid in zip(
        ("survival", "shape", "rate"), values, (survival >= 0, shape > 0, rate > 0), strict=True
    ):
        for path in np.flatnonzero(~(valid & np.isfinite(value)))[:1]:
            raise SimulationError(
                f"The {name} is {value[path]:g} at {count} = {parents[path]}, t = {time:g}. Choose "
                "values, or guard the formula with max(), so that it is finite and not negative; "
                "the shape and the rate must be positive."
            )
    means = survival * random.gamma(shape, 1 / rate)
    if (parents * means > MAX_COUNT).any():
        raise SimulationError(
            f"The count {count} passes {MAX_COUNT:g} after t = {time:g}. Stop earlier, or let the "
            "survival fall with the count."
        )
    return means
