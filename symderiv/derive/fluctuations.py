"""The linear SDE of the fluctuations about the deterministic path."""

from collections.abc import Sequence

import sympy as sp

from symderiv.derive.jump_moments import neat, random_states
from symderiv.derive.langevin import in_densities, noise_directions
from symderiv.derive.moment_rows import signed, times
from symderiv.derive.scaling import extensive_part, with_symbolic_size
from symderiv.notation.names import TIME, fresh_symbol
from symderiv.systems.jump import JumpProcess
from symderiv.systems.result import Frozen, Step
from symderiv.systems.sde import SDE


def fluctuation_sde(
    model: JumpProcess | SDE, flow: Sequence[sp.Expr], jacobian: sp.Matrix, readable: bool
) -> SDE:
    """dφ = A(φ) dt and dξ = J(φ) ξ dt + noise(φ) dW, where n = K φ + √K ξ, or φ + ξ without K."""
    taken = [*model.states, *model.parameter_names]
    path, deviations = (
        {state: fresh_symbol(f"{letter}_{state}", taken) for state in model.states}
        for letter in ("phi", "xi")
    )
    has_size = isinstance(model, JumpProcess) and model.size is not None
    size: sp.Expr = model.size if has_size else sp.S.One
    swap = {state: size * density for state, density in path.items()}
    densities = tuple(path.values())

    def convert(expression: sp.Expr, power: int) -> sp.Expr:
        if has_size and readable:
            return in_densities(expression, power, size, swap, densities)
        plain = expression.xreplace(swap) / size**power
        return neat(plain, densities) if readable else plain

    if isinstance(model, SDE):
        noise = model.noise.xreplace(swap).tolist()
    else:
        columns = []
        scaled, value = with_symbolic_size(model)
        for direction, variance in noise_directions(scaled.reactions, model.states).items():
            root = sp.sqrt(convert(sp.S(extensive_part(scaled, variance)).xreplace(value), 1))
            if root != 0:
                columns.append(
                    {
                        state: convert(sp.S(step).xreplace(value), 0) * root
                        for state, step in direction
                    }
                )
        noise = [[column.get(state, 0) for column in columns or [{}]] for state in model.states]
    random = random_states(model)
    moving = [i for i, state in enumerate(model.states) if state in random]
    linear = [
        sp.Add(
            *(
                times(signed(convert(jacobian[i, j], 0), densities), [deviations[model.states[j]]])
                for j in moving
            )
        )
        for i in moving
    ]
    start = {path[s]: s / size for s in model.states} | {deviations[s]: sp.S.Zero for s in random}
    counts = {
        s.name: swap[s] + sp.sqrt(size) * deviations[s] * int(s in random) for s in model.states
    }
    assumption = "The fluctuations are small, so that the rates are linear across them."
    step = Step("Fluctuation equation", model, (assumption,), ("Bhat 2023",))
    fields = model.handed_down_as(step, start)
    fields["outputs"] = Frozen(counts)
    fields["constant"] = model.constant | {s.name for s in sp.S(size).free_symbols - {TIME}}
    return SDE._of(
        **fields,
        drift=sp.ImmutableMatrix([*(convert(rate, 1) for rate in flow), *linear]),
        noise=sp.ImmutableMatrix([[0] * len(noise[0])] * len(flow) + [noise[i] for i in moving]),
    )
