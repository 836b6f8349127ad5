"""The normal closure, given that a gene is on (Soltani et al. 2015)."""

from symderiv.derive.closures.conditional import conditional
from symderiv.derive.closures.normal import NORMAL

CONDITIONAL_NORMAL = conditional(NORMAL, "conditional-normal")
