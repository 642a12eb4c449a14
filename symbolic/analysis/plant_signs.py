"""The signs that every analysis takes for granted, and the scenario that some of them come from."""

import math
from collections.abc import Iterable

import sympy as sp

from ..model.calculus import t
from ..structure.signs import Signs
from ..structure.system import System
from .tidying import factored

_SPAN_WITHOUT_SCENARIO = 100.0
_FEWEST_TIME_CONSTANTS = 3
_SAMPLES = 50
_NOT_NEGATIVE = sp.Abs(sp.Dummy(real=True))


def signs_of(system: System) -> Signs:
    """Return a prover that knows the declared ranges, the parameters and the inputs.

    An input, or a variable that follows from inputs alone, keeps any sign that it has throughout
    the scenario.
    """
    signs = Signs([*system.quantities.values(), *system.ranges.values()])
    known = {t, *system.parameters, *system.inputs}
    for signal in system.inputs:
        _learn_from_scenario(signs, system, signal)
    for assignment in system.assignments:
        signs.learn(assignment.symbol, assignment.expression)
        if assignment.expression.free_symbols <= known:
            known.add(assignment.symbol)
            _learn_from_scenario(signs, system, assignment.symbol)
    for output in system.outputs:
        signs.learn(output.symbol, output.expression)
    return signs


def _learn_from_scenario(signs: Signs, system: System, symbol: sp.Symbol) -> None:
    if {-1, 1} <= signs.of(symbol):
        samples = nominal_samples(system, symbol)
        seen = {sp.sign(sample) for sample in samples} - {0}
        if seen in ({1}, {-1}):
            signs.learn(symbol, seen.pop() * _NOT_NEGATIVE)


def slowest(system: System, signs: Signs, rates: Iterable[sp.Expr]) -> sp.Expr:
    """Return the least of some rates, without those that signs show to be above another."""

    def at_most(a: sp.Expr, b: sp.Expr) -> bool:
        gap = system.expand(b - a).xreplace(system.known_values)
        return signs.never_negative(sp.expand_mul(gap)) or signs.never_negative(factored(gap))

    kept: list[sp.Expr] = []
    for rate in (r for whole in rates for r in (whole.args if whole.func is sp.Min else [whole])):
        if not any(at_most(other, rate) for other in kept):
            kept = [*(other for other in kept if not at_most(rate, other)), rate]
    return sp.Min(*kept, evaluate=False) if len(kept) > 1 else kept[0]


def least_pace(system: System) -> float:
    """Return a rate at which the scenario, if there is one, still spans some time constants."""
    return _FEWEST_TIME_CONSTANTS / system.scenario.until if system.scenario else 0.0


def scenario_times(system: System, count: int) -> list[float]:
    """Return times all over the scenario, which never fall into step with a period."""
    until = system.scenario.until if system.scenario else _SPAN_WITHOUT_SCENARIO
    return [k * (math.sqrt(5) - 1) / 2 % 1 * until for k in range(count)]


def nominal_samples(system: System, expression: sp.Expr) -> list[sp.Expr]:
    """Return an expression along the scenario, with the declared inputs and parameters put in."""
    signals = {u: value for u in system.inputs if (value := system.signal(u)) is not None}
    nominal = system.expand(expression).xreplace(signals).xreplace(system.known_values)
    if t not in nominal.free_symbols:
        return [nominal]
    return [nominal.xreplace({t: sp.Float(time)}) for time in scenario_times(system, _SAMPLES)]
