"""Derivative matching, given that a gene is on (Soltani et al. 2015)."""

from symderiv.derive.closures.conditional import conditional
from symderiv.derive.closures.derivative_matching import DERIVATIVE_MATCHING

CONDITIONAL_DERIVATIVE_MATCHING = conditional(
    DERIVATIVE_MATCHING, "conditional-derivative-matching"
)
