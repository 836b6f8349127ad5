"""An SDE that keeps its demographic and its environmental noise apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp

from symderiv.errors import ModelError
from symderiv.notation.printers import Glyph
from symderiv.notation.rows import Line, Term, row
from symderiv.systems.result import Result
from symderiv.systems.sde import SDE


@dataclass(frozen=True, kw_only=True, repr=False, eq=False, init=False)
class EnvironmentalSDE(SDE):
    """The first `demographic_columns` of the noise are demographic, the rest environmental."""

    demographic_columns: int

    @property
    def demographic_covariance(self) -> sp.ImmutableMatrix:
        return self._with(noise=self.noise[:, : self.demographic_columns]).covariance

    @property
    def environmental_covariance(self) -> sp.ImmutableMatrix:
        return self._with(noise=self.noise[:, self.demographic_columns :]).covariance

    @property
    def demographic_variance(self) -> sp.Expr:
        """For one state: the part of Var[dY]/dt that comes from chance births and deaths."""
        return self._single(self.demographic_covariance, "demographic")

    @property
    def environmental_variance(self) -> sp.Expr:
        """For one state: the part of Var[dY]/dt that comes from the environment."""
        return self._single(self.environmental_covariance, "environmental")

    def _single(self, covariance: sp.ImmutableMatrix, kind: str) -> sp.Expr:
        if len(self.states) > 1:
            raise ModelError(f"With several states, use the matrix .{kind}_covariance.")
        return covariance[0]

    def noise_terms(self, coefficients: Sequence[sp.Expr]) -> list[Term]:
        return [
            replace(term, label="demographic" if k < self.demographic_columns else "environmental")
            for k, term in enumerate(super().noise_terms(coefficients))
        ]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BranchingProcess(Result):
    """The mean and variance of one individual's offspring, given the count and the environment."""

    count: sp.Symbol
    mean: sp.Expr
    variance: sp.Expr

    def display_states(self) -> Sequence[sp.Basic]:
        return (self.count,)

    def lines(self) -> list[Line]:
        return [
            row(Glyph("E[offspring]", r"\operatorname{E}[\mathrm{offspring}]"), self.mean),
            row(sp.Symbol("Var[offspring]"), self.variance),
        ]
