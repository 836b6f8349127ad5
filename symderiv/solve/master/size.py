"""Foresee, from the linear noise approximation, that a master equation needs too many states."""

import warnings

import numpy as np
from scipy import integrate

from symderiv.errors import SimulationError
from symderiv.solve.master.chain import ALTERNATIVES, Chain

_MOST_EVALUATIONS = 4000
_MOST_STATES = 150


def refuse_large(chain: Chain, start: float, end: float, limit: int) -> None:
    if (count := states_needed(chain, start, end, limit)) > limit:
        raise SimulationError(
            f"The master equation would need {count:.1g} states or more, judging by the linear "
            f"noise approximation, and the limit is max_states={limit:,}. {ALTERNATIVES}"
        )


def states_needed(chain: Chain, start: float, end: float, limit: int) -> float:
    """An estimate that errs on the low side. The search ends once it is well past the limit."""
    count, free = len(chain.states), chain.free
    if not free or count > _MOST_STATES:
        return 1.0
    x = chain.start[:, 0].astype(float)
    highest = _upper_bounds(chain)
    evaluations = 0

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        mean, covariance = np.maximum(y[:count], 0), y[count:].reshape(count, count)
        shifts = 1e-6 * mean + 1e-6
        points = mean[:, None] + np.hstack([np.zeros((count, 1)), np.diag(shifts)])
        rates = chain.mean_field_rates(t, points)
        jumps = chain.mean_jumps(t, mean)
        drift = jumps @ rates
        spread = ((drift[:, 1:] - drift[:, :1]) / shifts) @ covariance
        return np.append(drift[:, 0], spread + spread.T + (jumps * rates[:, 0]) @ jumps.T)

    method = integrate.LSODA if count <= 12 else integrate.RK45
    largest, peak = 1.0, x
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # an estimate that fails only means that the run is tried
        solver = method(slope, start, np.append(x, np.zeros(count**2)), end, rtol=1e-4, atol=1e-4)
        while solver.status == "running" and evaluations < _MOST_EVALUATIONS:
            solver.step()
            if not np.isfinite(solver.y).all() or largest > 1000 * limit:
                break
            peak = np.maximum(peak, solver.y[:count])
            covariance = solver.y[count:].reshape(count, count)[np.ix_(free, free)]
            # Near a saddle or along a cycle the linear variance outgrows the true one.
            widths = np.minimum(_widths(covariance), np.minimum(highest, 2 * peak + 2)[free] + 1)
            largest = max(largest, float(np.prod(widths)))
    return largest


def _widths(covariance: np.ndarray) -> np.ndarray:
    """How many values each state takes, given the earlier ones."""
    rest, deviations = covariance.copy(), np.zeros(len(covariance))
    for i in range(len(rest)):
        if rest[i, i] > 1e-6:
            deviations[i] = np.sqrt(rest[i, i])
            rest -= np.outer(rest[:, i], rest[i]) / rest[i, i]
    # Any distribution needs exp(entropy) states, and a wide one needs its tails too.
    return np.asarray(np.maximum(1, deviations * np.interp(deviations, [0.5, 3], [4, 10])))


def _upper_bounds(chain: Chain) -> np.ndarray:
    highest, start = np.full(len(chain.states), np.inf), chain.start[:, 0]
    for law in chain.laws.values():
        weights = np.array([float(law.get(state, 0)) for state in chain.states])
        if (weights >= 0).all():
            inside = weights > 0
            highest[inside] = np.minimum(highest[inside], weights @ start / weights[inside])
    return highest
