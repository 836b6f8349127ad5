"""Moment equations of order 3 for Lotka-Volterra with 10 species and 120 symbolic parameters.

The peer is the plain SymPy loop: apply the generator to each monomial, `expand`, read the result
as a `Poly`, and put a symbol for each monomial. It leaves out the reactions that do not touch the
monomial. Times are CPU seconds, each in a fresh process, so that no cache is warm.

    python benchmarks/moments.py
"""

import math
import multiprocessing
import time
from itertools import combinations_with_replacement

import sympy as sp

import symderiv as sd

SPECIES, ORDER = 10, 3


def model(species=SPECIES):
    def rates(i):
        crowding = " + ".join(f"a{i}_{j}*n{j}" for j in range(species))
        return f"b{i}*n{i}", f"n{i}*(d{i} + {crowding})"

    return sd.birth_death({f"n{i}": rates(i) for i in range(species)})


def moment_symbol(states, powers):
    factors = (f"{s}" + f"^{k}" * (k > 1) for s, k in zip(states, powers, strict=True) if k)
    return sp.Symbol(f"E[{'*'.join(factors)}]") if any(powers) else 1


def plain_loop(process):
    states, equations = process.states, []
    for degree in range(1, ORDER + 1):
        for factors in combinations_with_replacement(states, degree):
            monomial = sp.Mul(*factors)
            change = sp.Add(
                *(
                    r.rate * (monomial.subs({s: s + k for s, k in r.change.items()}) - monomial)
                    for r in process.reactions
                    if monomial.has(*r.change)
                )
            )
            terms = sp.Poly(sp.expand(change), *states).terms()
            equations.append(sp.Add(*(c * moment_symbol(states, powers) for powers, c in terms)))
    return equations


def measure(closure):
    process, derive = model(), sd.moments
    start = time.process_time()
    if closure == "peer":
        equations = plain_loop(process)
    else:
        equations = list(derive(process, ORDER, closure).rhs)
    return time.process_time() - start, equations[::20] if closure in ("peer", None) else None


def master_equation():
    """Three independent counts whose joint distribution needs over a million states."""
    process = sd.birth_death({name: ("160", name) for name in "abc"})
    solve, start = sd.solve_master, time.process_time()
    result = solve(process, [0, 0.25], initial=dict.fromkeys("abc", 160), keep="moments")
    seconds, exact = time.process_time() - start, 160 * (1 - math.exp(-0.5))
    error = abs(result["Var[a]"][-1].item() / exact - 1)
    print(
        f"master equation on {result.attrs['states']:,} states: {seconds:.1f} s, lost "
        f"{result.attrs['lost']:.0e}, error of Var {error:.0e}"
    )


def main():
    closures = ["normal", "zero", "poisson", "log-normal", "gamma", "derivative-matching"]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        (peer, expected), (opened, found), *closed = pool.map(measure, ["peer", None, *closures], 1)
    assert all(sp.expand(a - b) == 0 for a, b in zip(expected, found, strict=True))
    print(f"{'plain SymPy loop, 285 equations':44}{peer:7.2f} s")
    print(f"{'open equations':44}{opened:7.2f} s  {peer / opened:5.1f} times as fast (goal 10)")
    for name, (seconds, _) in zip(closures, closed, strict=True):
        label = f"derived and closed, {name}"
        print(f"{label:44}{seconds:7.2f} s  {seconds / peer:5.2f} of the loop (goal 1)")
    process, start = model(), time.process_time()
    try:
        sd.moments(process, 12)
    except sd.DerivationError as error:
        print(f"refused in {time.process_time() - start:.3f} s: {error}")


if __name__ == "__main__":
    main()
    master_equation()
