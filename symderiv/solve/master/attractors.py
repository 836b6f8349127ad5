"""Look for a stable point of the drift outside a set of states: a peak that it may have missed."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import integrate

from symderiv.solve.master.chain import Chain
from symderiv.solve.master.space import Space

_MOST_DIRECTIONS = 12
_MOST_EVALUATIONS = 1500  # for each probe; one that circles or runs away ends here


def remote_attractor(space: Space) -> np.ndarray | None:
    """Where the drift comes to rest from some far state, if the set does not reach there."""
    chain = space.chain
    near = 1 + abs(chain.changes).max(initial=0)
    for probe in _far_states(space):
        rest = _resting_point(chain, probe)
        if rest is None or abs(space.counts - rest[:, None]).max(axis=0).min() <= near:
            continue
        if chain.rates(0.0, np.rint(rest)[:, None]).any():  # else the process ends there
            return rest
    return None


def _far_states(space: Space) -> Iterator[np.ndarray]:
    """The start, moved far along each jump that can happen. This keeps conserved totals."""
    chain, start = space.chain, space.chain.start[:, 0].astype(float)
    active = chain.rates(0.0, space.counts).any(axis=1)
    jumps = np.unique(chain.mean_jumps(0.0, start).T[active], axis=0)
    for jump in jumps[jumps.any(axis=1)][:_MOST_DIRECTIONS]:
        if (jump < 0).any():
            yield start + jump * 0.99 * np.min(start[jump < 0] / -jump[jump < 0])
        else:
            for scale in (3, 1000):
                yield start + jump / jump.max() * scale * (1 + space.counts.max())


def _resting_point(chain: Chain, start: np.ndarray) -> np.ndarray | None:
    def flows(y: np.ndarray) -> np.ndarray:
        point = np.maximum(y, 0)
        rates = chain.mean_field_rates(0.0, point[:, None])[:, 0]
        return np.asarray(chain.mean_jumps(0.0, point) * rates)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a probe that fails finds nothing
        solver = integrate.LSODA(lambda _, y: flows(y).sum(axis=1), 0, start, 1e30, rtol=1e-7)
        while solver.status == "running" and solver.nfev < _MOST_EVALUATIONS:
            if not abs(solver.y).max() < 1e15:
                break
            each = flows(solver.y)
            if (abs(each.sum(axis=1)) <= 1e-8 * abs(each).sum(axis=1) + 1e-14 * each.max()).all():
                return np.maximum(solver.y, 0)
            solver.step()
    return None
