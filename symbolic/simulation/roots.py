"""Solving the implicit blocks on the root that the guesses and bounds choose."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import casadi as ca
import numpy as np
import sympy as sp

from ..arrays import Array
from ..codegen.calling import call_flat
from ..codegen.functions import ModelFunctions, bounds_of
from ..errors import ComputationError, listing
from ..structure.balance import quoted
from ..structure.system import ImplicitBlock, System

Linearisation = Callable[[Array], tuple[Array, Array]]
_STEP_TOLERANCE = 1e-11
# Logarithms of the factors by which a guess may be off.
_MISJUDGED = (0, *np.outer(np.geomspace(0.2, 25, 16), [1, -1]).ravel())


def guesses(system: System, symbols: Sequence[sp.Symbol]) -> Array:
    """Return the start or guess of each symbol, or else a point well inside its bounds."""
    values = []
    for quantity in map(system.quantity, symbols):
        start = None if quantity.value is None else quantity.value.xreplace(system.nominal_values)
        if start is not None and start.is_number:
            values.append(float(start))
        elif quantity.guess is not None:
            values.append(quantity.guess)
        elif np.isfinite(quantity.upper - quantity.lower):
            values.append((quantity.lower + quantity.upper) / 2)
        else:
            values.append(min(max(1.0, quantity.lower + 1), quantity.upper - 1))
    return np.array(values)


def newton(linearise: Linearisation, point: Array, lower: Array, upper: Array) -> Array | None:
    """Return the point where damped Gauss-Newton steps inside the bounds come to rest.

    With more equations than unknowns that is a least-squares point, which need not be a root.
    """
    scale = np.abs(point)
    for _ in range(200):
        residual, jacobian = linearise(point)
        if not residual.any():
            return point
        if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
            return None
        inverse = _scaled_inverse(jacobian)
        step = -inverse @ residual
        size = np.maximum(np.abs(point), 1e-6 * scale) + 1e-300
        if (np.abs(step) <= _STEP_TOLERANCE * size).all():
            return (
                np.clip(point + step, lower, upper) if _solves(residual, jacobian, step) else None
            )
        size = np.maximum(size, np.abs(step))
        for damping in 0.5 ** np.arange(40):
            trial = point + damping * step
            # Stop short of a bound, where a logarithm or a quotient often has no value.
            trial = np.clip(trial, 0.99 * lower + 0.01 * point, 0.99 * upper + 0.01 * point)
            # Deuflhard's test does not depend on how the equations are scaled.
            if np.linalg.norm(inverse @ linearise(trial)[0] / size) < np.linalg.norm(step / size):
                break
        else:
            at_rounding = (np.abs(step) <= 1e-7 * np.maximum(np.abs(point), scale)).all()
            return point if at_rounding else None
        point = trial
    return None


def _solves(residual: Array, jacobian: Array, step: Array) -> bool:
    """A square system also rests where its Jacobian is singular, without being solved."""
    if len(residual) != len(step) or np.abs(residual).max() < 1e-13:
        return True
    return bool(np.linalg.norm(residual + jacobian @ step) <= 1e-3 * np.linalg.norm(residual))


def _scaled_inverse(jacobian: Array) -> Array:
    rows = _lengths(jacobian, axis=1)
    columns = _lengths(jacobian / rows, axis=0)
    return np.asarray(np.linalg.pinv(jacobian / rows / columns, rcond=1e-14) / columns.T / rows.T)


def _lengths(matrix: Array, axis: int) -> Array:
    lengths = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
    return np.asarray(np.where(lengths > 0, lengths, 1))


def equilibrated(matrix: Array) -> Array:
    """Scale rows and columns to a largest entry of one, so that units do not change the rank."""
    matrix = matrix / _lengths(matrix, axis=1)
    return matrix / _lengths(matrix, axis=0)


@dataclass(frozen=True)
class _BlockSolver:
    block: ImplicitBlock
    place: slice
    # The residuals, their transposed Jacobian, and the unknowns followed by the assigned symbols.
    function: ca.Function
    lower: Array
    upper: Array
    # The model's own guesses, and the signs that they ask for. Zero asks for none.
    guess: Array
    signs: Array

    def solve(self, evaluate: Callable[[Array], list[Array]], guess: Array) -> Array | None:
        lower, upper = self.lower[: len(guess)], self.upper[: len(guess)]
        root = self._search(evaluate, guess, lower, upper)
        signs = self.signs if (guess == self.guess).all() else np.sign(guess) * self.block.poles
        if root is None or (root * signs >= 0).all():
            return root
        # A charge balance has negative roots too, and they lie close to any guess such as 1e-7.
        lower = np.where(signs > 0, np.maximum(lower, 0), lower)
        upper = np.where(signs < 0, np.minimum(upper, 0), upper)
        signed = self._search(evaluate, guess, lower, upper, 1 + len(_MISJUDGED))
        return root if signed is None else signed

    def _search(
        self,
        evaluate: Callable[[Array], list[Array]],
        guess: Array,
        lower: Array,
        upper: Array,
        most: int | None = None,
    ) -> Array | None:
        count = len(guess)

        def linearise(point: Array) -> tuple[Array, Array]:
            residual, jacobian, _ = evaluate(point)
            return residual, jacobian.reshape(count, count)

        for start in islice(_starts(linearise, guess, lower, upper), most):
            root = newton(linearise, start, lower, upper)
            if root is not None:
                members = evaluate(root)[2]
                slack = 1e-12 * np.abs(members).max()
                if ((self.lower - slack <= members) & (members <= self.upper + slack)).all():
                    return root
        return None


def _starts(linearise: Linearisation, guess: Array, lower: Array, upper: Array) -> Iterator[Array]:
    """Yield the guess, then other places to start from, the nearest first."""
    yield np.clip(guess, lower, upper)
    if len(guess) == 1:
        yield from _bracketed(lambda point: linearise(point)[0], guess, lower, upper)
        return
    guess = np.where(guess == 0, 1, guess)
    for first in np.clip(guess[0] * np.exp(_MISJUDGED), lower[0], upper[0]):
        # Given the first unknown, such as the pH, the others often follow from linear equations.

        def others(values: Array, first: float = first) -> tuple[Array, Array]:
            residual, jacobian = linearise(np.append(first, values))
            return residual, jacobian[:, 1:]

        if (rest := newton(others, guess[1:], lower[1:], upper[1:])) is not None:
            yield np.append(first, rest)
    generator = np.random.default_rng(0)
    for spread in np.linspace(0.1, 8, 40):
        factor = np.exp(spread * generator.standard_normal(len(guess)))
        sign = np.where((lower < 0) & (generator.random(len(guess)) < spread / 16), -1, 1)
        yield np.clip(guess * factor * sign, lower, upper)


def _bracketed(
    residual: Callable[[Array], Array], guess: Array, lower: Array, upper: Array
) -> Iterator[Array]:
    """Yield the places where the residual of one unknown changes its sign."""
    from scipy.optimize import brentq

    reach = np.logspace(-16, 12, 225)
    grid = np.concatenate([reach, -reach, guess + reach, guess - reach, guess, lower, upper])
    grid = np.unique(grid[np.isfinite(grid) & (lower <= grid) & (grid <= upper)])
    signs = np.sign([residual(np.array([value]))[0] for value in grid])
    changes = np.flatnonzero(signs[:-1] * signs[1:] <= 0)
    for left in sorted(changes, key=lambda index: abs(grid[index] - guess[0])):
        try:
            root = brentq(lambda v: residual(np.array([v]))[0], *grid[left : left + 2], xtol=1e-300)
        except (ValueError, RuntimeError):
            continue
        yield np.array([root])


def _block_solvers(functions: ModelFunctions) -> list[_BlockSolver]:
    system = functions.system
    if "block solvers" not in system.derived:
        solvers, offset = [], 0
        for block in system.implicit_blocks:
            place = slice(offset, offset + len(block.unknowns))
            offset = place.stop
            members = [*block.unknowns, *(assignment.symbol for assignment in block.assignments)]
            residual = functions.vector(block.residuals)
            jacobian = ca.densify(ca.jacobian(residual, functions.z[place])).T
            function = functions.function("block", residual, jacobian, functions.vector(members))
            guess = guesses(system, block.unknowns)
            given = [
                (q.guess, q.value) != (None, None) for q in map(system.quantity, block.unknowns)
            ]
            signs = np.sign(guess) * (given if any(given) else 1)
            # A linear block has one root, whatever its sign.
            signs *= ca.depends_on(jacobian, functions.z[place])
            bounds = bounds_of(system, members)
            solvers.append(_BlockSolver(block, place, function, *bounds, guess, signs))
        system.derived["block solvers"] = solvers
    return list(system.derived["block solvers"])


def solve_algebraics(
    functions: ModelFunctions,
    time: float,
    x: Array,
    u: Array,
    p: Array,
    guess: Array | None = None,
    *,
    mode_time: float | None = None,
) -> Array:
    """Return z, block after block, starting from ``guess`` or else from the model's guesses."""
    system = functions.system
    z = guesses(system, system.algebraics) if guess is None else np.array(guess, dtype=float)
    mode = time if mode_time is None else mode_time
    for solver in _block_solvers(functions):

        def evaluate(point: Array, solver: _BlockSolver = solver) -> list[Array]:
            z[solver.place] = point
            return call_flat(solver.function, time, mode, x, z, u, p)

        with np.errstate(all="ignore"):
            root = solver.solve(evaluate, z[solver.place].copy())
        if root is None:
            raise ComputationError(
                f"At t = {time:.6g} no solution for {listing(solver.block.unknowns)} was found "
                f"within the declared bounds, for:{quoted(solver.block.equations)}Check that one "
                "exists, and give a guess= or bounds= near it."
            )
        z[solver.place] = root
    return z


def total_jacobian(functions: ModelFunctions, values: ca.SX, argument: ca.SX) -> ca.SX:
    """Differentiate with respect to an argument, with z following it through the residuals."""
    direct = ca.jacobian(values, argument)
    if not functions.z.numel() or not argument.numel():
        return direct
    residuals = functions.vector(functions.system.residuals)
    moves = ca.solve(ca.jacobian(residuals, functions.z), ca.jacobian(residuals, argument))
    return direct - ca.jacobian(values, functions.z) @ moves


def newton_step(functions: ModelFunctions) -> ca.SX:
    """Return z after one full Newton step, which polishes a z that is nearly right."""
    if not functions.z.numel():
        return functions.z
    residuals = functions.vector(functions.system.residuals)
    return functions.z - ca.solve(ca.jacobian(residuals, functions.z), residuals)
