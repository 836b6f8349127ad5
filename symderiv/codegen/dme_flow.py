"""Integrate C d(alpha*)/dt = B (alpha - alpha*) for one group of forces."""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import DOP853, Radau
from scipy.linalg import lapack, qr, solve_triangular

from symderiv.codegen.dme_breaks import pieces
from symderiv.codegen.dme_grid import Factor, Grid
from symderiv.codegen.dme_points import Failure, rows_of
from symderiv.codegen.dme_walls import Walls

ILL_CONDITIONED = 1e5
MOST_STEPS = 5_000  # between two jumps or turns of the forces
SINGULAR = (
    "C is singular to working precision: the observables cannot be told apart under this density. "
    "If it is very narrow, use sd.linear_noise or fewer forces"
)


class Group(NamedTuple):
    """Forces that act on no state of another group, with generated functions of (t, p)."""

    rows: tuple[int, ...]
    factors: tuple[Factor, ...]
    forces: Any
    switches: Any  # what flips where the forces jump; None if they are constant


class Flow:
    def __init__(self, group: Group, p: np.ndarray, visited: np.ndarray) -> None:
        """`visited` has a column for each set of forces at which B must be finite."""
        self.group, self.p, self.size = group, p, len(group.rows)
        place = {row: index for index, row in enumerate(group.rows)}
        self.parts, self.walls = [], Walls(self.size)
        for factor in group.factors:
            own = np.array([place[row] for row in factor.rows], int)
            weak = self.walls.add(factor, p, own, visited[own])
            self.parts.append((Grid(factor, p, weak), own))
        self.acting = [(grid, own) for grid, own in self.parts if len(own)]
        self.delicate = False

    def rates(self, target: np.ndarray, now: np.ndarray) -> np.ndarray:
        gap = target - now
        if len(self.acting) == 1:
            grid = self.acting[0][0]
            weights = [grid.weights(now)]
            C, flow, fresh = grid.covariance(weights[0]), grid.flow(weights[0], gap), grid.fresh
        else:
            weights = [grid.weights(now[own]) for grid, own in self.acting]
            C, flow = np.zeros((self.size, self.size)), np.zeros(self.size)
            for (grid, own), w in zip(self.acting, weights, strict=True):
                C[own[:, None], own] += grid.covariance(w)
                flow[own] += grid.flow(w, gap[own])
            fresh = any(grid.fresh for grid, _ in self.acting)
        if fresh:
            self.judge(C)
        if self.delicate:
            rates, divided = self.delicate_rates(weights, now, gap)
            return self.walls.restrain(now, rates, divided)
        factors, pivots, rates, singular = lapack.dgesv(C, flow)
        if singular:
            raise Failure(SINGULAR)
        return self.walls.restrain(now, rates, lambda b: lapack.dgetrs(factors, pivots, b)[0])

    def judge(self, C: np.ndarray) -> None:
        """Decide, whenever there are new nodes, whether C may be inverted as it stands."""
        squares = np.zeros((2, self.size))
        for grid, own in self.acting:
            squares[:, own] += grid.spreads**2
            grid.fresh = False
        self.spreads = np.sqrt(squares)
        self.walls.rescale(self.spreads[0])
        scaled = C / np.outer(self.spreads[1], self.spreads[0])
        *_, inverse, singular = lapack.dgesv(scaled, np.eye(self.size))
        self.delicate = bool(singular or not abs(inverse).max() < ILL_CONDITIONED)

    def delicate_rates(self, weights: Any, now: np.ndarray, gap: np.ndarray) -> Any:
        """The rates and b -> C^-1 b, without C, whose condition is the square of the tables' own.

        B gap = Cov(matched, (du/dt)/u), so the rates are the coefficients of a regression.
        """
        cuts = np.cumsum([0, *map(len, weights)])
        observables, matched = np.zeros((2, self.size, cuts[-1]))
        change, flow, rounding = np.zeros(cuts[-1]), np.zeros(self.size), np.zeros(self.size)
        for k, ((grid, own), w) in enumerate(zip(self.acting, weights, strict=True)):
            nodes = slice(cuts[k], cuts[k + 1])
            tables = grid.centred(w, now[own], gap[own])
            observables[own, nodes], matched[own, nodes] = tables[:2]
            rounding[own] += tables[3]
            if tables[2] is None:
                flow[own] += grid.flow(w, gap[own])
            else:
                change[nodes] = tables[2]
        basis, triangle = qr(matched.T, mode="economic", check_finite=False)
        projected = (observables @ basis).T
        independent = abs(np.diag(triangle)) > 1e-12 * self.spreads[1]
        *_, inverse, singular = lapack.dgesv(projected / rounding, np.eye(self.size))
        if singular or not independent.all() or not abs(inverse).max() < 1e-5:
            raise Failure(SINGULAR)

        def divided(b: np.ndarray) -> np.ndarray:
            return np.linalg.solve(
                projected, solve_triangular(triangle, b, trans="T", check_finite=False)
            )

        return np.linalg.solve(projected, change @ basis) + divided(flow), divided


def follow(group: Group, p: np.ndarray, times: np.ndarray, start: np.ndarray, rtol: float) -> Any:
    """The group's flow, and its effective forces (time, force)."""
    stretches = [(times[0], times[-1])]
    if group.switches is not None:
        stretches = pieces(times, lambda t: group.forces(t, p), lambda t: group.switches(t, p))
    corners = np.unique(stretches)
    visited = np.column_stack([start, rows_of(group.forces(corners, p), corners.shape)])
    if not np.isfinite(visited).all():
        raise Failure("a force is not a finite number at some time of the run")
    flow = Flow(group, p, visited)
    try:
        if any(grid.landscape.runs_away(start[own]) for grid, own in flow.parts):
            raise Failure("the density cannot be normalised")
        flow.rates(start, start)
    except Failure as error:
        raise Failure(f"under the initial forces {start.tolist()}, {error}") from None
    path = np.tile(start, (len(times), 1))
    for first, last in stretches:
        start = _advance(flow, first, last, start, times, path, rtol)
    return flow, path


def _advance(
    flow: Flow, first: float, last: float, y: np.ndarray, times: Any, path: Any, rtol: float
) -> np.ndarray:
    """Cross one stretch, and fill the rows of `path` from its start on."""
    group, refusals, calls = flow.group, [], []
    fixed = None if group.switches else np.array(group.forces(first, flow.p), float)

    def rates(t: float, now: np.ndarray) -> np.ndarray:
        if fixed is None:
            target = np.array(group.forces(np.float64(min(max(t, first), last)), flow.p), float)
        try:
            result = flow.rates(target if fixed is None else fixed, now)
        except Failure as error:  # the solver then tries a shorter step
            refusals.append(error)
            return np.full(len(now), np.nan)
        calls[:] = [*calls[-1:], (now, result)]
        return result

    def guarded(t: float, now: np.ndarray) -> np.ndarray:
        return rates(t, now) if np.isfinite(now.sum()) else now

    done = np.searchsorted(times, first, "right")
    path[np.searchsorted(times, first) :] = y
    if last - first <= 1e-14 * abs(last):
        return y
    # A force that is off by 1/spread changes the density by a factor of about e.
    options = {"rtol": rtol, "atol": rtol / flow.spreads[0]}
    solver, stiff = DOP853(guarded, first, y, last, **options), 0
    for _ in range(MOST_STEPS):
        try:
            solver.step()
        except ValueError:  # Radau met a refusal while it formed its Jacobian
            break
        if solver.status == "failed" or len(refusals) > 200:
            break
        flow.walls.record()
        if isinstance(solver, DOP853):  # its last two calls are at one time, so give a slope
            moved, changed = (
                np.linalg.norm((a - b) / options["atol"]) for a, b in zip(*calls, strict=True)
            )
            stiff = stiff + 1 if solver.step_size * changed >= 3 * moved else max(stiff - 1, 0)
        reached = np.searchsorted(times, solver.t, "right")
        if reached > done:
            path[done:reached] = solver.dense_output()(times[done:reached]).T
            if not np.isfinite(path[done:reached]).all():
                break
            done = reached
        if solver.status == "finished":
            path[done:] = solver.y
            return solver.y
        if stiff > 12 and last - solver.t > 200 * solver.step_size and not flow.delicate:
            solver, stiff = Radau(guarded, solver.t, solver.y, last, **options), 0
    reason = (
        refusals[-1] if refusals else "they change too abruptly to follow, as C is nearly singular"
    )
    forces = ", ".join(f"{force:.6g}" for force in solver.y[:12])
    raise Failure(f"at t = {solver.t:.6g} the effective forces reach ({forces}), where {reason}")


def statistics(grid: Grid, path: np.ndarray) -> dict[str, np.ndarray]:
    """Along a path of forces: log Z, E[observables], and the states' means and covariances.

    "span" has for each state an interval outside which there is never any probability.
    """
    rows, span = [], np.array([[np.inf], [-np.inf]])
    for forces in path:
        weights = grid.weights(forces)
        log_total = grid.log_total + np.log(grid.total) + (forces - grid.forces).dot(grid.centre)
        observables = grid.centre + grid.observables.dot(weights)
        mean = grid.x.dot(weights)
        away = grid.x - mean[:, None]
        weighted = away * weights
        covariance = weighted.dot(away.T)
        if grid.fresh or not rows:
            span = np.array(
                [np.minimum(span[0], grid.x.min(1)), np.maximum(span[1], grid.x.max(1))]
            )
            grid.fresh = False
        if ((weighted * away).dot(grid.outermost) > 1e-7 * covariance.diagonal()).any():
            mean, covariance = _heavy_tailed(grid, forces)
        rows.append((log_total, observables, mean, covariance))
    names = ("log_total", "observables", "mean", "covariance")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True), span=span.T)


def _heavy_tailed(grid: Grid, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments from nodes further out. One that diverges is infinite."""
    mean, covariance = np.full(grid.size, np.inf), np.full((grid.size, grid.size), np.inf)
    for power in (2, 1):
        try:
            weights = grid.build(forces, power)
        except Failure:
            continue
        mean = grid.x @ weights
        away = grid.x - mean[:, None]
        return mean, (away * weights) @ away.T if power == 2 else covariance
    return mean, covariance
