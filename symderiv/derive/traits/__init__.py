"""Derivations for a quantitative trait, under the names that they have for listed types."""

from symderiv.derive.traits.equations import langevin, linear_noise, mean_field
from symderiv.derive.traits.forward import fokker_planck, kramers_moyal, master_equation
from symderiv.derive.traits.replicator import frequencies
from symderiv.derive.traits.selection import price
from symderiv.derive.traits.statistics import differential

__all__ = [
    "differential",
    "fokker_planck",
    "frequencies",
    "kramers_moyal",
    "langevin",
    "linear_noise",
    "master_equation",
    "mean_field",
    "price",
]
