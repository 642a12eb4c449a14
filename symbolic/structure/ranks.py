"""Numerical looks at a Jacobian. They only guide exact steps, and decide nothing by themselves."""

import random
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from ..model.calculus import differentiate
from .graph import Residual, sparse

_NEGLIGIBLE = 1e-10
SparseRows = list[dict[int, sp.Expr]]


def jacobian(residuals: Sequence[Residual], unknowns: Sequence[sp.Symbol]) -> SparseRows:
    position = {unknown: index for index, unknown in enumerate(unknowns)}
    return [
        {position[s]: differentiate(r.expression, s) for s in r.symbols if s in position}
        for r in residuals
    ]


def as_matrix(rows: SparseRows, columns: Sequence[int]) -> sp.Matrix:
    return sp.Matrix([[row.get(column, 0) for column in columns] for row in rows])


def evaluate(
    rows: SparseRows, point: Mapping[sp.Symbol, sp.Expr] | None = None
) -> list[dict[int, complex]] | None:
    """Return the entries at a point, which is generic where it is not given, with rows scaled."""
    symbols = {s for row in rows for entry in row.values() for s in entry.free_symbols}
    given = point or {}
    values = {s: given.get(s, _generic(s)) for s in symbols}
    try:
        numbers = [{c: complex(entry.xreplace(values)) for c, entry in r.items()} for r in rows]
    except (TypeError, ValueError, OverflowError):
        return None
    if not all(np.isfinite(x) for row in numbers for x in row.values()):
        return None
    sizes = [max(map(abs, row.values()), default=0) or 1 for row in numbers]
    return [{c: x / size for c, x in row.items()} for row, size in zip(numbers, sizes, strict=True)]


def _generic(symbol: sp.Symbol) -> sp.Float:
    return sp.Float(random.Random(symbol.name).uniform(0.5, 1.5))


def dense(rows: Sequence[Mapping[int, complex]], width: int) -> NDArray[np.complex128]:
    """Return the matrix with its columns scaled to length one."""
    matrix = np.zeros((len(rows), width), dtype=complex)
    for index, row in enumerate(rows):
        matrix[index, list(row)] = list(row.values())
    lengths = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1))


def suspect_rows(rows: SparseRows) -> list[int]:
    """Return the rows of a square Jacobian that seem to depend on each other everywhere."""
    if len(rows) == 1:
        entry = rows[0][0]
        # Only a sum can cancel unseen, and rounding hides that from a relative test.
        cancels = entry == 0 or (entry.is_Add and sp.expand(entry) == 0)
        return [0] if cancels else []
    numbers = evaluate(rows)
    if numbers is None or _factorises(numbers):
        return []
    left, values, _ = np.linalg.svd(dense(numbers, len(rows)))
    weights = np.abs(left[:, values <= _NEGLIGIBLE * values[0]]).sum(axis=1)
    return list(np.flatnonzero(weights > _NEGLIGIBLE).tolist())


def _factorises(rows: Sequence[Mapping[int, complex]]) -> bool:
    from scipy.sparse.linalg import splu

    try:
        pivots = np.abs(splu(sparse(rows, len(rows)).tocsc()).U.diagonal())
    except RuntimeError:
        return False
    return bool(pivots.min() > _NEGLIGIBLE * pivots.max())


def independent_columns(matrix: NDArray[np.complex128], order: Sequence[int]) -> list[int]:
    """Take each column in turn that adds to the rank of those already taken."""
    basis = np.zeros((len(matrix), 0), dtype=complex)
    taken = []
    for column in order:
        rest = matrix[:, column]
        for _ in range(2):
            rest = rest - basis @ (basis.conj().T @ rest)
        if (length := np.linalg.norm(rest)) > 1e-8:
            basis = np.column_stack([basis, rest / length])
            taken.append(column)
    return taken
