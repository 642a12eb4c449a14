"""Deterministic runs with error control: CVODES for an ODE, IDAS with implicit blocks."""

import io
from collections.abc import Iterator
from contextlib import redirect_stderr
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ..arrays import Array
from ..codegen.calling import call_flat, call_rows
from ..codegen.functions import ModelFunctions, bounds_of
from ..errors import ComputationError, listing
from .roots import newton_step, solve_algebraics, total_jacobian
from .schedule import Schedule
from .start import Start

_MOST_STEPS = 300_000
_FEW_STEPS = 20_000
# The absolute tolerance of a state is rtol times this share of its scale.
_SHARE = 1e-3


@dataclass(frozen=True)
class Path:
    """The states and implicit unknowns, with a row for each time."""

    x: Array
    z: Array


@dataclass
class Flow:
    """Advances a system through smooth stretches. ``scale`` sets the absolute tolerances."""

    functions: ModelFunctions
    p: Array
    rtol: float
    scale: Array
    most_steps: int = _MOST_STEPS
    _solvers: dict[tuple[bytes, bool], ca.Function] = field(default_factory=dict)
    # Whether implicit unknowns are under error control too, which keeps them on their root.
    _strict: bool = True

    def advance(self, times: Array, x: Array, z: Array, u: Array) -> Path:
        """Return the solution at ``times[1:]``, from x at ``times[0]``, where z may be stale."""
        functions, middle = self.functions, (times[0] + times[-1]) / 2
        z = solve_algebraics(functions, times[0], x, u, self.p, z, mode_time=middle)
        if not len(x):
            rows = [z]
            for time in times[1:]:
                rows.append(
                    solve_algebraics(functions, time, x, u, self.p, rows[-1], mode_time=middle)
                )
            return Path(np.zeros((len(times) - 1, 0)), np.array(rows[1:]))
        grid = times[1:] - times[0]
        settings = np.concatenate([[times[0], middle], u, self.p, self.scale])
        rates = call_flat(functions.rates, times[0], middle, x, z, u, self.p)[0]
        for solver in self._candidates(grid, rates):
            if (path := self._attempt(solver, x, z, settings)) is not None:
                return path
        raise self._failure(solver, times[0], rates)

    def _candidates(self, grid: Array, rates: Array) -> Iterator[ca.Function]:
        """Yield solvers, each for the case that the one before has failed."""
        key = grid.tobytes(), self._strict
        if key not in self._solvers:
            if len(self._solvers) > 100:
                self._solvers.clear()
            self._solvers[key] = self._solver(grid, {"first_time": 1e-9 * grid[0]})
        yield self._solvers[key]
        if self.functions.z.numel() and np.isfinite(rates).all():
            # IDAS can fail to find the first slopes by itself. They are fixed when it is built.
            yield self._solver(grid, {"calc_ic": False, "init_xdot": rates / self.scale})
            if self._strict:
                # An implicit unknown that jumps, or is zero but for rounding, passes no error test.
                self._strict = False
                yield from self._candidates(grid, rates)

    def _solver(self, grid: Array, idas_options: dict[str, object]) -> ca.Function:
        options: dict[str, object] = {
            "reltol": self.rtol,
            "abstol": self.rtol * _SHARE,
            "max_num_steps": self.most_steps,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            "linear_solver": "csparse",
        }
        plugin = "idas" if self.functions.z.numel() else "cvodes"
        if plugin == "idas":
            options |= {"suppress_algebraic": not self._strict, **idas_options}
            if self._strict:
                options["max_num_steps"] = min(self.most_steps, _FEW_STEPS)
        return ca.integrator("flow", plugin, _dae(self.functions), 0.0, grid.tolist(), options)

    def _attempt(self, solver: ca.Function, x: Array, z: Array, settings: Array) -> Path | None:
        sizes = np.where(z != 0, np.abs(z), 1) if self._strict else np.ones(len(z))
        try:
            # IDAS prints its complaints, also about attempts that a second one makes good.
            with redirect_stderr(io.StringIO()):
                result = solver(x0=x / self.scale, z0=z / sizes, p=np.append(settings, sizes))
        except RuntimeError:
            return None
        states = result["xf"].full().T * self.scale
        algebraics = result["zf"].full().T.reshape(len(states), len(z)) * sizes
        return Path(states, algebraics) if np.isfinite(states).all() else None

    def _failure(self, solver: ca.Function, origin: float, rates: Array) -> ComputationError:
        system = self.functions.system
        if broken := [
            s for s, rate in zip(system.rates, rates, strict=True) if not np.isfinite(rate)
        ]:
            return ComputationError(
                f"At t = {origin:.6g}, {listing(broken)} has no finite value. Look for a division "
                "by zero, a root or logarithm of a negative number, or a Piecewise with no case "
                "for True, and check the starts."
            )
        return ComputationError(
            f"The integration failed soon after t = {origin + _reached(solver):.6g}. There the "
            "solution grows without bound, leaves the domain of a root or logarithm, loses the "
            "root of an implicit equation, or switches endlessly. Simulate up to that time and "
            "look at the result. Declare positive=True on what runs empty under a root, and smooth "
            "a switch that chatters. If all is sound, ask for more output times or a larger rtol."
        )


def _reached(solver: ca.Function) -> float:
    try:
        return float(solver.stats()["tcur"])
    except (RuntimeError, KeyError):
        return 0.0


def _dae(functions: ModelFunctions) -> ca.Function:
    """Return the system in scaled unknowns, with time counted from the start of the stretch."""
    system = functions.system
    if "scaled dae" not in system.derived:
        elapsed, origin = ca.SX.sym("elapsed"), ca.SX.sym("origin")
        x, scale = (ca.SX.sym(name, len(system.states)) for name in ("x", "scale"))
        z, sizes = (ca.SX.sym(name, len(system.algebraics)) for name in ("z", "sizes"))
        mode, u, p = functions.t_mode, functions.u, functions.p
        both = functions.function(
            "both", functions.vector(system.rates), functions.vector(system.residuals)
        )
        rates, residuals = both(origin + elapsed, mode, x * scale, z * sizes, u, p)
        system.derived["scaled dae"] = ca.Function(
            "dae",
            [elapsed, x, z, ca.vertcat(origin, mode, u, p, scale, sizes), ca.SX(0, 1)],
            [rates / scale, ca.reshape(residuals, -1, 1), ca.SX(0, 1), ca.SX(0, 1)],
            ca.dyn_in(),
            ca.dyn_out(),
        )
    return system.derived["scaled dae"]


def scales(x: Array) -> Array:
    """Return each state's size, taking the smallest of the others for one that is zero."""
    sizes = np.abs(x)
    return np.where(sizes > 0, sizes, min(1.0, sizes[sizes > 0].min(initial=1.0)))


def integrate(
    functions: ModelFunctions, plan: Schedule, start: Start, p: Array, rtol: float
) -> Path:
    """Run a schedule so that small values are right relative to their own size.

    No absolute tolerance suits both 26 and 2e-7, so a first run finds how small each state gets.
    """
    scale = scales(start.x)
    try:
        path = _run(Flow(functions, p, rtol, scale), plan, start)
    except ComputationError:
        # A state that strays below zero within its tolerance can take the run with it.
        try:
            return _run(Flow(functions, p, rtol, 1e-8 * scale, _FEW_STEPS), plan, start)
        except ComputationError:
            pass
        raise
    sizes = np.abs(path.x)
    smallest = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    if (smallest > 1e-2 * _SHARE * scale).all():
        return path
    finer = np.clip(smallest, 1e-10 * scale, scale)
    try:
        budget = max(_FEW_STEPS, _MOST_STEPS // len(plan.time))
        return _run(Flow(functions, p, rtol, finer, budget), plan, start)
    except ComputationError:
        # What is left of such a state is rounding noise, which no step size resolves.
        return path


def _run(flow: Flow, plan: Schedule, start: Start) -> Path:
    functions = flow.functions
    path = Path(np.tile(start.x, (len(plan.time), 1)), np.tile(start.z, (len(plan.time), 1)))
    for first, last in plan.stretches():
        # Restarting from a projected point keeps the drift from a constraint from adding up.
        stride = max(1, len(plan.time) // 100) if functions.system.constraints else last - first
        for begin in range(first, last, stride):
            rows = slice(begin + 1, min(begin + stride, last) + 1)
            times, u = plan.time[begin : rows.stop], plan.signals[first]
            part = flow.advance(times, path.x[begin], path.z[begin], u)
            part = _polish(flow, times, part, u)
            path.x[rows], path.z[rows] = part.x, part.z
        if plan.jumps[last]:
            time, u = plan.time[last], plan.signals[last]
            path.z[last] = solve_algebraics(functions, time, path.x[last], u, flow.p, path.z[last])
    return path


def _polish(flow: Flow, times: Array, path: Path, u: Array) -> Path:
    """Put interpolated points back on the constraints and on the roots of the implicit blocks."""
    functions, system = flow.functions, flow.functions.system
    if not system.constraints and not system.algebraics:
        return path
    if "polish" not in system.derived:
        x = functions.x
        if system.constraints:
            gaps = functions.vector(system.constraints)
            normals = total_jacobian(functions, gaps, x)
            x = x - normals.T @ ca.solve(normals @ normals.T, gaps)
        system.derived["polish"] = functions.function("polish", x, newton_step(functions))
    middle = (times[0] + times[-1]) / 2
    x, z = path.x, path.z
    for _ in range(3):
        before = Path(x, z)
        x, z = call_rows(system.derived["polish"], len(x), times[1:], middle, x, z, u, flow.p)
        x = x if np.isfinite(x).all() else before.x
    lower, upper = bounds_of(system, system.algebraics)
    settled = np.isclose(z, before.z, rtol=1e-9, atol=0) & (lower <= z) & (z <= upper)
    for row in np.flatnonzero(~settled.all(axis=1)):
        guess = z[row - 1] if row else path.z[row]
        z[row] = solve_algebraics(
            functions, times[row + 1], x[row], u, flow.p, guess, mode_time=middle
        )
    return Path(x, z)
