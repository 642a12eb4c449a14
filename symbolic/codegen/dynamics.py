"""A System as a program sees it: an ODE, with Newton's method behind each evaluation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca

from .functions import ModelFunctions, bounds_of
from .matrices import all_of, clipped, is_finite, is_number, smaller, solve_with_pivots
from .program import Program

_NEWTON_STEPS = 12
# Convergence is quadratic, so the error after such a step is at the level of rounding.
_NEWTON_TOLERANCE = 1e-8
# A root at zero has no relative accuracy. The last step may settle for this.
_NEWTON_FLOOR = 1e-10
_SHORTEST_STRIDE = 1e-9
_STRIDES = 1000


@dataclass(frozen=True)
class Point:
    """The arguments of the model's functions. A z of NaN means that no root was found."""

    t: ca.SX
    t_mode: ca.SX
    x: ca.SX
    z: ca.SX
    u: ca.SX


Evaluator = Callable[[Point], ca.SX]


class Dynamics:
    """Evaluates a system inside a program.

    The equations are read at the nearest x within the bounds. Each implicit block stays on one
    root: a root is followed in short strides, and the determinant of the block's Jacobian, which
    differs in sign between neighbouring roots, must keep its sign.
    """

    def __init__(self, program: Program, functions: ModelFunctions) -> None:
        self.program, self.functions = program, functions
        system = functions.system
        self.p = program.variable(len(functions.parameters))
        self.bounds = bounds_of(system, system.states)
        self.is_implicit = bool(system.algebraics)
        self._root_bounds = bounds_of(system, system.algebraics)
        self._poles = ca.DM(system.poles)
        self._sizes = [len(block.unknowns) for block in system.implicit_blocks]
        self._branch = program.variable(len(self._sizes))
        self._gaps = functions.vector(system.residuals)
        self.rates = self.evaluator(ca.densify(functions.rates(*functions.arguments)))
        rates = ca.densify(functions.vector(system.rates))
        jacobian = self.derivative(rates, functions.x)
        self.pattern = jacobian.sparsity()
        self.jacobian = self.evaluator(jacobian)
        self._ramps = self.evaluator(self.derivative(rates, functions.u))
        self._drift = self.evaluator(self.derivative(rates, functions.t))
        if self.is_implicit:
            offset = ca.SX.sym("offset", functions.z.numel())
            step, signs = self._solve(self._gaps - offset)
            self._newton = ca.Function("newton", [*functions.arguments, offset], [-step, signs])

    def evaluator(self, expression: ca.SX) -> Evaluator:
        """Turn an expression of the model's arguments into a function of a point."""
        function = self.functions.function("evaluate", expression)
        return lambda point: function(*self._arguments(point))

    def derivative(self, expression: ca.SX, argument: ca.SX) -> ca.SX:
        """Return a Jacobian in which z follows the other arguments."""
        direct = ca.jacobian(expression, argument)
        if not self.is_implicit:
            return direct
        shifts = self._solve(ca.jacobian(self._gaps, argument))[0]
        return direct - ca.mtimes(ca.jacobian(expression, self.functions.z), shifts)

    def time_slope(self, point: Point, input_slopes: ca.SX) -> ca.SX:
        """Return how the rates change with time at a fixed x."""
        return self._drift(point) + ca.mtimes(self._ramps(point), input_slopes)

    def solved(self, point: Point, offset: ca.SX | float = 0) -> Point:
        """Return the point with the root that lies near its z."""
        if not self.is_implicit:
            return point
        program = self.program
        x, offset, z, found, steps = program.let_all([point.x, offset, ca.densify(point.z), 0, 0])
        point = replace(point, x=x, z=z)
        with program.loop(ca.logic_and(ca.logic_not(found), is_finite(z)), _NEWTON_STEPS):
            step, signs = self._newton(*self._arguments(point), offset)
            allowed = _NEWTON_TOLERANCE * ca.fabs(z) + _NEWTON_FLOOR * (steps == _NEWTON_STEPS - 1)
            inside = clipped(z + step, *self._root_bounds)
            inside = ca.if_else(ca.logic_and(self._poles, inside * z < 0), 0, inside)
            close = all_of(ca.fabs(step) <= allowed, signs == self._branch)
            # Stop short of a bound, where the equations are often singular.
            short = ca.logic_and(inside != z + step, ca.logic_not(close))
            program.set(
                (z, ca.if_else(short, z + 0.9 * (inside - z), inside)),
                (found, close),
                (steps, steps + 1),
            )
        return replace(point, z=program.let(ca.if_else(found, z, float("nan"))))

    def choose_branch(self, point: Point) -> None:
        """Stay on the root of this point from here on."""
        if self.is_implicit:
            self.program.set((self._branch, self._newton(*self._arguments(point), 0)[1]))

    def followed(self, origin: Point, goal: Point) -> Point:
        """Return ``goal`` with the root that is joined to that of ``origin``, however far away."""
        if not self.is_implicit:
            return goal
        program = self.program
        gaps = self.evaluator(self._gaps)(replace(origin, t_mode=goal.t_mode))
        offset, z, reached, stride = program.let_all([gaps, origin.z, 0, 1])
        with program.loop(ca.logic_and(reached < 1, stride > _SHORTEST_STRIDE), _STRIDES):
            share = program.let(smaller(reached + stride, 1))

            def between(old: ca.SX, new: ca.SX) -> ca.SX:
                # An input of NaN has no number to start from.
                return ca.if_else(is_number(old), new - (1 - share) * (new - old), new)

            t, x, u = (between(getattr(origin, k), getattr(goal, k)) for k in ("t", "x", "u"))
            u = ca.if_else(is_number(goal.u), u, goal.u)
            root = self.solved(Point(t, goal.t_mode, x, z, u), (1 - share) * offset).z
            found = is_finite(root)
            program.set(
                (z, ca.if_else(found, root, z)),
                (reached, ca.if_else(found, share, reached)),
                (stride, ca.if_else(found, 2 * stride, stride / 4)),
            )
        return replace(goal, z=program.let(ca.if_else(reached < 1, float("nan"), z)))

    def _arguments(self, point: Point) -> list[ca.SX]:
        return [point.t, point.t_mode, clipped(point.x, *self.bounds), point.z, point.u, self.p]

    def _solve(self, right: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Solve with the residuals' Jacobian in z, block by block. Also return their signs."""
        slopes = ca.jacobian(self._gaps, self.functions.z)
        solution, signs = ca.SX(0, right.size2()), []
        for size in self._sizes:
            rows = slice(solution.size1(), solution.size1() + size)
            rest = right[rows, :] - ca.mtimes(slopes[rows, : rows.start], solution)
            part, sign = solve_with_pivots(slopes[rows, rows], rest)
            solution = ca.vertcat(solution, part)
            signs.append(sign)
        return solution, ca.vertcat(*signs)


class Anchor:
    """The variables that keep the last consistent point from one row to the next."""

    def __init__(self, dynamics: Dynamics) -> None:
        functions, program = dynamics.functions, dynamics.program
        self._dynamics = dynamics
        parts = (functions.t, functions.x, functions.z, functions.u)
        self.variables = [program.variable(p.numel() * dynamics.is_implicit) for p in parts]

    def move(self, t: ca.SX, t_mode: ca.SX, x: ca.SX, u: ca.SX) -> Point:
        """Return the consistent point for a time, a state and inputs, and keep it."""
        dynamics = self._dynamics
        time, state, root, inputs = self.variables
        point = Point(t, t_mode, x, root, u)
        if dynamics.is_implicit:
            origin = Point(time, t_mode, state, root, inputs)
            dynamics.choose_branch(origin)
            point = dynamics.followed(origin, point)
            self.keep(point)
        return point

    def keep(self, point: Point) -> None:
        values = (point.t, point.x, point.z, point.u)
        self._dynamics.program.set(*zip(self.variables, values, strict=True))
