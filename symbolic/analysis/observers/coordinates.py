"""Changes of coordinates and output injections for a linear time-varying subsystem.

An unmeasured state is traded for a reaction invariant, whose error decays with the flow alone. A
constant unknown that drives the invariant is then taken out of it, by a filter or by a constant.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp
from sympy import ImmutableMatrix as Matrix

from ..error_system.forms import split_terms
from ..tidying import shortest
from .balances import ONE, Balances
from .linear_form import LinearPart
from .subsystem_search import Namer


@dataclass(frozen=True)
class Coordinates:
    """In ``eta = T X``, the subsystem is ``der(eta) = A eta + b`` with ``signals = C eta``."""

    T: Matrix
    inverse: Matrix
    A: Matrix
    b: Matrix
    C: Matrix
    signals: Matrix
    # For each output that is one of the coordinates, the index of that coordinate.
    sensed: Mapping[int, int]
    # Each filter in T, with the p and q of der(xi) = p * xi + q.
    filters: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]

    def scaled(self, states: Sequence[sp.Expr], outputs: Sequence[sp.Expr]) -> "Coordinates":
        """Count each coordinate and each output in a unit of its own."""
        S, Y = sp.diag(*states), sp.diag(*outputs)
        return replace(
            self,
            T=Matrix(S.inv() * self.T),
            inverse=self.inverse * S,
            A=Matrix(S.inv() * self.A * S),
            b=Matrix(S.inv() * self.b),
            C=Matrix(Y.inv() * self.C * S),
            signals=Matrix(Y.inv() * self.signals),
        )


def observer_coordinates(balances: Balances, part: LinearPart, name: Namer) -> Coordinates:
    """Return coordinates in which the invariants decay by themselves, through filters."""
    T, drives = _invariant_rows(balances, part)
    filters, drift = {}, sp.zeros(*T.shape)
    for i in {i for i, _ in drives}:
        T[i, :] = -T[i, :]
    for (i, j), (decay, drive) in drives.items():
        xi = T[i, j] = name("xi")
        filters[xi] = (decay, drive)
        drift[i, j] = decay * xi + drive
    return replace(_transformed(balances, part, T, drift), filters=filters)


def steady_coordinates(balances: Balances, part: LinearPart) -> Coordinates:
    """Return constant coordinates: each invariant less its steady state, where that is constant."""
    T, drives = _invariant_rows(balances, part)
    for (i, j), (decay, drive) in drives.items():
        if balances.is_constant(ratio := shortest(drive / decay)):
            T[i, j] = ratio
    return _transformed(balances, part, T, sp.zeros(*T.shape))


def _sensed(balances: Balances, part: LinearPart) -> dict[int, int]:
    found: dict[int, int] = {}
    for row, name in enumerate(part.outputs):
        if name in balances.sensors:
            index = part.states.index(balances.sensors[name][0])
            if index not in found.values():
                found[row] = index
    return found


def _invariant_rows(
    balances: Balances, part: LinearPart
) -> tuple[sp.Matrix, dict[tuple[int, int], tuple[sp.Expr, sp.Expr]]]:
    """Return T with invariants for rows, and each one's decay and drive by (row, column)."""
    states, sensed = part.states, set(_sensed(balances, part).values())
    n = len(states)
    constant = [j for j in range(n) if states[j] in balances.held and j not in sensed]
    hidden = [j for j in range(n) if j not in sensed and j not in constant]
    kinetics = balances.unknowns | set(balances.readings.values())

    def kinetic_terms(i: int) -> dict[sp.Expr, sp.Expr]:
        return {
            term * states[j]: coefficient
            for j in (*hidden, *constant)
            for term, coefficient in split_terms(part.A[i, j], kinetics).items()
            if term != 1
        }

    space = balances.cancelling(({states[i]: ONE}, kinetic_terms(i)) for i in (*sensed, *hidden))
    T = sp.eye(n)
    for x, weights in balances.eliminate(space, [states[i] for i in hidden])[0].items():
        # A weight of 1 on a measured state gives the invariant the unit of that sensor.
        unit = next((weights[states[k]] for k in sorted(sensed) if states[k] in weights), ONE)
        T[states.index(x), :] = sp.Matrix([[shortest(weights.get(y, 0) / unit) for y in states]])
    A = _tidy(balances, T * part.A * T.inv())
    drives = {
        (i, j): (A[i, i], A[i, j])
        for i in hidden
        if A[i, i] != 0 and balances.never_positive(A[i, i])
        if all(A[i, k] == 0 for k in hidden if k != i)
        for j in constant
        if A[i, j] != 0
    }
    return T, drives


def _transformed(
    balances: Balances, part: LinearPart, T: sp.Matrix, drift: sp.Matrix
) -> Coordinates:
    sensed, inverse = _sensed(balances, part), _tidy(balances, T.inv())
    units = sp.diag(*(1 / part.C[r, sensed[r]] if r in sensed else 1 for r in range(part.C.rows)))
    readings = sp.Matrix([balances.readings[name] for name in part.outputs])
    return Coordinates(
        T=Matrix(T),
        inverse=inverse,
        A=_tidy(balances, (drift + T * part.A) * inverse),
        b=_tidy(balances, T * part.b),
        C=_tidy(balances, units * part.C * inverse),
        signals=Matrix(units * (readings - part.d)),
        sensed=sensed,
        filters={},
    )


def _tidy(balances: Balances, matrix: sp.MatrixBase) -> Matrix:
    return Matrix(
        matrix.applyfunc(lambda e: 0 if balances.vanishes(e) else shortest(sp.expand_mul(e)))
    )


def skew_injection(balances: Balances, frame: Coordinates, kappa: sp.Expr) -> Matrix:
    """Return the K that leaves ``A - K C`` skew-symmetric around the sensors, less a damping."""
    A, sensed = frame.A, set(frame.sensed.values())
    K = sp.Matrix(kappa * frame.C.T)
    for row, k in frame.sensed.items():
        terms = sp.Add.make_args(sp.expand_mul(A[k, k]))
        damping = sp.Add(*(term for term in terms if _damps(balances, term)))
        for i in range(A.rows):
            K[i, row] += A[i, k] + (-damping if i == k else 0 if i in sensed else A[k, i])
    return _tidy(balances, K)


def _damps(balances: Balances, term: sp.Expr) -> bool:
    return balances.unknowns.isdisjoint(term.free_symbols) and balances.never_positive(term)


def is_dissipative(balances: Balances, matrix: sp.MatrixBase) -> bool:
    """Whether signs show that the symmetric part is diagonal and never positive."""
    symmetric = _tidy(balances, matrix + matrix.T)
    return bool(symmetric.is_diagonal()) and all(map(balances.never_positive, symmetric.diagonal()))


def clearing_injection(balances: Balances, frame: Coordinates) -> tuple[Matrix, Matrix]:
    """Return the K, in the plant's states, that clears the sensors' columns, and what A becomes."""
    columns, cleared = sp.zeros(*frame.C.T.shape), sp.Matrix(frame.A)
    for row, k in frame.sensed.items():
        columns[:, row], cleared[:, k] = -frame.A[:, k], sp.zeros(frame.A.rows, 1)
    return _tidy(balances, frame.inverse * columns), Matrix(cleared)
