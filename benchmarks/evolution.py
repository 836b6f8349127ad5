"""Frequency and Price equations for 5 and for 50 Lotka-Volterra types.

Time should grow no faster than the result. Its size is counted in two ways: the characters that
it prints, in which fitness and means are defined once, and the names in its drift and noise.
The peer is Itô's formula written directly in SymPy. Times are CPU seconds.

    python benchmarks/evolution.py
"""

import gc
import time

import sympy as sp
from sympy.core.cache import clear_cache

import symderiv as sd

RATES = {
    "n[i]": (
        "(lambda + sum(beta[i,j]*n[j], j)/K)*n[i]",
        "(mu + sum(delta[i,j]*n[j], j)/K)*n[i]",
    )
}
DERIVATIONS = {
    "frequencies": sd.frequencies,
    "Price, a trait": lambda model: sd.price(model, "z[i]"),
    "Price, fitness": lambda model: sd.price(model, "fitness"),
}


def lotka_volterra(types, tag):
    """Each run has names of its own, so that none finds another's work in a cache."""
    rates = {
        state: [rate.replace("a[", f"a{tag}[") for rate in pair] for state, pair in RATES.items()
    }
    return sd.birth_death(rates, types=types, size="K")


def timed(work, *arguments):
    clear_cache()
    gc.collect()
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def names(result):
    sizes = {}

    def count(expression):
        if expression not in sizes:
            sizes[expression] = sum(map(count, expression.args)) or int(expression.is_Symbol)
        return sizes[expression]

    if isinstance(result, sd.SDE):
        return sum(map(count, [*result.drift, *result.noise]))
    return sum(
        count(e) for part in (result.mean, result.variance) for e in [part.drift, *part.noise]
    )


def plain_price(model):
    """Drift and noise of a trait's mean and variance, with no tidying and no named terms."""
    counts, values = model.states, sp.symbols(f"z1:{len(model.states) + 1}")
    mean = sum(n * z for n, z in zip(counts, values, strict=True)) / sum(counts)
    variance = sum(n * (z - mean) ** 2 for n, z in zip(counts, values, strict=True)) / sum(counts)
    results = []
    for function in (mean, variance):
        for n, birth, death in zip(counts, model.rates[::2], model.rates[1::2], strict=True):
            slope = function.diff(n)
            drift = (birth - death) * slope + (birth + death) * slope.diff(n) / 2
            results.append((drift, sp.sqrt(birth + death) * slope))
    return results


def main():
    for derive in DERIVATIONS.values():  # imports, and what is derived once in a process
        derive(lotka_volterra(2, "warm"))
    print(f"{'':16}{'types':>6}{'seconds':>9}{'characters':>12}{'names':>14}")
    for tag, (title, derive) in zip("abc", DERIVATIONS.items(), strict=True):
        rows = []
        for types in (5, 50, "m"):
            seconds, result = timed(derive, lotka_volterra(types, f"{tag}{'x' * len(rows)}"))
            rows.append((seconds, len(str(result)), 0 if types == "m" else names(result)))
            size = f"{rows[-1][2]:,}" if types != "m" else ""
            print(f"{title:16}{types:>6}{seconds:9.2f}{rows[-1][1]:12,}{size:>14}", flush=True)
        growth = [large / small for small, large in zip(rows[0], rows[1], strict=True)]
        print(f"{'  50 over 5':22}{growth[0]:8.0f}x{growth[1]:11.0f}x{growth[2]:13.0f}x")
    for types in (5, 10):
        ours, _ = timed(DERIVATIONS["Price, a trait"], lotka_volterra(types, "p" * types))
        peer, _ = timed(plain_price, lotka_volterra(types, "q"))
        print(f"Price, a trait, {types} types: plain SymPy takes {peer / ours:.1f} times as long")


if __name__ == "__main__":
    main()
