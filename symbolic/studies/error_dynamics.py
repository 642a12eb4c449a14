"""A reduced error system in numbers: its rest points, its trajectories and where it is stable."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from ..analysis.error_system.derive import ErrorSystem
from ..arrays import Array
from ..codegen.calling import call_rows
from ..codegen.functions import bounds_of, functions_of
from ..codegen.translate import to_casadi
from ..errors import ComputationError, InputError, SymobsError, listing
from ..model.calculus import (
    derivative_symbol,
    differentiate,
    ordered,
    split_derivative,
    symbol_named,
    t,
)
from ..model.model import Model, Name
from ..simulation.integration import Flow
from ..simulation.linear import linearize
from ..simulation.steady import steady_states
from ..structure.build import system_of
from ..structure.ranks import independent_columns

_POINTS_OF_A_PATH = 30


@dataclass(frozen=True, eq=False)
class RestPoint:
    """An equilibrium of the errors. ``quantities`` are the values of the second solution there."""

    errors: Mapping[str, float]
    quantities: Mapping[str, float]
    eigenvalues: NDArray[np.complex128]
    washed_out: tuple[str, ...]


class FrozenErrors:
    """The reduced error system with the plant held at a steady state."""

    def __init__(self, errors: ErrorSystem, at: Mapping[Name, float]) -> None:
        self.errors, self.unknowns = errors, list(errors.rates)
        self.model = errors.model.variant(values=at)
        self.system = system_of(self.model)
        if variables := [name for name in at if self.model[str(name)] in self.system.variables]:
            raise InputError(
                f"The operating point is set by inputs and parameters. {listing(variables)} "
                "follows from them."
            )
        found = steady_states(self.model)
        if not found:
            raise ComputationError(
                f"No steady state of {self.model.name} was found under its first inputs. Set "
                "other inputs with at."
            )
        self.steady_state = found[0]
        values = {**self.steady_state.values}
        values |= {p.name: float(value) for p, value in self.system.nominal_values.items()}
        self.point = {symbol_named(name): value for name, value in values.items()}

    def frozen(self, expression: sp.Basic, keep: Sequence[sp.Symbol] = ()) -> sp.Basic:
        """Put in the plant's values. Time and rates of change are zero."""
        expression = self.system.expand(expression)
        symbols = expression.free_symbols.difference(self.unknowns, keep)
        if strays := [s for s in symbols - {t, *self.point} if not split_derivative(s)[1]]:
            raise InputError(f"{self.model.name} gives no value for {listing(ordered({*strays}))}.")
        return expression.xreplace({s: sp.Float(self.point.get(s, 0)) for s in symbols})

    def evaluate(self, matrix: sp.MatrixBase, symbols: Sequence[sp.Symbol], rows: Array) -> Array:
        """Return the matrix for each row of values of the symbols."""
        arguments = ca.SX.sym("arguments", len(symbols))
        values = dict(zip(symbols, arguments.elements(), strict=True))
        entries = ca.densify(to_casadi(self.frozen(matrix, symbols), values).T)
        flat = call_rows(ca.Function("entries", [arguments], [entries]), len(rows), rows)[0]
        return flat.reshape(len(rows), *matrix.shape)

    def _slopes(self, expressions: Sequence[sp.Expr], at: Array) -> Array:
        matrix = sp.Matrix([[differentiate(f, e) for e in self.unknowns] for f in expressions])
        return np.asarray(self.evaluate(matrix, self.unknowns, at[None])[0])

    def rest_points(self) -> list[RestPoint]:
        """Return the equilibria that are real and finite here, the origin first."""
        found, errors = [], self.errors
        for equilibrium in errors.equilibria:
            values = [complex(self.frozen(equilibrium.errors[e])) for e in self.unknowns]
            if not np.isfinite(values).all() or np.iscomplex(values).any():
                continue
            at = np.real(values)
            shifts = self.evaluate(
                sp.Matrix([*errors.coordinates.values()]), self.unknowns, at[None]
            )
            plant = {symbol.name: value for symbol, value in self.point.items()}
            shifted = zip(errors.coordinates, shifts.ravel(), strict=True)
            found.append(
                RestPoint(
                    {e.name: float(value) for e, value in zip(self.unknowns, at, strict=True)},
                    {name: _sum(plant.get(name, 0), shift) for name, shift in shifted},
                    eigenvalues(self._slopes(list(errors.rates.values()), at)),
                    equilibrium.washed_out,
                )
            )
        return found

    def drawn_quantities(self) -> list[sp.Symbol]:
        """Return as few of the plant's quantities as fix the reduced errors."""
        symbols = [s for s in self.point if s.name in self.errors.coordinates]
        symbols.sort(key=lambda s: list(self.errors.coordinates).index(s.name))
        slopes = np.nan_to_num(self._directions(symbols))
        chosen = independent_columns(slopes.T.astype(complex), range(len(symbols)))
        if len(chosen) < len(self.unknowns):
            raise ComputationError(
                "At this steady state the reduced errors are not errors of the plant's own "
                "quantities. Choose another operating point."
            )
        return [symbols[index] for index in sorted(chosen)]

    def _directions(self, symbols: Sequence[sp.Symbol]) -> Array:
        coordinates = [self.errors.coordinates[symbol.name] for symbol in symbols]
        return self._slopes(coordinates, np.zeros(len(self.unknowns)))

    def relative_paths(self, draws: Array, until: float) -> tuple[Array, Array]:
        """Return times, and relative errors by run, time and quantity. NaN marks a failure."""
        symbols = self.drawn_quantities()
        plant = np.array([self.point[symbol] for symbol in symbols])
        # A quantity that rests at zero has no size of its own.
        sizes = np.where(plant == 0, 1, np.abs(plant))
        errors = np.clip(plant + sizes * draws, *bounds_of(self.system, symbols)) - plant
        inverse = np.linalg.inv(self._directions(symbols))
        model = Model("errors")
        for error in self.unknowns:
            model.variable(error.name, 0)
        for error, rate in self.errors.rates.items():
            model.equation(derivative_symbol(error), self.frozen(rate))
        system = system_of(model)
        order = [self.unknowns.index(state) for state in system.states]
        none = np.empty(0)
        flow = Flow(functions_of(system), none, 1e-7, (np.abs(inverse) @ sizes)[order], 2000)
        time = np.append(0, np.geomspace(until / 1000, until, _POINTS_OF_A_PATH - 1))
        paths = np.full((len(draws), len(time), len(order)), np.nan)
        paths[:, 0] = errors @ inverse.T
        for path in paths:
            with suppress(ComputationError):
                path[1:, order] = flow.advance(time, path[0, order], none, none).x
        coordinates = sp.Matrix([self.errors.coordinates[symbol.name] for symbol in symbols])
        found = self.evaluate(coordinates, self.unknowns, paths.reshape(-1, len(order)))
        return time, found.reshape(paths.shape) / sizes

    def are_invariant_zeros(self, values: NDArray[np.complex128]) -> bool | None:
        """Whether the linearised plant has a motion of each rate that no output shows."""
        try:
            plant = linearize(self.model, self.steady_state)
        except SymobsError:
            return None
        rows = len(plant.states) + len(self.system.outputs)
        matrix = np.block([[plant.A, plant.Bw], [plant.C, plant.Dw]])[:rows]
        if rows < matrix.shape[1] or not np.isfinite(values).all():
            return None
        moving = np.zeros(matrix.shape)
        moving[np.diag_indices(len(plant.states))] = 1
        # A rate of zero may belong to an unknown parameter, which the matrices leave out.
        for value in values[np.abs(values) > 1e-10 * np.abs(plant.A).max()]:
            sizes = np.abs(matrix) + abs(value) * moving
            by_row = np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)
            by_column = np.maximum((sizes / by_row).max(axis=0), 1e-300)
            pencil = (matrix - value * moving) / by_row / by_column
            if np.linalg.svd(pencil, compute_uv=False)[-1] > 1e-6:
                return False
        return True


def _sum(first: float, second: float) -> float:
    """Add two numbers, and return zero where they cancel to within the steady state's accuracy."""
    return 0.0 if abs(first + second) < 1e-8 * abs(first) else float(first + second)


def eigenvalues(matrices: Array) -> NDArray[np.complex128]:
    """Return those of each matrix by rising real part, or NaN where it is not finite."""
    finite = np.expand_dims(np.isfinite(matrices).all(axis=(-2, -1)), -1)
    found = np.linalg.eigvals(np.where(finite[..., None], matrices, 0)).astype(complex)
    return np.where(finite, np.sort(found), np.nan)
