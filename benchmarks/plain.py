"""What a careful user writes by hand in Numba or NumPy.

Each builder returns run(paths, seed), which gives an array (path, time, state).
"""

import numpy as np
from numba import njit
from workloads import COMMUNITY, COMPETITION, HILL, ISLAND, LOGISTIC, Diffusion

_DIRECT_METHOD = """
def direct_method(rng, paths, times, k):
    out = np.empty((paths, len(times), {count}), np.int64)
    for path in range(paths):
        {states} = {start}
        t, cursor = times[0], 0
        while True:
            {sums}
            t = t + rng.standard_exponential() / {total} if {total} > 0 else np.inf
            while cursor < len(times) and times[cursor] < t:
                {store}
                cursor += 1
            if cursor == len(times):
                break
            target = rng.random() * {total}
            {branches}
    return out
"""


def _rates_and_changes(workload):
    if workload.name == LOGISTIC.name:
        return ["k[0]*n", "(k[1] + k[2]*n)*n"], [{"n": 1}, {"n": -1}], [2.0, 1.0, 0.001]
    if workload.name == HILL.name:
        rates = ["k[0]/(1 + (n/k[1])**k[2])", "k[3]*n"]
        return rates, [{"n": 1}, {"n": -1}], [400.0, 100.0, 2.5, 1.0]
    rates, changes = [], []
    for i, (_, left, right) in enumerate(workload.reactions):
        rates.append("*".join([f"k[{i}]", *left]))
        net = {name: right.count(name) - left.count(name) for name in left + right}
        changes.append({name: step for name, step in net.items() if step})
    return rates, changes, [reaction[0] for reaction in workload.reactions]


def _numba_direct_method(workload):
    """The loop written out for this one model: states in local variables, an if for each event."""
    rates, changes, constants = _rates_and_changes(workload)
    names = list(workload.initial)
    branches = [
        ("else" if i == len(rates) - 1 else f"{'el' * bool(i)}if target < sum{i}")
        + ": "
        + "; ".join(f"{name} += {step}" for name, step in change.items())
        for i, change in enumerate(changes)
    ]
    source = _DIRECT_METHOD.format(
        count=len(names),
        states=", ".join(names),
        start=", ".join(str(float(value)) for value in workload.initial.values()),
        sums="; ".join(f"sum{i} = {f'sum{i - 1} + ' * bool(i)}{r}" for i, r in enumerate(rates)),
        total=f"sum{len(rates) - 1}",
        store="; ".join(f"out[path, cursor, {i}] = {name}" for i, name in enumerate(names)),
        branches="\n            ".join(branches),
    )
    scope = {"np": np}
    exec(source, scope)
    kernel, constants = njit(scope["direct_method"], error_model="numpy"), tuple(constants)
    return lambda paths, seed: kernel(np.random.default_rng(seed), paths, workload.times, constants)


@njit(fastmath=True, error_model="numpy")
def _island(rng, paths, outputs, steps, dt, r, crowding, m):
    out = np.empty((paths, outputs, 1))
    for path in range(paths):
        n = out[path, 0, 0] = 20.0
        for cursor in range(1, outputs):
            for _ in range(steps):
                n += (n * (r - crowding * n) + m) * dt + np.sqrt(n * dt) * rng.standard_normal()
                n = max(n, 0.0)
            out[path, cursor, 0] = n
    return out


@njit(fastmath=True, error_model="numpy")
def _community(rng, paths, outputs, steps, dt, competition):
    out, crowding = np.empty((paths, outputs, 10)), np.empty(10)
    for path in range(paths):
        x = np.full(10, 0.5)
        out[path, 0] = x
        for cursor in range(1, outputs):
            for _ in range(steps):
                for i in range(10):
                    total = 0.0
                    for j in range(10):
                        total += competition[i, j] * x[j]
                    crowding[i] = total
                for i in range(10):
                    spread = np.sqrt(x[i] * (3 + crowding[i]) * dt / 1000)
                    step = x[i] * (1 - crowding[i]) * dt + spread * rng.standard_normal()
                    x[i] = max(x[i] + step, 0.0)
            out[path, cursor] = x
    return out


def plain_numba(workload):
    if not isinstance(workload, Diffusion):
        return _numba_direct_method(workload)
    kernel, values = {
        ISLAND.name: (_island, (0.1, 0.002, 3.0)),
        COMMUNITY.name: (_community, (COMPETITION,)),
    }[workload.name]
    steps = round((workload.times[1] - workload.times[0]) / workload.dt)
    grid = (len(workload.times), steps, workload.dt)
    return lambda paths, seed: kernel(np.random.default_rng(seed), paths, *grid, *values)


def plain_numpy(workload):
    """All paths step together, in batches that fit the processor's cache."""
    batch = _numpy_euler if isinstance(workload, Diffusion) else _numpy_direct_method
    size = 8192 // len(workload.initial)

    def run(paths, seed):
        rng = np.random.default_rng(seed)
        counts = [min(size, paths - first) for first in range(0, paths, size)]
        return np.concatenate([batch(workload, rng, count) for count in counts])

    return run


def _numpy_euler(workload, rng, paths):
    dt, times = workload.dt, workload.times
    x = np.repeat(np.array([*workload.initial.values()])[:, None], paths, axis=1)
    out = [x]
    for _ in times[1:]:
        for _ in range(round((times[1] - times[0]) / dt)):
            drift, noise = workload.coefficients(x, np)
            x = np.maximum(x + drift * dt + noise * rng.normal(0, dt**0.5, x.shape), 0)
        out.append(x)
    return np.transpose(out, (2, 0, 1))


@np.errstate(divide="ignore")
def _numpy_direct_method(workload, rng, paths):
    formulas, changes, constants = _rates_and_changes(workload)
    names, times = list(workload.initial), workload.times
    rates = eval(f"lambda k, {', '.join(names)}: [{', '.join(formulas)}]")
    steps = np.array([[change.get(name, 0) for change in changes] for name in names], float)
    x = np.repeat(np.array([*workload.initial.values()], float)[:, None], paths, axis=1)
    out, grid = np.empty((paths, len(times), len(names))), np.append(times, np.inf)
    t, cursor = np.zeros(paths), np.zeros(paths, int)
    while cursor.min() < len(times):
        sums = rates(constants, *x)
        for i in range(1, len(sums)):
            sums[i] += sums[i - 1]
        t += rng.standard_exponential(paths) / sums[-1]
        while (due := np.flatnonzero(grid[cursor] < t)).size:
            out[due, cursor[due]] = x[:, due].T
            cursor[due] += 1
        target = rng.random(paths) * sums[-1]
        x += steps[:, sum(target > partial for partial in sums[:-1])] * (sums[-1] > 0)
    return out
