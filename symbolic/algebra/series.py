"""A generic solution of a System, as power series in time modulo a large prime.

The states, the free parameters and all derivatives of the inputs start at random values. So an
expression that is zero on this solution is zero on all solutions, but for a chance of about its
degree over the prime, and one that is not zero here is certainly no identity.
"""

import random
from collections.abc import Iterable, Mapping
from math import factorial

import sympy as sp
from flint import nmod_mat, nmod_poly

from ..errors import ComputationError, listing
from ..model.calculus import split_derivative, t
from ..structure.system import System
from .branches import Branches
from .series_field import Series, integral, large_prime, residue
from .series_operations import arithmetic, continued, partials
from .series_point import Obstacle, Point
from .series_tape import ANCHORED, Loop, Tape

# The slope along each column that a node depends on.
Gradient = dict[int, Series]

# Each root of an unrelated constant halves the share of primes that will do.
_PRIMES_TRIED = 4000
_POINTS_TRIED = 6


def series_solution(
    system: System,
    terms: int,
    *,
    values: Mapping[sp.Symbol, sp.Expr] | None = None,
    degrees: Mapping[sp.Symbol, int] | None = None,
    expressions: Iterable[sp.Expr] = (),
    seed: int = 0,
) -> "SeriesSolution":
    """Return a generic solution with so many terms.

    Parameters are random, but for those in ``values``. Inputs, known or not, are arbitrary, but for
    those given the degree of a polynomial in ``degrees``. List among the ``expressions`` any to be
    evaluated later that have roots which the model lacks, so that those exist too.
    """
    tape = Tape(system, values or {}, degrees or {}, Branches(system))
    for power in sp.ordered({p for e in expressions for p in e.atoms(sp.Pow)}):
        if not power.exp.is_Integer:
            tape.add(power)
    return solve_tape(tape, terms, random.Random(seed))


def solve_tape(
    tape: Tape, terms: int, generator: random.Random, first_prime: int = 0
) -> "SeriesSolution":
    """Return a solution modulo the first prime, from this index on, that has the roots needed."""
    index, failures = first_prime, 0
    while True:
        try:
            return SeriesSolution(
                Point(tape, large_prime(index), generator), terms, generator, index
            )
        except Obstacle as obstacle:
            source = tape.sources.get(obstacle.position)
            if tape.nodes[obstacle.position].op in ("root", "exp") and not obstacle.loop:
                index += 1
                failures += obstacle.searched
            else:
                failures += 1
            if failures >= _POINTS_TRIED or index >= first_prime + _PRIMES_TRIED:
                raise ComputationError(_explanation(obstacle, source)) from None


def _explanation(obstacle: Obstacle, source: sp.Expr | None) -> str:
    if obstacle.loop:
        block = obstacle.loop.block
        return (
            f"The exact analysis found no regular solution for {listing(block.unknowns)} of "
            f"{listing(block.equations)}. Check that these equations are independent, or solve "
            "one of them by hand."
        )
    return (
        f"The exact analysis found no point at which {source or 'the model'} is defined and "
        "smooth. Look for a parameter value or a branch that makes a divisor, or the argument of "
        "a root or a logarithm, zero."
    )


class SeriesSolution:
    """The series of every variable, input and output, in powers of the time since the start."""

    def __init__(
        self, point: Point, terms: int, generator: random.Random, prime_index: int
    ) -> None:
        self.tape, self.prime, self.prime_index = point.tape, point.prime, prime_index
        self._point, self._random = point, generator
        self.lengthen(terms)

    def series(self, expression: sp.Expr) -> Series:
        """Return an expression of the model's names, outputs and their derivatives of any order.

        Each order of derivative that it holds costs one term.
        """
        position = self.position(expression)
        orders = (split_derivative(symbol)[1] for symbol in expression.free_symbols)
        terms = self.terms - max(orders, default=0)
        if terms < 1:
            raise ValueError(f"{self.terms} terms are too few for the derivatives in {expression}.")
        return self._values[position].truncate(terms)

    def value(self, expression: sp.Expr) -> int:
        """Return the value of an expression at the start."""
        return int(self.series(expression)[0])

    def vanishes(self, expression: sp.Expr) -> bool:
        """Return whether an expression is zero. Raises ZeroDivisionError if a divisor is."""
        return bool(self.series(expression).is_zero())

    def position(self, expression: sp.Expr) -> int:
        """Return the node of an expression, after evaluating whatever is new on the tape."""
        position = self.tape.add(expression)
        for new in range(len(self._values), len(self.tape.nodes)):
            self._values.append(self._first_series(new))
            if self.tape.nodes[new].op in ANCHORED and new not in self._point.anchors:
                self._anchor_late(new)
            try:
                self._evaluate(range(new, new + 1), self.terms)
            except ZeroDivisionError:
                # Only what depends on the pole is undefined. The tape must stay usable.
                self._poles.add(new)
            if not self._poles.isdisjoint(self.tape.nodes[new].args):
                self._poles.add(new)
            if self.tape.nodes[new].op in ("leaf", "derivative"):
                self._point.draws[new] = int(self._values[new][0])
        if position in self._poles:
            raise ZeroDivisionError(f"A divisor in {expression} is zero on every solution.")
        return position

    def _anchor_late(self, position: int) -> None:
        try:
            self._point.evaluate(position + 1)
        except Obstacle as obstacle:
            raise ComputationError(
                _explanation(obstacle, self.tape.sources.get(position))
            ) from None

    def lengthen(self, terms: int) -> None:
        """Solve again from the same point, with so many terms. Each pass gains one."""
        self.terms = terms
        self._poles: set[int] = set()
        self._signals: dict[sp.Symbol, Series] = {}
        self._values = values = [self._first_series(p) for p in range(len(self.tape.nodes))]
        everything = range(len(values))
        self._evaluate(everything, 1)
        correctors = [self._corrector(loop) for loop in self.tape.loops]
        for known in range(1, terms):
            slopes = [values[rate] for rate in self.tape.rates.values()]
            for state, slope in zip(self.tape.rates, slopes, strict=True):
                values[state] = integral(slope, known + 1) + values[state][0]
            done = 0
            for loop, corrector in zip(self.tape.loops, correctors, strict=True):
                self._evaluate(range(done, loop.nodes.stop), known + 1)
                errors = nmod_mat([[values[r][known]] for r in loop.residuals], self.prime)
                for z, step in zip(loop.unknowns, (corrector * errors).entries(), strict=True):
                    values[z] -= nmod_poly([step], self.prime).left_shift(known)
                done = loop.nodes.start
            self._evaluate(everything[done:], known + 1)

    def _first_series(self, position: int) -> Series:
        op, _, data = self.tape.nodes[position]
        if op == "constant":
            return nmod_poly([residue(data, self.prime)], self.prime)
        if op != "leaf":
            return nmod_poly([], self.prime)
        if data.is_Symbol:
            base, order = split_derivative(data)
            if base in self.tape.system.inputs or base in self.tape.system.unknown_inputs:
                return _derivative(self._signal(base), order).truncate(self.terms)
        return nmod_poly([self._point.draw(position), int(data == t)], self.prime)

    def _signal(self, base: sp.Symbol) -> Series:
        if base not in self._signals:
            drawn = {
                split_derivative(leaf)[1]: self._point.draws[position]
                for leaf, position in self.tape.leaves.items()
                if position in self._point.draws
                and leaf.is_Symbol
                and split_derivative(leaf)[0] == base
            }
            length = self.tape.degrees.get(base, self.terms + max(drawn, default=0)) + 1
            coefficients = [self._random.randrange(self.prime) for _ in range(length)]
            for order, value in drawn.items():
                coefficients[order] = value * pow(factorial(order), -1, self.prime)
            self._signals[base] = nmod_poly([c % self.prime for c in coefficients], self.prime)
        return self._signals[base]

    def _evaluate(self, positions: range, terms: int) -> None:
        nodes, values, anchors = self.tape.nodes, self._values, self._point.anchors
        for position in positions:
            node = nodes[position]
            if node.op in ANCHORED:
                values[position] = continued(node, anchors[position], values, terms)
            elif node.op == "derivative":
                values[position] = _derivative(values[node.args[0]], node.data)
            elif node.args:
                values[position] = arithmetic(node, values, terms)

    def _corrector(self, loop: Loop) -> nmod_mat:
        """Return the inverse of the residuals' Jacobian by the unknowns, at the start."""
        one = nmod_poly([1], self.prime)
        gradients = {z: {z: one} for z in loop.unknowns}
        self.propagate(gradients, loop.nodes, 1)
        rows = [gradients.get(residual, {}) for residual in loop.residuals]
        entries = [[int(row[z][0]) if z in row else 0 for z in loop.unknowns] for row in rows]
        try:
            return nmod_mat(entries, self.prime).inv()
        except ZeroDivisionError:
            raise Obstacle(loop.nodes.stop - 1, loop) from None

    def propagate(self, gradients: dict[int, Gradient], positions: range, terms: int) -> None:
        """Apply the chain rule to these nodes. A node with no gradient has none stored."""
        for position in positions:
            node = self.tape.nodes[position]
            if not any(argument in gradients for argument in node.args):
                continue
            total: Gradient = {}
            if node.op == "add":
                for argument in node.args:
                    for column, slope in gradients.get(argument, {}).items():
                        total[column] = total[column] + slope if column in total else slope
            else:
                for argument, factor in partials(node, position, self._values, terms):
                    add_multiple(total, gradients.get(argument, {}), factor, terms)
            gradients[position] = total


def add_multiple(total: Gradient, gradient: Gradient, factor: Series, terms: int) -> None:
    for column, slope in gradient.items():
        product = slope.mul_low(factor, terms)
        total[column] = total[column] + product if column in total else product


def _derivative(series: Series, order: int) -> Series:
    for _ in range(order):
        series = series.derivative()
    return series
