"""The consistent start of a run, and its uncertainty."""

from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np
import sympy as sp

from ..arrays import Array
from ..codegen.calling import call_flat
from ..codegen.functions import ModelFunctions, bounds_of
from ..errors import ComputationError, InputError, listing
from ..model.calculus import split_derivative
from ..structure.balance import quoted
from ..structure.ranks import independent_columns
from ..structure.system import System
from .roots import equilibrated, guesses, newton, solve_algebraics, total_jacobian

# Starts are typed by hand, so redundant ones agree only to the digits given.
_AGREEMENT = 1e-6
_ROUNDED_ZERO = 1e-15


class MissingStartError(InputError):
    pass


@dataclass(frozen=True)
class Start:
    x: Array
    z: Array


@dataclass(frozen=True)
class _Condition:
    lhs: sp.Expr
    rhs: sp.Expr
    sd: sp.Expr | None


def consistent_start(
    functions: ModelFunctions, time: float = 0.0, u: Array | None = None, p: Array | None = None
) -> Start:
    """Return the x and z that meet every start, initial equation and constraint."""
    system = functions.system
    u = functions.own_signals() if u is None else u
    p = functions.parameter_values() if p is None else p
    fixed, others = _conditions(system)
    x, z = guesses(system, system.states), guesses(system, system.algebraics)
    values = functions.function("starts", functions.vector(c.rhs for c in fixed.values()))
    x[list(fixed)] = call_flat(values, time, time, x, z, u, p)[0]
    free = [index for index in range(len(x)) if index not in fixed]
    if free:
        x, z = _solve_free_states(functions, free, others, (time, x, z, u, p))
    start = Start(x, solve_algebraics(functions, time, x, u, p, z))
    _check_agreement(functions, others, (time, time, start.x, start.z, u, p))
    return start


def prior_factor(
    functions: ModelFunctions,
    start: Start,
    time: float = 0.0,
    u: Array | None = None,
    p: Array | None = None,
) -> Array:
    """Return a square L such that L @ L.T is the covariance of the states at the start.

    The sd of a start that is not a state's own is carried to the states by linearisation.
    """
    u = functions.own_signals() if u is None else u
    p = functions.parameter_values() if p is None else p
    arguments = (time, time, start.x, start.z, u, p)
    chosen, jacobian = _independent(functions, arguments)
    if missing := [c.lhs for c in chosen if c.sd is None]:
        raise InputError(
            f"An estimator needs to know how uncertain the start of {listing(missing)} is. Give "
            "sd= in the model or in the plant file; sd=0 means that it is known exactly."
        )
    levels = functions.function("levels", functions.vector(c.sd for c in chosen))
    return np.asarray(np.linalg.solve(jacobian, np.diag(call_flat(levels, *arguments)[0])))


def surplus_starts(functions: ModelFunctions) -> list[sp.Symbol]:
    """Return the variables whose start follows from the other starts."""
    start, system = consistent_start(functions), functions.system
    arguments = (0, 0, start.x, start.z, functions.own_signals(), functions.parameter_values())
    needed = {condition.lhs for condition in _independent(functions, arguments)[0]}
    started = (v for v in system.variables if system.quantities[v.name].value is not None)
    return [variable for variable in started if variable not in needed]


def _independent(
    functions: ModelFunctions, arguments: tuple[float | Array, ...]
) -> tuple[list[_Condition], Array]:
    """Return conditions that just fix the states, those with an sd first, and their Jacobian."""
    fixed, others = _conditions(functions.system)
    conditions = [*fixed.values(), *others]
    gaps = functions.vector(c.lhs - c.rhs for c in conditions)
    slopes = functions.function("slopes", total_jacobian(functions, gaps, functions.x))
    jacobian = np.array(slopes(*arguments)).reshape(len(conditions), functions.x.numel())
    order = sorted(range(len(conditions)), key=lambda index: conditions[index].sd is None)
    rows = sorted(independent_columns(equilibrated(jacobian).T.astype(complex), order))
    return [conditions[row] for row in rows], jacobian[rows]


def _conditions(system: System) -> tuple[dict[int, _Condition], list[_Condition]]:
    """Return the starts that set a state outright, by its index, and all other conditions."""
    states = set(system.states)
    fixed, others = {}, []
    for index, state in enumerate(system.states):
        quantity = system.quantity(state)
        if quantity.value is not None:
            condition = _Condition(state, quantity.value, quantity.sd)
            if states.isdisjoint(quantity.value.free_symbols):
                fixed[index] = condition
            else:
                others.append(condition)
    for variable in system.variables:
        quantity = system.quantities[variable.name]
        if quantity.value is not None and variable not in states:
            others.append(_Condition(variable, quantity.value, quantity.sd))
    for initial in system.initial_equations:
        sd = sp.S.Zero if initial.sd is None else initial.sd
        others.append(_Condition(initial.equation.lhs, initial.equation.rhs, sd))
    return fixed, others


def _solve_free_states(
    functions: ModelFunctions,
    free: list[int],
    conditions: list[_Condition],
    point: tuple[float, Array, Array, Array, Array],
) -> tuple[Array, Array]:
    system = functions.system
    time, x, z, u, p = point
    symbols = [*(system.states[index] for index in free), *system.algebraics]
    if not conditions and not system.constraints:
        raise _missing_starts(system, symbols[: len(free)])
    gaps = functions.vector(
        [*system.residuals, *system.constraints, *(c.lhs - c.rhs for c in conditions)]
    )
    unknowns = ca.vertcat(functions.x[free], functions.z)
    function = functions.function("start", gaps, ca.densify(ca.jacobian(gaps, unknowns)).T)

    def linearise(values: Array) -> tuple[Array, Array]:
        x[free] = values[: len(free)]
        residual, jacobian = call_flat(function, time, time, x, values[len(free) :], u, p)
        return residual, jacobian.reshape(len(residual), len(values))

    with suppress(ComputationError):
        # Begin on the root that the guesses choose, if the guessed states have one.
        z = solve_algebraics(functions, time, x, u, p, z)
    first = np.concatenate([x[free], z])
    with np.errstate(all="ignore"):
        solution = newton(linearise, first, *bounds_of(system, symbols))
    jacobian = linearise(first if solution is None else solution)[1]
    if np.isfinite(jacobian).all():
        _, values, directions = np.linalg.svd(equilibrated(jacobian))
        loose = np.abs(directions[np.count_nonzero(values > 1e-10) :, : len(free)]).sum(axis=0)
        if (loose > 1e-8).any() and (solution is not None or len(jacobian) < len(first)):
            raise _missing_starts(system, [symbols[i] for i in np.flatnonzero(loose > 1e-8)])
    if solution is None:
        raise ComputationError(
            f"No start for {listing(symbols[: len(free)])} was found that meets the other starts "
            "and the initial equations. Check that they agree, or give a guess= near the solution."
        )
    # What rounding leaves of a zero must not pass for the size of that state.
    found = solution[: len(free)]
    x[free] = np.where(np.abs(found) < _ROUNDED_ZERO * np.abs(first[: len(free)]), 0, found)
    return x, solution[len(free) :]


def _missing_starts(system: System, states: list[sp.Symbol]) -> InputError:
    ways = []
    if any(state.name in system.quantities for state in states):
        ways.append(
            "Give a value where it is declared (start= for a variable) or in the plant file"
        )
    if slopes := [state for state in states if split_derivative(state)[1]]:
        ways.append(f"Start a derivative with model.initial({slopes[0]}, value)")
    return MissingStartError(
        f"The start of {listing(states)} is not determined. {'. '.join(ways)}."
    )


def _check_agreement(
    functions: ModelFunctions, conditions: list[_Condition], arguments: tuple[float | Array, ...]
) -> None:
    system = functions.system
    # Terms are summed apart, so that a gap is judged beside their size.
    sides = [(c.lhs, c.rhs) for c in conditions] + [_split_sum(c) for c in system.constraints]
    if not sides:
        return
    function = functions.function("sides", functions.vector(x for pair in sides for x in pair))
    numbers = call_flat(function, *arguments)[0].reshape(-1, 2)
    for index, ((lhs, rhs), (left, right)) in enumerate(zip(sides, numbers, strict=True)):
        smaller, larger = sorted([abs(left), abs(right)])
        # Zero has no digits to agree on, and a start that was solved for is zero only to rounding.
        if abs(left - right) <= _AGREEMENT * larger + 1e-9 * (smaller < _ROUNDED_ZERO):
            continue
        needed = system.dependencies([lhs, rhs])
        causes = [s for s in system.states if s in needed and s != lhs]
        if index >= len(conditions):
            raise InputError(
                f"Contradictory starts: those of {listing(causes)} miss {lhs - rhs} = 0 by "
                f"{left - right:.6g}. That follows from:"
                f"{quoted(equation for equation, _ in system.differentiated)}"
                "Correct the starts, or turn one of them into a guess=."
            )
        because = f" from the start of {listing(causes)}" if causes else ""
        hint = "" if system.states else " No equation has a der(): note that x.diff(t) is 0."
        raise InputError(
            f"Contradictory starts: {lhs} should start at {right:.8g}, but the equations give "
            f"{left:.8g}{because}.{_defining_equations(system, lhs)}Remove one of these starts, "
            f"or turn it into a guess=, which only seeds the solver.{hint}"
        )


def _split_sum(expression: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    first, *rest = sp.Add.make_args(expression)
    return first, -sp.Add(*rest)


def _defining_equations(system: System, symbol: sp.Expr) -> str:
    algebraic = [
        equation
        for equation in system.equations
        if symbol in (held := equation.residual.free_symbols)
        and not any(split_derivative(s)[1] for s in held)
    ]
    return f" See:{quoted(algebraic)}" if algebraic else " "
