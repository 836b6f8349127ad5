"""Simulate the discrete Gompertz model."""

import numpy as np
import xarray as xr

from symderiv.errors import SimulationError
from symderiv.solve.generations import run_steps
from symderiv.solve.inputs import InputError, bind
from symderiv.solve.request import Request
from symderiv.systems.discrete_gompertz import DiscreteGompertz


def run(system: DiscreteGompertz, request: Request) -> xr.Dataset:
    bound = bind(system, request.parameters, request.initial)
    if bound.system.depends_on_time:
        raise InputError("The parameters of a discrete Gompertz model cannot depend on time.")
    offset, slopes, spread = (
        np.array(
            [[bound.number(entry, name) for entry in row] for row in getattr(system, name).tolist()]
        )
        for name in ("a", "B", "Sigma")
    )
    variances, axes = np.linalg.eigh(spread)
    step = bound.number(system.step, "the step")
    if variances[0] < -1e-10 * abs(variances).max() or step <= 0:
        raise InputError(
            f"At these values the step is {step:g} and Sigma's least eigenvalue {variances[0]:g}. "
            "The step must be positive, and Sigma a covariance."
        )
    noise = axes * np.sqrt(variances.clip(0))

    def advance(state: np.ndarray, time: float, random: np.random.Generator) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            after = offset + slopes @ state + noise @ random.standard_normal(state.shape)
        if not np.isfinite(after).all():
            raise SimulationError(
                f"The log abundances pass 1e308 after t = {time:g}: B has an eigenvalue above 1."
            )
        return after

    return run_steps(bound, request, bound.start(request.initial, request.times[0]), step, advance)
