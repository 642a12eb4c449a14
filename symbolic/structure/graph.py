"""Matching and ordering on the graph of which equation holds which unknown.

Most models can be solved one equation after another. They never load scipy, whose import would
take longer than their whole analysis.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import sympy as sp

from ..model.declarations import Equation


@dataclass(frozen=True)
class Residual:
    """An expression that must vanish, and the user's equations that it came from."""

    expression: sp.Expr
    sources: tuple[Equation, ...]

    @cached_property
    def symbols(self) -> frozenset[sp.Symbol]:
        return frozenset(self.expression.free_symbols)


def sources_of(residuals: Iterable[Residual]) -> tuple[Equation, ...]:
    return tuple(dict.fromkeys(source for residual in residuals for source in residual.sources))


def sparse(rows: Sequence[Mapping[int, complex]], width: int) -> Any:
    from scipy.sparse import csr_array

    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    columns = np.array([column for row in rows for column in row], dtype=np.int32)
    entries = np.array([entry for row in rows for entry in row.values()])
    return csr_array((entries, columns, starts), shape=(len(rows), width))


def _pattern(rows: Sequence[Iterable[int]], width: int) -> Any:
    return sparse([dict.fromkeys(row, 1.0) for row in rows], width)


def one_by_one(rows: Sequence[Iterable[int]], width: int) -> list[tuple[int, int]] | None:
    """Return (row, column) pairs in which each row adds one new column, if such an order exists."""
    waiting, holders = [set(row) for row in rows], transpose(rows, width)
    ready = [index for index, row in enumerate(waiting) if len(row) == 1]
    steps = []
    for row in ready:
        if not waiting[row]:
            return None
        column = waiting[row].pop()
        steps.append((row, column))
        for other in holders[column]:
            waiting[other].discard(column)
            if len(waiting[other]) == 1:
                ready.append(other)
    return steps if len(steps) == len(rows) == width else None


def match(rows: Sequence[Iterable[int]], width: int) -> list[int]:
    """Give as many rows as possible a column of their own. The others get -1."""
    from scipy.sparse.csgraph import maximum_bipartite_matching

    if not rows or not width:
        return [-1] * len(rows)
    return list(maximum_bipartite_matching(_pattern(rows, width), perm_type="column").tolist())


def competing_rows(rows: Sequence[Iterable[int]], matching: Sequence[int]) -> list[int]:
    """Return every row that some largest matching leaves without a column."""
    owner = {column: row for row, column in enumerate(matching)}
    found = [row for row, column in enumerate(matching) if column < 0]
    seen = set(found)
    for row in found:
        for rival in (owner[column] for column in rows[row]):
            if rival not in seen:
                seen.add(rival)
                found.append(rival)
    return sorted(found)


def transpose(rows: Sequence[Iterable[int]], width: int) -> list[list[int]]:
    columns: list[list[int]] = [[] for _ in range(width)]
    for index, row in enumerate(rows):
        for column in row:
            columns[column].append(index)
    return columns


def connected_rows(rows: Sequence[Iterable[int]], width: int) -> list[list[int]]:
    """Group the rows that share columns, directly or through others."""
    from scipy.sparse.csgraph import connected_components

    nodes = [*([len(rows) + column for column in row] for row in rows), *[[]] * width]
    count, labels = connected_components(_pattern(nodes, len(nodes)), directed=False)
    groups = transpose([[label] for label in labels[: len(rows)].tolist()], count)
    return [group for group in groups if group]


def sorted_blocks(
    residuals: Sequence[Residual], unknowns: Sequence[sp.Symbol]
) -> list[tuple[list[int], list[sp.Symbol]]]:
    """Split a solvable system into its smallest blocks, each needing only earlier ones."""
    position = {unknown: index for index, unknown in enumerate(unknowns)}
    rows = [sorted(position[s] for s in r.symbols if s in position) for r in residuals]
    if (steps := one_by_one(rows, len(unknowns))) is not None:
        return [([row], [unknowns[column]]) for row, column in steps]
    from scipy.sparse.csgraph import connected_components

    matching = match(rows, len(unknowns))
    owner = {column: row for row, column in enumerate(matching)}
    needs = [[owner[column] for column in row] for row in rows]
    count, labels = connected_components(_pattern(needs, len(rows)), connection="strong")
    labels = labels.tolist()
    members = transpose([[label] for label in labels], count)
    order: TopologicalSorter[int] = TopologicalSorter()
    for row, needed in enumerate(needs):
        order.add(labels[row], *(labels[n] for n in needed if labels[n] != labels[row]))
    return [
        (members[label], [unknowns[c] for c in sorted(matching[row] for row in members[label])])
        for label in order.static_order()
    ]
