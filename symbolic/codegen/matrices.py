"""Linear algebra on SX matrices, written without branches so that it suits vector lanes."""

from functools import reduce
from itertools import combinations

import casadi as ca
import numpy as np

from ..arrays import Array
from .program import Program

# Squares below this may have lost their digits to underflow.
_NEGLIGIBLE = 1e-290
_ROUNDING = 1e-14
_MENDING_TRIES = 16
_JACOBI_SWEEPS = 12
_MOST_UNROLLED = 12


def larger(a: ca.SX | float, b: ca.SX | float) -> ca.SX:
    """Return the larger value. Unlike fmax, it keeps a NaN in ``a``, and so a divergence."""
    return ca.if_else(a < b, b, a)


def smaller(a: ca.SX | float, b: ca.SX | float) -> ca.SX:
    return ca.if_else(b < a, b, a)


def all_of(*conditions: ca.SX) -> ca.SX:
    entries = (entry for condition in conditions for entry in ca.densify(condition).elements())
    return reduce(ca.logic_and, entries, ca.SX(1))


def is_number(value: ca.SX) -> ca.SX:
    """Tell each entry from NaN. CasADi would simplify ``value == value`` to true."""
    return value <= np.inf


def is_finite(*values: ca.SX) -> ca.SX:
    return ca.sum1(ca.fabs(ca.densify(ca.veccat(*values)))) < np.inf


def clipped(x: ca.SX, lower: Array, upper: Array) -> ca.SX:
    """Return the nearest column within bounds."""
    entries = ca.densify(x).elements()
    for index, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if low > -np.inf:
            entries[index] = larger(entries[index], float(low))
        if high < np.inf:
            entries[index] = smaller(entries[index], float(high))
    return ca.vertcat(ca.SX(0, 1), *entries)


def row_squares(matrix: ca.SX) -> ca.SX:
    """Return the variances that a covariance factor stands for."""
    return ca.densify(ca.sum2(matrix * matrix)) if matrix.size2() else ca.SX.zeros(matrix.size1())


def scaled_rows(weights: ca.SX, matrix: ca.SX) -> ca.SX:
    return ca.mtimes(ca.diag(weights), matrix)


def reachable(pattern: ca.Sparsity) -> ca.Sparsity:
    """Return the pattern of the exponential of a matrix with the given pattern."""
    closed = pattern + ca.Sparsity.diag(pattern.size1())
    while (wider := ca.mtimes(closed, closed)).nnz() > closed.nnz():
        closed = wider
    return closed


def cholesky(program: Program, lower: ca.SX, variances: ca.SX) -> ca.SX:
    """Return a factor of a covariance, given its lower triangle. It may be singular.

    Integration may leave it slightly indefinite. Then the least multiple of ``variances`` that
    mends this is added to its diagonal.
    """
    if not lower.nnz():
        return ca.SX(lower.size1(), 0)
    lower, variances, share, failed = program.let_all([lower, variances, 0, 1])
    added = _ROUNDING * ca.fabs(ca.diag(lower)) + share * variances
    value, positive = plain_cholesky(lower + ca.project(ca.diag(added), lower.sparsity(), True))
    factor = program.variable(value.sparsity())
    program.set((factor, 0))
    with program.loop(failed, _MENDING_TRIES):
        program.set(
            (factor, value),
            (failed, ca.logic_not(positive)),
            (share, larger(10 * share, _ROUNDING / 10)),
        )
    return factor


def plain_cholesky(lower: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return a factor, and whether the covariance was positive enough to have one."""
    size = lower.size1()
    rest, columns, checks = lower, [], []
    for j in range(size):
        if (pivot := rest[0, 0]).nnz():
            vanishes = ca.sumsqr(rest[:, 0]) <= _NEGLIGIBLE
            checks.append(ca.logic_or(pivot > 0, vanishes))
            column = rest[:, 0] * ca.if_else(vanishes, 0, 1 / ca.sqrt(pivot))
            columns.append(ca.vertcat(ca.SX(j, 1), column))
            rest = rest - ca.tril(ca.mtimes(column, column.T))
        if j + 1 < size:
            rest = rest[1:, 1:]
    return ca.horzcat(ca.SX(size, 0), *columns), all_of(*checks)


def triangular(program: Program, factor: ca.SX) -> ca.SX:
    """Return the square lower triangle L with L L' = factor factor', by Gram-Schmidt."""
    size = factor.size1()
    if size > _MOST_UNROLLED:
        return _triangular_by_loop(program, factor)
    rest, columns = factor, []
    for j in range(size):
        row = rest[0, :]
        length, inverse = _length_and_inverse_square(row)
        shares = ca.SX(0, 1)
        if j + 1 < size:
            rest = rest[1:, :]
            shares = ca.mtimes(rest, row.T) * inverse
            rest = rest - ca.mtimes(shares, row)
        columns.append(ca.vertcat(ca.SX(j, 1), length, shares * length))
    return ca.horzcat(*columns)


def _length_and_inverse_square(row: ca.SX) -> tuple[ca.SX, ca.SX]:
    square = ca.sumsqr(row)
    return ca.sqrt(square), ca.if_else(square <= _NEGLIGIBLE, 0, 1 / square)


def _triangular_by_loop(program: Program, factor: ca.SX) -> ca.SX:
    """Rotate the rows, so that the same short code takes each in its turn."""
    size = factor.size1()
    rest, found = program.let_all([ca.densify(factor), ca.SX.zeros(size, size)])
    with program.loop(ca.SX(1), size):
        row = rest[0, :]
        length, inverse = _length_and_inverse_square(row)
        shares = program.product(rest, row.T)[1:] * inverse
        below = ca.vertcat(rest[1:, :] - ca.mtimes(shares, row), ca.SX(1, row.numel()))
        turned = ca.vertcat(found[1:, 1:], found[0, 1:])
        program.set((rest, below), (found, ca.horzcat(turned, ca.vertcat(shares * length, length))))
    return ca.tril(found)


def principal_columns(program: Program, factor: ca.SX, weights: ca.SX) -> ca.SX:
    """Return the factor with its columns turned into singular directions, the largest first.

    This is Jacobi's one-sided SVD of the leading rows, each times its weight.
    """
    turned, skew = program.let_all([ca.densify(factor), 1])
    with program.loop(skew > 1e-16, _JACOBI_SWEEPS):
        columns, total = ca.horzsplit(turned), ca.SX(0)
        for i, j in combinations(range(len(columns)), 2):
            first, second = (columns[k][: weights.numel()] * weights for k in (i, j))
            a, b, cross = ca.sumsqr(first), ca.sumsqr(second), ca.dot(first, second)
            angle = ca.atan2(2 * cross, a - b) / 2
            cos, sin = ca.cos(angle), ca.sin(angle)
            columns[i], columns[j] = (
                cos * columns[i] + sin * columns[j],
                cos * columns[j] - sin * columns[i],
            )
            total += cross**2 / ((a + b) ** 2 + _NEGLIGIBLE) + (a < 0.999 * b)
        program.set((turned, ca.horzcat(*columns)), (skew, total))
    return turned


def solve_with_pivots(matrix: ca.SX, right: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return the solution of a small system, and the sign of its determinant."""
    size = matrix.size1()
    rows = ca.vertsplit(ca.horzcat(ca.densify(matrix), right))
    sign = ca.SX(1)
    for j in range(size):
        for i in range(j + 1, size):
            swap = ca.fabs(rows[i][j]) > ca.fabs(rows[j][j])
            rows[i], rows[j] = (
                ca.if_else(swap, rows[j], rows[i]),
                ca.if_else(swap, rows[i], rows[j]),
            )
            sign = ca.if_else(swap, -sign, sign)
        sign *= ca.sign(rows[j][j])
        rows[j] = rows[j] / rows[j][j]
        for i in range(size):
            if i != j:
                rows[i] = rows[i] - rows[i][j] * rows[j]
    return ca.vertcat(*rows)[:, size:], sign


class ShiftedSolver:
    """Solves (I - c A) x = b for a sparse A, with the diagonal pivots that fill in least.

    For a small c the diagonal dominates, so a poor pivot only makes an integrator shorten its step.
    """

    def __init__(self, pattern: ca.Sparsity) -> None:
        size = pattern.size1()
        matrix, shift = ca.SX.sym("A", pattern), ca.SX.sym("c")
        shifted = ca.SX.eye(size) - shift * matrix
        rows: list[dict[int, ca.SX]] = [{} for _ in range(size)]
        for i, j, entry in zip(*shifted.sparsity().get_triplet(), shifted.nonzeros(), strict=True):
            rows[i][j] = ca.SX(entry)
        order = _eliminate(rows)
        places = [(i, j) for i in range(size) for j in rows[i]]
        self.factor = ca.Function(
            "factor", [matrix, shift], [ca.vertcat(*(rows[i][j] for i, j in places))]
        )
        packed, right = ca.SX.sym("factors", len(places)), ca.SX.sym("b", size)
        entries = dict(zip(places, packed.elements(), strict=True))
        position = {row: index for index, row in enumerate(order)}
        x = right.elements()
        for i in order:
            for j in rows[i]:
                if position[j] < position[i]:
                    x[i] = x[i] - entries[i, j] * x[j]
        for i in reversed(order):
            for j in rows[i]:
                if position[j] > position[i]:
                    x[i] = x[i] - entries[i, j] * x[j]
            x[i] = x[i] * entries[i, i]
        self.solve = ca.Function("solve", [packed, right], [ca.vertcat(*x)])
        self._size = size

    def inverse(self, program: Program, matrix: ca.SX, shift: ca.SX) -> ca.SX:
        factors = program.let(self.factor(matrix, shift))
        identity = ca.SX.eye(self._size)
        return program.each(lambda column: [self.solve(factors, column)], identity)[0]


def _eliminate(rows: list[dict[int, ca.SX]]) -> list[int]:
    """Turn rows into their LU factors, with inverted pivots, and return the order of the pivots."""
    left, order = set(range(len(rows))), []
    while left:
        users = {k: [i for i in sorted(left) if i != k and k in rows[i]] for k in left}
        pivot = min(left, key=lambda k: (len(users[k]) * (len(left & rows[k].keys()) - 1), k))
        left.remove(pivot)
        order.append(pivot)
        rows[pivot][pivot] = 1 / rows[pivot][pivot]
        for i in users[pivot]:
            rows[i][pivot] = share = rows[i][pivot] * rows[pivot][pivot]
            for j in sorted(left & rows[pivot].keys()):
                rows[i][j] = rows[i].get(j, 0) - share * rows[pivot][j]
    return order
