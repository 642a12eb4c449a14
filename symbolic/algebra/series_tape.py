"""A System as a straight-line program of a few operations, ready for exact evaluation."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import sympy as sp

from ..errors import InputError
from ..model.calculus import split_derivative
from ..model.exact import rational
from ..structure.system import Assignment, ImplicitBlock, System
from .branches import SWITCHES, Branches

# Operations whose first value does not follow from their arguments by field arithmetic.
ANCHORED = frozenset({"root", "exp", "log", "cos", "sin", "angle", "primitive"})

_LONGEST_FOLDED_POWER = 64

_REWRITTEN: dict[type, Callable[..., sp.Expr]] = {
    sp.tan: lambda x: sp.sin(x) / sp.cos(x),
    sp.cot: lambda x: sp.cos(x) / sp.sin(x),
    sp.sec: lambda x: 1 / sp.cos(x),
    sp.csc: lambda x: 1 / sp.sin(x),
    sp.sinh: lambda x: (sp.exp(x) - sp.exp(-x)) / 2,
    sp.cosh: lambda x: (sp.exp(x) + sp.exp(-x)) / 2,
    sp.tanh: lambda x: 1 - 2 / (sp.exp(2 * x) + 1),
    sp.coth: lambda x: 1 + 2 / (sp.exp(2 * x) - 1),
    sp.sech: lambda x: 1 / sp.cosh(x),
    sp.csch: lambda x: 1 / sp.sinh(x),
    sp.asinh: lambda x: sp.log(x + sp.sqrt(x**2 + 1)),
    sp.acosh: lambda x: sp.log(x + sp.sqrt(x**2 - 1)),
    sp.atanh: lambda x: (sp.log(1 + x) - sp.log(1 - x)) / 2,
    sp.acos: lambda x: sp.pi / 2 - sp.asin(x),
    sp.acot: lambda x: sp.atan(1 / x),
    sp.erfc: lambda x: 1 - sp.erf(x),
    sp.Mod: lambda x, y: x - y * sp.floor(x / y),
    sp.frac: lambda x: x - sp.floor(x),
}
# The cosine and the sine of each inverse function's value.
_ANGLES: dict[type, Callable[..., tuple[sp.Expr, sp.Expr]]] = {
    sp.asin: lambda x: (sp.sqrt(1 - x**2), x),
    sp.atan: lambda x: (1 / sp.sqrt(1 + x**2), x / sp.sqrt(1 + x**2)),
    sp.atan2: lambda y, x: (x / sp.sqrt(x**2 + y**2), y / sp.sqrt(x**2 + y**2)),
}


class Node(NamedTuple):
    """An operation on earlier nodes. ``data`` is a leaf's expression, a number or a name."""

    op: str
    args: tuple[int, ...] = ()
    data: Any = None


class Loop(NamedTuple):
    """An implicit block: the ``nodes`` to repeat until the ``residuals`` vanish."""

    unknowns: tuple[int, ...]
    residuals: tuple[int, ...]
    nodes: range
    block: ImplicitBlock


class Tape:
    """The nodes of a System, with shared subexpressions stored once and constants folded.

    ``values`` replaces parameters. ``degrees`` makes inputs polynomials of time.
    """

    def __init__(
        self,
        system: System,
        values: Mapping[sp.Symbol, sp.Expr],
        degrees: Mapping[sp.Symbol, int],
        branches: Branches,
    ) -> None:
        self.system = system
        self.degrees = degrees
        self.branches = branches
        self.nodes: list[Node] = []
        # The expression that each node was made for, for messages.
        self.sources: dict[int, sp.Expr] = {}
        self.leaves: dict[sp.Expr, int] = {}
        self.loops: list[Loop] = []
        self._values = values
        self._outputs = {o.symbol: o.expression for o in system.outputs if o.symbol != o.expression}
        self._positions: dict[Node, int] = {}
        self._compiled: dict[sp.Expr, int] = {}
        self._free = {*system.states, *system.algebraics}
        for block in system.blocks:
            if isinstance(block, Assignment):
                self._assign(block)
            else:
                self._loop(block)
        self.rates = {
            self.add(x): self.add(r) for x, r in zip(system.states, system.rates, strict=True)
        }
        for output in system.outputs:
            self.add(output.expression)
        for symbol in (*system.unknown_inputs, *system.unknown_parameters):
            self.add(symbol)

    def add(self, expression: sp.Expr) -> int:
        """Return the node of an expression, appending what is new."""
        if expression not in self._compiled:
            self._compiled[expression] = position = self._compile(expression)
            self.sources.setdefault(position, expression)
        return self._compiled[expression]

    def _assign(self, assignment: Assignment) -> None:
        self._compiled[assignment.symbol] = self.add(assignment.expression)

    def _loop(self, block: ImplicitBlock) -> None:
        unknowns = tuple(map(self.add, block.unknowns))
        first = len(self.nodes)
        for assignment in block.assignments:
            self._assign(assignment)
        residuals = tuple(map(self.add, block.residuals))
        self.loops.append(Loop(unknowns, residuals, range(first, len(self.nodes)), block))

    def _node(self, op: str, *args: int, data: Any = None) -> int:
        node = Node(op, args, data)
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(node)
        return position

    def _leaf(self, expression: sp.Expr) -> int:
        self.leaves[expression] = self._node("leaf", data=expression)
        return self.leaves[expression]

    def _constant(self, number: Fraction | int) -> int:
        return self._node("constant", data=Fraction(number))

    def _number(self, position: int) -> Fraction | None:
        node = self.nodes[position]
        return node.data if node.op == "constant" else None

    def _compile(self, expression: sp.Expr) -> int:
        args, kind = expression.args, expression.func
        if expression.is_Symbol:
            return self._symbol(expression)
        if expression.is_Rational or expression.is_Float:
            number = expression if expression.is_Rational else rational(float(expression))
            return self._constant(Fraction(number.p, number.q))
        if expression.is_Add:
            return self._sum([self.add(arg) for arg in args])
        if expression.is_Mul:
            return self._product([self.add(arg) for arg in args])
        if expression.is_Pow:
            return self._power(self.add(args[0]), self.add(args[1]))
        if isinstance(expression, SWITCHES):
            return self.add(self.branches.choose(expression))
        if kind in _REWRITTEN:
            return self.add(_REWRITTEN[kind](*args))
        return self._function(expression)

    def _symbol(self, symbol: sp.Symbol) -> int:
        if symbol in self._values:
            return self.add(self._values[symbol])
        if symbol in self._outputs:
            return self.add(self._outputs[symbol])
        base, order = split_derivative(symbol)
        if order == 0 or symbol in self._free:
            return self._leaf(symbol)
        if base in self.system.inputs or base in self.system.unknown_inputs:
            vanishes = order > self.degrees.get(base, order)
            return self._constant(0) if vanishes else self._leaf(symbol)
        return self._node("derivative", self.add(base), data=order)

    def _function(self, expression: sp.Expr) -> int:
        args, kind = expression.args, expression.func
        if expression is sp.E:
            return self._node("exp", self._constant(1))
        if kind in (sp.exp, sp.log):
            return self._node(kind.__name__, self.add(args[0]))
        if kind in (sp.cos, sp.sin):
            return self._rotation(expression)
        if kind in _ANGLES:
            return self._node("angle", *map(self.add, _ANGLES[kind](*args)))
        if kind is sp.erf:
            return self._node("primitive", self.add(args[0]), self.add(expression.fdiff()))
        if kind in (sp.floor, sp.ceiling):
            number = self._number(self.add(args[0]))
            return self._leaf(expression) if number is None else self.add(kind(sp.S(number)))
        if expression.is_NumberSymbol:
            return self._leaf(expression)
        raise InputError(
            f"The exact analysis does not know {expression}. Write it with powers, exp, log, erf "
            "and trigonometric or hyperbolic functions."
        )

    def _rotation(self, expression: sp.Expr) -> int:
        angle = expression.args[0]
        phases = [term for term in sp.Add.make_args(angle) if (term / sp.pi).is_Rational]
        if phases and angle.is_Add:
            # Split off, a phase such as 2*pi/3 gets its exact cosine and sine.
            phase, rest = phases[0], angle - phases[0]
            slope = expression.fdiff().xreplace({angle: rest})
            return self.add(expression.func(rest) * sp.cos(phase) + slope * sp.sin(phase))
        # Each is the other's slope, so the sine always follows its cosine directly.
        cos, sin = (self._node(op, self.add(angle)) for op in ("cos", "sin"))
        return cos if expression.func is sp.cos else sin

    def _split(self, positions: list[int]) -> tuple[list[Fraction], list[int]]:
        numbers = [self._number(position) for position in positions]
        others = [p for p, number in zip(positions, numbers, strict=True) if number is None]
        return [number for number in numbers if number is not None], sorted(others)

    def _sum(self, positions: list[int]) -> int:
        numbers, others = self._split(positions)
        if (total := sum(numbers)) or not others:
            others.append(self._constant(total))
        return others[0] if len(others) == 1 else self._node("add", *others)

    def _product(self, positions: list[int]) -> int:
        numbers, others = self._split(positions)
        scale = reduce(Fraction.__mul__, numbers, Fraction(1))
        if scale == 0 or not others:
            return self._constant(scale)
        if scale != 1:
            others.append(self._constant(scale))
        return reduce(lambda a, b: self._node("mul", a, b), others)

    def _power(self, base: int, exponent: int) -> int:
        number, power = self._number(base), self._number(exponent)
        if number == 1 or power == 0:
            return self._constant(1)
        if number == 0 and (power is None or power > 0):
            return base
        if power is None:
            return self._node("exp", self._product([exponent, self._node("log", base)]))
        if number and max(abs(power.numerator), power.denominator) <= _LONGEST_FOLDED_POWER:
            if power.denominator == 1:
                return self._constant(number**power.numerator)
            if (exact := sp.S(number) ** sp.S(power)).is_Rational:
                return self.add(exact)
        if power.denominator > 1:
            return self._node("root", base, data=power)
        return self._integer_power(
            self._node("inverse", base) if power < 0 else base, abs(power.numerator)
        )

    def _integer_power(self, base: int, power: int) -> int:
        if power == 1:
            return base
        half = self._integer_power(base, power // 2)
        square = self._node("mul", half, half)
        return self._node("mul", square, base) if power % 2 else square
