"""The workloads, each written once as data from which every contestant builds its own model."""

from dataclasses import dataclass, field

import numpy as np

import symderiv as sd


@dataclass(frozen=True)
class Network:
    """Mass action. A reaction is (k, reactants, products); 2 A has the rate k A (A - 1)."""

    name: str
    reactions: list[tuple[float, list[str], list[str]]]
    initial: dict[str, int]
    times: np.ndarray
    watched: str
    paths: int

    def model(self):
        lines = [
            f"{' + '.join(left) or 0} -> {' + '.join(right) or 0} @ k{i}"
            for i, (_, left, right) in enumerate(self.reactions)
        ]
        constants = {f"k{i}": constant for i, (constant, _, _) in enumerate(self.reactions)}
        return sd.reactions(lines, parameters=constants, initial=self.initial)


@dataclass(frozen=True)
class Diffusion:
    """`coefficients(x, xp)` gives drift and noise in the array library xp, states along axis 0."""

    name: str
    sde: sd.SDE
    coefficients: object
    times: np.ndarray
    watched: str
    paths: int
    dt: float = 0.01
    initial: dict[str, float] = field(init=False)

    def __post_init__(self):
        object.__setattr__(self, "initial", {k: float(v) for k, v in self.sde.initial.items()})

    def model(self):
        return self.sde


class Logistic(Network):
    def model(self):
        rates = {"n": ("lambda*n", "(mu + (lambda - mu)*n/K)*n")}
        values = {"lambda": 2, "mu": 1, "K": 1000}
        return sd.birth_death(rates, size="K", parameters=values, initial=self.initial)


# Death at n + n^2/1000 is 1.001 n + n (n - 1)/1000 in mass action.
LOGISTIC = Logistic(
    "logistic",
    [(2.0, ["n"], ["n", "n"]), (1.001, ["n"], []), (0.001, ["n", "n"], ["n"])],
    {"n": 1000},
    np.linspace(0, 10, 101),
    "n",
    8192,
)
SIR = Network(
    "SIR",
    [(1e-4, ["S", "I"], ["I", "I"]), (0.01, ["I"], ["R"])],
    {"S": 999, "I": 10, "R": 0},
    np.linspace(0, 250, 101),
    "I",
    100_000,
)
# The circadian oscillator of Vilar, Kueh, Barkai and Leibler (2002).
VILAR = Network(
    "Vilar oscillator",
    [
        (1.0, ["Da", "A"], ["Dpa"]),
        (1.0, ["Dr", "A"], ["Dpr"]),
        (50.0, ["Dpa"], ["Da", "A"]),
        (100.0, ["Dpr"], ["Dr", "A"]),
        (50.0, ["Da"], ["Da", "Ma"]),
        (0.01, ["Dr"], ["Dr", "Mr"]),
        (500.0, ["Dpa"], ["Dpa", "Ma"]),
        (50.0, ["Dpr"], ["Dpr", "Mr"]),
        (50.0, ["Ma"], ["Ma", "A"]),
        (5.0, ["Mr"], ["Mr", "R"]),
        (2.0, ["A", "R"], ["C"]),
        (1.0, ["C"], ["R"]),
        (1.0, ["A"], []),
        (0.2, ["R"], []),
        (10.0, ["Ma"], []),
        (0.5, ["Mr"], []),
    ],
    {"Da": 1, "A": 0, "Dpa": 0, "Dr": 1, "Dpr": 0, "Ma": 0, "Mr": 0, "R": 0, "C": 0},
    np.linspace(0, 200, 201),
    "R",
    512,
)


def _island(x, xp):
    return x * (0.1 - 0.002 * x) + 3.0, xp.sqrt(x)


ISLAND = Diffusion(
    "island SDE",
    sd.SDE(
        {"n": "n*(r - lambda*n) + m"},
        {"n": "sqrt(n)"},
        domain={"n": (0, None)},
        parameters={"r": 0.1, "lambda": 0.002, "m": 3},
        initial={"n": 20},
    ),
    _island,
    np.linspace(0, 40, 41),
    "n",
    65_536,
)

COMPETITION = 0.05 + 0.95 * np.eye(10)


def _community(x, xp):
    crowding = xp.asarray(COMPETITION) @ x
    return x * (1 - crowding), xp.sqrt(x * (3 + crowding) / 1000)


def _community_sde():
    """With all 100 coefficients as parameters, so that no contestant can use their pattern."""
    pairs = [(i, j) for i in range(10) for j in range(10)]
    crowding = [" + ".join(f"a_{i}_{j}*x{j}" for j in range(10)) for i in range(10)]
    return sd.SDE(
        {f"x{i}": f"x{i}*(1 - ({crowding[i]}))" for i in range(10)},
        {f"x{i}": f"sqrt(x{i}*(3 + {crowding[i]})/1000)" for i in range(10)},
        domain={f"x{i}": (0, None) for i in range(10)},
        parameters={f"a_{i}_{j}": COMPETITION[i, j] for i, j in pairs},
        initial={f"x{i}": 0.5 for i in range(10)},
    )


COMMUNITY = Diffusion(
    "ten-species SDE", _community_sde(), _community, np.linspace(0, 10, 11), "x0", 32_768
)


@dataclass(frozen=True)
class Hill:
    """A gene that represses itself, with a Hill exponent that is not whole."""

    name = "Hill rate"
    initial = {"n": 0}
    times = np.linspace(0, 50, 101)
    watched = "n"
    paths = 16_384

    def model(self):
        values = {"v": 400, "K": 100, "h": 2.5, "d": 1}
        rates = {"n": ("v/(1 + (n/K)^h)", "d*n")}
        return sd.birth_death(rates, parameters=values, initial=self.initial)


HILL = Hill()


def sparse_network(species=500):
    """1,000 reactions on a ring: conversion to the next species, and a catalysed way back."""
    names = [f"X{i}" for i in range(species)]
    reactions = []
    for i, name in enumerate(names):
        after, helper = names[(i + 1) % species], names[(i + 37) % species]
        reactions += [(1.0, [name], [after]), (0.01, [after, helper], [name, helper])]
    times = np.linspace(0, 10, 11)
    return Network("1,000 reactions", reactions, dict.fromkeys(names, 50), times, "X0", 16)
