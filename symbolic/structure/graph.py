"""Matching and ordering on the graph of which equation holds which unknown."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np
import sympy as sp
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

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


def sparse(rows: Sequence[Mapping[int, complex]], width: int) -> csr_array:
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    columns = np.array([column for row in rows for column in row], dtype=np.int32)
    entries = np.array([entry for row in rows for entry in row.values()])
    return csr_array((entries, columns, starts), shape=(len(rows), width))


def _pattern(rows: Sequence[Iterable[int]], width: int) -> csr_array:
    return sparse([dict.fromkeys(row, 1.0) for row in rows], width)


def match(rows: Sequence[Iterable[int]], width: int) -> list[int]:
    """Give as many rows as possible a column of their own. The others get -1."""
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
    nodes = [*([len(rows) + column for column in row] for row in rows), *[[]] * width]
    count, labels = connected_components(_pattern(nodes, len(nodes)), directed=False)
    groups = transpose([[label] for label in labels[: len(rows)].tolist()], count)
    return [group for group in groups if group]


def sorted_blocks(
    residuals: Sequence[Residual], unknowns: Sequence[sp.Symbol]
) -> list[tuple[list[int], list[sp.Symbol]]]:
    """Split a solvable system into its smallest blocks, each needing only earlier ones."""
    if not residuals:
        return []
    position = {unknown: index for index, unknown in enumerate(unknowns)}
    rows = [sorted(position[s] for s in r.symbols if s in position) for r in residuals]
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
