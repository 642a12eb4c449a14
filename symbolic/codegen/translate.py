"""From sympy to CasADi, by an explicit table that refuses what it does not know."""

import math
import operator
from collections.abc import Callable, Container, Mapping
from functools import reduce

import casadi as ca
import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from ..errors import InputError
from ..model.calculus import t


def _keeping_nan(choose: Callable[[ca.SX, ca.SX], ca.SX]) -> Callable[..., ca.SX]:
    """fmax(NaN, 0) is 0, which would hide a run that diverged."""

    def pair(a: ca.SX, b: ca.SX) -> ca.SX:
        return ca.if_else(ca.logic_or(a <= b, b < a), choose(a, b), math.nan)

    return lambda *args: reduce(pair, args)


def _heaviside(x: ca.SX, at_zero: ca.SX) -> ca.SX:
    side = ca.sign(x)
    return (side + ca.fabs(side)) / 2 + at_zero * (1 - ca.fabs(side))


FUNCTIONS: dict[type, Callable[..., ca.SX]] = {
    sp.exp: ca.exp,
    sp.log: ca.log,
    sp.sin: ca.sin,
    sp.cos: ca.cos,
    sp.tan: ca.tan,
    sp.cot: lambda x: ca.cos(x) / ca.sin(x),
    sp.asin: ca.asin,
    sp.acos: ca.acos,
    sp.atan: ca.atan,
    sp.atan2: ca.atan2,
    sp.sinh: ca.sinh,
    sp.cosh: ca.cosh,
    sp.tanh: ca.tanh,
    sp.asinh: ca.asinh,
    sp.acosh: ca.acosh,
    sp.atanh: ca.atanh,
    sp.erf: ca.erf,
    sp.Abs: ca.fabs,
    sp.sign: ca.sign,
    sp.floor: ca.floor,
    sp.ceiling: ca.ceil,
    sp.Heaviside: _heaviside,
    sp.Max: _keeping_nan(ca.fmax),
    sp.Min: _keeping_nan(ca.fmin),
}

_LOGIC: dict[type, Callable[..., ca.SX]] = {
    sp.StrictLessThan: operator.lt,
    sp.LessThan: operator.le,
    sp.StrictGreaterThan: operator.gt,
    sp.GreaterThan: operator.ge,
    sp.Equality: ca.eq,
    sp.Unequality: ca.ne,
    sp.And: lambda *args: reduce(ca.logic_and, args),
    sp.Or: lambda *args: reduce(ca.logic_or, args),
    sp.Not: ca.logic_not,
    sp.ITE: ca.if_else,
}

# A harmless argument for each function that is not defined everywhere.
_INSIDE_DOMAIN: dict[type, float] = {
    sp.exp: 0,
    sp.log: 1,
    sp.asin: 0,
    sp.acos: 0,
    sp.acosh: 2,
    sp.atanh: 0,
}

JUMPS = (sp.core.relational.Relational, sp.Heaviside, sp.sign, sp.floor, sp.ceiling)


def with_floors(node: sp.Expr) -> sp.Expr:
    """Write Mod or frac with its jump, the floor, in the open."""
    dividend, divisor = (*node.args, sp.S.One)[:2]
    return dividend - divisor * sp.floor(dividend / divisor, evaluate=False)


class Translator:
    """Translates expressions over one set of symbols, sharing their common parts.

    A jump that depends on ``t`` and ``constants`` alone is read at ``mode_time``, so that an
    integrator sees one smooth branch up to and including the ends of its interval. A root of a
    ``non_negative`` symbol is zero, with slope zero, where rounding takes the symbol below zero.
    """

    def __init__(
        self,
        values: Mapping[sp.Symbol, ca.SX],
        *,
        mode_time: ca.SX | None = None,
        constants: Container[sp.Symbol] = (),
        non_negative: Container[sp.Symbol] = (),
    ) -> None:
        self.values = dict(values)
        self._mode_time = mode_time
        self._constants = constants
        self._non_negative = non_negative
        self._done: dict[tuple[sp.Basic, sp.Basic], ca.SX] = {}

    def __call__(self, expression: sp.Basic) -> ca.SX:
        return self._visit(expression, sp.true)

    def _visit(self, node: sp.Basic, branch: sp.Basic) -> ca.SX:
        """``branch`` is the condition under which the node's value is used."""
        if node.is_Symbol:
            if node not in self.values:
                raise InputError(f"{node} has no value here.")
            return self.values[node]
        if (node, branch) not in self._done:
            self._done[node, branch] = self._translate(node, branch)
        return self._done[node, branch]

    def _translate(self, node: sp.Basic, branch: sp.Basic) -> ca.SX:
        if isinstance(node, BooleanAtom):
            return ca.SX(bool(node))
        if node.is_Number or node.is_NumberSymbol:
            return ca.SX(float(node))
        if node.is_Add:
            return reduce(operator.add, (self._visit(arg, branch) for arg in node.args))
        if node.is_Mul:
            return self._product(node, branch)
        if node.is_Pow:
            return self._power(node.base, node.exp, branch)
        if isinstance(node, sp.Piecewise):
            return self._piecewise(node, branch)
        if isinstance(node, sp.Mod | sp.frac):
            return self._visit(with_floors(node), branch)
        if self._mode_time is not None and isinstance(node, JUMPS):
            symbols = node.free_symbols
            if t in symbols and all(s == t or s in self._constants for s in symbols):
                values = {s: self._mode_time if s == t else self.values[s] for s in symbols}
                return Translator(values)(node)
        return self._function(node, branch)

    def _function(self, node: sp.Basic, branch: sp.Basic) -> ca.SX:
        function = FUNCTIONS.get(type(node)) or _LOGIC.get(type(node))
        if function is None:
            known = sorted([kind.__name__ for kind in FUNCTIONS], key=str.casefold)
            raise InputError(
                f"symobs cannot generate code for {type(node).__name__}, in {node}. Write it with "
                f"arithmetic, powers, Piecewise, Mod and these functions: {', '.join(known)}."
            )
        args = [self._visit(arg, branch) for arg in node.args]
        if type(node) in _INSIDE_DOMAIN:
            args = [self._guarded(args[0], branch, _INSIDE_DOMAIN[type(node)])]
        return function(*args)

    def _guarded(self, argument: ca.SX, branch: sp.Basic, harmless: float) -> ca.SX:
        """A NaN in a branch that is not taken would still spoil derivatives."""
        if branch is sp.true or argument.is_constant():
            return argument
        return ca.if_else(self(branch), argument, harmless)

    def _product(self, node: sp.Expr, branch: sp.Basic) -> ca.SX:
        above, below = ca.SX(1), ca.SX(1)
        for factor in node.args:
            if factor.is_Pow and factor.exp.is_Integer and factor.exp < 0:
                below *= self._visit(factor.base**-factor.exp, branch)
            else:
                above *= self._visit(factor, branch)
        return above / self._guarded(below, branch, 1)

    def _power(self, base: sp.Expr, exponent: sp.Expr, branch: sp.Basic) -> ca.SX:
        value = self._visit(base, branch)
        if exponent.is_Integer and exponent > 0:
            return value ** int(exponent)
        value = self._guarded(value, branch, 1)
        power = self._visit(exponent, branch)
        if exponent.is_negative or not self._never_negative(base):
            return ca.sqrt(value) if exponent == sp.S.Half else value**power
        vanishes = ca.logic_and(value <= 0, power > 0)
        value = ca.if_else(vanishes, 1, value)
        return ca.if_else(vanishes, 0, ca.sqrt(value) if exponent == sp.S.Half else value**power)

    def _never_negative(self, node: sp.Expr) -> bool:
        if node.is_Add or node.is_Mul:
            return all(map(self._never_negative, node.args))
        if node.is_Pow:
            return bool(node.exp.is_even) or self._never_negative(node.base)
        if isinstance(node, sp.Max):
            return any(map(self._never_negative, node.args))
        return node in self._non_negative or isinstance(node, sp.Abs) or bool(node.is_nonnegative)

    def _piecewise(self, node: sp.Piecewise, branch: sp.Basic) -> ca.SX:
        pieces = []
        for value, condition in node.args:
            taken = _both(branch, condition)
            pieces.append((self._visit(condition, branch), self._visit(value, taken)))
            branch = _both(branch, sp.Not(condition, evaluate=False))
        result = ca.SX(math.nan)
        for holds, piece in reversed(pieces):
            result = piece if holds.is_one() else ca.if_else(holds, piece, result)
        return result


def _both(first: sp.Basic, second: sp.Basic) -> sp.Basic:
    if first is sp.true or second is sp.true:
        return second if first is sp.true else first
    return sp.And(first, second, evaluate=False)


def to_casadi(expression: sp.Basic, values: Mapping[sp.Symbol, ca.SX]) -> ca.SX:
    """Translate an expression or a matrix, given a value for each of its symbols."""
    translate = Translator({symbol: ca.SX(value) for symbol, value in values.items()})
    if isinstance(expression, sp.MatrixBase):
        entries = column([translate(entry) for entry in expression.T])
        return ca.reshape(entries, *expression.shape)
    return translate(expression)


def column(entries: list[ca.SX]) -> ca.SX:
    return ca.vertcat(*entries) if entries else ca.SX(0, 1)
