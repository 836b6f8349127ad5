"""Run a chain in discrete steps, for all paths at once."""

from collections.abc import Callable
from contextlib import closing

import numpy as np
import xarray as xr

from symderiv.codegen.numeric import numpy_function
from symderiv.errors import SimulationError, unknown
from symderiv.notation.names import TIME
from symderiv.solve.inputs import Bound
from symderiv.solve.memory import check_fits
from symderiv.solve.progress import Progress
from symderiv.solve.request import Request

MAX_STEPS = 100_000_000
# The states (one row each, a column per path) one step after the given time.
Advance = Callable[[np.ndarray, float, np.random.Generator], np.ndarray]


def run_steps(
    bound: Bound, request: Request, start: np.ndarray, step: float, advance: Advance
) -> xr.Dataset:
    request.allow_options()
    method = request.choose_method("exact")
    if request.keep not in ("paths", "moments"):
        raise SimulationError(unknown("keep for this system", request.keep, ["paths", "moments"]))
    system, times, paths = bound.system, request.times, request.paths
    steps = _step_numbers(request, step)
    copies = 3 * len(times) if request.keep == "paths" else 0
    check_fits(
        8.0 * len(start) * paths * (copies + 8),
        "This run",
        "Ask for fewer paths or times, or for keep='moments'.",
    )
    if request.keep == "moments" and paths < 2:
        raise SimulationError("keep='moments' needs at least 2 paths.")
    random = np.random.default_rng(request.seed)
    state, done, kept = np.repeat(start[:, None], paths, axis=1), 0, []
    with closing(Progress(paths, request.progress)) as progress:
        for target in steps:
            for number in range(done, target):
                state = advance(state, times[0] + number * step, random)
                progress.show(paths * number / steps[-1])
            done = target
            kept.append(state if request.keep == "paths" else _moments(state))
    table, names = np.stack(kept, axis=-1), [s.name for s in system.states]
    attrs = bound.attrs | {"seed": request.seed, "method": method, "paths": paths}
    if request.keep == "moments":
        variables = {f"E[{name}]": table[i, 0] for i, name in enumerate(names)}
        for i, j in zip(*np.triu_indices(len(names)), strict=True):
            label = f"Var[{names[i]}]" if i == j else f"Cov[{names[i]},{names[j]}]"
            variables[label] = table[i, j + 1]
        return xr.Dataset({k: ("time", v) for k, v in variables.items()}, {"time": times}, attrs)
    variables = dict(zip(names, table, strict=True))
    if system.outputs:
        outputs = numpy_function(
            (TIME, *system.states, *system.parameters), system.outputs.values()
        )
        variables |= dict(zip(system.outputs, outputs(times, *table, *bound.p), strict=True))
    coordinates = {"path": np.arange(paths), "time": times}
    return xr.Dataset({k: (("path", "time"), v) for k, v in variables.items()}, coordinates, attrs)


def _moments(state: np.ndarray) -> np.ndarray:
    """The means as a first column, beside the covariance matrix."""
    return np.column_stack([state.mean(axis=1), np.atleast_2d(np.cov(state))])


def _step_numbers(request: Request, step: float) -> list[int]:
    steps = (request.times - request.times[0]) / step
    if request.dt is not None or abs(steps - steps.round()).max() > 1e-6:
        raise SimulationError(
            f"This model moves in steps of {step:g}, so the times must lie whole steps apart, "
            "as in range(51), and dt does not apply."
        )
    if steps[-1] > MAX_STEPS:
        raise SimulationError(f"A run takes up to {MAX_STEPS:,} steps, but this has {steps[-1]:g}.")
    return [round(number) for number in steps]
