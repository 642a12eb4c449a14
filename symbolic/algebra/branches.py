"""Choosing one smooth branch of each Max, Min, Abs, sign, Heaviside and Piecewise.

A rank holds in one region of the state space, so all choices must fit together. Each comparison
narrows an interval for the expression that it tests, and later choices respect those intervals.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import sympy as sp

from ..model.calculus import t
from ..structure.system import System

SWITCHES = (sp.Piecewise, sp.Max, sp.Min, sp.Abs, sp.sign, sp.Heaviside)

Intervals = dict[sp.Expr, tuple[float, float]]


@dataclass(frozen=True)
class Branch:
    """``switch`` was taken to equal ``value``, as it does where ``condition`` holds."""

    switch: sp.Expr
    value: sp.Expr
    condition: sp.Basic


class Branches:
    """Takes the branch that holds at the point ``at``, or without one the branch that acts.

    A branch that varies is preferred to a constant, and a constant to zero: a valve is open, and
    a limit is not reached. The model's start decides between equals.
    """

    def __init__(self, system: System, at: Mapping[sp.Symbol, sp.Expr] | None = None) -> None:
        self._system = system
        self._at = at
        self._definitions = {a.symbol: a.expression for a in system.assignments}
        self._intervals: Intervals = {}
        self._starts: dict[sp.Symbol, sp.Expr] = {t: sp.S.Zero, **(at or {})}
        self.taken: dict[sp.Expr, Branch] = {}

    def choose(self, switch: sp.Expr) -> sp.Expr:
        if switch not in self.taken:
            options = sorted(_options(switch), key=self._preference)
            fitting = (
                (option, narrowed)
                for option in options
                for narrowed in self._narrowed(option.condition, self._intervals)
            )
            self.taken[switch], self._intervals = next(fitting, (options[0], self._intervals))
        return self.taken[switch].value

    def _preference(self, option: Branch) -> tuple[int, ...]:
        holds = self._at_start(option.condition)
        distance = 0 if holds is sp.true else 2 if holds is sp.false else 1
        value = self._resolved(option.value)
        idleness = int(value.is_number) + int(value == 0)
        return (idleness, distance) if self._at is None else (distance, idleness)

    def _at_start(self, expression: sp.Basic) -> sp.Basic:
        for symbol in expression.free_symbols - self._starts.keys():
            self._starts[symbol] = symbol
            quantity = self._system.quantity(symbol)
            given = (self._definitions.get(symbol), quantity.value, quantity.guess)
            value = next((v for v in given if v is not None), None)
            if value is not None:
                self._starts[symbol] = self._at_start(sp.S(value)).evalf()
        try:
            return expression.xreplace(self._starts)
        except (TypeError, ValueError):  # The start gives a value that cannot be compared.
            return expression

    def _resolved(self, expression: sp.Expr) -> sp.Expr:
        """Substitute assignments and known values, so that aliases are recognised."""
        return self._system.expand(expression).xreplace(self._system.known_values)

    def _narrowed(self, condition: sp.Basic, intervals: Intervals) -> Iterator[Intervals]:
        """Yield the intervals for each way in which the condition can hold on an open set."""
        if condition is sp.true:
            yield intervals
        elif isinstance(condition, sp.Or):
            for part in condition.args:
                yield from self._narrowed(part, intervals)
        elif isinstance(condition, sp.And):
            first, *rest = condition.args
            for narrowed in self._narrowed(first, intervals):
                yield from self._narrowed(sp.And(*rest), narrowed)
        elif condition.is_Relational:
            yield from self._compared(condition, intervals)
        elif condition is not sp.false:
            yield from self._narrowed(sp.to_nnf(condition, simplify=False), intervals)

    def _compared(self, relation: sp.Rel, intervals: Intervals) -> Iterator[Intervals]:
        gap = self._resolved(relation.lhs - relation.rhs)
        if gap.is_number:
            if relation.func(gap, 0):
                yield intervals
        elif isinstance(relation, sp.Ne):
            yield intervals
        elif not isinstance(relation, sp.Eq):
            offset, varying = (gap if relation.rel_op[0] == ">" else -gap).as_coeff_Add()
            scale, core = varying.as_content_primitive()
            if core.could_extract_minus_sign():
                scale, core = -scale, -core
            lower, upper = intervals.get(core) or self._declared_range(core)
            limit = float(-offset / scale)
            lower, upper = (max(lower, limit), upper) if scale > 0 else (lower, min(upper, limit))
            if lower < upper:
                yield intervals | {core: (lower, upper)}

    def _declared_range(self, core: sp.Expr) -> tuple[float, float]:
        if not core.is_Symbol:
            return -math.inf, math.inf
        quantity = self._system.quantity(core)
        return quantity.lower, quantity.upper


def _options(switch: sp.Expr) -> list[Branch]:
    args = switch.args
    if isinstance(switch, sp.Piecewise):
        pairs = [
            (value, sp.And(when, *(~earlier for _, earlier in args[:index])))
            for index, (value, when) in enumerate(args)
        ]
    elif isinstance(switch, sp.Max | sp.Min):
        beats = sp.Ge if isinstance(switch, sp.Max) else sp.Le
        pairs = [(a, sp.And(*(beats(a, b) for b in args if b != a))) for a in args]
    else:
        sides = {sp.Abs: (args[0], -args[0]), sp.sign: (1, -1), sp.Heaviside: (1, 0)}
        above, below = map(sp.S, sides[switch.func])
        pairs = [(above, sp.Ge(args[0], 0)), (below, sp.Lt(args[0], 0))]
    return [Branch(switch, value, condition) for value, condition in pairs]
