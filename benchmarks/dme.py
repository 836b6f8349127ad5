"""Dynamic maximum entropy on the island model, and on 10 and 100 loci.

The peer is the same system written with SciPy's quad inside solve_ivp. It gets a finite range of
integration, and the fastest solver and tolerance that come within twice symderiv's error.
symderiv's time includes its Dataset, with the density at each time. Times are CPU seconds, warm.

    python benchmarks/dme.py
"""

import itertools
import math
import time
from functools import partial

import numpy as np
from scipy.integrate import quad, solve_ivp

import symderiv as sd

TIMES = np.linspace(0, 40, 41)
BEFORE = {"r": 0.05, "lambda": 0.005, "m": 1.0}
AFTER = {"r": 0.1, "lambda": 0.002, "m": 3.0}
POWERS = [(0, 0), (1, 0), (2, 0), (3, 0), (4, 0), (-1, 0), (0, 1), (1, 1), (2, 1), (0, 2)]


def timed(work, repeats=1):
    start = time.process_time()
    for _ in range(repeats):
        result = work()
    return (time.process_time() - start) / repeats, result


def expectations(forces, powers, rtol):
    """E[n^k log(n)^j] for each (k, j) after the first, which is (0, 0)."""
    r, crowding, m = map(float, forces)

    def integrand(n, k, j):
        return n ** (k + 2 * m - 1) * math.log(n) ** j * math.exp(n * (2 * r - crowding * n))

    totals = [quad(integrand, 0, 300, pair, epsabs=0, epsrel=rtol)[0] for pair in powers]
    return np.array(totals[1:]) / totals[0]


def peer(method, rtol):
    target = np.array(list(AFTER.values()))

    def rhs(t, forces):
        n, n2, n3, n4, inverse, log, n_log, n2_log, log2 = expectations(forces, POWERS, rtol)
        B = 2 * np.array([[n, -n2, 1], [-n2, n3, -n], [1, -n, inverse]])
        products = [
            [4 * n2, -2 * n3, 4 * n_log],
            [-2 * n3, n4, -2 * n2_log],
            [4 * n_log, -2 * n2_log, 4 * log2],
        ]
        A = np.array([2 * n, -n2, 2 * log])
        return np.linalg.solve(products - np.outer(A, A), B @ (target - forces))

    scale = np.array([0.03, 0.001, 1])
    path = solve_ivp(
        rhs, (0, 40), list(BEFORE.values()), method, TIMES, rtol=rtol, atol=rtol * scale
    )
    return np.array([expectations(forces, POWERS[:3], rtol)[0] for forces in path.y.T])


def island():
    sde = sd.SDE({"n": "n*(r - lambda*n) + m"}, {"n": "sqrt(n)"}, domain={"n": (0, None)})
    system = sd.dme(sde, forces=["r", "lambda", "m"])
    reference = peer("DOP853", 1e-12)
    methods = itertools.product(("RK45", "DOP853", "LSODA"), (1e-7, 1e-8, 1e-9, 1e-10))
    peers = {f"{method}, rtol {rtol:g}": partial(peer, method, rtol) for method, rtol in methods}
    trials = {name: timed(work) for name, work in peers.items()}
    misses = {name: abs(means / reference - 1).max() for name, (_, means) in trials.items()}
    for label, options in (("default", {}), ("rtol 1e-08", {"rtol": 1e-8})):
        work = partial(sd.simulate, system, TIMES, AFTER, BEFORE, **options)
        error = abs(work()["E[n]"].values / reference - 1).max()
        name = min((n for n in peers if misses[n] <= 2 * error), key=lambda n: trials[n][0])
        # In turns, so that both meet the same load.
        rounds = [(timed(work, 20)[0], timed(peers[name])[0]) for _ in range(5)]
        own, other = np.median(rounds, axis=0)
        print(f"island, symderiv, {label}: {1e3 * own:.1f} ms, error of E[n] {error:.1e}")
        print(f"island, quad in {name}: {1e3 * other:.0f} ms, error {misses[name]:.1e}")
        print(f"symderiv is {other / own:.0f} times as fast (the target is 30)")


def loci(count, shared):
    """Each locus has its own selection. Its mutation rates are its own too, unless `shared`."""
    tags = {k: "" if shared else k for k in range(1, count + 1)}
    sde = sd.SDE(
        {f"p{k}": f"s{k}*p{k}*(1 - p{k}) + u{j}*(1 - p{k}) - v{j}*p{k}" for k, j in tags.items()},
        {f"p{k}": f"sqrt(p{k}*(1 - p{k})/(2*N))" for k in tags},
    )
    after = {"N": 100} | {f"s{k}": 0.04 * k / count for k in tags}
    after |= {f"{rate}{j}": 0.01 for rate in "uv" for j in tags.values()}
    before = {f"s{k}": -0.01 for k in tags}
    deriving, system = timed(lambda: sd.dme(sde))
    first, _ = timed(lambda: sd.simulate(system, 5 * TIMES, after, before))
    warm, _ = timed(lambda: sd.simulate(system, 5 * TIMES, after, before))
    return deriving, first, warm


def main():
    island()
    print(f"\n{'loci':>5} {'mutation':>9} {'derive':>8} {'first run':>10} {'warm run':>9}")
    loci(2, False)
    for shared in (False, True):
        rows = {count: loci(count, shared) for count in (10, 100)}
        for count, (deriving, first, warm) in rows.items():
            kind = "shared" if shared else "own"
            print(f"{count:>5} {kind:>9} {deriving:>8.2f} {first:>10.2f} {warm:>9.2f}")
        ratios = np.divide(rows[100], rows[10])
        print(f"{'ratio':>15} {ratios[0]:>8.1f} {ratios[1]:>10.1f} {ratios[2]:>9.1f}")


if __name__ == "__main__":
    main()
