"""Events along the solution of an ODE, by the rules of SBML."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symderiv.codegen.numeric import numpy_function
from symderiv.errors import SimulationError
from symderiv.notation.names import TIME
from symderiv.solve.ode_steps import Step, describe_state
from symderiv.systems.system import System

MAX_CASCADE = 10_000
_PROBES = np.linspace(0, 1, 9)[1:]  # where in a step the triggers are looked at


@dataclass(frozen=True, eq=False)
class _Pending:
    due: float
    index: int
    values: np.ndarray | None  # None: computed when the event takes effect


class Events:
    """Finds when triggers turn true and carries out what is due. `begin` starts a run.

    A trigger is followed through the sign of lhs - rhs in each of its comparisons, so that
    `a < x and x < b` is seen however narrow the band is.
    """

    def __init__(self, system: System, p: np.ndarray) -> None:
        self.events, self.names = system.events, [state.name for state in system.states]

        def numeric(formulas: Sequence[sp.Basic]) -> Callable[[Any, np.ndarray], Any]:
            function = numpy_function([TIME, *system.states, *system.parameters], list(formulas))
            return lambda t, x: function(t, *x, *p)

        relations = [r for e in self.events for r in e.trigger.atoms(sp.core.relational.Relational)]
        relations = sorted(set(relations), key=sp.default_sort_key)
        signs = [sp.Symbol(f"sign{i}") for i in range(len(relations))]
        by_sign = {r: r.func(sign, 0) for r, sign in zip(relations, signs, strict=True)}
        truths = [sp.Piecewise((1, e.trigger.xreplace(by_sign)), (0, True)) for e in self.events]
        self._truths = numpy_function([TIME, *signs], truths)
        self._gaps = numeric([TIME, *(r.lhs - r.rhs for r in relations)])
        self._delays = numeric([event.delay for event in self.events])
        self._values = [numeric([TIME, *event.assignments.values()]) for event in self.events]
        self._targets = [[system.states.index(s) for s in e.assignments] for e in self.events]

    def begin(self) -> None:
        self._pending: list[_Pending] = []
        self._held = np.array([event.true_before_start for event in self.events])
        self._passed: np.ndarray | None = None

    @property
    def next_due(self) -> float:
        return min((entry.due for entry in self._pending), default=np.inf)

    def gaps(self, t: Any, x: np.ndarray) -> np.ndarray:
        """lhs - rhs of each comparison (rows), at one time or at many."""
        return np.array(np.broadcast_arrays(*self._gaps(t, x)), dtype=float)[1:]

    def first_change(self, step: Step) -> tuple[float, np.ndarray] | None:
        """The first time in a step at which a comparison changes sign, and the state there."""
        if step.end <= step.start:
            return None
        path = step.interpolant()
        early, late, jump = step.start, step.end, None
        for _ in range(40):  # each round keeps an eighth, down to neighbouring doubles
            times = np.concatenate([[early], early + (late - early) * _PROBES[:-1], [late]])
            states = path(times)
            if late == step.end:
                states[:, times == late] = step.state[:, None]
            gaps = self.gaps(times, states)
            changed = (_signs(gaps) != self._signs[:, None]).any(axis=0) & (times > early)
            if not changed.any():
                if jump is None:
                    return None
                changed = times == late
            first = int(np.argmax(changed))
            across = abs(gaps[:, first] - gaps[:, first - 1])
            jump = across if jump is None else jump
            early, late = times[first - 1], times[first]
            if np.nextafter(early, np.inf) >= late:
                break
        # An equality holds for an instant where a gap runs through zero, but not where it leaps.
        now = _signs(gaps[:, first])
        crossed = (now * self._signs == -1) & (across < 0.01 * jump)
        self._passed = np.where(crossed, 0.0, now)
        return float(late), states[:, first]

    def settle(self, t: float, x: np.ndarray) -> np.ndarray:
        """The state after all that happens at time t, in the order of the model's events."""
        if self._passed is not None:
            self._look(t, x, self._passed)
            self._passed = None
        for _ in range(MAX_CASCADE):
            self._look(t, x, _signs(self.gaps(t, x)))
            due = [entry for entry in self._pending if entry.due <= t]
            if not due:
                return x
            entry = min(due, key=lambda entry: entry.index)
            self._pending.remove(entry)
            values = self._evaluate(entry.index, t, x) if entry.values is None else entry.values
            x = x.copy()
            x[self._targets[entry.index]] = values
        raise self._fault(entry.index, "and others set each other off without end", t, x)

    def _look(self, t: float, x: np.ndarray, signs: np.ndarray) -> None:
        holds = np.array(self._truths(t, *np.where(signs == 2, np.nan, signs)), dtype=bool)
        self._pending = [
            e for e in self._pending if holds[e.index] or self.events[e.index].persistent
        ]
        for index in np.flatnonzero(holds & ~self._held).tolist():
            delay = float(self._delays(t, x)[index])
            if not delay >= 0:
                raise self._fault(
                    index, f"has the delay {delay:.6g}, which must be 0 or more", t, x
                )
            early = self.events[index].values_from_trigger_time
            values = self._evaluate(index, t, x) if early else None
            self._pending.append(_Pending(t + delay, index, values))
        self._held, self._signs = holds, signs

    def _evaluate(self, index: int, t: float, x: np.ndarray) -> np.ndarray:
        values = np.array(self._values[index](t, x), dtype=float)[1:]
        if not np.isfinite(values).all():
            name = self.names[self._targets[index][int(np.argmin(np.isfinite(values)))]]
            raise self._fault(index, f"gives {name} a value that is not a finite number", t, x)
        return values

    def _fault(self, index: int, problem: str, t: float, x: np.ndarray) -> SimulationError:
        return SimulationError(
            f"At t = {t:.6g}, where {describe_state(self.names, x)}, the event "
            f"{self.events[index].name} {problem}. Check its formulas."
        )


def _signs(gaps: np.ndarray) -> np.ndarray:
    """-1, 0 or 1, and 2 for a gap without a value, so that it equals itself."""
    return np.where(np.isnan(gaps), 2.0, np.sign(gaps))
