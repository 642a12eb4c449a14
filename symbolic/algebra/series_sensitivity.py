"""A model linearised along a series solution, and the rows of its observability matrix."""

from collections.abc import Iterator, Mapping, Sequence

import sympy as sp
from flint import nmod_poly

from .series import Gradient, SeriesSolution, add_multiple
from .series_tape import Loop


class Sensitivities:
    """Gradients by the ``columns``: states, constants, and inputs with their first derivatives.

    ``slopes`` gives the derivative of each column that is an input, or None for the last one of
    an arbitrary input. Its further derivatives take the positions after the columns.
    """

    def __init__(
        self,
        solution: SeriesSolution,
        columns: Sequence[sp.Symbol],
        slopes: Mapping[sp.Symbol, sp.Symbol | None],
    ) -> None:
        self.solution, self.columns = solution, columns
        self._one = one = nmod_poly([1], solution.prime)
        positions = [solution.position(column) for column in columns]
        self._gradients: dict[int, Gradient] = {p: {i: one} for i, p in enumerate(positions)}
        self._done = 0
        for loop in solution.tape.loops:
            self._through(loop)
        self._advance(len(solution.tape.nodes))
        rates = solution.tape.rates
        self._flow = {
            i: self._gradients.get(rates[p], {}) for i, p in enumerate(positions) if p in rates
        }
        index = {column: i for i, column in enumerate(columns)}
        self._flow |= {index[c]: {index[s]: one} for c, s in slopes.items() if s is not None}
        self.width = len(columns)
        for last in (index[column] for column, slope in slopes.items() if slope is None):
            for _ in range(solution.terms):
                self._flow[last] = {self.width: one}
                last, self.width = self.width, self.width + 1

    def gradient(self, expression: sp.Expr) -> list[int]:
        """Return the slopes of an expression by the columns, at the start."""
        return _first_values(self._series_gradient(expression), len(self.columns))

    def rows(self, expression: sp.Expr) -> Iterator[list[int]]:
        """Yield the gradient of an expression, then those of its derivatives in time."""
        row = self._series_gradient(expression)
        for terms in reversed(range(self.solution.terms)):
            yield _first_values(row, self.width)
            following = {column: slope.derivative() for column, slope in row.items()}
            for column, slope in row.items():
                add_multiple(following, self._flow.get(column, {}), slope, terms)
            row = following

    def _series_gradient(self, expression: sp.Expr) -> Gradient:
        position = self.solution.position(expression)
        self._advance(len(self.solution.tape.nodes))
        return self._gradients.get(position, {})

    def _advance(self, stop: int) -> None:
        self.solution.propagate(self._gradients, range(self._done, stop), self.solution.terms)
        self._done = stop

    def _through(self, loop: Loop) -> None:
        """Eliminate the unknowns' own columns from the residuals' gradients, which are zero."""
        terms = self.solution.terms
        self._gradients.update({z: {~z: self._one} for z in loop.unknowns})
        self._advance(loop.nodes.stop)
        waiting = [dict(self._gradients[residual]) for residual in loop.residuals]
        solved: dict[int, Gradient] = {}
        for z in loop.unknowns:
            pivot = waiting.pop(next(i for i, r in enumerate(waiting) if ~z in r and r[~z][0] != 0))
            factor = -pivot.pop(~z).inverse_series_trunc(terms)
            gradient = {column: slope.mul_low(factor, terms) for column, slope in pivot.items()}
            for row in (*waiting, *solved.values()):
                if ~z in row:
                    add_multiple(row, gradient, row.pop(~z), terms)
            solved[z] = gradient
        self._gradients.update(solved)
        self._done = loop.nodes.start


def _first_values(gradient: Gradient, width: int) -> list[int]:
    row = [0] * width
    for column, slope in gradient.items():
        row[column] = int(slope[0])
    return row
