"""Where a set of states grows. This only guesses: the solvers check what is lost."""

import numpy as np

from symderiv.errors import SimulationError
from symderiv.solve.master.chain import ALTERNATIVES
from symderiv.solve.master.space import Space, keys_of, places

_LEAST_GROWTH = 200
_MARGIN = 1e-5  # growth ends where the flux is guessed to be this far below what is allowed


def grown(
    space: Space,
    weights: np.ndarray,
    times: np.ndarray,
    allowed: float,
    limit: int,
    keep: np.ndarray | None = None,
    span: float = np.inf,
) -> Space:
    """More states, beyond the jumps by which more than the `allowed` flux leaves.

    `weights` is the distribution that drives the flux, and `keep` marks the states to keep.
    States much further than a time `span` away are left for later.
    """
    outside, flux = space.exit_flux(weights, times)
    kept = space if keep is None else Space(space.chain, space.counts[:, keep], space.times)
    if not flux.any():
        return kept
    if kept.size >= limit:
        raise SimulationError(
            f"The master equation needs more than {limit:,} states, which is the limit. Raise "
            f"max_states= or tolerance=. {ALTERNATIVES}"
        )
    each = max(min(allowed / len(flux), 1e-3 * flux.max()), 1e-300)
    chosen = np.flatnonzero(
        flux >= min(np.sqrt(flux.max()) * np.sqrt(each), 1e3 * each, flux.max())
    )
    share = 1 if space.cross_section < 10 else 0.6 if kept.size < 300_000 else 0.35
    room = max(int(share * kept.size), _LEAST_GROWTH)
    promise = np.log(flux[chosen]) - np.log(each * _MARGIN)
    return _extended(kept, space.targets(outside[chosen]), promise, times, room, limit, span)


def surroundings(space: Space, times: np.ndarray, room: int, limit: int) -> Space:
    """The states within the fewest jumps, whatever their probability."""
    outside, flux = space.exit_flux(np.ones(space.size), times)
    first = space.targets(outside[flux > 0])
    return _extended(space, first, np.full(first.shape[1], np.inf), times, room, limit)


def _extended(
    space: Space,
    frontier: np.ndarray,
    promise: np.ndarray,
    times: np.ndarray,
    room: int,
    limit: int,
    span: float = np.inf,
) -> Space:
    """Add layer after layer, until there are `room` more states or no `promise` is left.

    A state's promise is the logarithm of its weight. Against the drift it falls as in detailed
    balance, by the ratio of the rates along and against a jump. It also falls with the time that
    a jump takes.
    """
    chain, moves = space.chain, list(space.chain.small_moves())
    jumps = np.array([jump for _, jump in moves]).reshape(-1, len(chain.states))
    mean_jumps = chain.mean_jumps(times[0], space.counts[:, 0])
    along = jumps @ mean_jumps
    seen: set[int] = set()
    layers, room = [space.counts], min(room, limit - space.size)

    def rates_at(counts: np.ndarray) -> np.ndarray:
        return np.asarray(np.max([chain.rates(t, counts) for t in times], axis=0))

    while frontier.size and len(seen) < room:
        best = np.argsort(-promise, kind="stable")
        keys, first = np.unique(keys_of(chain, frontier)[best], return_index=True)
        fresh = places(space.keys, keys) == space.size
        fresh[fresh] = [key not in seen for key in keys[fresh].tolist()]
        taken = best[np.sort(first[fresh])[: (room if seen else limit - space.size) - len(seen)]]
        frontier, promise = frontier[:, taken], promise[taken]
        seen.update(keys_of(chain, frontier).tolist())
        layers.append(frontier)
        if len(seen) >= room or not frontier.size:
            break
        rates = rates_at(frontier)
        forward, back = (np.maximum(sign * along, 0) @ rates + 1e-300 for sign in (1, -1))
        onward = promise + np.minimum(np.log(forward) - np.log(back), 0)
        onward -= np.log1p(1 / (span * forward + 1e-300))
        # Along a line a layer has a state or two, so there each jump is repeated many times.
        stride = max(1, room // (32 * len(taken))) if len(chain.free) == 1 else 1
        parts, promises = [], []
        for (index, jump), hope in zip(moves, onward, strict=True):
            going = (rates[index] > 0) & (hope > 0)
            starts, hope = frontier[:, going], hope[going]
            if stride > 1:
                ray = starts[:, :, None] + jump[:, None, None] * np.arange(stride)
                can = rates_at(ray.reshape(len(jump), -1))[index].reshape(-1, stride) > 0
                can = np.logical_and.accumulate(can, axis=1)
                starts, hope = ray[:, can], np.repeat(hope, can.sum(axis=1))
            parts.append(starts + jump[:, None])
            promises.append(hope)
        frontier, promise = np.hstack(parts), np.concatenate(promises)
    return Space(chain, np.hstack(layers), space.times)
