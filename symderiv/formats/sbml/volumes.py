"""Cancel the volumes that going from concentrations to amounts leaves in a formula."""

from collections.abc import Collection

import sympy as sp


def cancel_volumes(formula: sp.Expr, volumes: Collection[sp.Symbol]) -> sp.Expr:
    """V (a X/V + b Y/V) gives a X + b Y. Nothing else is rearranged."""
    if not (formula.is_Add or formula.is_Mul or formula.is_Pow) or not formula.has(*volumes):
        return formula
    formula = formula.func(*(cancel_volumes(part, volumes) for part in formula.args))
    for volume in sorted(formula.free_symbols.intersection(volumes), key=str):
        if formula.is_Add:
            powers = {_power_of(volume, term) for term in formula.args}
            if len(powers) == 1 and (common := volume ** powers.pop()) != 1:
                return common * cancel_volumes(_spread(1 / common, formula), volumes)
        elif formula.is_Mul and (outer := volume ** _power_of(volume, formula)) != 1:
            for factor in (factor for factor in formula.args if factor.is_Add):
                if (spread := _spread(outer, factor)).count(volume) <= factor.count(volume):
                    formula = formula / outer / factor * spread
                    break
    return formula


def _power_of(volume: sp.Symbol, term: sp.Expr) -> sp.Expr:
    return dict(factor.as_base_exp() for factor in sp.Mul.make_args(term)).get(volume, sp.S.Zero)


def _spread(factor: sp.Expr, total: sp.Expr) -> sp.Expr:
    return sp.Add(*(factor * term for term in total.args))
