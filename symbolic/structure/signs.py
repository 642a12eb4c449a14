"""Which signs an expression can take, from the declared ranges and the parameters' values."""

from collections.abc import Iterable
from functools import reduce

import sympy as sp

from ..model.declarations import Quantity

SignSet = frozenset[int]
_ANY: SignSet = frozenset({-1, 0, 1})
_POSITIVE: SignSet = frozenset({1})
_NOT_NEGATIVE: SignSet = frozenset({0, 1})


class Signs:
    """A quick, cautious prover: it may fail to show a sign, and never shows a wrong one."""

    def __init__(self, quantities: Iterable[Quantity]) -> None:
        self._known = {quantity.symbol: _declared(quantity) for quantity in quantities}

    def learn(self, symbol: sp.Symbol, expression: sp.Expr) -> None:
        self._known[symbol] = self.of(expression) & self.of(symbol) or self.of(expression)

    def never_zero(self, expression: sp.Expr) -> bool:
        return 0 not in self.of(expression)

    def never_negative(self, expression: sp.Expr) -> bool:
        return -1 not in self.of(expression)

    def of(self, expression: sp.Expr) -> SignSet:
        if expression.is_Symbol:
            return self._known.get(expression, _ANY)
        if expression.is_Number or expression.is_NumberSymbol:
            return frozenset({int(sp.sign(expression))})
        if expression.is_Add:
            return reduce(_of_sum, map(self.of, expression.args))
        if expression.is_Mul:
            return reduce(_of_product, map(self.of, expression.args))
        if expression.is_Pow:
            return self._of_power(*expression.args)
        if isinstance(expression, sp.exp):
            return _POSITIVE
        if isinstance(expression, sp.Abs):
            return frozenset(map(abs, self.of(expression.args[0])))
        if isinstance(expression, sp.Max):
            return _ANY - {s for s in _ANY for a in expression.args if s < min(self.of(a))}
        if expression.is_number and expression.is_nonzero:
            return frozenset({1 if expression.is_positive else -1})
        return _ANY

    def _of_power(self, base: sp.Expr, power: sp.Expr) -> SignSet:
        signs = self.of(base)
        if power.is_negative:
            signs = signs - {0} or _ANY
        if power.is_Integer:
            return signs if power.is_odd else frozenset(map(abs, signs))
        if signs == _POSITIVE:
            return _POSITIVE
        return _NOT_NEGATIVE if -1 not in signs or power.is_Rational else _ANY


def _declared(quantity: Quantity) -> SignSet:
    value = quantity.value
    if quantity.role == "parameter" and value is not None and value.is_number and value != 0:
        return frozenset({1 if value > 0 else -1})
    if quantity.lower > 0 or quantity.upper < 0:
        return frozenset({1 if quantity.lower > 0 else -1})
    if quantity.lower == 0:
        return _NOT_NEGATIVE
    return frozenset({-1, 0}) if quantity.upper == 0 else _ANY


def _of_sum(left: SignSet, right: SignSet) -> SignSet:
    if any(a * b < 0 for a in left for b in right):
        return _ANY
    return frozenset(a or b for a in left for b in right)


def _of_product(left: SignSet, right: SignSet) -> SignSet:
    return frozenset(a * b for a in left for b in right)
