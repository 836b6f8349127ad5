"""Higher cumulants vanish."""

from symderiv.derive.moment_algebra import Closure

NORMAL = Closure(
    lambda word, known: 0,
    gives="cumulant",
    name="normal",
    assumption="Higher cumulants vanish, as in a normal distribution.",
    references=("Whittle 1957",),
    symmetric=True,
)
