"""The replicator-mutator, Price and variance equations of a quantitative trait."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import sympy as sp

from symderiv.derive.traits.arrivals import total_gain
from symderiv.derive.traits.equations import (
    REFERENCES,
    Traits,
    derived,
    in_use,
    langevin,
    mean_field,
    model_of,
    name_for,
    noise_note,
)
from symderiv.derive.traits.forward import rate_names
from symderiv.derive.traits.statistics import FieldDifferential, derivative_at_x
from symderiv.errors import DerivationError
from symderiv.notation.functionals import (
    PHI,
    TraitIntegral,
    X,
    Y,
    anonymous,
    at,
    functional_derivative,
    integrate,
    partial,
)
from symderiv.notation.names import TIME, latex_name, symbol
from symderiv.notation.parser import Formula
from symderiv.notation.printers import Glyph
from symderiv.notation.rows import Line, Row, Term, where
from symderiv.notation.tidy import tidy
from symderiv.systems.field import FieldEquation, labelled, rate_of, white_noise
from symderiv.systems.result import Frozen, Result, Step
from symderiv.systems.trait import TraitModel

_GAP, _SPREAD = sp.Dummy("gap"), sp.Dummy("spread")  # f(x) less its mean, and its variance


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TraitPrice(Result):
    """How the mean and the variance of a quantity change within a population."""

    mean: FieldDifferential
    variance: FieldDifferential

    def display_states(self) -> Sequence[sp.Basic]:
        return self.mean.display_states()

    def lines(self) -> list[Line]:
        rows = [Row(rate_of(part.symbol), part.shown) for part in (self.mean, self.variance)]
        shared = dict(self.variance.definitions) | dict(self.mean.definitions)
        return [*rows, *where(list(shared.items()))]


def _statistics(quantity: sp.Expr, interval: Any) -> tuple[sp.Expr, sp.Expr]:
    """The mean and the variance of a function of x, as functionals of phi."""
    y = sp.Dummy("y")
    total, first, second = (
        integrate(at(quantity, y) ** power * PHI(y), y, interval) for power in range(3)
    )
    return first / total, second / total - (first / total) ** 2


@cache
def _ito_weights() -> list[tuple[sp.Expr, sp.Expr]]:
    """For the mean and the variance: n times the functional derivative, and n^2/2 the second.

    n is the total density, which then drops out.
    """
    f, (n, mean) = sp.Function("f"), sp.symbols("n mean", cls=sp.Dummy)
    sums = [n, n * mean, n * (_SPREAD + mean**2)]

    def in_moments(expression: sp.Expr) -> sp.Expr:
        powers = {i: sp.degree(i.function, f(i.variable)) for i in expression.atoms(TraitIntegral)}
        swaps = {integral: sums[power] for integral, power in powers.items()}
        return sp.expand(expression.xreplace(swaps).xreplace({f(Y): mean + _GAP}))

    weights = []
    for statistic in _statistics(f(X), (-sp.oo, sp.oo)):
        slope = functional_derivative(statistic, Y)
        weights.append(
            (in_moments(n * slope), in_moments(n**2 * functional_derivative(slope, Y) / 2))
        )
    return weights


class _Population:
    """Short names for the total count, the frequency and the rates per head."""

    def __init__(self, model: TraitModel, count: sp.Symbol) -> None:
        self.model, self.count = model, count
        self.p = name_for(model, "p", "q", "freq")
        self.rates = rate_names(model)
        self.fitness, self.turnover, self.gain_name = self.rates
        self.gain = self.gain_name if self.rates[self.gain_name] != 0 else sp.S.Zero
        self.noise = sp.sqrt((self.turnover * self.p + self.gain) / count)

    def forces(self) -> dict[str, tuple[int, sp.Expr]]:
        """Each force: which functional derivative it meets, and its flux per head."""
        forces = {
            "selection": (0, self.fitness * self.p),
            "noise_induced_selection": (1, self.turnover * self.p / self.count),
        }
        if self.gain != 0:
            forces["mutation"] = (0, self.gain)
            forces["noise_induced_mutation"] = (1, self.gain / self.count)
        return forces

    def in_frequencies(self, expression: sp.Expr) -> sp.Expr:
        scale = self.count / self.model.size
        swapped = expression.replace(PHI, lambda place: scale * self.p.func(place))
        swapped = swapped.replace(
            lambda part: isinstance(part, TraitIntegral),
            lambda part: integrate(part.function, part.variable, part.limits[0][1:]),
        )
        whole = lambda i: isinstance(i, TraitIntegral) and i.function == self.p.func(i.variable)  # noqa: E731
        return swapped.replace(whole, lambda _: sp.S.One)

    def definitions(self) -> dict[sp.Expr, sp.Expr]:
        fitness, turnover, gain = map(self.in_frequencies, self.rates.values())
        per_head = sp.Add(*(t * self.model.size / self.count for t in sp.Add.make_args(gain)))
        return {self.fitness: fitness, self.turnover: turnover, self.gain_name: per_head}

    def summed(self, weight: sp.Expr, flux: sp.Expr) -> sp.Expr:
        """The integral of weight * flux, by the kernel's moments where they settle it."""
        if flux.has(self.gain_name) and (gain := total_gain(self.model, weight)) is not None:
            weight, flux = self.in_frequencies(tidy(gain)), flux / self.gain_name * self.p
        integral = self.model.over_domain(weight * flux)
        return integral.xreplace({self.model.over_domain(self.p): 1})


def written_out(model: TraitModel, expression: sp.Expr, meaning: Mapping[Any, Any]) -> sp.Expr:
    """The expression with each short name replaced by its meaning, at whatever trait it stands."""
    expression = anonymous(expression)
    for name, value in meaning.items():
        if name.is_Symbol:
            expression = expression.xreplace({name: anonymous(value)})
        else:
            expression = expression.replace(name.func, lambda place, v=value: at(v, place))
    return model.named(expression)


def _bar(function: sp.Expr) -> Glyph:
    return Glyph(f"mean({function.name})", rf"\bar{{{latex_name(function.name)}}}")


def frequencies(system: Traits, total: str = "N") -> FieldEquation:
    """The SPDE of the frequency p(x) = phi(x)/integral(phi), and the SDE of the total count."""
    model = model_of(system, "frequencies")
    count = symbol(total, "name for the total")
    if count.name in (*model.parameter_names, "x", "y", "p", "phi"):
        raise DerivationError(f"The name {count} is in use. Rename it, or the total with total=.")
    them = _Population(model, count)
    p, xi = them.p, white_noise(model)
    # The mean of any f changes by the integral of c (f - mean f) flux, so p by c (flux - p sum).
    factors = [weight / _GAP for weight in _ito_weights()[0]]
    means = {
        _bar(rate): model.named(model.over_domain(rate * p))
        for rate in (them.fitness, them.turnover)
    }
    gain = model.named(them.summed(sp.S.One, them.gain)) if them.gain != 0 else sp.S.Zero
    sums = [bar * p for bar in means] + [gain * p] * 2
    short = {}
    for (key, (order, flux)), everyone in zip(them.forces().items(), sums, strict=False):
        own = flux * count**order
        gap = sp.Mul(own / p - everyone / p, p) if own.has(p) else own - everyone
        short[key] = sp.Mul(
            factors[order] / count**order, gap, evaluate=not gap.is_Add or not order
        )
    local = them.noise * xi
    noises = [local - p * model.named(model.over_domain(local))]
    noises.append(count * model.named(model.over_domain(local)))
    growth = count * (next(iter(means)) + gain)
    meaning = means | them.definitions()

    def full(expression: sp.Expr) -> sp.Expr:
        return written_out(model, expression, meaning)

    terms = {key: full(term) for key, term in short.items()}
    shown = [(*labelled(short), Term(noises[0])), (Term(growth), Term(noises[1]))]
    assumption = f"{count} is the total count, and is not zero; {p.name} is its density in x."
    result = derived(
        model,
        Step("Replicator-mutator equation", langevin(model), (assumption,), REFERENCES),
        states=(sp.Symbol(p.name), count),
        unknowns=(p, count),
        form="frequency",
        drift=sp.ImmutableMatrix([sp.Add(*terms.values()), full(growth)]),
        forcing=sp.ImmutableMatrix([full(noise) for noise in noises]),
        terms=Frozen(terms),
        shown=tuple(shown),
        definitions=in_use(meaning.items(), [t.expression for row in shown for t in row]),
        notes=(*model.notes, noise_note(model)),
    )
    return result if isinstance(system, TraitModel) or system.is_stochastic else mean_field(result)


def _feedback(model: TraitModel, quantity: sp.Expr, which: int) -> tuple[sp.Expr, ...]:
    """What a quantity's own dependence on time and phi adds: the drift's two orders, the slope."""
    inner = sp.Function("?inner")
    statistic = _statistics(quantity.replace(PHI, inner), model.interval)[which]
    slope, cross, bend = (
        derivative_at_x(model, statistic, *densities) if quantity.has(PHI) else sp.S.Zero
        for densities in ([inner], [inner, PHI], [inner, inner])
    )
    direct = partial(statistic, TIME) + model.over_domain(slope * (model.births - model.deaths))
    induced = model.over_domain((cross + bend / 2) * (model.births + model.deaths)) / model.size
    return tuple(model.named(part.replace(inner, PHI)) for part in (direct, induced, slope))


def _read_quantity(model: TraitModel, quantity: Any) -> sp.Expr:
    birth, death = model.rates["birth"], model.rates["death"]
    words = {"birth": birth, "death": death, "fitness": birth - death, "turnover": birth + death}
    if isinstance(quantity, Mapping):
        if [str(key) for key in quantity] != ["phi"]:
            raise DerivationError("For a trait model, give one formula in x: sd.price(model, 'x').")
        (quantity,) = quantity.values()
    if isinstance(quantity, str) and quantity in words:
        return words[quantity]
    value = model.functional(quantity, "the quantity")
    if Y in value.free_symbols:
        raise DerivationError("The quantity is a formula in x, but y stands outside any integral.")
    return value


def price(system: Traits, quantity: Formula | Mapping[Any, Formula] = "x") -> TraitPrice:
    """The mean and variance of a formula in x, t and integrals of phi, or of a named rate."""
    model = model_of(system, "price")
    noisy = isinstance(system, TraitModel) or system.is_stochastic
    value = _read_quantity(model, quantity)
    them = _Population(model, model.unused("N", "n"))
    f = X if value == X else name_for(model, "f", "g")
    mean = _bar(f)
    spread = Glyph(f"var({f.name})", rf"\sigma_{{{latex_name(f.name)}}}^2")
    density = model.named(model.over_domain(PHI(X)))
    names = {
        spread: model.over_domain((f - mean) ** 2 * them.p),
        mean: model.over_domain(f * them.p),
        **({} if f == X else {f: value}),
        **them.definitions(),
        them.p: model.size * PHI(X) / them.count,
        them.count: model.size * density,
    }
    per_density = dict(zip(them.rates, them.rates.values(), strict=True))
    per_density[them.gain_name] /= density
    meaning = names | per_density | {them.p: PHI(X) / density}
    source = langevin(model) if noisy else system
    assumption = "The population is not extinct, and the quantity has a finite variance in it."
    step = Step("Price equation", source, (assumption,), REFERENCES)
    notes = (*model.notes, *[noise_note(model)] * noisy)

    def equation(which: int, name: Glyph) -> FieldDifferential:
        weights = [w.xreplace({_GAP: f - mean, _SPREAD: spread}) for w in _ito_weights()[which]]
        short = {}
        for key, (order, flux) in them.forces().items():
            spelled = weights[order].xreplace({f: value})
            by_moments = "mutation" in key and total_gain(model, spelled) is not None
            if noisy or not order:
                weight = spelled if by_moments else weights[order]
                short[key] = -them.summed(-weight, flux) if order else them.summed(weight, flux)
        direct, induced, slope = _feedback(model, value, which)
        extra = {"feedback": direct, "noise_induced_feedback": induced if noisy else 0}
        short |= {key: term for key, term in extra.items() if term != 0}
        noise = (weights[0] + slope * them.count / model.size) * them.noise * int(noisy)
        terms = {key: written_out(model, term, meaning) for key, term in short.items()}
        shown = (*labelled(short), Term(model.over_domain(noise * white_noise(model))))
        return FieldDifferential(
            expression=written_out(model, name, meaning),
            system=source,
            drift=sp.Add(*terms.values()),
            noise=sp.ImmutableMatrix([written_out(model, noise, meaning)]),
            terms=Frozen(terms),
            symbol=name,
            shown=shown,
            definitions=in_use(names.items(), [name, *(term.expression for term in shown)]),
            origin=step,
            notes=notes,
        )

    return TraitPrice(
        mean=equation(0, mean), variance=equation(1, spread), origin=step, notes=notes
    )
