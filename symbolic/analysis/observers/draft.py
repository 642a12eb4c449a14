"""Collects the equations of observers for several subsystems into one Model."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from ...model.calculus import derivative_symbol
from ...model.model import Model
from ..derivation import Formula
from .balances import Balances
from .model import Names, observer_shell


class Draft:
    """An observer in the making. ``starts`` holds the first value of each plant quantity."""

    def __init__(self, balances: Balances, starts: Mapping[sp.Symbol, float]) -> None:
        self.balances, self.starts = balances, starts
        self.name = Names(balances.system)
        self._hats: dict[sp.Symbol, sp.Symbol] = {}
        self._variables: dict[sp.Symbol, float | None] = {}
        self._parameters: dict[sp.Symbol, float] = {}
        self._equations: list[Formula] = []
        self._copied: dict[sp.Symbol, sp.Symbol] = {}

    def hat(self, symbol: sp.Symbol) -> sp.Symbol:
        if symbol not in self._hats:
            self._hats[symbol] = self.name(f"{symbol.name}_hat")
        return self._hats[symbol]

    def known(self, expression: Any) -> Any:
        """Write a coefficient in readings, earlier estimates, and the observer's copies of laws."""
        balances = self.balances
        written = dict(balances.measured)
        for symbol in balances.in_order(expression.free_symbols - written.keys()):
            if symbol in balances.laws or symbol in balances.volumes:
                written[symbol] = self._copy(symbol)
            elif symbol in balances.unknowns:
                written[symbol] = self.hat(symbol)
        plant = {balances.readings[y.name]: y.symbol for y in balances.system.outputs}
        return expression.xreplace(written).xreplace(plant)

    def _copy(self, symbol: sp.Symbol) -> sp.Symbol:
        if symbol not in self._copied:
            clashes = symbol.name in self.balances.readings
            copy = self._copied[symbol] = self.name(symbol.name) if clashes else symbol
            if symbol in self.balances.laws:
                self.define(copy, self.known(self.balances.laws[symbol]))
            else:
                self.integrate(copy, self.known(self.balances.volumes[symbol]), self.starts[symbol])
        return self._copied[symbol]

    def at_start(self, expression: sp.Expr) -> float:
        """Return the first value of a combination of the plant's quantities, or else 0."""
        starts = {symbol: sp.Float(value) for symbol, value in self.starts.items()}
        number = expression.xreplace({**self.balances.values, **starts})
        return float(number) if number.is_number else 0.0

    def gain(self, stem: str, value: float) -> sp.Symbol:
        symbol = self.name(stem)
        self._parameters[symbol] = float(f"{value:.6g}")
        return symbol

    def define(self, symbol: sp.Symbol, value: sp.Expr, key: str = "") -> Formula:
        self._variables[symbol] = None
        self._equations.append(Formula(symbol, value, key=key))
        return self._equations[-1]

    def integrate(self, symbol: sp.Symbol, rate: sp.Expr, start: float, key: str = "") -> Formula:
        self._variables[symbol] = start
        self._equations.append(Formula(derivative_symbol(symbol), rate, key=key))
        return self._equations[-1]

    def values(self, *gains: sp.Symbol, suffix: str = "") -> tuple[Formula, ...]:
        return tuple(
            Formula(gain, sp.Float(self._parameters[gain], 6), key=f"value {gain.name}{suffix}")
            for gain in gains
        )

    def model(self, title: str) -> Model:
        system = self.balances.system
        sides = (equation.rhs for equation in self._equations)
        observer = observer_shell(system, f"{title} of {system.name}", sides)
        for symbol, value in self._parameters.items():
            observer.parameter(symbol.name, value)
        for symbol, start in self._variables.items():
            latex = system.quantities[symbol.name].latex if symbol in self._copied else None
            observer.variable(symbol.name, start, latex=latex)
        for equation in self._equations:
            observer.equation(equation.lhs, equation.rhs)
        # The plant's units were checked, and the gains carry none.
        observer._contents.checked = frozenset(observer._contents.equations)
        return observer
