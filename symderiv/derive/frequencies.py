"""The SDE of type frequencies and total count, with its forces named."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import sympy as sp

from symderiv.derive.checks import new_states, require
from symderiv.derive.kinds import for_every_kind
from symderiv.derive.langevin import langevin, mean_flows, noise_directions
from symderiv.errors import DerivationError
from symderiv.notation.names import latex_name
from symderiv.notation.printers import Glyph
from symderiv.notation.tidy import tidy
from symderiv.systems.jump import JumpProcess, Reaction
from symderiv.systems.result import Frozen, Step
from symderiv.systems.sde import SDE, Shorthand
from symderiv.systems.system import NON_NEGATIVE

_P, _N, _OWN, _ALL = sp.symbols("p N own all", cls=sp.Dummy)


@for_every_kind
def frequencies(model: JumpProcess, total: str = "N") -> SDE:
    """The SDE in p_<type> for all types but the last, then the total count.

    `.terms` splits the frequencies' drift into selection, noise-induced selection and, where the
    model declares mutation, mutation and noise-induced mutation.
    """
    require(model, (JumpProcess,), "frequencies")
    model.refuse_events("The frequency equation")
    types = model.states
    if len(types) < 2:
        raise DerivationError(f"Frequencies need two or more types, but there is only {types[0]}.")
    names = [*(f"p_{n}" for n in types[:-1]), total]
    *leading, count = states = new_states(model, names, "Rename it, or the total with total=.")
    shares = [*leading, 1 - sp.Add(*leading)]
    swap = {n: count * p for n, p in zip(types, shares, strict=True)}
    last = sp.Dummy("p")  # stands for the last frequency while rates are tidied
    loose = swap | {types[-1]: count * last}

    def converted(expression: sp.Expr) -> sp.Expr:
        return tidy(expression.xreplace(loose), [*states, last]).xreplace({last: shares[-1]})

    faithful = [r for r in model.reactions if r.kind != "mutation"]
    mutations = [r for r in model.reactions if r.kind == "mutation"]
    first, second = _quotient_rule()
    forces = {
        "selection": (first, mean_flows(faithful), "w"),
        "noise_induced_selection": (second, _covariances_with_total(faithful, types), "tau"),
    }
    if mutations:
        forces["mutation"] = (first, mean_flows(mutations), "")
        forces["noise_induced_mutation"] = (second, _covariances_with_total(mutations, types), "")

    terms, short_terms, definitions = {}, {}, []
    for key, (rule, flows, letter) in forces.items():
        if letter:
            rates = [converted(tidy(flows[n] / n, types)) for n in types]
            column = _selection(rule, rates, shares, count)
            glyphs = [
                Glyph(f"{letter}[{n}]", f"{latex_name(letter)}_{{{latex_name(n.name)}}}")
                for n in types
            ]
            mean = Glyph(f"mean({letter})", rf"\bar{{{latex_name(letter)}}}")
            short = [
                _apply(rule, p, g * p, mean, count, True)
                for p, g in zip(leading, glyphs, strict=False)
            ]
            definitions += [*zip(glyphs, rates, strict=True), (mean, _mean(glyphs, shares))]
        else:
            rates = [converted(flows[n] / count) for n in types]
            column = [
                tidy(_apply(rule, p, q, sp.Add(*rates), count), states)
                for p, q in zip(leading, rates, strict=False)
            ]
            short = column
        terms[key], short_terms[key] = sp.ImmutableMatrix(column), sp.ImmutableMatrix(short)

    columns = []
    for direction, variance in noise_directions(model.reactions, types).items():
        steps = {state: step.xreplace(swap) for state, step in direction}
        root, growth = sp.sqrt(converted(variance)), sp.Add(*steps.values())
        slopes = (steps.get(n, 0) - p * growth for n, p in zip(types, leading, strict=False))
        columns.append([*(sp.Mul(slope, root, 1 / count) for slope in slopes), growth * root])
    noise = sp.ImmutableMatrix(columns).T
    growth = converted(sp.Add(*mean_flows(model.reactions).values()))
    drift = [sp.Add(*(column[i] for column in terms.values())) for i in range(len(leading))]

    assumption = f"{count} is the total count, and is not zero; p is a type's share of it."
    step = Step("Frequency equation", langevin(model), (assumption,), ("Bhat 2023",))
    everyone = sp.Add(*types)
    start = {**{p: n / everyone for p, n in zip(leading, types, strict=False)}, count: everyone}
    domain = Frozen({**dict.fromkeys(leading, (sp.S.Zero, sp.S.One)), count: NON_NEGATIVE})
    return SDE._of(
        **model.handed_down_as(step, start) | {"domain": domain},
        drift=sp.ImmutableMatrix([*drift, growth]),
        noise=noise,
        terms=Frozen(terms),
        simplex=tuple(leading),
        shorthand=Shorthand(Frozen(short_terms), noise, tuple(definitions))
        if len(types) > 2
        else None,
    )


@cache
def _quotient_rule() -> tuple[sp.Expr, sp.Expr]:
    """The first- and second-order parts of Itô's formula for n/N.

    `own` and `all` are, per head of N, the drifts of n and N in the first part, and their
    covariances with N in the second. The variance of n does not enter.
    """
    n = sp.Dummy("n")
    pair = SDE._of(
        states=(n, _N),
        drift=sp.ImmutableMatrix([_OWN * _N, _ALL * _N]),
        noise=sp.ImmutableMatrix([_OWN * sp.sqrt(_N / _ALL), sp.sqrt(_N * _ALL)]),
    )
    vars(pair)["covariance"] = sp.ImmutableMatrix([[0, _OWN * _N], [_OWN * _N, _ALL * _N]])
    _, first, second = pair.generator_parts(n / _N)
    return sp.factor(first.subs(n, _P * _N)), sp.factor(second.subs(n, _P * _N))


def _apply(
    rule: sp.Expr,
    p: sp.Expr,
    own: sp.Expr,
    everyone: sp.Expr,
    count: sp.Expr,
    per_capita: bool = False,
) -> sp.Expr:
    weight = rule.diff(_OWN).xreplace({_N: count})
    if per_capita:
        return sp.Mul(weight, p, own / p - everyone)
    return rule.xreplace({_P: p, _OWN: own, _ALL: everyone, _N: count})


def _mean(values: Sequence[sp.Expr], shares: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(p * value for p, value in zip(shares, values, strict=True)))


def _selection(
    rule: sp.Expr, rates: list[sp.Expr], shares: list[sp.Expr], count: sp.Symbol
) -> list[sp.Expr]:
    """The rule for per-capita rates. What all types share cancels first."""
    states = [*shares[:-1], count]
    if len(rates) == 2:
        gap = tidy(rule.diff(_OWN).xreplace({_N: count}) * (rates[0] - rates[1]), states)
        return [sp.Mul(shares[0], shares[1], gap)]
    shared = sp.Add(*set.intersection(*(set(sp.Add.make_args(rate)) for rate in rates)))
    rates = [rate - shared for rate in rates]
    mean = _mean(rates, shares)
    return [
        _apply(rule, p, p * w, mean, count, True) for p, w in zip(shares[:-1], rates, strict=False)
    ]


def _covariances_with_total(
    reactions: Sequence[Reaction], types: Sequence[sp.Symbol]
) -> dict[sp.Symbol, sp.Expr]:
    """Cov(dn, dN)/dt for each type. For births and deaths it is their sum, the turnover."""
    totals: dict[sp.Symbol, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for direction, variance in noise_directions(reactions, types).items():
        growth = sp.Add(*(step for _, step in direction))
        for state, step in direction:
            totals[state] += variance * step * growth
    return totals
