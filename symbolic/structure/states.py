"""The choice of states, by the dummy derivatives of Mattsson and Söderlind (1993).

Each differentiated equation is kept, and turns one would-be state into an ordinary unknown, so
nothing drifts. A fixed choice can go singular, as either coordinate of a pendulum does. Where no
choice is provably safe, a simulation keeps all candidates as states, with their constraints.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from ..model.calculus import derivative_symbol, split_derivative
from .balance import dependent_equations
from .graph import Residual, connected_rows, sorted_blocks
from .index import Reduction
from .ranks import SparseRows, as_matrix, dense, evaluate, independent_columns, jacobian
from .signs import Signs
from .system import Fold

_LARGEST_DETERMINANT = 6


@dataclass
class Selection:
    """A square system of ``residuals`` in ``unknowns``, given the ``states``."""

    states: list[sp.Symbol]
    unknowns: list[sp.Symbol]
    residuals: list[Residual]
    constraints: list[Residual] = field(default_factory=list)
    folds: list[Fold] = field(default_factory=list)


@dataclass(frozen=True)
class StateChooser:
    # Higher for a symbol that should rather stay a state.
    preference: Callable[[sp.Symbol], tuple[object, ...]]
    start: Mapping[sp.Symbol, sp.Expr]
    signs: Signs

    def select(self, reduction: Reduction, *, redundant: bool) -> Selection:
        highest = reduction.highest
        selection = Selection([], list(highest), [chain[-1] for chain in reduction.chains])
        chains = [chain for chain in reduction.chains if len(chain) > 1]
        position = {symbol: index for index, symbol in enumerate(highest)}
        rows = [[position[s] for s in c[-1].symbols if s in position] for c in chains]
        for group in connected_rows(rows, len(highest)) if chains else ():
            columns = [highest[c] for c in sorted({c for row in group for c in rows[row]})]
            demoted, safe = self._demote([chains[row] for row in group], columns)
            lower = [residual for row in group for residual in chains[row][:-1]]
            if safe or not redundant:
                selection.unknowns += demoted
                selection.residuals += lower
                selection.folds += [] if safe else self._folds(lower, demoted)
            else:
                selection.constraints += lower
        unknown = set(selection.unknowns)
        selection.states = [
            state
            for variable, order in reduction.orders.items()
            for k in range(order)
            if (state := derivative_symbol(variable, k)) not in unknown
        ]
        return selection

    def _folds(self, residuals: list[Residual], unknowns: list[sp.Symbol]) -> Iterator[Fold]:
        """Yield the nonlinear blocks among constraints. A linear one fails aloud, by division."""
        for rows, solved in sorted_blocks(residuals, unknowns):
            slopes = jacobian([residuals[row] for row in rows], solved)
            matrix = sp.ImmutableMatrix(as_matrix(slopes, range(len(solved))))
            if matrix.has(*solved) and not self._regular(slopes, range(len(solved))):
                numbers = matrix.xreplace(self.start)
                known = all(entry.is_number and entry.is_real for entry in numbers)
                size = abs(np.linalg.det(np.array(numbers, dtype=float))) if known else 0
                yield Fold(tuple(solved), matrix, float(size))

    def _demote(
        self, chains: list[list[Residual]], columns: list[sp.Symbol]
    ) -> tuple[list[sp.Symbol], bool]:
        """Return the would-be states that the constraints determine, and whether that is safe."""
        demoted: list[sp.Symbol] = []
        safe = True
        for level in range(1, max(map(len, chains))):
            residuals = [chain[-1] for chain in chains if len(chain) > level]
            columns = [c for c in columns if split_derivative(c)[1] >= level]
            columns, level_safe = self._choose(residuals, columns, level)
            demoted += [derivative_symbol(column, -level) for column in columns]
            safe = safe and level_safe
        return demoted, safe

    def _choose(
        self, residuals: list[Residual], columns: list[sp.Symbol], level: int
    ) -> tuple[list[sp.Symbol], bool]:
        slopes = jacobian(residuals, columns)
        wishes = [self.preference(derivative_symbol(column, -level)) for column in columns]
        preferred = sorted(range(len(columns)), key=lambda c: wishes[c])
        risky = {c for row in slopes for c, x in row.items() if not self.signs.never_zero(x)}
        # The first entry of a preference is binding: the user asked for that state.
        cautious = sorted(preferred, key=lambda c: (wishes[c][0], c in risky))
        options = []
        for point in (self.start, None):
            if (numbers := evaluate(slopes, point)) is not None:
                matrix = dense(numbers, len(columns))
                options += [independent_columns(matrix, order) for order in (preferred, cautious)]
        options = [option for option in options if len(option) == len(residuals)]
        if not options:
            raise dependent_equations(residuals, columns)
        # With nothing left to choose between, keeping more states would not help.
        safe = [o for o in options if len(o) == len(columns) or self._regular(slopes, o)]
        return [columns[c] for c in sorted((safe or options)[0])], bool(safe)

    def _regular(self, slopes: SparseRows, columns: Sequence[int]) -> bool:
        """Whether the determinant is provably never zero."""
        chosen = set(columns)
        rows = [{c: x for c, x in row.items() if c in chosen and x != 0} for row in slopes]
        # Expanding along rows with one entry settles the usual, triangular case.
        while single := [row for row in rows if len(row) == 1]:
            pivots = {c: x for row in single for c, x in row.items()}
            if not all(map(self.signs.never_zero, pivots.values())):
                return False
            chosen -= pivots.keys()
            rows = [{c: row[c] for c in row if c in chosen} for row in rows if len(row) > 1]
        if all(x.is_number for row in rows for x in row.values()):
            return True
        return len(rows) <= _LARGEST_DETERMINANT and self.signs.never_zero(
            sp.expand(as_matrix(rows, sorted(chosen)).det(method="berkowitz"))
        )
