"""Index reduction: how often to differentiate each equation.

The counts are the offsets of Pryce (2001). Where equations have linearly dependent derivatives
the graph alone cannot show it, so one of them is replaced by the combination in which the
derivatives cancel, and the offsets are found again.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ..model.calculus import derivative_symbol, split_derivative, time_derivative
from .balance import check_balance, dependent_equations, explicit_orders
from .graph import Residual, competing_rows, match, sorted_blocks, sources_of, sparse
from .ranks import as_matrix, jacobian, suspect_rows


@dataclass(frozen=True)
class Reduction:
    """The last residuals of the chains determine the highest derivatives of the variables."""

    # Each equation, followed by as many of its derivatives as are needed.
    chains: list[list[Residual]]
    orders: dict[sp.Symbol, int]

    @property
    def highest(self) -> list[sp.Symbol]:
        return [derivative_symbol(variable, order) for variable, order in self.orders.items()]


def reduce_index(
    residuals: Sequence[Residual],
    least_orders: Mapping[sp.Symbol, int],
    constants: Container[sp.Symbol],
) -> Reduction:
    """``least_orders`` lists the variables, each with the derivative that is wanted of it."""
    equations = list(residuals)
    while True:
        counts, orders = [0] * len(equations), explicit_orders(equations, least_orders)
        if orders is None:
            check_balance(equations, list(least_orders))
            counts, orders = _offsets(equations, least_orders)
        chains = [_chain(r, count, constants) for r, count in zip(equations, counts, strict=True)]
        reduction = Reduction(chains, dict(zip(least_orders, orders, strict=True)))
        hidden = _hidden_constraints(reduction)
        if not hidden:
            return reduction
        for row, constraint in hidden.items():
            equations[row] = constraint


def _offsets(
    residuals: Sequence[Residual], least_orders: Mapping[sp.Symbol, int]
) -> tuple[list[int], list[int]]:
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    position = {variable: index for index, variable in enumerate(least_orders)}
    signature = [_highest_orders(residual, position) for residual in residuals]
    ceiling = 1.0 + max(order for row in signature for order in row.values())
    costs = sparse([{c: ceiling - k for c, k in row.items()} for row in signature], len(position))
    matching = min_weight_full_bipartite_matching(costs)[1].tolist()
    owner = {column: row for row, column in enumerate(matching)}
    orders = list(least_orders.values())
    counts = [max(0, orders[c] - signature[row][c]) for row, c in enumerate(matching)]
    pending = list(range(len(residuals)))
    while pending:
        row = pending.pop()
        for column, order in signature[row].items():
            if order + counts[row] > orders[column]:
                orders[column] = order + counts[row]
                counts[owner[column]] = orders[column] - signature[owner[column]][column]
                pending.append(owner[column])
    return counts, orders


def _highest_orders(residual: Residual, position: Mapping[sp.Symbol, int]) -> dict[int, int]:
    found = map(split_derivative, residual.symbols)
    # Sorted, so that the highest order of each variable is written last.
    return dict(sorted((position[base], order) for base, order in found if base in position))


def _chain(residual: Residual, count: int, constants: Container[sp.Symbol]) -> list[Residual]:
    chain = [residual]
    for _ in range(count):
        chain.append(Residual(time_derivative(chain[-1].expression, constants), residual.sources))
    return chain


def _hidden_constraints(reduction: Reduction) -> dict[int, Residual]:
    """Return a replacement for one equation of each block whose Jacobian is singular."""
    last = [chain[-1] for chain in reduction.chains]
    highest = reduction.highest
    if any(len(chain) > 1 for chain in reduction.chains):
        _check_solvable(last, highest)
    replacements = {}
    for rows, unknowns in sorted_blocks(last, highest):
        slopes = jacobian([last[row] for row in rows], unknowns)
        suspects = suspect_rows(slopes)
        if not suspects:
            continue
        matrix = as_matrix([slopes[index] for index in suspects], range(len(unknowns)))
        kernel = DomainMatrix.from_Matrix(matrix.T).to_field().nullspace().to_Matrix()
        if kernel.rows:
            weights = {rows[i]: w for i, w in zip(suspects, kernel.row(0), strict=True) if w != 0}
            row, constraint = _combine(reduction, weights, unknowns)
            replacements[row] = constraint
    return replacements


def _check_solvable(residuals: Sequence[Residual], unknowns: Sequence[sp.Symbol]) -> None:
    """Differentiating removes a variable that an equation holds only inside a step."""
    position = {unknown: index for index, unknown in enumerate(unknowns)}
    rows = [[position[s] for s in r.symbols if s in position] for r in residuals]
    matching = match(rows, len(unknowns))
    if stuck := competing_rows(rows, matching):
        unmatched = [unknowns[c] for c in sorted(set(position.values()) - set(matching))]
        raise dependent_equations([residuals[row] for row in stuck], unmatched)


def _combine(
    reduction: Reduction, weights: Mapping[int, sp.Expr], unknowns: Sequence[sp.Symbol]
) -> tuple[int, Residual]:
    chains = reduction.chains
    # Replacing a row with a constant weight loses no solution and adds none.
    replaced = min(weights, key=lambda row: (len(chains[row]), not weights[row].is_number))
    depth = len(chains[replaced])
    parts = {row: chains[row][-depth] for row in weights}
    total = sp.Add(*(weights[row] / weights[replaced] * parts[row].expression for row in weights))
    combined = sp.expand(total)
    cancelled = {
        derivative_symbol(unknown, 1 - depth)
        for unknown in unknowns
        if split_derivative(unknown)[1] >= depth - 1
    }
    if combined.free_symbols & cancelled:
        combined = sp.simplify(total)
    bases = {split_derivative(symbol)[0] for symbol in combined.free_symbols}
    if combined.free_symbols & cancelled or bases.isdisjoint(reduction.orders):
        raise dependent_equations(parts.values(), unknowns)
    return replaced, Residual(combined, sources_of(parts.values()))
