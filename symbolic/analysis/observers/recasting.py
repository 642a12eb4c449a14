"""Balances of measured states, recast as der(x1) = h1 + b*x2 + delta1, der(x2) = h2 + delta2."""

from collections.abc import Iterable
from dataclasses import dataclass

import sympy as sp

from ...errors import InputError, did_you_mean, listing
from ...model.calculus import derivative_symbol, ordered, t
from ...model.declarations import Output
from ...structure.solving import solve_linear, split_linear
from ...structure.system import System
from ..tidying import is_zero, shortest


@dataclass(frozen=True)
class Recasting:
    """``b``, ``h1`` and ``h2`` hold known quantities only, but ``h2`` may hold ``x2``."""

    x1: sp.Symbol
    x2: sp.Symbol
    sensor: Output
    # x1 in terms of the sensor's signal.
    reading: sp.Expr
    b: sp.Expr
    h1: sp.Expr
    h2: sp.Expr
    delta1: sp.Expr
    delta2: sp.Expr
    # The unknown inputs and parameters that are taken at their first values.
    disturbances: tuple[sp.Symbol, ...]


def recastings(system: System, unknowns: Iterable[str] | None = None) -> list[Recasting]:
    """Recast one balance for each named unknown, or by default each balance that allows it."""
    caster = _Caster(system)
    measured = [x for x in system.states if x in caster.readings]
    if not measured:
        raise InputError(
            "The dead-zone observer needs a sensor that reads a state directly, and "
            f"{system.name} has none. Add one, or use the method ekf."
        )
    if unknowns is None:
        return caster.best(measured)
    found: list[Recasting] = []
    for name in dict.fromkeys(unknowns):
        if name not in system.quantities:
            raise InputError(f"The model has no {name}.{did_you_mean(name, system.quantities)}")
        x2 = system.quantities[name].symbol
        if x2 in caster.known or x2 in caster.readings:
            raise InputError(f"{name} is known or measured. Name an unknown to estimate.")
        spare = [x for x in measured if all(x != other.x1 for other in found)]
        attempts = [caster.recast(x1, x2) for x1 in spare]
        results = [attempt for attempt in attempts if isinstance(attempt, Recasting)]
        if not results:
            reasons = listing(attempts) or "each measured state already serves another unknown"
            raise InputError(f"The dead-zone observer cannot estimate {name}: {reasons}.")
        found.append(min(results, key=lambda r: (len(r.disturbances), sp.count_ops(r.h1))))
    return found


class _Caster:
    def __init__(self, system: System) -> None:
        self.system = system
        self.known = {t, *system.parameters, *system.inputs}
        self._assigned = {a.symbol: a.expression for a in system.assignments}
        for symbol, expression in self._assigned.items():
            if expression.free_symbols <= self.known:
                self.known.add(symbol)
        self.readings: dict[sp.Symbol, tuple[Output, sp.Expr]] = {}
        for output in sorted(system.outputs, key=lambda output: output.every or 0):
            self._read(output)
        self._signals = {output.symbol for output in system.outputs}
        first = {w: system.signal(w) for w in system.unknown_inputs}
        first |= {p: system.nominal_values.get(p) for p in system.unknown_parameters}
        self._first = {
            symbol: value.subs(t, 0).xreplace(
                {p: system.nominal_values.get(p, p) for p in system.unknown_parameters}
            )
            for symbol, value in first.items()
            if value is not None
        }

    def _read(self, output: Output) -> None:
        """Follow a sensor back through equations that are linear in one unknown."""
        expression, value = output.expression, output.symbol
        while len(unknowns := expression.free_symbols - self.known) == 1:
            (unknown,), level = unknowns, sp.Dummy()
            solution = solve_linear(expression - level, unknown)
            if solution is None:
                return
            value = self._in_known_terms(solution.expression).xreplace({level: value})
            self.readings.setdefault(unknown, (output, value))
            expression = self._assigned.get(unknown, sp.S.Zero)

    def _in_known_terms(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(
            {s: self.system.expand(s) for s in expression.free_symbols & self.known}
        )

    def _resolved(self, expression: sp.Expr, x2: sp.Symbol) -> sp.Expr:
        """Write an expression in signals as far as possible, without looking into x2."""
        values = {symbol: reading for symbol, (_, reading) in self.readings.items()} | {x2: x2}
        for symbol, definition in self._assigned.items():
            if symbol not in values:
                values[symbol] = definition.xreplace(values)
        return expression.xreplace(values)

    def _unknowns_in(self, expression: sp.Expr, x2: sp.Symbol) -> list[sp.Symbol]:
        return ordered(expression.free_symbols - self.known - self._signals - {x2})

    def recast(self, x1: sp.Symbol, x2: sp.Symbol) -> Recasting | str:
        """Return the recasting, or the reason why there is none."""
        first = {symbol: value for symbol, value in self._first.items() if symbol != x2}
        rate = self._resolved(derivative_symbol(x1), x2)
        nominal = rate.xreplace(first)
        parts = split_linear(nominal, x2)
        if parts is None:
            return f"the balance of {x1} is not linear in {x2}"
        b, h1 = parts
        if is_zero(b):
            return f"the balance of {x1} does not hold {x2}"
        if missing := self._unknowns_in(nominal, x2):
            return (
                f"beside {x2}, the balance of {x1} needs {listing(missing)}, which no sensor reads"
            )

        slope, h2 = derivative_symbol(x2), sp.S.Zero
        if x2 in self.system.unknown_parameters:
            slope = sp.S.Zero
        elif x2 in self.system.states:
            modelled = self._resolved(slope, x2).xreplace(first)
            h2 = sp.S.Zero if self._unknowns_in(modelled, x2) else modelled
        sensor, reading = self.readings[x1]
        disturbances = tuple(self._unknowns_in(rate, x2))
        delta1 = shortest(rate - nominal)
        return Recasting(
            x1, x2, sensor, reading, shortest(b), shortest(h1), h2, delta1, slope - h2, disturbances
        )

    def best(self, measured: list[sp.Symbol]) -> list[Recasting]:
        found: list[Recasting] = []
        reasons: dict[str, None] = {}
        for x1 in measured:
            for x2 in self._candidates(x1):
                if any(x2 == other.x2 for other in found):
                    continue
                attempt = self.recast(x1, x2)
                if isinstance(attempt, Recasting):
                    found.append(attempt)
                    break
                reasons[attempt] = None
        if not found:
            why = (
                "; ".join(list(reasons)[:3]) or f"the balance of {listing(measured)} has no unknown"
            )
            raise InputError(
                "The dead-zone observer needs a measured state whose balance is linear in one "
                f"unknown and otherwise known. Here {why}."
            )
        return found

    def _candidates(self, x1: sp.Symbol) -> list[sp.Symbol]:
        """Return the unknowns in a balance: rates first, then states, inputs and parameters."""
        system = self.system
        nearest_first = [derivative_symbol(x1)]
        for symbol in nearest_first:
            if symbol in self._assigned and symbol not in self.readings:
                inner = self._assigned[symbol].free_symbols - self.known
                nearest_first += ordered(inner.difference(nearest_first))
        rates = [
            v
            for v in nearest_first
            if v in system.variables
            and v not in system.states
            and not system.dependencies([v]).isdisjoint(system.states)
        ]
        kinds = (system.states, system.unknown_inputs, system.unknown_parameters)
        others = [symbol for kind in kinds for symbol in nearest_first if symbol in kind]
        return [symbol for symbol in (*rates, *others) if symbol not in self.readings]
