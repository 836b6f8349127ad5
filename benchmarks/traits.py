"""Trait simulators: time per event against a plain Numba loop, and cost and memory by size.

Run `python benchmarks/traits.py`. All runs use one thread, and compile before they are timed.
"""

import time
import tracemalloc

import numpy as np
from numba import njit

import symderiv as sd

CAPACITY, COMPETITION, STEP = 1.9, 0.7, 0.158
FELT = "exp(x^2/sigma_K^2)*integral(exp(-(x - y)^2/sigma_alpha^2)*phi(y), y)"
VARIANCE, TOTAL = 1.6, 2.72  # of the stationary cloud, so that the population stays level


def model(death):
    return sd.trait_model(
        birth=1,
        death=death,
        mutation=1,
        kernel="exp(-(x - y)^2/(2*s^2))/(s*sqrt(2*pi))",
        domain=(-6, 6),
        parameters={"sigma_K": CAPACITY, "sigma_alpha": COMPETITION, "s": STEP},
    )


LINEAR = model(FELT)
GENERAL = model(f"min({FELT}, 1e9)")  # the same rates, in a form that is not a sum over pairs


@njit(fastmath=True)
def plain_loop(founders, size, end, rng):
    """Gillespie's method, which updates what each individual feels once per event."""
    n = len(founders)
    x, felt, harsh = np.zeros(4 * n), np.zeros(4 * n), np.zeros(4 * n)
    x[:n], harsh[:n] = founders, np.exp(founders**2 / CAPACITY**2)
    for i in range(n):
        for j in range(n):
            felt[i] += np.exp(-((x[i] - x[j]) ** 2) / COMPETITION**2) / size
    t = 0.0
    while n > 0:
        deaths = 0.0
        for i in range(n):
            deaths += harsh[i] * felt[i]
        t += rng.standard_exponential() / (n + deaths)
        if t > end:
            break
        target = rng.random() * (n + deaths) - n
        if target < 0:
            trait, sign = x[int(-target) % n] + STEP * rng.standard_normal(), 1.0
        else:
            j = 0
            while j < n - 1 and target >= harsh[j] * felt[j]:
                j, target = j + 1, target - harsh[j] * felt[j]
            trait, sign, n = x[j], -1.0, n - 1
            x[j], felt[j], harsh[j] = x[n], felt[n], harsh[n]
        own = 1 / size
        for i in range(n):
            effect = np.exp(-((x[i] - trait) ** 2) / COMPETITION**2) / size
            felt[i] += sign * effect
            own += effect
        if sign > 0:
            x[n], felt[n], harsh[n] = trait, own, np.exp(trait**2 / CAPACITY**2)
            n += 1
    return n


def measure(work, repeats=2):
    """The least processor time, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def runner(system, size, initial, **options):
    def run(end):
        settings = {"seed": 1, "threads": 1, "progress": False} | options
        return sd.simulate(system, [0, end], {"K": size}, initial, **settings)

    run(1e-6)
    return run


def individuals(count):
    """Both sides are timed from the call, with their set-up. Events are 2 N per unit of time."""
    rng = np.random.default_rng(0)
    founders, size = rng.normal(0, VARIANCE**0.5, count), count / TOTAL
    end = 40.0 if count <= 1000 else 2.0
    plain_loop(founders[:10], size, 1e-6, rng)
    plain, left = measure(lambda: plain_loop(founders, size, end, rng))
    events = 2 * count * end
    print(f"{count:>7,} plain Numba loop {1e6 * plain / events:9.2f} {'':17} {left:>8,}")
    for name, system in (("sums over pairs", LINEAR), ("any rates", GENERAL)):
        run = runner(system, size, founders)
        seconds, result = measure(lambda run=run: run(end))
        print(
            f"{count:>7,} {name:16} {1e6 * seconds / events:9.2f} {plain / seconds:8.1f} "
            f"{peak_megabytes(lambda run=run: run(end / 20)):8.1f} {int(result['N'][0, -1]):>8,}"
        )
    run = runner(LINEAR, size, founders)
    long = 1e6 / count  # two million events, beside which the set-up vanishes
    print(f"{count:>7,} {'pairs, long run':16} {measure(lambda: run(long))[0] / 2:9.2f}")


def field(cells, end=50.0):
    start = {"phi": f"{TOTAL}*exp(-x^2/(2*{VARIANCE}))/sqrt(2*pi*{VARIANCE})"}
    run = runner(LINEAR, 1000, start, method="field", cells=cells)
    seconds, _ = measure(lambda: run(end))
    print(f"{cells:>7,} {1e3 * seconds / end:20.2f} {peak_megabytes(lambda: run(1.0)):8.1f}")


if __name__ == "__main__":
    print(
        f"{'N':>7} {'simulator':16} {'us/event':>9} {'speed-up':>8} {'peak MB':>8} {'final N':>8}"
    )
    for count in (1000, 10_000):
        individuals(count)
    print(f"\n{'cells':>7} {'ms per unit of time':>20} {'peak MB':>8}")
    for cells in (100, 1000):
        field(cells)
