"""The moment closures, one to a file."""

from symderiv.derive.closures.conditional_derivative_matching import CONDITIONAL_DERIVATIVE_MATCHING
from symderiv.derive.closures.conditional_normal import CONDITIONAL_NORMAL
from symderiv.derive.closures.derivative_matching import DERIVATIVE_MATCHING
from symderiv.derive.closures.gamma import GAMMA
from symderiv.derive.closures.log_normal import LOG_NORMAL
from symderiv.derive.closures.normal import NORMAL
from symderiv.derive.closures.poisson import POISSON
from symderiv.derive.closures.zero import ZERO

CLOSURES = {
    closure.name: closure
    for closure in (
        ZERO,
        NORMAL,
        POISSON,
        LOG_NORMAL,
        GAMMA,
        DERIVATIVE_MATCHING,
        CONDITIONAL_NORMAL,
        CONDITIONAL_DERIVATIVE_MATCHING,
    )
}
